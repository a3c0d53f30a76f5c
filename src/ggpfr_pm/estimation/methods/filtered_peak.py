"""The peak of a likelihood that only a particle filter can give.

The filter's noise jumps with the parameters, which would mislead a line search. But the exact
log-likelihood less EP's is nearly linear near the peak. So the slope of that difference is
measured, and EP's objective is maximised with it as a linear correction. This is repeated until
the search ends near the point where the slope was measured.
"""

from dataclasses import replace

import numpy as np

from ggpfr_pm.estimation import optimiser
from ggpfr_pm.estimation.correction import LinearCorrection
from ggpfr_pm.estimation.optimiser import Box, Evaluation, Optimum
from ggpfr_pm.estimation.surface import LEAST_CURVATURE, Summit, Surface
from ggpfr_pm.support.arrays import Floats

# Each round runs the filter once. This leaves room for a few moves and then for averaging.
_MOST_ROUNDS = 10
# Slopes are averaged until the peak's Monte Carlo error is this many standard errors, which adds
# 2% to the estimate's variance; or until there are this many, as more would gain little.
_TOLERATED_NOISE, _MOST_SLOPES = 0.15, 4
# The slope counts as unchanged while no coordinate moves further than the first distance. Beyond
# the second, which doubles a variance or a lengthscale, a line is no longer trusted.
_NEAR, _REACH = 0.15, 0.7
# Among dozens of coordinates, one slope's noise moves some by about this many standard errors.
_NOISY_MOVE = 2.5


def _noise(slopes: list[Floats], peak: Optimum) -> float:
    """The largest Monte Carlo error of the peak's coordinates, in standard errors."""
    if len(slopes) < 2:
        return np.inf
    steps = np.linalg.solve(optimiser.positive_definite(peak.curvature, 1e-8), np.transpose(slopes))
    return float(np.max(steps.std(axis=1, ddof=1) / peak.rough_sd()) / np.sqrt(len(slopes)))


def _maximise_corrected(by_ep: Surface, correction: LinearCorrection, here: Evaluation) -> Optimum:
    """From the correction's anchor, where EP's objective is `here`."""

    def corrected(point: Floats, _: float) -> Evaluation:
        plain = by_ep.evaluate(point)
        value = plain.value + float(correction.value(point))
        return Evaluation(value, plain.gradient + correction.gradient(point), plain.totals)

    anchor, box = correction.anchor, by_ep.coordinates.box
    near = Box(np.fmax(box.lower, anchor - _REACH), np.fmin(box.upper, anchor + _REACH), box.stride)
    first = replace(here, gradient=here.gradient + correction.slope)
    noise = 1e-3 + by_ep.drift(here.totals)
    return optimiser.maximise(
        corrected, anchor, first, near, tolerance=2 * noise, noise=noise, max_iterations=50
    )


def maximise(start: Summit, exact: Surface, slope: Floats | None = None) -> Summit:
    """From EP's peak, `start`, to that of the `exact` surface. `slope` is that of their difference
    at the start, if it has been measured.

    The coefficients of `variance_by` keep EP's slope. The filter's is mostly noise there, and a
    step that makes some rows' variance large makes the next slope noisier still.
    """
    if not len(start.point):
        return replace(start, surface=exact)
    method, is_scaling = exact.method, exact.coordinates.with_role("scaling")
    # The start's chunks have no room for draws, so they are larger, and faster for EP.
    by_ep, slopes = start.surface, list[Floats]()
    best: Optimum = replace(
        start, curvature=optimiser.positive_definite(start.curvature, LEAST_CURVATURE)
    )
    for round_ in range(_MOST_ROUNDS):
        anchor, here = best.point, by_ep.from_totals(best.point, best.last.totals)
        if round_ or slope is None:
            reseeded = replace(exact, method=replace(method, seed=method.seed + 1 + round_))
            filtered = reseeded.evaluate(anchor)
            if not np.isfinite(filtered.value - here.value):
                break
            slope = filtered.gradient - here.gradient
        slopes.append(np.where(is_scaling, 0.0, slope))
        correction = LinearCorrection(anchor, np.mean(slopes, axis=0))
        best = _maximise_corrected(by_ep, correction, replace(here, curvature=best.curvature))
        moved = np.abs(best.point - anchor) > np.maximum(_NEAR, _NOISY_MOVE * best.rough_sd())
        if moved.any():
            slopes = []
        elif len(slopes) == _MOST_SLOPES or _noise(slopes, best) < _TOLERATED_NOISE:
            return exact.summit(best)
    return exact.summit(replace(best, converged=False))
