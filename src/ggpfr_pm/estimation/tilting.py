"""The peak of a likelihood that only a particle filter can give.

The filter's noise jumps with the parameters, which would mislead a line search. But the exact
log-likelihood less EP's is nearly linear near the peak. So its slope is measured, and EP's
objective is maximised with that tilt, until the slope is measured near where the search ends.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ggpfr_pm.estimation import optimiser
from ggpfr_pm.estimation.optimiser import Box, Evaluation, Optimum
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.support.arrays import Floats

_MOST_ROUNDS = 10
# It averages slopes until their noise is this many standard errors, or it has so many.
_LEAST_NOISE, _MOST_SLOPES = 0.15, 4
# In each coordinate, which for a variance or a lengthscale is its log.
_NEAR, _REACH = 0.15, 0.7


def _noise(slopes: list[Floats], peak: Optimum) -> float:
    """The largest Monte Carlo error of the peak's coordinates, in standard errors."""
    if len(slopes) < 2:
        return np.inf
    steps = np.linalg.solve(optimiser.positive_definite(peak.curvature, 1e-8), np.transpose(slopes))
    return float(np.max(steps.std(axis=1, ddof=1) / peak.rough_sd()) / np.sqrt(len(slopes)))


def maximise(
    evaluate: Callable[[Method, Floats], Evaluation], method: Method, start: Optimum, box: Box
) -> Optimum:
    """From the peak of the method's Gaussian approximation to its own."""
    if not len(start.point):
        return start
    best, gaussian = start, method.gaussian_method
    slopes: list[Floats] = []
    for round_ in range(_MOST_ROUNDS):
        at, here = best.point, evaluate(gaussian, best.point)
        exact = evaluate(replace(method, seed=method.seed + 1 + round_), at)
        if not np.isfinite(exact.value - here.value):
            break
        slopes.append(exact.gradient - here.gradient)
        slope = np.mean(slopes, axis=0)

        def tilted(point: Floats, _: bool, at: Floats = at, slope: Floats = slope) -> Evaluation:
            own = evaluate(gaussian, point)
            return Evaluation(own.value + slope @ (point - at), own.gradient + slope)

        near = Box(np.fmax(box.lower, at - _REACH), np.fmin(box.upper, at + _REACH), box.stride)
        first = Evaluation(here.value, here.gradient + slope, best.curvature)
        best = optimiser.maximise(
            tilted, at, first, near, tolerance=2e-3, noise=1e-3, max_iterations=50, updates=0
        )
        # A move within a standard error is noise, however long it is.
        moved = np.abs(best.point - at) > np.maximum(_NEAR, best.rough_sd())
        if moved.any():
            slopes = []
        elif len(slopes) == _MOST_SLOPES or _noise(slopes, best) < _LEAST_NOISE:
            return best
    return replace(best, converged=False)
