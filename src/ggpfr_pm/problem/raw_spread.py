"""The shapes that curves take at times when they differ far more than at others.

A penalty learns how smooth an effect is where the data are precise. So an effect that is nil while
all curves agree, as before a stimulus, would be taken for nil after it too, with a narrow band.
The remedy is to leave one shape unpenalised: the regression of the curves on their value at the
time of the widest spread. The effect at that time is then estimated from the data there alone.
All of this is part of the file format.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ggpfr_pm.families.base import Family
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.support.schedule import Schedule
from ggpfr_pm.terms.splines import Spline, spline_components

# A spread is wide if its variance is so many times that of the quieter quarter of the times, and
# two standard errors more. Below that, borrowing from other times narrows a band but little.
_WIDE = 3.0
# Each further shape is for a burst that the earlier ones do not explain.
_MOST_SHAPES = 3
# So many periods are finer than the default basis, and so many curves fix their covariance.
_MOST_PERIODS, _MOST_CURVES = 40, 4000
# Fewer curves in a period say too little of its spread.
_FEWEST_CURVES = 5
# Of the widest variance. Curves may agree exactly at some times, as counts do that are all zero.
_LEAST_SHARE = 1e-3


def _period_means(rows: Rows, family: Family, edges: Floats, stride: int) -> Floats:
    """A rough eta for every `stride`-th curve in each period; NaN where it was not seen."""
    rows = rows.take(np.flatnonzero(rows.curve % stride == 0))
    eta = family.initial_eta(rows.y, **family._data_of(rows)) - rows.offset.sum(axis=0)
    curves, curve = np.unique(rows.curve, return_inverse=True)
    cell, size = curve * (len(edges) + 1) + np.searchsorted(edges, rows.time), len(edges) + 1
    sums, counts = (np.bincount(cell, x, len(curves) * size) for x in (eta, None))
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(-1, size)


def _covariance(means: Floats) -> tuple[Floats, Floats]:
    """Between periods, from the curves that were seen in both; and the numbers of those curves."""
    is_seen = np.isfinite(means)
    pairs = is_seen.T.astype(float) @ is_seen
    centre = np.nansum(means, axis=0) / np.maximum(np.diag(pairs), 1)
    departures = np.where(is_seen, means - centre, 0.0)
    return departures.T @ departures / np.maximum(pairs - 1, 1), pairs


def wide_spread_shapes(
    gather: Callable[..., list[Any]],
    family: Family,
    schedule: Schedule,
    spline: Spline,
    n_curves: int,
) -> Floats:
    """A column of weights on `spline_components` for each shape, whose peak is about 1."""
    components, n_straight = spline_components(spline)
    times = schedule.times
    if len(times) > _MOST_PERIODS:
        count = int(np.clip(round(schedule.span / schedule.spacing) + 1, 4, _MOST_PERIODS))
        times = np.unique(schedule.quantiles((np.arange(count) + 0.5) / count))
    edges, stride = (times[1:] + times[:-1]) / 2, -(-n_curves // _MOST_CURVES)
    means = np.vstack(gather(_period_means, family, edges, stride))
    covariance, pairs = _covariance(means)
    variance, seen = np.diag(covariance).copy(), np.diag(pairs)
    is_known, shapes = seen >= _FEWEST_CURVES, []
    least = max(_LEAST_SHARE * variance.max(), 1e-12 * np.nanmean(means**2), 1e-300)
    most = min(_MOST_SHAPES, len(components) - n_straight - 1) if is_known.sum() > 1 else 0
    design, penalty = (
        spline(times) @ components,
        np.where(np.arange(len(components)) < n_straight, 1e-6, 1),
    )
    for _ in range(most):
        quiet = max(np.quantile(variance[is_known], 0.25, method="lower"), least)
        chance = np.exp(2 * np.sqrt(2 / np.maximum(seen, 1)))
        excess = is_known * np.diag(covariance) / (_WIDE * quiet * chance)
        if excess[peak := int(excess.argmax())] <= 1:
            break
        slopes = covariance[peak] / covariance[peak, peak]
        weighted = design.T * pairs[peak] * variance[peak] / np.maximum(variance, quiet)
        shapes.append(np.linalg.solve(weighted @ design + np.diag(penalty), weighted @ slopes))
        covariance = covariance - np.outer(slopes, covariance[peak])
    return np.reshape(shapes, (len(shapes), len(components))).T
