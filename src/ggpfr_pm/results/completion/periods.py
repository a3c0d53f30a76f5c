"""The time, cut into the visits or into a few periods of equal size and any sudden times."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.problem.sudden_times import MOST_PERIODS
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.schedule import BINS
from ggpfr_pm.terms.splines import Spline

# There is about one period for each row of a curve, so that completing the curves costs little more
# than solving them. Up to twice as many distinct times each are a period.
_FEWEST_PERIODS = 12


def _with_sudden(centres: Floats, sudden: Floats, spacing: float) -> Floats:
    """A centre right beside one of those times would be left without rows."""
    distance = np.abs(centres[:, None] - sudden).min(axis=1, initial=np.inf)
    return np.union1d(centres[distance > 1.5 * spacing], sudden)


@dataclass(frozen=True)
class Periods:
    centres: Floats
    spline: Spline
    """The mean's. If it is cyclic, the periods are phases of its cycle."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        spline, schedule = problem.structure.spline, problem.phases
        times = np.unique(spline.fold(problem.summary.times))
        count = np.clip(problem.summary.n_fitted // problem.n_curves, _FEWEST_PERIODS, MOST_PERIODS)
        wanted = schedule.quantiles((np.arange(count) + 0.5) / count)
        if not problem.summary.has_every_time:
            return cls(_with_sudden(wanted, problem.sudden_times, problem.schedule.spacing), spline)
        if len(times) <= 2 * count:
            return cls(times, spline)
        # The schedule's times are rounded, and a message should name a time of the table.
        nearest = times[np.abs(times[:, None] - wanted).argmin(axis=0)]
        is_near = np.abs(nearest - wanted) <= np.ptp(schedule.times) / BINS
        return cls(np.unique(np.where(is_near, nearest, wanted)), spline)

    def __len__(self) -> int:
        return len(self.centres)

    def __call__(self, time: Floats) -> Ints:
        return np.searchsorted((self.centres[1:] + self.centres[:-1]) / 2, self.spline.fold(time))

    def interpolation(self, time: Floats) -> Floats:
        """A row for each time, of the weights that join the periods' centres by straight lines."""
        units, period = np.eye(len(self)), self.spline.period
        return np.transpose([np.interp(time, self.centres, x, period=period) for x in units])

    def describe(self, problem: Problem, period: int) -> str:
        return f"near {problem.spec.time} = {problem.encoder.time.describe(self.centres[period])}"
