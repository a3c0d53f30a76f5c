"""What to do about an average that the table's own curves contradict."""

from collections.abc import Sequence

from pandas.api.types import is_numeric_dtype

from ggpfr_pm.families.log_link import Counts
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.between_curves import BetweenCurves
from ggpfr_pm.results.checks.contradiction import Gap

# More would make the message too long to read.
_MOST_KNOTS_LISTED = 22


def _knots_at_visits(problem: Problem) -> str:
    """The inner ones, as a user would write them."""
    visits = problem.encoder.time.restore(problem.summary.times[1:-1])
    is_listed = 0 < len(visits) <= _MOST_KNOTS_LISTED and is_numeric_dtype(visits)
    return ", ".join(f"{visit:g}" for visit in visits) if is_listed else "..."


def gap_remedy(problem: Problem, gap: Gap, blended: Sequence[BetweenCurves]) -> str:
    spec, family = problem.spec, problem.spec.family
    for own in blended:
        if own.is_clear and gap.label and own.column in spec.formula.sources([gap.label.column]):
            return own.remedy
    if gap.category is not None:
        return (
            "The categories do not move together, as one latent scale assumes (proportional odds). "
            "For the chance of a category, or of reaching it, make that a binary response and use "
            "family='bernoulli'. For a mean score use family='gaussian'."
        )
    # A log link's tail inflates each level in proportion, so their gaps differ too.
    column = None if gap.label is None and family.link == "log" else gap.changing_effect
    if column is None and gap.label is not None and gap.label.part == "linear":
        column = gap.label.column
    if column is not None:
        return f"Let the effect of {column} change with time: write varying({column})."
    if family.link == "log" and isinstance(family, Counts) and spec.offset is None:
        return "The log link gives the average a tail that no curve has. Use link='softplus'."
    is_free = family.link == "softplus" and problem.resolved.is_penalised
    if is_free or family.link == "log" or family.name in ("t", "beta"):
        return (
            "The responses are not skewed as this family assumes. For averages use "
            "family='gaussian', whose robust intervals need no normality."
        )
    return (
        "The mean is too stiff, or shrunk too much. Give it more splines, or a knot at every visit "
        f"between the ends: basis=gg.BSpline(degree=1, knots=[{_knots_at_visits(problem)}])."
    )
