"""Fisher's information of the mean's coefficients, with the latent values integrated out."""

from collections.abc import Iterator

import numpy as np

from ggpfr_pm.blocks.class_chunks import ClassChunk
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


def _missing(state: Approximation, scores: Floats) -> Floats:
    """By column, class and block: the factors of what each block's unseen class takes from its
    information. That is the covariance of its `scores` over the classes (Louis, 1982)."""
    chunk, memberships = state.latent.chunk, state.memberships
    weights = 1.0 if chunk.weights is None else chunk.weights
    return memberships.departures(scores) * np.sqrt(np.asarray(memberships.probabilities) * weights)


def _weighted_unexplained(state: Approximation, design: Floats) -> Floats:
    found = unexplained(state, design)
    found *= state.memberships.weighted(state.latent.chunk, state.precision)
    return found


def _in_each_block(state: Approximation, design: Floats) -> Floats:
    chunk, design = state.latent.chunk, np.require(design, float, ["C", "W"])
    parts = np.empty((chunk.n_blocks, len(design), len(design)))
    runs.cross(chunk.block_rows, design, _weighted_unexplained(state, design), parts)
    return parts


def information_by_block(state: Approximation, design: Floats | None = None) -> Floats:
    """Each block's part of `information_of`, along the first axis; by default the mean's."""
    chunk = state.latent.chunk
    if design is None and (factored := chunk.factored_design):
        return factored.by_block(_in_each_block(state, factored.shapes()))
    parts = _in_each_block(state, design := chunk.design() if design is None else design)
    if chunk.n_classes == 1:
        return parts
    missing = _missing(state, chunk.block_sums(design * state.score, axis=1)).T
    return parts.reshape(chunk.n_classes, -1, *parts.shape[1:]).sum(axis=0) - missing.mT @ missing


def information_of(state: Approximation, design: Floats) -> Floats:
    """X'(W^-1 + C)^-1 X of any columns, less what unseen classes take."""
    found = design @ _weighted_unexplained(state, design).T
    if state.latent.chunk.n_classes == 1:
        return found
    scores = state.latent.chunk.block_sums(design * state.score, axis=1)
    return _less_missing(found, state, scores)


def _less_missing(information: Floats, state: Approximation, scores: Floats) -> Floats:
    missing = _missing(state, scores.reshape(len(scores), -1)).reshape(len(scores), -1)
    return information - missing @ missing.T


def _of_classes(state: Approximation, chunk: ClassChunk) -> Floats:
    """`information_of` the design, with only the columns that the classes have in common solved."""
    common, expansions = chunk.common_design(), chunk.expansions
    weighted = _weighted_unexplained(state, np.tile(common, chunk.n_classes))
    by_class = common @ weighted.reshape(len(common), chunk.n_classes, -1).transpose(1, 2, 0)
    known = np.sum(expansions.mT @ by_class @ expansions, axis=0)
    return _less_missing(known, state, chunk.common_scores(state.score))


def fisher_information(state: Approximation) -> Floats:
    """That of all the mean's columns."""
    chunk = state.latent.chunk
    if isinstance(chunk, ClassChunk):
        return _of_classes(state, chunk)
    if factored := chunk.factored_design:
        return factored.total(_in_each_block(state, factored.shapes()))
    design, levels = chunk.design(), chunk.levels
    weighted = _weighted_unexplained(state, design).T
    if levels is None:
        return chunk.symmetric_product(design, weighted)
    between = levels.indicators @ weighted
    return np.block([[design @ weighted, between.T], [between, _among_levels(state, levels)]])
