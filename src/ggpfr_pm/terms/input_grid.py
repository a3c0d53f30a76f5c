"""The grid of times on which an input was measured, and its best linear prediction where it is not.

A prediction's error is uncorrelated with the values that it rests on. So in their place it leaves
a linear effect unbiased, which is known as regression calibration.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import nnls

from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.records import Record

# Steps between random times have a `_coherence` of 0 or less, and a grid's have 1. This much shows
# a grid. Less will do for one near the median step, if it is three standard errors.
_SURE_COHERENCE = 0.3
# A prediction rests on this many rows to each side.
_NEIGHBOURS = 8
_MOST_LAGS, _SLAB = 4000, 4000
# The cycles that an input's covariance may have, in steps.
_PERIODS = (2, 3, 4, 5, 7, 12, 24)
# A further shape must lower the variogram's chi-square by this much.
_LEAST_GAIN = 15.0


def _coherence(steps: Floats, unit: float) -> float:
    """How nearly the steps are one unit or a whole number of them."""
    return float(np.mean(np.where(steps < unit / 2, -1, np.cos(2 * np.pi * steps / unit))))


def _whole(steps: Floats, unit: float) -> Ints:
    """Half a unit is rounded down, whatever the rounding error of the times."""
    return np.round(steps / unit - 1e-4).astype(int)


def _refined(steps: Floats, unit: float) -> float:
    """The mean of the steps near this one; and then of all, in whose sum the jitter cancels."""
    for _ in range(5):
        unit = np.mean(steps[_whole(steps, unit) == 1])
    for _ in range(5):
        unit = steps.sum() / max(_whole(steps, unit).sum(), 1)
    return float(unit)


def _unit(steps: Floats) -> float | None:
    """The longest step of which most are multiples, so a few extra rows do not refine the grid."""
    starts = np.quantile(steps, [0.5, 0.3, 0.1], method="lower")
    units = np.array([*starts, *(_refined(steps, start) for start in starts)])
    scores = np.array([_coherence(steps, unit) for unit in units])
    n_distinct = len(np.unique(_whole(steps, 1e-3 * starts[0])))
    is_clear = (scores > 3 / np.sqrt(2 * n_distinct)) & (units > 0.8 * starts[0])
    is_grid = (is_clear | (scores > _SURE_COHERENCE)) & (scores > 0.51 * scores.max())
    if not is_grid.any():
        return None
    is_longest = is_grid & (units > 0.75 * units[is_grid].max())
    return float(units[is_longest][np.argmax(scores[is_longest])])


def _course(curve: Ints, place: Ints, value: Floats) -> Floats:
    """The mean at each place, shrunk towards the overall mean as in an analysis of variance."""
    within = value - (np.bincount(curve, value) / np.maximum(np.bincount(curve), 1))[curve]
    counts = np.bincount(place)
    means, freedom = np.bincount(place, within) / counts, len(value) - len(counts)
    if freedom < len(counts):
        return np.full(len(counts), value.mean())
    noise = np.sum((within - means[place]) ** 2) / freedom / counts
    signal = max(np.average(means**2 - noise, weights=counts), 1e-12 * within.var())
    return value.mean() + means * signal / (signal + noise)


def _shapes(size: int) -> Floats:
    """Correlations by lag, a row each: noise, a level, and rough, smooth or cyclic fading."""
    lags = np.arange(size)
    x = lags / 2 ** np.arange(-0.5, np.log2(size) + 4, 0.25)[:, None]
    fading = [np.exp(-x), (1 + x) * np.exp(-x), np.exp(-(x**2))]
    cycles = [
        np.exp(-lags / (life * period)) * np.cos(2 * np.pi * lags / period)
        for period in _PERIODS
        for life in (0.25, 0.5, 1, 2, 20)
    ]
    return np.vstack([lags == 0, np.ones(size), *fading, *cycles])


def _covariance(curve: Ints, position: Ints, value: Floats) -> Floats:
    """By lag: a sum of the few shapes that the values' variogram calls for.

    The raw autocovariances need not be valid, and their noise would bias the effects.
    """
    longest = np.bincount(curve[1:], np.diff(position) * (np.diff(curve) == 0)).max()
    size = int(min(2 * longest + 2, _MOST_LAGS))
    sums = np.zeros((3, size))
    for apart in range(1, 2 * _NEIGHBOURS + 1):
        lag, change = position[apart:] - position[:-apart], value[apart:] - value[:-apart]
        is_pair = (curve[apart:] == curve[:-apart]) & (lag > 0) & (lag < size)
        halves = change[is_pair] ** 2 / 2 + 1e-12
        sums += [np.bincount(lag[is_pair], halves**power, size) for power in range(3)]
    shapes, seen = _shapes(size), sums[0] > 0
    counts, (variogram, squares) = sums[0, seen], sums[1:, seen] / sums[0, seen]
    spread = max(np.average(squares / variogram**2, weights=counts) - 1, 2.0)
    # The last equation is that of two curves, whose values have nothing in common.
    design = np.vstack([1 - shapes.T[seen], np.ones(len(shapes))])
    variogram, counts = (
        np.append(variogram, np.mean(value**2) + 1e-12),
        np.append(counts, len(value)),
    )
    target = np.sqrt(counts / spread)
    # A lag of few pairs may have a variogram near zero by chance, so its neighbours set its scale.
    pooled = [np.convolve(x, np.ones(5))[2:-2] for x in (counts * variogram, counts)]
    precision = target * (counts + 10) / (counts * variogram + 10 * pooled[0] / pooled[1])

    def fitted(chosen: list[int]) -> tuple[float, list[int], Floats]:
        shares, miss = nnls(design[:, chosen] * precision[:, None], variogram * precision)
        return miss**2, chosen, shares

    best = fitted([0, 1])
    while (trial := min(fitted([*best[1], i]) for i in range(len(shapes))))[0] < best[
        0
    ] - _LEAST_GAIN:
        best = trial
    return best[2] @ shapes[best[1]]


@dataclass(frozen=True)
class Grid(Record):
    """Its methods take rows in order of curve and time. Each curve may have its own origin."""

    step: float
    slack: float
    """How far the time between two rows may stray from a whole number of steps."""
    times: Floats
    course: Floats
    """The input's mean at `times`."""
    correlation: Floats
    """Of its departures from that, by the number of steps between them."""

    @classmethod
    def find(cls, curve: Ints, time: Floats, value: Floats) -> Self | None:
        """None if the times are irregular. Missing rows and a little jitter do not make them so."""
        steps = np.diff(time)[np.diff(curve) == 0]
        if (step := _unit(steps)) is None:
            return None
        jitter = np.median(np.abs(steps / step - _whole(steps, step)))
        slack = step * float(np.clip(4 * jitter, 1e-5, 0.499))
        place = np.unique(
            _whole(time - np.quantile(time, 0.5, method="lower"), step), return_inverse=True
        )[1]
        times, course = np.bincount(place, time) / np.bincount(place), _course(curve, place, value)
        departures = (value - course[place]) / value.std()
        covariance = _covariance(curve, _positions(curve, time, step), departures)
        return cls(step, slack, times, course, covariance / covariance[0])

    def _mean(self, time: Floats) -> Floats:
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, time)
        is_known = np.abs(time - self.times[nearest]) < self.step
        return np.where(is_known, self.course[nearest], self.course.mean())

    def missing(
        self, curve: Ints, time: Floats, value: Floats, longest_gap: float, reach: float
    ) -> tuple[Ints, Floats, Floats]:
        """The curves, times and predictions of the points that gaps lack, up to the longest; and of
        those within `reach` of a curve's ends."""
        is_last, steps = np.diff(curve, append=-1) != 0, np.diff(time, append=time[-1])
        is_gap = ~is_last & (steps <= longest_gap)
        n_steps = np.maximum(_whole(steps * is_gap, self.step), 1)
        ends = np.flatnonzero(is_last), np.flatnonzero(np.roll(is_last, 1))
        rooms = self.times[-1] - time[ends[0]], time[ends[1]] - self.times[0]
        beyond = np.clip(np.concatenate(rooms) + self.slack, 0, reach) // self.step
        # Each run of points starts from a row, and has a length and a stride.
        rows = np.concatenate([np.arange(len(time)), *ends])
        lengths = np.append(n_steps - 1, beyond.astype(int))
        strides = np.append(steps / n_steps, np.repeat([self.step, -self.step], is_last.sum()))
        row, stride = np.repeat(rows, lengths), np.repeat(strides, lengths)
        count = 1 + np.arange(len(row)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        at, offset = time[row] + count * stride, np.where(stride > 0, count, -count)
        known = curve, _positions(curve, time, self.step), value - self._mean(time)
        found = self._mean(at)
        for part in (slice(first, first + _SLAB) for first in range(0, len(row), _SLAB)):
            found[part] += self._kriged(*known, row[part], offset[part])
        return curve[row], at, found

    def _kriged(
        self, curve: Ints, position: Ints, value: Floats, row: Ints, offset: Ints
    ) -> Floats:
        """At each number of steps from a row, given the rows around that one."""
        row, which = np.unique(row, return_inverse=True)
        around = row[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
        near, last = np.clip(around, 0, len(curve) - 1), len(self.correlation) - 1
        lag = position[near] - position[row, None]
        is_used = (near == around) & (curve[near] == curve[row, None]) & (2 * np.abs(lag) <= last)
        lag *= is_used
        among = self.correlation[np.abs(lag[:, :, None] - lag[:, None])]
        among = among * is_used[:, :, None] * is_used[:, None] + 1e-8 * np.eye(lag.shape[1])
        weights = np.linalg.solve(among, (value[near] * is_used)[..., None])[..., 0]
        towards = self.correlation[np.minimum(np.abs(lag[which] - offset[:, None]), last)]
        return np.sum(towards * weights[which], axis=1)


def _positions(curve: Ints, time: Floats, step: float) -> Ints:
    """A count of steps that runs on through all the curves."""
    return np.append(0, np.cumsum(_whole(np.diff(time) * (np.diff(curve) == 0), step)))
