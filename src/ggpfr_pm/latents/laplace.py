"""Laplace's approximation to each block's marginal likelihood Z (Section 2.2).

With eta = mean + A'x and x ~ N(0, I), log Z ≈ log p(y | eta) - x'x / 2 - log|H| / 2 at the mode
of x. Here H = I + A W A', and W is minus the second derivative of log p by eta.

W may be negative. Then H need not be positive definite away from the mode, and there may be several
modes. From a cold start the higher of two is taken.
"""

from dataclasses import replace

import numpy as np

from ggpfr_pm.latents.approximation import Approximation, Gradients
from ggpfr_pm.latents.model import LatentModel
from ggpfr_pm.solvers.curve_matrices import CurveMatrices
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Flags, Floats

_HALVINGS = 60
_MOST_COMPILED_STEPS = 40
# A shift this small, in units of the scale, is within the quadratic model and needs no check.
_SAFE_SHIFT = 0.3
# The solver's x with its eta, or a change in both.
_State = tuple[Floats, Floats]
# A state, the step from it, the score and curvature there, and whether that step is small enough.
_LastStep = tuple[_State, _State, Floats, Floats, bool]


def sites_at(latent: LatentModel, eta: Floats) -> Sites:
    """From a second-order expansion of log p, with any negative curvature left out."""
    score, curvature, _ = latent.likelihood.derivatives(eta)
    curvature = np.maximum(curvature, 0.0)
    return Sites(curvature, score + curvature * eta)


def _objective(latent: LatentModel, x: Floats, eta: Floats) -> Floats:
    """log p(y | eta) - x'x / 2 for each block, without constants."""
    log_likelihood = latent.chunk.block_sums(latent.likelihood.log_density(eta))
    return log_likelihood - 0.5 * latent.solver.inner(x, x)


def _line_search(
    latent: LatentModel, start: _State, direction: _State, largest: Floats, moving: Flags
) -> _State:
    """Step the moving blocks, halving a risky one's step until its objective does not fall."""
    (x, eta), (step, shift), length = start, direction, moving.astype(float)
    safe = _SAFE_SHIFT * min(latent.chunk.structure.scale, 1)
    if latent.likelihood.is_censored or not latent.likelihood.is_log_concave:
        safe = min(safe, _SAFE_SHIFT / np.max(latent.likelihood.sharpness * latent.chunk.units))
    risky = largest > safe
    before = _objective(latent, x, eta) if risky.any() else None
    for _ in range(_HALVINGS):
        if length.min() == 1:
            new_x, new_eta = x + step, eta + shift
        else:
            new_x = x + length[latent.solver.block_of_entry] * step
            new_eta = eta + latent.chunk.per_row(length) * shift
        if before is None:
            break
        # Written so that NaN counts as worse.
        worse = risky & ~(
            _objective(latent, new_x, new_eta) >= before - 1e-12 * np.abs(before) - 1e-8
        )
        if not worse.any():
            break
        length[worse] *= 0.5
    return new_x, new_eta


def _factorize(latent: LatentModel, curvature: Floats, active: Flags) -> Flags:
    """Factor H. Where it is indefinite, the negative part of `curvature` is set to zero, so that
    the step leads uphill. Returns those blocks."""
    latent.solver.factorize(curvature, active)
    indefinite = active & np.isnan(latent.solver.half_logdet)
    if indefinite.any():
        curvature[latent.chunk.per_row(indefinite) & (curvature < 0)] = 0.0
        latent.solver.factorize(curvature, indefinite)
    return indefinite


def _newton_step(
    latent: LatentModel, score: Floats, x: Floats, active: Flags, out: _State
) -> Floats:
    """Put the active blocks' step into `out`, and return each one's largest shift of eta."""
    chunk, (_, shift, largest) = latent.chunk, latent.solver.solve(score, x, active, out)
    if not np.ndim(chunk.units):
        return largest
    return active * np.maximum.reduceat(np.abs(shift) / chunk.units, chunk.block_rows[:-1])


def _iterate(latent: LatentModel, start: Sites, tolerance: float) -> _LastStep:
    """Iterate x += H⁻¹(A g - x), for the score g, with a line search (compare Appendix A)."""
    (x, eta), chunk, solver = latent.condition(start), latent.chunk, latent.solver
    step, shift, active = np.zeros(len(x)), np.zeros(len(eta)), chunk.all_blocks
    held = start.precision
    for remaining in reversed(range(latent.accuracy.iterations)):
        score, curvature, _ = latent.likelihood.derivatives(eta)
        is_plain = latent.likelihood.is_log_concave
        held = curvature if is_plain else np.where(chunk.per_row(active), curvature, held)
        # A Gaussian likelihood's curvature is factored already.
        is_same = latent.likelihood.is_gaussian and np.array_equal(held, start.precision)
        indefinite = ~chunk.all_blocks if is_same else _factorize(latent, held, active)
        largest = _newton_step(latent, score, x, active, (step, shift))
        if (saddles := indefinite & (largest <= tolerance)).any():
            push = 0.1 * np.sqrt(np.maximum(-curvature, 0.0))
            largest += _newton_step(latent, score + push, x, saddles, (step, shift))
        active = largest > tolerance
        if not (active.any() and remaining and np.isfinite(solver.half_logdet).all()):
            break
        x, eta = _line_search(latent, (x, eta), (step, shift), largest, active)
    return (x, eta), (step, shift), score, held, not active.any()


def _iterate_compiled(latent: LatentModel, start: Sites, tolerance: float) -> _LastStep | None:
    """The same in one call, for the commonest likelihoods of short curves without clusters.

    It saves a tenth to a fifth of such a fit's time.
    """
    curves, form = getattr(latent.solver, "curves", None), latent.likelihood.compiled_form
    if form is None or not isinstance(curves, CurveMatrices) or len(latent.shared.design):
        return None
    trials = np.ones(len(form.y)) if form.trials is None else form.trials
    given = np.array([form.y, trials, latent.mean, start.precision, start.location])
    most_steps = min(latent.accuracy.iterations, _MOST_COMPILED_STEPS)
    if (found := curves.newton(form.code, given, tolerance, most_steps)) is None:
        return None
    x, step = found[:2].ravel(), found[2:4].ravel()
    return (x, latent.mean + found[1]), (step, found[3]), found[4], found[5].copy(), True


def newton(latent: LatentModel, start: Sites) -> Approximation:
    chunk = latent.chunk
    # Eta cannot be known more exactly than it is rounded.
    rounding = 1e-14 * np.abs(latent.mean / chunk.units).max()
    tolerance = latent.accuracy.mode * chunk.structure.scale + rounding
    found = _iterate_compiled(latent, start, tolerance) or _iterate(latent, start, tolerance)
    (x, eta), (step, shift), score, curvature, converged = found
    # The last step is taken on the quadratic model, which squares the error at no cost.
    gain = 0.5 * (chunk.block_sums(score * shift) - latent.solver.inner(x, step))
    log_z = latent.constant + _objective(latent, x, eta) + gain - latent.solver.half_logdet
    converged &= bool(np.isfinite(log_z).all())
    score = score - curvature * shift
    return Approximation(latent, x + step, eta + shift, score, curvature, log_z, converged)


def height(mode: Approximation) -> Floats:
    """The log of each block's joint density at its mode; -inf where it is not finite."""
    return np.nan_to_num(mode.log_z + mode.latent.solver.half_logdet, nan=-np.inf)


def may_have_modes(latent: LatentModel) -> bool:
    """A second mode needs a response that lies where its likelihood is convex: at the mean, or at
    what the row before or after it suggests."""
    likelihood = latent.likelihood
    if likelihood.is_log_concave:
        return False
    rough = likelihood.initial_eta()
    probes = latent.mean, np.roll(rough, 1), np.roll(rough, -1)
    return any(likelihood.derivatives(eta)[1].min() < 0 for eta in probes)


def _higher_mode(latent: LatentModel) -> Approximation:
    """In each block, the higher of the modes that lie nearest to the data and to the mean."""
    zeros, chunk = np.zeros(len(latent.mean)), latent.chunk
    from_mean = newton(latent, Sites(zeros, zeros))
    other = height(from_mean)
    from_data = newton(latent, sites_at(latent, latent.likelihood.initial_eta()))
    is_lower = chunk.per_row(height(from_data) + 1e-4 < other)
    if from_data.converged and not is_lower.any():
        return from_data
    first, second = from_mean.concave_sites, from_data.concave_sites
    precision = np.where(is_lower, first.precision, second.precision)
    return newton(latent, Sites(precision, np.where(is_lower, first.location, second.location)))


def approximate(latent: LatentModel, start: Sites | None = None) -> Approximation:
    """Find each block's mode. A warm start saves time, and stays at the same one of several."""
    start = None if latent.likelihood.is_gaussian else start
    if start is not None and (warm := newton(latent, start)).converged:
        return warm
    if may_have_modes(latent):
        return _higher_mode(latent)
    cold = newton(latent, sites_at(latent, latent.likelihood.initial_eta()))
    if cold.converged:
        return cold
    # Moving a far-off mean to the data in one step can throw other rows into a steep tail.
    zeros = np.zeros(len(latent.mean))
    from_mean = newton(latent, Sites(zeros, zeros))
    return from_mean if from_mean.converged else cold


def differentiate(mode: Approximation) -> tuple[Approximation, Gradients]:
    """The gradient of log Z, including the dependence of the mode on the parameters.

    With the posterior covariance S = A'H⁻¹A, -log|H| / 2 has the derivative s = -diag(S) W' / 2
    by the mode, where W' = dW/deta. The derivative by the mean is d = g + s - W S s, and that by
    A is x d' + H⁻¹A s g' - H⁻¹A W.
    """
    latent, likelihood = mode.latent, mode.latent.likelihood
    variance, adjoint = latent.solver.adjoint(mode.precision)
    _, curvature, slope = likelihood.derivatives(mode.eta)
    by_curvature = -0.5 * variance
    by_mode = by_curvature * slope
    response, response_of_eta, _ = latent.solver.solve(by_mode)
    by_mean = mode.score + by_mode - mode.precision * response_of_eta
    adjoint.add_pairs([mode.x, response], [by_mean, mode.score])
    by_family = likelihood.parameter_adjoint(mode.eta, [1.0, response_of_eta, by_curvature])
    # The log-determinant was taken one small step short of the mode.
    log_z = mode.log_z + latent.chunk.block_sums(by_curvature * (curvature - mode.precision))
    return replace(mode, log_z=log_z), Gradients(by_mean, adjoint, by_family)
