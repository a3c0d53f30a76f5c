"""The times at which results are given: a grid, the visits, or the nodes within a period."""

from typing import Any

import numpy as np

from ggpfr_pm.data.visits import Visits
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import TooLargeError

# More times than this make a curve, and not a schedule of visits.
_MOST_VISITS = 24
_FEWEST_NODES, _MOST_NODES = 100, 1_000_000


def has_only_visits(problem: Problem) -> bool:
    """Whether the model is silent between its times: they are labels, or a factor in the mean."""
    calls = problem.spec.formula.expressions.values()
    factors = [call.arguments[0].value for call in calls if call.operation == "C"]
    return isinstance(problem.encoder.time, Visits) or problem.spec.time in factors


def shared_visits(problem: Problem) -> Floats | None:
    """The times, if the curves share a few. The data say nothing of what lies between those."""
    times = problem.summary.times
    if has_only_visits(problem):
        return times if problem.is_distributed else np.unique(problem.rows.time)
    is_shared = problem.n_curves > 1 and problem.summary.n_fitted >= 2 * len(times)
    is_cyclic = problem.structure.spline.period is not None
    return times if is_shared and 1 < len(times) <= _MOST_VISITS and not is_cyclic else None


def time_grid(problem: Problem, count: int) -> Floats:
    """`count` times over the fitted range, unless the model has only its visits."""
    visits = shared_visits(problem) if has_only_visits(problem) else None
    return np.linspace(*problem.structure.spline.span, count) if visits is None else visits


def plotted_times(problem: Problem, times: Any) -> Any:
    """By default any shared visits, as a band would balloon between them. A grid would miss the
    sudden times, so it gains those."""
    visits = shared_visits(problem) if times is None else None
    if times is None and visits is None and len(problem.sudden_times):
        visits = np.union1d(time_grid(problem, _FEWEST_NODES + 1), problem.sudden_times)
    return times if visits is None else problem.encoder.time.restore(visits)


def _trapezoid(visits: Floats, start: float, end: float) -> tuple[Floats, Floats]:
    """The mean of the straight lines between visits, which is level before and after them."""
    points = np.union1d([start, end], np.clip(visits, start, end))
    hats = np.array([np.interp(points, visits, unit) for unit in np.eye(len(visits))])
    weights = (hats[:, 1:] + hats[:, :-1]) @ np.diff(points) / (2 * (end - start))
    return visits[weights > 0], weights[weights > 0]


def period_nodes(
    problem: Problem, start: float, end: float, follows_rows: bool
) -> tuple[Floats, Floats]:
    """The times and weights that give a mean over this period.

    With `follows_rows` a covariate moves with the time, perhaps as fast as the rows can show.
    """
    if (visits := shared_visits(problem)) is not None:
        return _trapezoid(visits, start, end)
    spline, steps = problem.structure.spline, [(end - start) / _FEWEST_NODES]
    # A longer step could meet a cycle at the same phase each time.
    steps += [spline.period / (2 * spline.size)] if spline.period else []
    steps += [problem.schedule.spacing / 2] if follows_rows else []
    count = round((end - start) / min(steps))
    if count > _MOST_NODES:
        raise TooLargeError(
            f"A mean over this period takes {count:,} times, and the limit is {_MOST_NODES:,}. "
            "Choose a shorter one, such as a single cycle."
        )
    if len(sudden := problem.sudden_times):
        if spline.period:
            cycles = np.arange(-1, (end - start) // spline.period + 2)[:, None] * spline.period
            sudden = np.ravel(sudden + cycles + start - spline.fold(np.array(start)))
        nodes = np.union1d(np.linspace(start, end, count + 1), np.clip(sudden, start, end))
        gaps = np.diff(nodes, prepend=start, append=end)
        return nodes, (gaps[1:] + gaps[:-1]) / (2 * (end - start))
    return start + (np.arange(count) + 0.5) / count * (end - start), np.full(count, 1 / count)
