"""The density of a curve or a row given the rest of its block, the latents integrated out."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.class_chunks import Memberships
from ggpfr_pm.blocks.planning import chunk_of, make_chunks
from ggpfr_pm.blocks.runs import ranges
from ggpfr_pm.latents import conditional, ep, importance
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.classes import left_out_mixture, memberships_by
from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import DRAW
from ggpfr_pm.latents.tilted import tilt
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Floats, Values

# In a longer block the cavity is accurate, and copies of the block would cost too much.
_MOST_ROWS_TO_CORRECT = 24
_CORRECTION_DRAWS = 2048
_MOST_PARTICLE_ENTRIES = 20_000_000


def long_curve_error(chunk: Chunk, values: Values, seed: int) -> Floats:
    """What `curve_log_density` lacks for each long curve, for which EP stands in."""
    if not importance.has_long_curves(chunk):
        return chunk.of_first_class(np.zeros(len(chunk.curve_size)))
    # The error belongs to the curve, and hardly to the rest of its cluster.
    rows = chunk.own_rows
    alone = chunk_of(chunk.structure, replace(rows, block=rows.curve), np.arange(len(rows)))
    state = conditional.solve(alone, values, EP, DRAW)
    draws = int(np.clip(_MOST_PARTICLE_ENTRIES // len(chunk), 128, _CORRECTION_DRAWS))
    return memberships_by(state, Method("importance", draws, seed)).log_z - state.memberships.log_z


def curve_log_density(state: Approximation, draws: int, seed: int) -> Floats:
    """log p(a curve's responses | the rest of its block). Overwrites the solver of `state`.

    The other curves of a cluster enter through their EP sites.
    """
    latent, chunk = state.latent, state.latent.chunk
    sample = None if importance.has_long_curves(chunk) else importance.weigh(state, draws, seed)
    sizes = np.diff(chunk.block_start)
    if sizes.max() == 1:
        return (sample or state).log_z
    block = np.repeat(np.arange(chunk.n_blocks), sizes)
    place = np.arange(len(block)) - chunk.block_start[block]
    result = np.add.reduceat(latent.likelihood.constant(), chunk.curve_start[:-1])
    if sample is None:
        by_row = tilt(state, latent.solver.variance(), ep.power_of(latent)).log_ratio
        result += np.add.reduceat(by_row, chunk.curve_start[:-1])
    else:
        result += logsumexp(sample.log_ratio, b=sample.control[block], axis=1)
    whole, sites = state.gaussian_part(), state.sites
    for position in range(sizes.max()):
        left_out = place == position
        kept = np.repeat(~left_out, chunk.curve_size)
        rest = ep.under_sites(latent, Sites(kept * sites.precision, kept * sites.location))
        # The sites are scaled to be 1 at the whole block's mean, which is no longer the mean.
        shift = rest.eta - state.eta
        rescaled = chunk.block_sums(kept * shift * (state.score - 0.5 * state.precision * shift))
        result[left_out] += (whole - rest.gaussian_part() - rescaled)[block[left_out]]
    return result


def point_log_density(chunk: Chunk, memberships: Memberships, state: Approximation) -> Floats:
    """log p(a row's response | the rest of its block), by EP's cavity."""
    if chunk.n_classes == 1:
        return ep.left_out_log_density(state)
    return left_out_mixture(chunk, memberships, state)[0].ravel()


def cavity_error(chunk: Chunk, values: Values, seed: int) -> Floats:
    """What EP's left-out density of each row lacks, by sampling its block with and without it."""
    sizes = chunk.block_size
    block = chunk.of_first_class(chunk.per_row(np.arange(chunk.n_blocks)))
    rows = np.flatnonzero(sizes[block] <= _MOST_ROWS_TO_CORRECT)
    short, error = np.unique(block[rows]), np.zeros(len(block))
    if not len(rows):
        return error
    # One copy of its block for each row, which lacks that row; then each block whole.
    source, absent = np.append(block[rows], short), np.append(rows, np.full(len(short), -1))
    index = ranges(chunk.block_rows[source], sizes[source])
    copy, copies = np.repeat(np.arange(len(source)), sizes[source]), chunk.own_rows.take(index)
    curve = np.unique(copy.astype(np.int64) << 32 | copies.curve, return_inverse=True)[1]
    y = np.where(index == absent[copy], np.nan, copies.y)
    log_z = np.empty(len(source))
    copies = replace(copies, y=y, curve=curve, block=copy)
    for part in make_chunks(chunk.structure, copies, _CORRECTION_DRAWS):
        state = conditional.solve(part, values, EP, DRAW)
        weighed = importance.weigh(state, _CORRECTION_DRAWS, seed).log_z
        log_z[part.of_first_class(part.block_id)] = Memberships.of(part, values, weighed).log_z
    exact = log_z[len(rows) + np.searchsorted(short, block[rows])] - log_z[: len(rows)]
    state = conditional.solve(chunk, values, EP, DRAW)
    error[rows] = exact - point_log_density(chunk, state.memberships, state)[rows]
    return error
