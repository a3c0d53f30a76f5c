"""When the rows were observed: their spread over time, and their spacing within curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Rows

BINS = 1000


def count_times(rows: Rows, low: float, high: float) -> tuple[Floats, Floats]:
    """For rows of whole curves: the weighted histogram of the times, and for each curve with two
    times or more, the geometric mean of its steps and its span."""
    bins = np.round(BINS * (rows.time - low) / ((high - low) or 1.0)).astype(int)
    order = np.lexsort((rows.time, rows.curve))
    curve, steps = rows.curve[order], np.diff(rows.time[order])
    within = (curve[1:] == curve[:-1]) & (steps > 0)
    curve, steps = curve[1:][within], steps[within]
    sums = [np.bincount(curve, by_step) for by_step in (np.ones(len(steps)), np.log(steps), steps)]
    count, logs, span = np.array(sums)[:, sums[0] > 0]
    return np.bincount(bins, rows.weights, BINS + 1), np.array([np.exp(logs / count), span])


def count_phases(rows: Rows, low: float, high: float) -> tuple[Floats, Floats]:
    """The same with the times folded into this period."""
    return count_times(replace(rows, time=low + (rows.time - low) % (high - low)), low, high)


@dataclass(frozen=True)
class Schedule(Record):
    times: Floats
    shares: Floats
    """The share of the rows at each of `times`, which are rounded to a thousandth of the range."""
    spacing: float
    span: float
    """Both are medians over the curves."""

    @classmethod
    def merge(cls, parts: Sequence[tuple[Floats, Floats]], low: float, high: float) -> "Schedule":
        histograms, of_curves = zip(*parts, strict=True)
        counts, curves = np.sum(histograms, axis=0), np.hstack(of_curves)
        width = (high - low) or 1.0
        spacing, span = np.median(curves, axis=1) if curves.size else (width / 10, width)
        times = np.linspace(low, high, BINS + 1)[counts > 0]
        return cls(times, counts[counts > 0] / counts.sum(), float(spacing), float(span))

    @property
    def ranks(self) -> Floats:
        """The middle rank of each of `times` among the rows, from 0 to 1."""
        middle = np.cumsum(self.shares) - self.shares / 2
        return (middle - middle[0]) / (np.ptp(middle) or 1.0)

    def knots(self, count: int) -> Floats:
        """Times at the quantiles of an even mixture of the data and their range."""
        low, high = self.times[[0, -1]]
        mixture = (self.ranks + (self.times - low) / (high - low)) / 2
        return np.interp(np.linspace(0, 1, count), mixture, self.times)

    def quantiles(self, shares: Floats) -> Floats:
        return self.times[np.searchsorted(np.cumsum(self.shares)[:-1], shares)]
