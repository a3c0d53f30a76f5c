"""Look for further modes of each block's latent values, where the family is not log-concave."""

import numpy as np

from ggpfr_pm.latents import importance, laplace
from ggpfr_pm.latents.joint_likelihood import chunk_likelihood
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import DRAW, SEARCH, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Flags, Floats, Values

LEAST_SHARE = 0.05
"""A mode with less of the mass is of no account."""
_RANDOM_STARTS = 3
# Two modes merge into one skewed peak unless they are this many times their summed sds apart.
_LEAST_DISTANCE = 1.5
_MOST_SHIFT, _LEAST_SD_RATIO = 0.5, 0.75


def _starts(latent: LatentModel) -> list[Sites]:
    """Sites that believe only the responses above the mean, those below it, or random ones."""
    eta, rng = latent.likelihood.initial_eta(), np.random.default_rng(0)
    sites, above = laplace.sites_at(latent, eta), eta > latent.mean
    chosen = [above, ~above, np.zeros(len(eta)), np.ones(len(eta))]
    chosen += [rng.random(len(eta)) < 0.5**k for k in range(1, _RANDOM_STARTS + 1)]
    return [Sites(kept * sites.precision, kept * sites.location) for kept in chosen]


def second_modes(latent: LatentModel, mean: Floats, sd: Floats) -> tuple[Floats, Flags]:
    """For each block: the share of the mass that Laplace gives to the lesser of two distant modes,
    and whether these moments of its rows fail to cover both."""
    chunk = latent.chunk
    share, missed = np.zeros(chunk.n_blocks), np.zeros(chunk.n_blocks, dtype=bool)
    if not laplace.may_have_modes(latent):
        return share, missed
    latent = LatentModel(chunk, latent.values, DRAW)
    first, variance = laplace.approximate(latent), latent.solver.variance()

    def anywhere(by_row: Flags) -> Flags:
        return chunk.block_sums(1.0 * by_row) > 0

    for start in _starts(latent):
        other, other_variance = laplace.newton(latent, start), latent.solver.variance()
        gap = other.eta - first.eta
        is_far = anywhere(
            np.abs(gap) > _LEAST_DISTANCE * (np.sqrt(variance) + np.sqrt(other_variance))
        )
        weight = np.nan_to_num(is_far / (1 + np.exp(first.log_z - other.log_z)))
        w = chunk.per_row(weight)
        spread = np.sqrt((1 - w) * variance + w * other_variance + w * (1 - w) * gap**2)
        is_off = np.abs(first.eta + w * gap - mean) > _MOST_SHIFT * spread
        missed |= (weight > LEAST_SHARE) & anywhere(is_off | (sd < _LEAST_SD_RATIO * spread))
        share = np.maximum(share, np.minimum(weight, 1 - weight))
    return share, missed


def count_missed(warm: WarmChunk, values: Values, method: Method) -> int:
    """The blocks in which this method misses a second mode."""
    if chunk_likelihood(warm.chunk, values).is_log_concave:
        return 0
    state = method.gaussian(latent := LatentModel(warm.chunk, values, SEARCH))
    mean, variance = state.eta, latent.solver.variance()
    if method.is_sampled:
        mean, variance = importance.sample(state, method.draws, method.seed).moments()
    missed = second_modes(latent, mean, np.sqrt(variance))[1]
    return int(state.memberships.of_likeliest(missed).sum())
