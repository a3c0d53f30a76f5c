"""Whether the table's own curves contradict the model's average, and what to do if they do."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ggpfr_pm.families.log_link import Counts
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.problem.labels import Label
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.own_curves import OwnCurves, block_test
from ggpfr_pm.support.arrays import Floats

# For all periods and groups together. The fit has absorbed much of each gap, so far fewer sound
# models than this are contradicted.
LEVEL = 0.05
# In sd of the responses. A smaller gap is not worth a warning, however large the table.
_LEAST_GAP = 0.05
# Where most curves had to be completed, the prediction shares the model's error. So the responses
# that were seen are tested too, for a ratio larger than dropout is likely to explain.
_LEAST_RATIO = 2.0


@dataclass(frozen=True)
class Gap:
    """In one period, for all curves or for those at one level of a label."""

    period: int
    label: Label | None
    level: int
    expected: float
    observed: float
    error: float
    p: float
    is_large: bool

    def describe(self, problem: Problem, curves: OwnCurves) -> str:
        where = curves.describe_period(problem, self.period)
        if self.label is not None:
            where += f" and for {self.label.describe(problem.encoder, self.level)}"
        what = (
            "mean position among the categories"
            if isinstance(problem.spec.family, Ordinal)
            else "average"
        )
        return (
            f"{where} the model's {what} is {self.expected:.4g}, but that of the table's own "
            f"curves is {self.observed:.4g} ± {self.error:.2g}"
        )


def _gaps(cells: pd.DataFrame, label: Label | None, level: int, is_log: bool) -> Iterator[Gap]:
    names = "period", "block", "is_seen", "expected", "response", "least_variance"
    period, block, is_seen, expected, response, least = (cells[name].to_numpy() for name in names)
    for number in np.unique(period):
        whole = np.flatnonzero(period == number)
        seen = whole[is_seen[whole] > 0]
        for rows in (whole, seen) if is_log and 0 < len(seen) < len(whole) else (whole,):
            by_model, by_curves = expected[rows].mean(), response[rows].mean()
            error, p = block_test(response[rows] - expected[rows], block[rows], least[rows].sum())
            is_large = abs(by_curves - by_model) > _LEAST_GAP * response[rows].std()
            if rows is seen:
                is_large = not by_curves / _LEAST_RATIO < by_model < by_curves * _LEAST_RATIO
            yield Gap(number, label, level, by_model, by_curves, error, p, is_large)


def worst_gap(
    problem: Problem,
    curves: OwnCurves,
    columns: Collection[Hashable] | None = None,
    times: Floats | None = None,
) -> Gap:
    """Over all curves and the levels of these labels, at these times; by default over all.

    Its p-value allows for all the gaps at any time, so that asking for fewer changes nothing.
    """
    is_log = problem.spec.family.link == "log"
    gaps = list(_gaps(curves.cells, None, 0, is_log))
    for i, label in enumerate(curves.labels):
        if columns is None or label.column in columns:
            for level, cells in curves.cells.groupby(f"level {i}"):
                gaps += _gaps(cells, label, level, is_log)
    periods = None if times is None else set(curves.periods(times))
    asked = [gap for gap in gaps if periods is None or gap.period in periods] or gaps
    clear = [gap for gap in asked if gap.is_large and len(gaps) * gap.p < LEVEL]
    # A fault of all the curves has another remedy than one of a group, so it comes first.
    worst = min(clear or asked, key=lambda gap: (bool(clear) and gap.label is not None, gap.p))
    return replace(worst, p=min(1.0, len(gaps) * worst.p), is_large=bool(clear))


def remedy(problem: Problem, gap: Gap) -> str:
    spec, family = problem.spec, problem.spec.family
    if gap.label is not None and gap.label.part == "linear":
        return f"Let that effect change with time: write varying({gap.label.column})."
    if family.link == "log" and isinstance(family, Counts) and spec.offset is None:
        return "The log link gives the average a tail that no curve has. Use link='softplus'."
    if family.link == "log" or family.name in ("t", "beta"):
        return (
            "The responses are not skewed as this family assumes. For averages use "
            "family='gaussian', whose robust intervals need no normality."
        )
    return (
        "The mean is too stiff, or shrunk too much. Give it a knot at every visit, with "
        "basis=gg.BSpline(degree=1, knots=[...]), or more splines."
    )
