"""Fisher's information of the mean's coefficients, with the latent values integrated out."""

from collections.abc import Iterator

import numpy as np

from ggpfr_pm.compiled import runs
from ggpfr_pm.compiled.simd import GROUP
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.terms.crossed import LevelColumns

_SLAB_ENTRIES = 1_000_000
# This many entries of a design are solved in one call, and stay in the cache.
_SOLVED_ENTRIES = 30_000


def unexplained(state: Approximation, design: Floats) -> Floats:
    """X - C (W^-1 + C)^-1 X, transposed: how the latent means follow the mean's coefficients."""
    found = np.array(design, order="C")
    step = GROUP * max(_SOLVED_ENTRIES // (GROUP * design.shape[1]), 1)
    for first in range(0, len(found), step):
        rows = found[first : first + step]
        rows -= state.latent.solver.times_covariance((rows * state.precision).T).T
    return found


def _turns(state: Approximation, levels: LevelColumns) -> Iterator[tuple[Ints, Floats]]:
    """A level of each block, and `unexplained` of those levels' columns, until all have had a turn.

    Blocks are independent, so one solve serves them all.
    """
    chunk, size = state.latent.chunk, levels.size
    pairs = np.unique(chunk.per_row(np.arange(chunk.n_blocks)) * size + levels.level)
    first = np.searchsorted(pairs, np.arange(chunk.n_blocks + 1) * size)
    for turn in range(np.diff(first).max()):
        level = pairs.take(first[:-1] + turn, mode="clip") % size
        wanted = chunk.per_row(np.where(first[:-1] + turn < first[1:], level, -1))
        yield level, unexplained(state, 1.0 * (levels.level == wanted).any(axis=0)[None])[0]


def _among_levels(state: Approximation, levels: LevelColumns) -> Floats:
    found = np.zeros(levels.size**2)
    for level, column in _turns(state, levels):
        for other in levels.level:
            places = state.latent.chunk.per_row(level) * levels.size + other
            np.add.at(found, places, state.precision * column)
    return found.reshape(levels.size, levels.size)


def _leverages(state: Approximation, covariance: Floats) -> Floats:
    """r'V r for each row's r of `unexplained`. V may be of the crossed effects alone."""
    chunk, found = state.latent.chunk, np.zeros(len(state.eta))
    if n_dense := len(covariance) - (0 if chunk.levels is None else chunk.levels.size):
        dense = unexplained(state, chunk.design())
        found += np.einsum("pn,pn->n", dense, covariance[:n_dense, :n_dense] @ dense)
    if chunk.levels is None:
        return found
    level, columns = (np.array(part) for part in zip(*_turns(state, chunk.levels), strict=True))
    level += n_dense
    for turn, column in zip(level, columns, strict=True) if n_dense else ():
        between = chunk.per_row(covariance[turn, :n_dense])
        found += 2 * column * np.einsum("np,pn->n", between, dense)
    mixed, step = np.empty(columns.shape), max(_SLAB_ENTRIES // len(level) ** 2, 1)
    for first in range(0, chunk.n_blocks, step):
        slab = level.T[first : first + step]
        matrices = np.ascontiguousarray(covariance[slab[:, :, None], slab[:, None]])
        runs.mix(chunk.block_rows[first:], matrices, columns, mixed)
    return found + np.einsum("kn,kn->n", columns, mixed)


def skewness_slope(state: Approximation, covariance: Floats, precision_slope: Floats) -> Floats:
    """The derivative of -log|I + S| / 2 by the mean's coefficients. `covariance` is (I + S)⁻¹.

    A row adds W r r' to I, and its site's precision W has this slope by eta.
    """
    chunk = state.latent.chunk
    by_eta = -0.5 * chunk.weighted(precision_slope) * _leverages(state, covariance)
    by_mean = by_eta - state.precision * state.latent.solver.solve(by_eta)[1]
    return np.vstack(list(chunk.mean_adjoint(by_mean, per_block=False).values()))[:, 0]


def information_by_block(state: Approximation) -> Floats:
    """Each block's part of `fisher_information`, along the first axis, without crossed effects."""
    chunk = state.latent.chunk
    design = np.array(chunk.design(), order="C")
    parts = np.empty((chunk.n_blocks, len(design), len(design)))
    weighted = unexplained(state, design) * chunk.weighted(state.precision)
    runs.cross(chunk.block_rows, design, weighted, parts)
    return parts


def fisher_information(state: Approximation) -> Floats:
    """X'(W^-1 + C)^-1 X."""
    design, levels = state.latent.chunk.design(), state.latent.chunk.levels
    weighted = (unexplained(state, design) * state.latent.chunk.weighted(state.precision)).T
    if levels is None:
        return state.latent.chunk.symmetric_product(design, weighted)
    between = levels.indicators @ weighted
    return np.block([[design @ weighted, between.T], [between, _among_levels(state, levels)]])
