"""The density of each curve given the rest of its block, with the latent values integrated out."""

import numpy as np
from scipy.special import logsumexp

from ggpfr_pm.arrays import Floats
from ggpfr_pm.inference import ep, importance
from ggpfr_pm.inference.approximation import Approximation
from ggpfr_pm.inference.field import Sites


def curve_log_density(state: Approximation, draws: int, seed: int) -> Floats:
    """In a cluster the siblings enter through their EP sites. This uses up `state`."""
    field, chunk = state.field, state.field.chunk
    sample = importance.weigh(state, draws, seed)
    sizes = np.diff(chunk.block_start)
    if sizes.max() == 1:
        return sample.log_z
    block = np.repeat(np.arange(chunk.n_blocks), sizes)
    place = np.arange(len(block)) - chunk.block_start[block]
    constant = np.add.reduceat(field.likelihood.constant(), chunk.curve_start[:-1])
    result = constant + logsumexp(sample.log_ratio, b=sample.control[block], axis=1)
    whole, sites = state.gaussian_part(), state.sites
    for position in range(sizes.max()):
        left_out = place == position
        kept = np.repeat(~left_out, chunk.curve_size)
        rest = ep.under_sites(field, Sites(kept * sites.precision, kept * sites.location))
        # The sites are scaled to be 1 at the whole block's mean, which is no longer the mean.
        shift = rest.eta - state.eta
        rescaled = chunk.block_sums(kept * shift * (state.score - 0.5 * state.precision * shift))
        result[left_out] += (whole - rest.gaussian_part() - rescaled)[block[left_out]]
    return result
