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
from ggpfr_pm.estimation.methods.accuracy import CHECK_LIMITS
from ggpfr_pm.estimation.optimiser import Box, Evaluation, Optimum
from ggpfr_pm.estimation.surface import LEAST_CURVATURE, Summit, Surface
from ggpfr_pm.support.arrays import Floats

# Each round runs the filter once. This leaves room for a few moves and then for averaging.
_MOST_ROUNDS = 10
# Slopes are averaged until the peak's Monte Carlo error is this many standard errors, which adds 2%
# to the estimate's variance; or is a negligible share of each estimate; or there are this many.
_TOLERATED_NOISE, _MOST_SLOPES = 0.15, 4
# The slope counts as unchanged while no coordinate moves further than the first distance. Beyond
# the second, which doubles a variance or a lengthscale, a line is no longer trusted.
_NEAR, _REACH = 0.15, 0.7
# Among dozens of coordinates, one slope's noise moves some by about this many standard errors.
_NOISY_MOVE = 2.5
# A search leaves about as much to gain as the noise of its slope costs.
_GAIN, _GAIN_OF_GUESS = 0.01, 1.0


def _is_precise(slopes: list[Floats], peak: Optimum, surface: Surface) -> bool:
    """Whether the Monte Carlo error of their mean's peak is too small for `Fit.check` to mind."""
    if len(slopes) < 2:
        return False
    steps = np.linalg.solve(optimiser.positive_definite(peak.curvature, 1e-8), np.transpose(slopes))
    coordinates = surface.coordinates
    errors = (steps - steps.mean(axis=1, keepdims=True)) / np.sqrt(len(slopes) * (len(slopes) - 1))
    in_sd = np.linalg.norm(errors, axis=1) / peak.rough_sd()
    shares = np.linalg.norm(coordinates.axes @ errors, axis=1) / coordinates.space.typical_change
    return bool(in_sd.max() < _TOLERATED_NOISE or 2 * shares.max() < CHECK_LIMITS.relative_shift)


def _maximise_corrected(
    by_ep: Surface, correction: LinearCorrection, here: Evaluation, gain: float
) -> Optimum:
    """From the correction's anchor, where EP's objective is `here`, until this `gain` is left."""

    def corrected(point: Floats, _: float) -> Evaluation:
        plain = by_ep.evaluate(point)
        value = plain.value + float(correction.value(point))
        return Evaluation(value, plain.gradient + correction.gradient(point), plain.totals)

    anchor, box = correction.anchor, by_ep.coordinates.box
    near = Box(np.fmax(box.lower, anchor - _REACH), np.fmin(box.upper, anchor + _REACH), box.stride)
    first = replace(here, gradient=here.gradient + correction.slope)
    noise = 1e-3 + by_ep.drift(here.totals)
    return optimiser.maximise(
        corrected, anchor, first, near, tolerance=gain + 2 * noise, noise=noise, max_iterations=50
    )


def maximise(start: Summit, exact: Surface, guess: Floats | None = None) -> Summit:
    """From EP's peak, `start`, to that of the `exact` surface. `guess` is a rough slope of their
    difference, which serves for the first move.

    The coefficients of `variance_by` keep EP's slope. The filter's is mostly noise there, and a
    step that makes some rows' variance large makes the next slope noisier still.
    """
    if not len(start.point):
        return replace(start, surface=exact)
    method, is_measured = exact.method, ~exact.coordinates.with_role("scaling")
    # The start's chunks may have no room for draws. They are then larger, and faster for EP.
    by_ep, slopes = start.surface, list[Floats]()
    best: Optimum = replace(
        start, curvature=optimiser.positive_definite(start.curvature, LEAST_CURVATURE)
    )

    def moved_by(slope: Floats, gain: float) -> Optimum:
        here = replace(by_ep.from_totals(best.point, best.last.totals), curvature=best.curvature)
        return _maximise_corrected(
            by_ep, LinearCorrection(best.point, slope * is_measured), here, gain
        )

    best = best if guess is None else moved_by(guess, _GAIN_OF_GUESS)
    for round_ in range(_MOST_ROUNDS):
        anchor, here = best.point, by_ep.from_totals(best.point, best.last.totals)
        reseeded = replace(exact, method=replace(method, seed=method.seed + 2 + round_))
        filtered = reseeded.evaluate(anchor)
        if not np.isfinite(filtered.value - here.value):
            break
        slopes.append((slope := filtered.gradient - here.gradient) * is_measured)
        best = moved_by(np.mean(slopes, axis=0), _GAIN)
        move = best.point - anchor
        if (np.abs(move) > np.maximum(_NEAR, _NOISY_MOVE * best.rough_sd())).any():
            slopes = []
        elif len(slopes) == _MOST_SLOPES or _is_precise(slopes, best, by_ep):
            gap = filtered.totals.log_z - here.totals.log_z + float(slope @ move)
            return replace(exact.summit(best), beyond_ep=replace(filtered.totals, log_z=gap))
    return exact.summit(replace(best, converged=False))
