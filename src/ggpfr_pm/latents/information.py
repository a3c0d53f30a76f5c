"""Fisher's information of the mean's coefficients, with the latent values integrated out."""

import numpy as np

from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.terms.crossed import LevelColumns


def unexplained(state: Approximation, design: Floats) -> Floats:
    """X - C (W^-1 + C)^-1 X, transposed: how the latent means follow the mean's coefficients."""
    found = np.array(design, order="C")
    for own in found:
        if own.any():
            own -= state.latent.solver.solve(own * state.precision)[1]
    return found


def _among_levels(state: Approximation, levels: LevelColumns) -> Floats:
    """Blocks are independent, so one solve serves the first level of each, and so on."""
    chunk, size = state.latent.chunk, levels.size
    block = chunk.per_row(np.arange(chunk.n_blocks))
    pairs = np.unique(block * size + levels.level)
    first = np.searchsorted(pairs, np.arange(chunk.n_blocks + 1) * size)
    found = np.zeros(size * size)
    for turn in range(np.diff(first).max()):
        has_one = chunk.per_row(first[:-1] + turn < first[1:])
        level = chunk.per_row(pairs.take(first[:-1] + turn, mode="clip") % size)
        column = 1.0 * (has_one & (levels.level == level).any(axis=0))
        weighted = state.precision * unexplained(state, column[None])[0]
        for own in levels.level:
            np.add.at(found, level * size + own, weighted)
    return found.reshape(size, size)


def fisher_information(state: Approximation) -> Floats:
    """X'(W^-1 + C)^-1 X."""
    design, levels = state.latent.chunk.design(), state.latent.chunk.levels
    weighted = (unexplained(state, design) * state.precision).T
    if levels is None:
        return design @ weighted
    between = levels.indicators @ weighted
    return np.block([[design @ weighted, between.T], [between, _among_levels(state, levels)]])
