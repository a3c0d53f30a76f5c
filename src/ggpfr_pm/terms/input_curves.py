"""A column read as a curve over time, so that a row's mean can depend on its values at other times.

Between a curve's rows the column runs straight. Across missing rows a straight line would overstate
a rough column's values, and so dilute its effect. So the points that a `Grid` lacks are predicted,
and at irregular times the column sags toward the curve's mean. Across a long gap, or far beyond the
first and the last row, it is not known.
"""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.records import Record
from ggpfr_pm.terms.input_grid import Grid
from ggpfr_pm.terms.splines import Spline

# Times are regular if their steps differ by less than this share, as calendar months do.
ROUNDING = 0.1
# A gap is usual up to 3 median steps, or up to one step plus 10 interquartile ranges. The
# longest of 100,000 steps between random times is about that long.
_USUAL_STEPS, _USUAL_RANGES = 3.0, 10.0
# A row is missing from a gap of this many median steps. Saved models depend on this number.
_MISSING_STEPS = 1.5
MOST_NODES = 1000
"""A window has at most this many nodes, as its dozen splines could not follow more."""
_SLAB_ENTRIES = 1_000_000


@dataclass(frozen=True)
class InputCurve:
    """One column's values, in order of curve and time. No curve has a time twice."""

    curve: Ints
    time: Floats
    value: Floats

    @classmethod
    def of(cls, curve: Ints, time: Floats, value: Floats) -> Self:
        """From the rows that have all three. Several values at one time count as their mean."""
        kept = np.flatnonzero(np.isfinite(time) & np.isfinite(value) & (curve >= 0))
        kept = kept[np.lexsort((value[kept], time[kept], curve[kept]))]
        curve, time = curve[kept], time[kept]
        first = _first_of_ties(curve, time)
        means = np.add.reduceat(value[kept], first) / np.diff(first, append=len(kept))
        return cls(curve[first], time[first], means)

    def updated(self, newer: "InputCurve") -> "InputCurve":
        """With the values of both. Where they have the same curve and time, the newer holds."""
        curve, time, value = (
            np.append(getattr(newer, name), getattr(self, name))
            for name in ("curve", "time", "value")
        )
        order = np.lexsort((time, curve))
        order = order[_first_of_ties(curve[order], time[order])]
        return InputCurve(curve[order], time[order], value[order])

    @property
    def steps(self) -> Floats:
        """Between neighbouring times of a curve."""
        return np.diff(self.time)[np.diff(self.curve) == 0]

    @functools.cached_property
    def curve_means(self) -> Floats:
        """For each value, the mean of its curve."""
        curve = np.unique(self.curve, return_inverse=True)[1]
        return (np.bincount(curve, self.value) / np.bincount(curve))[curve]

    def completed(self, grid: Grid | None, longest_gap: float, reach: float) -> "InputCurve":
        """With predictions at the grid's missing points."""
        if grid is None or not len(self.time):
            return self
        missing = InputCurve(*grid.missing(self.curve, self.time, self.value, longest_gap, reach))
        return missing.updated(self) if len(missing.time) else self

    def at(
        self,
        curve: Ints,
        time: Floats,
        longest_gap: float,
        reach: float,
        sampling: "Sampling",
        slack: float = 0.0,
    ) -> Floats:
        """NaN where it is not known. Within `reach` of a row, that row's value will do, and within
        `slack` it is the one that is meant."""
        if not len(self.time):
            return np.full(np.broadcast(curve, time).shape, np.nan)
        first, end = np.searchsorted(self.curve, [curve, curve + 1])
        low, width = self.time.min(), np.ptp(self.time) or 1.0
        keys = 2.0 * self.curve + (self.time - low) / width
        after = np.searchsorted(keys, 2.0 * curve + np.clip((time - low) / width, 0, 1))
        before, after = (np.minimum(np.maximum(i, first), end - 1) for i in (after - 1, after))
        since, until = time - self.time[before], self.time[after] - time
        is_bridged = (np.minimum(since, until) > 0) & (since + until <= longest_gap * (1 + 1e-9))
        nearest = self.value[np.where(np.abs(since) > np.abs(until), after, before)]
        mean, (first_share, last_share) = self.curve_means[before], sampling.shares(since, until)
        bridge = first_share * (self.value[before] - mean) + last_share * (self.value[after] - mean)
        distance = np.minimum(np.abs(since), np.abs(until))
        values = np.where(is_bridged & (distance > slack), mean + bridge, nearest)
        is_near = distance <= reach * (1 + 1e-9)
        return np.where((end > first) & (is_bridged | is_near), values, np.nan)


def _first_of_ties(curve: Ints, time: Floats) -> Ints:
    return np.flatnonzero((np.diff(curve, prepend=-1) != 0) | (np.diff(time, prepend=np.nan) != 0))


@dataclass(frozen=True)
class Sampling(Record):
    """When an input curve was measured, and how much it varies."""

    first: float
    last: float
    step: float
    """The grid's, or else the median."""
    step_range: float
    """The steps' interquartile range."""
    sd: float
    decay: float
    """Minus the log of the correlation of values within a curve that are a unit of time apart."""
    grid: Grid | None = None

    @classmethod
    def of(cls, known: InputCurve) -> Self:
        low, step, high = np.quantile(known.steps, [0.25, 0.5, 0.75])
        changes = np.diff(known.value)[np.diff(known.curve) == 0]
        roughness = np.mean(changes[known.steps < _MISSING_STEPS * step] ** 2)
        correlation = 1 - roughness / (2 * np.var(known.value - known.curve_means))
        decay = -np.log(np.clip(correlation, 0.01, 1 - 1e-6)) / step
        ends = known.time.min(), known.time.max()
        return cls(*ends, step, high - low, float(known.value.std()), decay)

    @classmethod
    def on_grid(cls, known: InputCurve) -> Self:
        """With the grid of the times, if they have one."""
        found, grid = cls.of(known), Grid.find(known.curve, known.time, known.value)
        return replace(found, step=grid.step, grid=grid) if grid else found

    def shares(self, since: Floats, until: Floats) -> Floats:
        """The weights of the values at a gap's two ends, as in an autoregressive bridge."""
        sides = np.maximum([until, since], 1e-12 * self.step)
        gap = sides.sum(axis=0)
        rate = np.where(gap > _MISSING_STEPS * self.step, self.decay, 1e-12 / self.step)
        # It is sinh(rate side) / sinh(rate gap), which would overflow as it stands.
        return (
            np.exp(rate * (sides - gap)) * np.expm1(-2 * rate * sides) / np.expm1(-2 * rate * gap)
        )

    @property
    def slack(self) -> float:
        return self.grid.slack if self.grid else 0.0

    @property
    def is_regular(self) -> bool:
        return self.step_range < ROUNDING * self.step

    @property
    def usual_gap(self) -> float:
        return self.slack + max(
            _USUAL_STEPS * self.step, self.step + _USUAL_RANGES * self.step_range
        )


@dataclass(frozen=True)
class Window(Record):
    """The part of an input curve that a row sees, as a weighted sum of it for each spline."""

    name: str
    """The name of its term."""
    column: Hashable
    sampling: Sampling
    nodes: Floats
    """Evenly spaced: lags behind the row if `is_lagged`, and otherwise times."""
    is_lagged: bool
    shares: Floats
    """The nodes' weights in a mean over the window."""
    spline: Spline
    longest_gap: float
    reach: float
    slack: float = 0.0
    """A node takes the value of a row that is this near."""

    @property
    def is_sum(self) -> bool:
        """Whether each node stands for a row. An integral's last node has half a share."""
        return bool(self.shares[-1] > 0.75 * self.shares.max())

    def without_lag_0(self) -> Self:
        """An integral gives a single lag no weight in any case."""
        shares = np.append(0.0, self.shares[1:])
        return replace(self, shares=shares / shares.sum()) if self.is_sum else self

    def read(self, known: InputCurve, curve: Ints, time: Floats) -> Floats:
        """By spline and row. NaN for a row whose window is not all known."""
        weights = self.spline(self.nodes).T * self.shares
        filled = known.completed(self.sampling.grid, self.longest_gap, self.reach)
        limits = self.longest_gap, self.reach, self.sampling, self.slack
        if not self.is_lagged:
            curve, place = np.unique(curve, return_inverse=True)
        sums, step = np.empty((len(weights), len(curve))), _SLAB_ENTRIES // len(self.nodes)
        for part in (slice(first, first + step) for first in range(0, len(curve), step)):
            times = time[part] - self.nodes[:, None] if self.is_lagged else self.nodes[:, None]
            values = known.at(curve[None, part], times, *limits)
            is_unknown = np.isnan(values).any(axis=0)
            if filled is not known:
                values = filled.at(curve[None, part], times, *limits)
            sums[:, part] = np.where(is_unknown, np.nan, weights @ values)
        return sums if self.is_lagged else sums[:, place]

    def times_needed(self, times: Floats) -> Floats:
        """A grid on which an input curve serves for rows at these times."""
        if not self.is_lagged:
            return self.nodes
        first, step = self.sampling.first, self.nodes[1]
        steps = np.floor((times - first) / step)
        return first + step * np.unique(
            np.unique(steps)[:, None] + 1 - np.arange(len(self.nodes) + 1)
        )


def trapezoid_shares(count: int) -> Floats:
    """The weights of `count` evenly spaced nodes in a mean."""
    return np.pad(np.ones(count - 2), 1, constant_values=0.5) / (count - 1)
