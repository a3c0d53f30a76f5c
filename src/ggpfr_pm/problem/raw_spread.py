"""How much the raw curves differ at each time. Under `variance_by` it shapes two default priors.

The variances' priors follow the spread about the mean curve. The responses' overall sd would be
far too large for growth curves, and with few clusters the data could not correct that.

A penalty learns how smooth an effect is where the data are precise. So an effect that is nil while
all curves agree, as before a stimulus, would be taken for nil after it too, with a narrow band.
The remedy is to leave one shape unpenalised: the regression of the curves on their value at the
time of the widest spread. The effect at that time is then estimated from the data there.
"""

from dataclasses import dataclass

import numpy as np

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.families.base import Family
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.splines import Spline, spline_components

# A spread is wide if its variance is this multiple of that in the quieter quarter of the times, and
# two standard errors more. Below that, borrowing from other times narrows a band but little.
_WIDE = 3.0
# Each further shape is for a burst that the earlier ones do not explain.
_MOST_SHAPES = 3
# Forty periods are finer than the default basis, and 4,000 curves fix their covariance well.
_MOST_PERIODS, _MOST_CURVES = 40, 4000
# Fewer curves in a period say too little of its spread.
_FEWEST_CURVES = 5
# A variance counts as at least this share of the widest, as counts may all be zero at some times.
_LEAST_SHARE = 1e-3
# Below this share of the widest variance, the responses at a time differ only by rounding.
_FLAT_SHARE = 1e-10


def _cells(rows: Rows, family: Family, edges: Floats, stride: int) -> Floats:
    """For every `stride`-th curve in each period, the mean and the variance of a rough eta.

    They are NaN where the curve was not seen.
    """
    rows = rows.take(np.flatnonzero(rows.curve % stride == 0))
    eta = family._rough_eta(rows)
    (curves, curve), size = np.unique(rows.curve, return_inverse=True), len(edges) + 1
    cell = curve * size + np.searchsorted(edges, rows.time)
    counts = np.bincount(cell, minlength=len(curves) * size)

    def average(by_row: Floats) -> Floats:
        return np.bincount(cell, by_row, len(counts)) / np.where(counts > 0, counts, np.nan)

    means = average(eta)
    return np.reshape([means, average((eta - means[cell]) ** 2)], (2, -1, size))


@dataclass(frozen=True)
class RawSpread:
    times: Floats
    """The centres of some periods."""
    covariance: Floats
    """The covariance of the curves' means in two periods, over the curves seen in both."""
    pairs: Floats
    """The numbers of those curves."""
    within: Floats
    """In each period, the variance of a curve's rows about that mean."""
    least: float
    """A smaller variance is taken as this one."""
    without_farthest: Floats
    """The variance in each period, without the curve that is farthest out in the widest."""

    @classmethod
    def measure(cls, table: CodedTable) -> "RawSpread | None":
        """None if the variances do not change with the time, or the curves are too few or all
        alike. Categories say too little of their spread."""
        spec = table.spec
        by_time = spec.variance_by == "auto" or spec.time in spec.variance_by
        if not (by_time and spec.family.response == "number"):
            return None
        schedule, times = table.schedule, table.schedule.times
        if len(times) > _MOST_PERIODS:
            count = int(np.clip(round(schedule.span / schedule.spacing) + 1, 4, _MOST_PERIODS))
            times = np.unique(schedule.quantiles((np.arange(count) + 0.5) / count))
        edges, stride = (times[1:] + times[:-1]) / 2, -(-table.n_curves // _MOST_CURVES)
        cells = np.hstack(table.gather(_cells, spec.family, edges, stride))
        cells = cells[:, :, is_known := np.isfinite(cells[0]).sum(axis=0) >= _FEWEST_CURVES]
        if not is_known.any():
            return None
        (centre, within), is_seen = np.nanmean(cells, axis=1), np.isfinite(cells[0])
        departures, pairs = np.where(is_seen, cells[0] - centre, 0.0), is_seen.T @ (1.0 * is_seen)
        covariance = departures.T @ departures / np.maximum(pairs - 1, 1)
        if not (widest := np.diag(covariance).max()) > 1e-20 * np.mean(centre**2):
            return None
        farthest = np.abs(departures[:, np.diag(covariance).argmax()]).argmax()
        others = np.nanvar(np.delete(cells[0], farthest, axis=0), axis=0, ddof=1)
        return cls(times[is_known], covariance, pairs, within, _LEAST_SHARE * widest, others)

    @property
    def _quiet(self) -> float:
        return max(np.quantile(np.diag(self.covariance), 0.25, method="lower"), self.least)

    @property
    def _wide(self) -> Floats:
        """In each period, the variance beyond which the spread is wide."""
        return _WIDE * self._quiet * np.exp(2 * np.sqrt(2 / np.diag(self.pairs)))

    @property
    def is_one_curves_burst(self) -> bool:
        """Whether a few long curves differ widely only through an event in one of them.

        Such is a heat wave in one of several years. It says nothing of that time in the others.
        """
        is_wide = np.any(np.diag(self.covariance) > self._wide)
        are_few = np.diag(self.pairs).max() <= len(self.times)
        return bool(are_few and is_wide and np.all(self.without_farthest <= self._wide))

    @property
    def typical_sd(self) -> float:
        """The sd of the rows at one time, as a geometric mean like the factors of `variance_by`."""
        logs = np.log(np.maximum(np.diag(self.covariance) + self.within, self.least))
        return float(np.exp(np.average(logs, weights=np.diag(self.pairs)) / 2))

    def is_flat(self, times: Floats) -> Flags:
        """Whether all the responses are the same at each of these times."""
        variance = np.diag(self.covariance) + self.within
        flat = self.times[variance < _FLAT_SHARE * variance.max()]
        # The periods' centres are rounded.
        return np.isin(times, times[np.abs(times[:, None] - flat).argmin(axis=0)])

    def wide_shapes(self, spline: Spline) -> Floats:
        """A column of weights on `spline_components` for each shape, whose peak is about 1."""
        components, n_straight = spline_components(spline)
        design, covariance = spline(self.times) @ components, self.covariance
        variance, quiet, limit = np.diag(covariance), self._quiet, self._wide
        penalty, shapes = np.where(np.arange(len(components)) < n_straight, 1e-6, 1.0), []
        for _ in range(min(_MOST_SHAPES, len(components) - n_straight - 1)):
            excess = np.diag(covariance) / limit
            if excess[peak := int(excess.argmax())] <= 1:
                break
            slopes = covariance[peak] / covariance[peak, peak]
            weighted = design.T * self.pairs[peak] * variance[peak] / np.maximum(variance, quiet)
            shapes.append(np.linalg.solve(weighted @ design + np.diag(penalty), weighted @ slopes))
            covariance = covariance - np.outer(slopes, covariance[peak])
        return np.reshape(shapes, (len(shapes), len(components))).T
