"""Centre the covariates that lie so far from zero that their effects would be lost in rounding."""

from collections.abc import Hashable, Sequence

from ggpfr_pm.data.encoder import Encoder, Origin
from ggpfr_pm.data.expressions import Formula
from ggpfr_pm.data.summary import TableSummary

# The information's condition number is the square of a column's distance from zero, in sds.
_FARTHEST = 5000.0


def _is_only_shifted(formula: Formula, factor: Hashable) -> bool:
    """Whether another origin gives the same model, as it does for a * x but not for a:x alone."""
    found = formula.interactions.values()
    return all(frozenset(x.factors) - {factor} in x.earlier for x in found if factor in x.factors)


def _powers(formula: Formula, constants: Sequence[Hashable], column: Hashable) -> list[Hashable]:
    """The terms I(x ** 2), I(x ** 3) and so on, if all of them are there and stand alone."""
    found = {}
    for name, expression in formula.expressions.items():
        parts = [(part.operation, part.value) for part in expression.walk()]
        match parts:
            case [("column", x), ("literal", power), ("**", _), ("I", _)] if x == column:
                found[power] = name
    in_products = formula.factors(formula.interactions)
    names = [found.get(float(power)) for power in range(2, len(found) + 2)]
    return names if all(name in constants and name not in in_products for name in names) else []


def far_origins(encoder: Encoder, summary: TableSummary) -> dict[Hashable, Origin]:
    """For each such factor of the varying and the constant effects."""
    spec, moments, formula = encoder.spec, summary.moments, encoder.spec.formula
    wanted = formula.factors([*spec.terms["varying"], *spec.terms["linear"]])
    measured = [(spec.time, moments["time"], 0)] + [
        (column, moments[part.name], place)
        for part in spec.row_data
        if part.coding in ("numbers", "effects") and part.name != "random"
        for column, places in encoder.places(part.columns)
        for place in places
    ]
    found: dict[Hashable, Origin] = {}
    for column, x, i in measured:
        powers = [column, *_powers(formula, spec.terms["linear"], column)]
        if x.constant[i] or column in found or not _is_only_shifted(formula, column):
            continue
        if abs(x.mean[i] / x.sd[i]) ** len(powers) > _FARTHEST:
            origins = (Origin(column, float(x.mean[i]), k + 1) for k in range(len(powers)))
            found |= zip(powers, origins, strict=True)
    return {name: origin for name, origin in found.items() if name in wanted}
