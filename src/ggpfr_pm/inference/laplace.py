"""The Laplace approximation: Newton's method on all the blocks of a chunk in step."""

from dataclasses import replace

import numpy as np

from ggpfr_pm.arrays import Flags, Floats
from ggpfr_pm.inference.approximation import Approximation, Slopes
from ggpfr_pm.inference.field import Field, Sites

_HALVINGS = 60
# A shift this small, in units of the scale, is within the quadratic model and needs no check.
_SAFE_SHIFT = 0.3


def _cold_sites(field: Field) -> Sites:
    eta = field.likelihood.initial_eta()
    score, curvature, _ = field.likelihood.derivatives(eta)
    return Sites(curvature, score + curvature * eta)


def _objective(field: Field, x: Floats, eta: Floats) -> Floats:
    return field.chunk.block_sums(field.likelihood.log_density(eta)) - 0.5 * field.inner(x, x)


def _advance(
    field: Field, x: Floats, eta: Floats, step: Floats, shift: Floats, moving: Flags, risky: Flags
) -> tuple[Floats, Floats]:
    """Step the moving blocks, halving a risky one's step until its objective does not fall."""
    length = moving.astype(float)
    before = _objective(field, x, eta) if risky.any() else None
    for _ in range(_HALVINGS):
        if length.min() == 1:
            new_x, new_eta = x + step, eta + shift
        else:
            new_x = x + length[field.block_of_entry] * step
            new_eta = eta + field.chunk.per_row(length) * shift
        if before is None:
            break
        # Written so that NaN counts as worse.
        worse = risky & ~(_objective(field, new_x, new_eta) >= before - 1e-12 * np.abs(before))
        if not worse.any():
            break
        length[worse] *= 0.5
    return new_x, new_eta


def _newton(field: Field, start: Sites) -> Approximation:
    chunk, likelihood, accuracy = field.chunk, field.likelihood, field.accuracy
    x, eta = field.condition(start)
    scale = chunk.structure.scale
    # Eta cannot be known beyond its own rounding.
    tolerance = accuracy.mode * scale + 1e-14 * np.abs(field.mean).max()
    step, shift, active = np.zeros(len(x)), np.zeros(len(eta)), field.everywhere
    for remaining in reversed(range(accuracy.iterations)):
        score, curvature, _ = likelihood.derivatives(eta)
        field.factorize(curvature, active)
        largest = field.solve(score, x, active, out=(step, shift))[2]
        active = largest > tolerance
        if not (active.any() and remaining and np.isfinite(field.half_logdet).all()):
            break
        x, eta = _advance(field, x, eta, step, shift, active, largest > _SAFE_SHIFT * min(scale, 1))
    # The last step is taken on the quadratic model, which squares the error at no cost.
    gain = 0.5 * (chunk.block_sums(score * shift) - field.inner(x, step))
    log_z = field.constant + _objective(field, x, eta) + gain - field.half_logdet
    converged = bool(np.isfinite(log_z).all()) and not active.any()
    return Approximation(
        field, x + step, eta + shift, score - curvature * shift, curvature, log_z, converged
    )


def approximate(field: Field, start: Sites | None = None) -> Approximation:
    """Find each block's mode. A warm start saves time and has no other effect."""
    if start is not None:
        warm = _newton(field, start)
        if warm.converged:
            return warm
    cold = _newton(field, _cold_sites(field))
    if cold.converged:
        return cold
    # Pulling a far-off mean to the data in one step can throw other rows into a steep tail.
    zeros = np.zeros(len(field.mean))
    from_mean = _newton(field, Sites(zeros, zeros))
    return from_mean if from_mean.converged else cold


def differentiate(mode: Approximation) -> tuple[Approximation, Slopes]:
    """The total derivatives, with the mode's own movement included."""
    field, likelihood = mode.field, mode.field.likelihood
    variance, adjoint = field.marginals(mode.precision, with_adjoint=True)
    _, curvature, slope = likelihood.derivatives(mode.eta)
    by_curvature = -0.5 * variance
    by_mode = by_curvature * slope
    pull, pull_on_eta, _ = field.solve(by_mode, np.zeros(len(mode.x)), field.everywhere)
    by_mean = mode.score + by_mode - mode.precision * pull_on_eta
    field.add_pairs(adjoint, [mode.x, pull], [by_mean, mode.score])
    by_family = likelihood.parameter_adjoint(mode.eta, [1.0, pull_on_eta, by_curvature])
    # The log-determinant was taken one small step short of the mode.
    log_z = mode.log_z + field.chunk.block_sums(by_curvature * (curvature - mode.precision))
    return replace(mode, log_z=log_z), Slopes(by_mean, adjoint, by_family)
