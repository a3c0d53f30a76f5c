"""The peak of a likelihood that only a particle filter can give.

The filter's noise jumps with the parameters, which would mislead a line search. But the exact
log-likelihood less EP's is nearly linear near the peak. So the slope of that difference is
measured, and EP's objective is maximised with it as a linear correction. This is repeated until
the search ends near the point where the slope was measured.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ggpfr_pm.estimation import optimiser
from ggpfr_pm.estimation.correction import LinearCorrection
from ggpfr_pm.estimation.optimiser import Box, Evaluation, Optimum
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.support.arrays import Flags, Floats

# Each round runs the filter once. This leaves room for a few moves and then for averaging.
_MOST_ROUNDS = 10
# Slopes are averaged until the peak's Monte Carlo error is this many standard errors, which adds
# 2% to the estimate's variance; or until there are so many, as more would gain little for the cost.
_TOLERATED_NOISE, _MOST_SLOPES = 0.15, 4
# In each coordinate, which for a variance or a lengthscale is its log. Within the first distance
# the slope counts as unchanged. Beyond the second, a factor of two, a line is no longer trusted.
_NEAR, _REACH = 0.15, 0.7
# In standard errors. Among dozens of coordinates, one slope's noise moves some about this far.
_NOISY_MOVE = 2.5


def _noise(slopes: list[Floats], peak: Optimum) -> float:
    """The largest Monte Carlo error of the peak's coordinates, in standard errors."""
    if len(slopes) < 2:
        return np.inf
    steps = np.linalg.solve(optimiser.positive_definite(peak.curvature, 1e-8), np.transpose(slopes))
    return float(np.max(steps.std(axis=1, ddof=1) / peak.rough_sd()) / np.sqrt(len(slopes)))


def _maximise_corrected(
    by_ep: Callable[[Floats], Evaluation], correction: LinearCorrection, here: Evaluation, box: Box
) -> Optimum:
    """From the correction's anchor, where EP's objective is `here`."""

    def corrected(point: Floats, _: bool) -> Evaluation:
        plain = by_ep(point)
        return Evaluation(
            plain.value + float(correction.value(point)),
            plain.gradient + correction.gradient(point),
        )

    anchor = correction.anchor
    near = Box(np.fmax(box.lower, anchor - _REACH), np.fmin(box.upper, anchor + _REACH), box.stride)
    first = replace(here, gradient=here.gradient + correction.slope)
    return optimiser.maximise(
        corrected, anchor, first, near, tolerance=2e-3, noise=1e-3, max_iterations=50, updates=0
    )


def maximise(
    evaluate: Callable[[Method, Floats], Evaluation],
    method: Method,
    start: Optimum,
    box: Box,
    is_scaling: Flags,
) -> Optimum:
    """From EP's peak, `start`, to that of `method`.

    The coefficients of `variance_by` keep EP's slope. The filter's is mostly noise there, and a
    step that makes some rows' variance large makes the next slope noisier still.
    """
    if not len(start.point):
        return start
    best, by_ep = start, functools.partial(evaluate, method.gaussian_method)
    slopes: list[Floats] = []
    for round_ in range(_MOST_ROUNDS):
        anchor, here = best.point, by_ep(best.point)
        exact = evaluate(replace(method, seed=method.seed + 1 + round_), anchor)
        if not np.isfinite(exact.value - here.value):
            break
        slopes.append(np.where(is_scaling, 0.0, exact.gradient - here.gradient))
        correction = LinearCorrection(anchor, np.mean(slopes, axis=0))
        best = _maximise_corrected(by_ep, correction, replace(here, curvature=best.curvature), box)
        moved = np.abs(best.point - anchor) > np.maximum(_NEAR, _NOISY_MOVE * best.rough_sd())
        if moved.any():
            slopes = []
        elif len(slopes) == _MOST_SLOPES or _noise(slopes, best) < _TOLERATED_NOISE:
            return best
    return replace(best, converged=False)
