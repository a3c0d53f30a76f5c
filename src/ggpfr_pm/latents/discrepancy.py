"""How far one method's latent moments and gradient lie from a better method's, curve by curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.class_chunks import Memberships
from ggpfr_pm.latents import conditional, importance, modes
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.importance import MOST_DIMENSIONS, Sample
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import FINAL, Accuracy
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values

# The weights make up for sites that have not converged, but not for a covariance of too low a rank.
_PROPOSAL = Accuracy(rank=1e-8, mode=1e-6, sites=1e-3)
# This accuracy suffices for errors that are judged at about a tenth of an sd.
_ROUGH = Accuracy(rank=1e-4, mode=2e-4, sites=2e-3)
# Below this variance of one draw's weight the Gaussian is all but exact, with no tail to fit.
_LEVEL_WEIGHTS = 1e-2
# These are the usual limit of Pareto k, and the effective size that fixes a mean to 0.1 sd.
_HEAVY_TAIL, _ENOUGH_DRAWS = 0.7, 100


@dataclass(frozen=True)
class Discrepancy:
    """Of one chunk. The first four arrays have an entry for each curve."""

    size: Ints
    mean_error: Floats
    """The mean absolute error of the latent means, in the better method's sd."""
    sd_ratio: Floats
    trusted: Flags
    """Whether the better method's importance weights, if it has any, are even enough."""
    gradient: Floats
    better_gradient: Floats
    better_log_z: float
    """Of the better method's Gaussian posterior; NaN if that did not converge."""


@dataclass(frozen=True)
class Diagnostics:
    """What a thorough comparison also learns of a chunk."""

    curve: Ints
    columns: dict[str, Floats]
    """For each curve, its block's `pareto_k`, `ess`, `second_mode` and `missed`."""
    log_z: float
    log_z_variance: float
    is_filtered: bool
    is_log_concave: bool


@dataclass(frozen=True)
class _Moments:
    """The latent means and sds under one method, its gradient, and any importance draws."""

    mean: Floats
    sd: Floats
    gradient: Floats
    log_z: float
    sample: Sample | None
    memberships: Memberships


def _moments(state: Approximation, method: Method, names: Sequence[str]) -> _Moments:
    sample, latent = None, state.latent
    if method.is_sampled:
        sample = importance.sample(state, method.draws, method.seed)
        (mean, variance), gradients = sample.moments(), sample.differentiate()
    else:
        mean, variance = state.eta, latent.solver.variance()
        gradients = method.differentiate(state)[1]
    # Where the latent values have next to no variance, their errors are of no consequence.
    floor = 1e-6 / max(latent.typical_curvature, latent.chunk.structure.scale**-2.0)
    floor = floor * latent.chunk.units**2
    memberships = Memberships.of(latent.chunk, latent.values, (sample or state).log_z)
    gradient = latent.chunk.total(memberships.mean(gradients.by_elements(latent, names)))
    log_z = float(latent.chunk.total(state.memberships.log_z)) if state.converged else np.nan
    return _Moments(mean, np.sqrt(variance + floor), gradient, log_z, sample, memberships)


def _discrepancy(
    chunk: Chunk, fitted: _Moments, better: _Moments, trusted_blocks: Flags
) -> Discrepancy:
    def average(by_row: Floats) -> Floats:
        sums = np.add.reduceat(by_row, chunk.curve_start[:-1])
        return better.memberships.mean(sums / chunk.curve_size)

    return Discrepancy(
        chunk.of_first_class(chunk.curve_size),
        average(np.abs(fitted.mean - better.mean) / better.sd),
        average(fitted.sd / better.sd),
        better.memberships.of_likeliest(np.repeat(trusted_blocks, np.diff(chunk.block_start))),
        fitted.gradient,
        better.gradient,
        better.log_z,
    )


def compare_quickly(
    warm: WarmChunk, values: Values, names: Sequence[str], method: Method, better: Method
) -> Discrepancy:
    """During a search: from the chunk's warm start, which it updates, and to a rough accuracy."""
    chunk, trusted = warm.chunk, np.ones(warm.chunk.n_blocks, dtype=bool)
    state = conditional.solve(chunk, values, method, _ROUGH, warm.sites)
    fitted = _moments(state, method, names)
    if not better.is_sampled:
        state = better.gaussian(state.latent, state.sites)
    reference = _moments(state, better, names)
    if (sample := reference.sample) is not None:
        # A pilot has too few draws for Pareto k, so the effective size alone decides.
        too_large = importance.largest_stage(sample.gaussian.latent) > MOST_DIMENSIONS
        too_large |= importance.is_filter_lost(sample)
        trusted = ~(too_large | (sample.effective_size < sample.best_size / 8))
    if state.converged:
        warm.sites = state.sites
    return _discrepancy(chunk, fitted, reference, trusted)


def compare_thoroughly(
    chunk: Chunk,
    values: Values,
    names: Sequence[str],
    method: Method,
    exact: Method,
    pareto_k: Callable[[Floats], Floats],
) -> tuple[Discrepancy, Diagnostics]:
    """For a finished fit: from a cold start, at full accuracy, against importance sampling."""
    state = conditional.solve(chunk, values, method, FINAL)
    fitted = _moments(state, method, names)
    reference = _moments(conditional.solve(chunk, values, exact, _PROPOSAL), exact, names)
    sample = reference.sample
    assert sample is not None
    uneven = sample.log_z_variance * exact.draws > _LEVEL_WEIGHTS
    k = np.zeros(chunk.n_blocks)
    k[uneven] = pareto_k(np.log(np.maximum(sample.least_even[uneven], 1e-300)))
    # The weights are bounded, so a heavy-looking tail matters only where few draws carry them.
    # Such a block must reach a quarter of the best possible effective size.
    quarter = sample.best_size / 4
    enough = np.where(k > _HEAVY_TAIL, quarter, min(_ENOUGH_DRAWS, quarter))
    share, missed = modes.second_modes(state.latent, fitted.mean, fitted.sd)
    by_block = {"pareto_k": k, "ess": sample.effective_size, "second_mode": share, "missed": missed}
    memberships, sizes = reference.memberships, np.diff(chunk.block_start)
    diagnostics = Diagnostics(
        chunk.of_first_class(chunk.curve_id),
        {key: memberships.of_likeliest(np.repeat(x, sizes)) for key, x in by_block.items()},
        float(chunk.total(memberships.log_z)),
        float(memberships.mean(sample.log_z_variance).sum()),
        importance.is_jagged(sample.gaussian.latent),
        state.latent.likelihood.is_log_concave,
    )
    trusted = (sample.effective_size >= enough) & (not importance.is_filter_lost(sample))
    return _discrepancy(chunk, fitted, reference, trusted), diagnostics
