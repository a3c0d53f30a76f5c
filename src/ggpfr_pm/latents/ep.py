"""Expectation propagation (EP), with all the sites of a chunk updated in parallel.

A site is a Gaussian factor that stands for one row's likelihood. At the fixed point each row's
marginal q has the mean and variance of its tilted distribution, q * likelihood / site. Then log
Z ≈ `gaussian_part` + Σ log E_q[likelihood / site].

Without log-concavity a site's precision may be negative. A block whose updates then keep leaving
its posterior or a cavity improper, or do not settle, keeps its precisions at zero or above. Its
means still match, and its variances where they can.

Under heavy-tailed noise a row's whole cavity is wide, its tilted distribution has two peaks, and
the updates diverge. So there they take only a power of likelihood / site (fractional EP).
"""

from dataclasses import replace

import numpy as np

from ggpfr_pm.latents import laplace
from ggpfr_pm.latents.approximation import Approximation, Gradients
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.model import LatentModel
from ggpfr_pm.latents.tilted import Power, Tilted, cavity, family_scores, tilt
from ggpfr_pm.solvers.low_rank import LowRankSolver
from ggpfr_pm.solvers.protocol import Sampler, Sites
from ggpfr_pm.solvers.state_space import StateSpaceSolver
from ggpfr_pm.support.arrays import Flags, Floats

_ONE_SWEEP_ERROR, _FAR_SHARE, _MOST_PROPOSAL_SWEEPS = 0.5, 0.002, 10
_MOST_RETREATS, _MOST_FREE_SWEEPS = 6, 25
# A cavity that keeps less of its marginal's precision than this is taken as improper.
_LEAST_KEPT = 1e-12
_NARROW_SD = 0.1
_HEAVY_TAIL_POWER = 0.25
_LEAST_LEVERAGE = 0.05
# Under a vast dispersion, the log density's rounding can move the moments by this much.
_ROUNDING = 1e-5
# The blocks' errors add up in a gradient, so a block rests only at this share of the tolerance.
_SETTLED_SHARE = 0.02


def _power(likelihood: Likelihood) -> float:
    has_outliers = likelihood.family.link == "identity" and not likelihood.is_log_concave
    return _HEAVY_TAIL_POWER if has_outliers else 1.0


def power_of(latent: LatentModel) -> Power:
    """The share of each site that an update swaps for the likelihood: in all rows, or in each."""
    powers = [(rows, _power(own)) for rows, own in latent.likelihood.parts]
    if len({power for _, power in powers}) == 1:
        return powers[0][1]
    found = np.empty(len(latent.chunk))
    for rows, power in powers:
        found[rows] = power
    return found


def under_sites(latent: LatentModel, sites: Sites) -> Approximation:
    """The Gaussian posterior that these sites give. Its log Z is not yet known."""
    x, eta = latent.condition(sites)
    score, unknown = sites.location - sites.precision * eta, np.zeros(latent.chunk.n_blocks)
    return Approximation(latent, x, eta, score, sites.precision, unknown, converged=False)


def in_low_rank(state: Approximation) -> tuple[Approximation, LowRankSolver]:
    """The same posterior by the low-rank solver, whose x is standard normal under the prior."""
    given = state.latent
    if isinstance(given.solver, LowRankSolver):
        return state, given.solver
    latent = LatentModel(
        given.chunk, given.values, given.accuracy, None, given.per_block, low_rank=True
    )
    return in_low_rank(under_sites(latent, state.sites))


def with_sampler(state: Approximation) -> tuple[Approximation, Sampler]:
    solver = state.latent.solver
    return (state, solver) if isinstance(solver, StateSpaceSolver) else in_low_rank(state)


def _updated_sites(
    state: Approximation, tilted: Tilted, share: Floats | float, floor: Floats | float = 0.0
) -> Sites:
    """EP's update, damped by `share`.

    For tilted moments m and v in units of the marginal's sd, the precision grows by (1 / v - 1)
    / sd², but not below `floor`, and the site's score at the marginal mean by m / (v sd).
    """
    width, share = tilted.variance * tilted.sd, share / power_of(state.latent)
    change = share * (1 - tilted.variance) / (width * tilted.sd)
    precision = np.maximum(state.precision + change, floor)
    # A precision that is held back must not hold the mean back.
    pull = np.where(precision > floor, 1 / width, 1 / tilted.sd) * share * tilted.mean
    return Sites(precision, state.score + pull + precision * state.eta)


def _is_narrow(latent: LatentModel, variance: Floats) -> bool:
    """Whether the likelihood is so nearly normal over the marginals that Newton's step is EP's."""
    has_log_links = all(own.family.link == "log" for _, own in latent.likelihood.parts)
    return has_log_links and variance.max() < _NARROW_SD**2


def _with_exact_sites(latent: LatentModel, sites: Sites) -> Sites:
    """Those of any Gaussian responses need no updates."""
    found = Sites(sites.precision.copy(), sites.location.copy())
    for rows, own in latent.parts():
        if own.likelihood.is_gaussian:
            exact = laplace.sites_at(own, own.likelihood.initial_eta())
            found.precision[rows], found.location[rows] = exact.precision, exact.location
    return found


def propose(latent: LatentModel, start: Sites) -> Approximation:
    """A proposal from the sites of nearby parameters.

    One sweep will do unless they are far off. A block that is not finite holds no other back.
    """
    state = under_sites(latent, _with_exact_sites(latent, start))
    for sweep in range(_MOST_PROPOSAL_SWEEPS):
        variance = latent.solver.variance()
        if not sweep and _is_narrow(latent, variance):
            return under_sites(latent, laplace.sites_at(latent, state.eta))
        tilted = tilt(state, variance, power_of(latent))
        state = under_sites(latent, _updated_sites(state, tilted, 0.6 if sweep else 0.9))
        is_far = np.maximum(np.abs(tilted.mean), np.abs(1 - tilted.variance)) > _ONE_SWEEP_ERROR
        if is_far.mean() <= _FAR_SHARE:
            break
    return state


def _is_improper(state: Approximation, variance: Floats, power: Power) -> Flags:
    """The blocks whose posterior, or one of whose cavities, has no finite variance."""
    lost = state.latent.chunk.block_sums(
        1.0 * ~(1 - power * variance * state.precision > _LEAST_KEPT)
    )
    negative = state.latent.chunk.block_sums(np.minimum(state.precision, 0.0)) < 0
    return negative & ((lost > 0) | np.isnan(state.latent.solver.half_logdet))


def _proper(
    latent: LatentModel, sites: Sites, safe: Sites, retreats: Floats
) -> tuple[Approximation, Floats]:
    """The posterior and its variances, after any retreats toward `safe` sites, which it counts."""
    chunk = latent.chunk
    while True:
        state = under_sites(latent, sites)
        variance = latent.solver.variance()
        if latent.likelihood.is_log_concave:
            return state, variance
        if not (bad := _is_improper(state, variance, power_of(latent))).any():
            return state, variance
        retreats += bad
        kept = chunk.per_row(np.where(bad, 0.3 * (retreats <= _MOST_RETREATS), 1.0))
        precision = np.where(kept > 0, safe.precision, np.maximum(safe.precision, 0.0))
        location = np.where(precision == safe.precision, safe.location, 0.0)
        sites = Sites(
            precision + kept * (sites.precision - precision),
            location + kept * (sites.location - location),
        )


def _iterate(latent: LatentModel, sites: Sites) -> Approximation:
    """Update the sites, with adaptive damping, until the tilted and marginal moments agree."""
    chunk, most = latent.chunk, 2 * latent.accuracy.iterations
    damping, previous = np.ones(chunk.n_blocks), np.zeros((2, len(chunk)))
    retreats, floor, safe = np.zeros(chunk.n_blocks), np.zeros(1), Sites(*previous)
    known = None
    for sweep in range(1, most + 1):
        state, variance = _proper(latent, sites, safe, retreats)
        tilted = tilt(state, variance, power_of(latent), known)
        change = np.stack([tilted.mean, 1 - tilted.variance])
        noise = 1e-14 * (np.abs(state.eta) / tilted.sd + np.abs(tilted.log_ratio))
        if not latent.likelihood.is_log_concave:
            is_moving = chunk.block_sums(1.0 * (np.abs(change).max(axis=0) > 1e-2)) > 0
            retreats[is_moving & (sweep > _MOST_FREE_SWEEPS)] = np.inf
            floor = chunk.per_row(np.where(retreats > _MOST_RETREATS, 0.0, -np.inf))
            change[1, (state.precision == floor) & (change[1] < 0)] = 0.0
            safe = state.sites
        errors = np.maximum.reduceat(np.abs(change).max(axis=0) - noise, chunk.block_rows[:-1])
        error = errors.max()
        is_late = sweep > 2 * _MOST_FREE_SWEEPS
        is_hopeless = is_late and error > 0.05 and not latent.likelihood.is_log_concave
        tolerance = max(latent.accuracy.sites, _ROUNDING * is_late)
        # Sites that barely move their marginals would pass for settled, however stale they are.
        is_blind = sweep == 1 and np.max(variance * np.abs(state.precision)) < _LEAST_LEVERAGE
        if is_hopeless or not (sweep < most and (error > tolerance or is_blind)):
            break
        # Sites that inform the same latent value overshoot together. Successive changes then
        # oppose each other, and their ratio tells how much damping cancels that.
        overlap, size = chunk.block_sums((np.stack([change, previous]) * previous).sum(axis=1), 1)
        ratio = np.clip(overlap / np.maximum(size, 1e-300), -3.0, 0.3)
        damping, previous = np.clip(damping / (1 - ratio), 0.02, 1.0), change
        sites = _updated_sites(state, tilted, chunk.per_row(damping), floor)
        if sweep > 1 and (is_settled := errors < _SETTLED_SHARE * tolerance).any():
            # Most blocks settle long before the last one. Left alone, they need no more quadrature.
            known = tilted, (rows := chunk.per_row(is_settled))
            np.copyto(sites.precision, state.precision, where=rows)
            np.copyto(sites.location, state.sites.location, where=rows)
        else:
            known = None
    log_z = state.gaussian_part() + chunk.block_sums(tilted.log_ratio)
    converged = bool(error <= tolerance and np.isfinite(log_z).all())
    return replace(state, log_z=log_z, converged=converged)


def approximate(latent: LatentModel, start: Sites | None = None) -> Approximation:
    """Find EP's fixed point. Laplace gives the first sites, which centres the quadrature."""
    if latent.likelihood.is_gaussian:
        return laplace.approximate(latent)
    if start is not None and (warm := _iterate(latent, _with_exact_sites(latent, start))).converged:
        return warm
    cold = _iterate(latent, laplace.approximate(latent).concave_sites)
    if latent.likelihood.is_log_concave or not (cold.precision == 0).any():
        return cold
    # A block that was held on its long way here is often stable now, as a warm start would find.
    freed = _iterate(latent, cold.sites)
    if freed.converged:
        return freed
    latent.condition(cold.sites)
    return cold


def differentiate(state: Approximation) -> tuple[Approximation, Gradients]:
    """The gradient of log Z, which at the fixed point is stationary in the sites.

    By the mean it is the sites' score g, and by A it is x g' - H⁻¹A W.
    """
    latent = state.latent
    variance, adjoint = latent.solver.adjoint(state.precision)
    adjoint.add_pairs([state.x], [state.score])
    return state, Gradients(state.score, adjoint, family_scores(state, variance, power_of(latent)))


def with_proper_cavities(state: Approximation) -> Approximation:
    """Fractional EP does not need whole cavities. A block that lacks one loses its negative sites.

    That overwrites the solver of `state`.
    """
    latent = state.latent
    if np.all(power_of(latent) == 1):
        return state
    is_improper = latent.chunk.per_row(_is_improper(state, latent.solver.variance(), 1.0))
    if not is_improper.any():
        return state
    precision = np.where(is_improper, np.maximum(state.precision, 0.0), state.precision)
    found = under_sites(latent, Sites(precision, state.score + precision * state.eta))
    return replace(found, log_z=state.log_z, converged=state.converged)


def cavities(state: Approximation) -> tuple[Floats, Floats]:
    """The mean and variance of each row's eta given only the other rows."""
    state = with_proper_cavities(state)
    return cavity(state, state.latent.solver.variance())[:2]


def left_out_log_density(state: Approximation) -> Floats:
    """log p(y_i | the other rows): the likelihood's expectation under the cavity."""
    state = with_proper_cavities(state)
    variance = state.latent.solver.variance()
    log_site = cavity(state, variance)[2]
    return tilt(state, variance).log_ratio + log_site + state.latent.likelihood.constant()
