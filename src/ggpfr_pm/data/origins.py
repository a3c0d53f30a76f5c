"""Centre the covariates that lie so far from zero that their effects would be lost in rounding."""

from collections.abc import Hashable, Sequence

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.expressions import Formula
from ggpfr_pm.data.summary import TableSummary

# The information's condition number is the square of a column's distance from zero, in sds.
_FARTHEST = 5000.0


def _is_only_shifted(encoder: Encoder, factor: Hashable) -> bool:
    """Whether another origin gives the same model, as it does for a * x but not for a:x alone."""
    found = encoder.spec.formula.interactions.values()
    return all(frozenset(x.factors) - {factor} in x.earlier for x in found if factor in x.factors)


def _farthest(formula: Formula, factors: Sequence[Hashable], factor: Hashable) -> float:
    """A power of a column nearly repeats the column, which squares their distance."""
    powers = (
        x
        for name, x in formula.expressions.items()
        if name in factors
        if any(part.operation == "**" for part in x.walk())
    )
    has_power = any(x.columns == formula.sources([factor]) for x in powers)
    return _FARTHEST**0.5 if has_power else _FARTHEST


def far_origins(encoder: Encoder, summary: TableSummary) -> dict[Hashable, float]:
    """The mean of each such covariate of the varying and the constant effects."""
    spec, moments = encoder.spec, summary.moments
    wanted = spec.formula.factors([*spec.terms["varying"], *spec.terms["linear"]])
    measured = [(spec.time, moments["time"], 0)] + [
        (column, moments[part.name], place)
        for part in spec.row_data
        if part.coding in ("numbers", "effects") and part.name != "random"
        for column, places in encoder.places(part.columns)
        for place in places
    ]
    return {
        column: float(x.mean[i])
        for column, x, i in measured
        if column in wanted and not x.constant[i] and _is_only_shifted(encoder, column)
        if abs(x.mean[i]) > _farthest(spec.formula, wanted, column) * x.sd[i]
    }
