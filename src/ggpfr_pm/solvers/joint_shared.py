"""The variables that a cluster's curves share, where there are several responses.

Each response has its own effects and its own cluster curve. The intercepts are correlated.
"""

import numpy as np

from ggpfr_pm.blocks.joint_chunks import JointChunk, Part
from ggpfr_pm.kernels.correlation import root_slopes
from ggpfr_pm.solvers.shared import Shared
from ggpfr_pm.support.arrays import Floats, Values


class JointShared(Shared):
    _chunk: JointChunk

    def __init__(self, chunk: JointChunk, values: Values, tolerance: Floats) -> None:
        self._chunk, self._values, structure = chunk, values, chunk.structure
        sd = np.sqrt(structure.cluster_variance(values))
        self._sd, root = chunk.spread(sd, chunk.n_blocks), structure.cluster_root(values)
        self._root = chunk.spread(root, chunk.n_blocks)
        scaled = chunk.spread(sd[..., None] * root, len(chunk))
        designs = [np.sum(scaled * chunk.rows.random[:, None], axis=0)]
        self.residual, self.new_levels = np.zeros(len(chunk)), np.zeros((0, len(chunk)))
        self._curves: list[tuple[Part, Shared]] = []
        for part, own in chunk.each_included(values):
            if part.chunk.structure.cluster_kernel.leaves:
                limit = tolerance[chunk.blocks_of(part)] * structure.units[part.response] ** 2
                self._curves.append((part, alone := Shared(part.chunk, own, limit)))
                designs.append(np.zeros((len(alone.design[alone._curve]), len(chunk))))
                designs[-1][:, part.index] = alone.design[alone._curve]
                self.residual[part.index] += alone.residual
        self.design = np.vstack(designs)
        self._curve = slice(len(self._sd), len(self.design))

    def unstandardised(self, v: Floats) -> Floats:
        count = len(self._sd)
        mixed = np.moveaxis(self._root, -1, 0) @ v[:, :count]
        return super().unstandardised(np.concatenate([mixed, v[:, count:]], axis=1))

    def pull_back(self, by_design: Floats) -> dict[str, Floats]:
        chunk, structure, first = self._chunk, self._chunk.structure, len(self._sd)
        name = structure.cluster_correlation or ""
        # The axes are effect, independent variable and block.
        by_scaled = chunk.block_sums(chunk.rows.random[:, None] * by_design[:first], axis=2)
        by_variance = np.sum(by_scaled * self._root, axis=1) / np.maximum(2 * self._sd, 1e-150)
        picks = structure.intercept_picks
        by_response = np.split(by_variance, picks.argmax(axis=1)[1:])
        found = {x["cluster_variance"]: by_response[k] for k, x in enumerate(structure.names)}
        slopes = picks.T @ root_slopes(self._values[name], len(picks)) @ picks
        found[name] = np.tensordot(slopes * self._sd, by_scaled, 2)
        for part, alone in self._curves:
            rows = slice(first, first := first + len(alone.design[alone._curve]))
            found |= chunk.in_all_blocks(part, alone.pull_back_curve(by_design[rows, part.index]))
        return found
