"""What the table of a new model must satisfy. A saved model is not held to this again."""

from collections.abc import Hashable

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.support.errors import DataError, TooLargeError
from ggpfr_pm.terms.registry import TERMS

# The algebra of the mean's coefficients is dense.
_MOST_COEFFICIENTS = 2000


def check_width(count: int) -> None:
    if count > _MOST_COEFFICIENTS:
        raise TooLargeError(
            f"The mean has {count:,} coefficients or more, and the limit is "
            f"{_MOST_COEFFICIENTS:,}. Use fewer terms, levels or splines, or make a label of "
            "many levels a random effect."
        )


def check_derived_names(spec: Specification) -> None:
    for column in {*spec.formula.expressions, *spec.formula.interactions} & set(spec.columns):
        raise ValueError(f"Column {column!r} has the name of a term of the formula. Rename it.")


def check_coding(encoder: Encoder) -> None:
    """Refuse too many effects, and two of one name, as one would hide the other in every table."""
    count, owners = 0, dict[str, Hashable]({"Intercept": None})
    # A running count refuses a vast formula before all its interactions are expanded.
    for _, cells in encoder.interaction_cells():
        check_width(count := count + len(cells))
    check_width(sum(map(len, encoder.data_names().values())))
    for kind in (kind for kind in TERMS if kind.coding != "groups"):
        for entry in encoder.spec.terms[kind.argument]:
            is_call = kind.coding != "effects"
            for name in [kind.name_of(entry)] if is_call else encoder.names([entry]):
                if owners.setdefault(name, entry) != entry:
                    raise DataError(
                        f"Two effects would both be called {name!r}. Rename that column."
                    )
    for labels in [encoder.groups, *encoder.levels.values()]:
        labels.check_dates()
