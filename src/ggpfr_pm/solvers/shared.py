"""The latent variables that a block's curves share. Each is standard normal, with a design row.

They are the cluster's effects; a low-rank factor of the cluster's curve; and, in a prediction,
the effects of new crossed levels in which the block has a response.
"""

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.copies import Copies
from ggpfr_pm.solvers.factor import Factor, factor_of
from ggpfr_pm.support.arrays import Floats, Values


class Shared:
    """`tolerance` is the variance that each cluster's factor may leave out."""

    def __init__(self, chunk: Chunk, values: Values, tolerance: Floats) -> None:
        self._chunk, none = chunk, np.zeros((chunk.count, 0) if chunk.count else 0)
        sd = np.sqrt(values.get("cluster_variance", none))
        self._sd = chunk.spread(sd, chunk.n_blocks)
        self._factor: Factor | None = None
        self._curve = slice(len(self._sd), len(self._sd))
        parts = [chunk.rows.random * chunk.spread(sd, len(chunk))]
        self.residual = np.zeros(len(chunk))
        """The prior variance that the design leaves out, in unobserved rows."""
        self.new_levels = np.zeros((0, len(chunk)))
        """Its part from each crossed column, as an sd."""
        if chunk.structure.cluster_kernel.leaves:
            parts.append(self._cluster_curves(values, tolerance))
            self._curve = slice(len(self._sd), len(self._sd) + len(parts[-1]))
        if chunk.levels is not None and not chunk.levels.is_seen.all():
            variance = chunk.spread(values[chunk.levels.variance], len(chunk))
            parts += self._unseen_levels(np.sqrt(variance))
        self.design = parts[0] if len(parts) == 1 else np.ascontiguousarray(np.vstack(parts))

    def _cluster_curves(self, values: Values, tolerance: Floats) -> Floats:
        """Copies of a chunk are factored one by one."""
        chunk = original = self._chunk
        each = [values]
        if isinstance(chunk, Copies):
            original, each = (
                chunk.original,
                [{k: x[i] for k, x in values.items()} for i in range(chunk.count)],
            )
        kernel, grids, parts = original.structure.cluster_kernel, original.cluster_grids, []
        limits, residuals = tolerance.reshape(len(each), -1), self.residual.reshape(len(each), -1)
        for given, limit, residual in zip(each, limits, residuals, strict=True):
            factor = self._factor = factor_of(kernel, grids, given, limit)
            if original.observed is not None:
                residual += (
                    grids.layout.to_rows(np.maximum(factor.residual, 0.0)) * ~original.observed
                )
            parts.append(grids.layout.to_rows(factor.filled_rows()))
        found = np.zeros((max(map(len, parts)), len(each), len(original)))
        for i, part in enumerate(parts):
            found[: len(part), i] = part
        return found.reshape(len(found), -1)

    def _unseen_levels(self, sd: Floats) -> list[Floats]:
        chunk, found = self._chunk, []
        assert chunk.levels is not None
        block = chunk.per_row(np.arange(chunk.n_blocks))
        observed = True if chunk.observed is None else chunk.observed
        self.new_levels = sd * ~chunk.levels.is_seen
        for level_sd, level in zip(self.new_levels, chunk.levels.code, strict=True):
            key = block << 32 | level
            informed = np.unique(key[(level_sd > 0) & observed])
            index = np.flatnonzero(np.isin(key, informed))
            place = np.searchsorted(informed, key[index])
            place -= np.searchsorted(informed, block[index] << 32)
            found.append(np.zeros((place.max(initial=-1) + 1, len(chunk))))
            found[-1][place, index], level_sd[index] = level_sd[index], 0.0
        self.residual += np.sum(self.new_levels**2, axis=0)
        return found

    def unstandardised(self, v: Floats) -> Floats:
        """The variables by block, number and draw, with the cluster's effects scaled."""
        count = len(self._sd)
        return np.concatenate([self._sd.T[..., None] * v[:, :count], v[:, count:]], axis=1)

    def split(self, variables: Floats) -> tuple[Floats, Floats]:
        """From `unstandardised` to the cluster's effects, and its curve by row and draw."""
        chunk, curve = self._chunk, np.zeros((len(self._chunk), variables.shape[2]))
        for block in range(chunk.n_blocks if self._curve.stop > self._curve.start else 0):
            rows = slice(*chunk.block_rows[block : block + 2])
            curve[rows] = self.design[self._curve, rows].T @ variables[block, self._curve]
        return variables[:, : len(self._sd)], curve

    def pull_back(self, by_design: Floats) -> dict[str, Floats]:
        """Each parameter's derivative, with a row for each element and a column for each block."""
        chunk, found = self._chunk, {}
        if count := len(self._sd):
            by_row = by_design[:count] * chunk.rows.random / np.maximum(2 * self._sd, 1e-150)
            found["cluster_variance"] = chunk.block_sums(by_row, axis=1)
        return found | self.pull_back_curve(by_design[self._curve])

    def pull_back_curve(self, by_design: Floats) -> dict[str, Floats]:
        """The same from the rows of the design that are the cluster's curve."""
        if self._factor is None:
            return {}
        layout = self._chunk.cluster_grids.layout
        return self._factor.pull_back(np.array([layout.sums(by_row) for by_row in by_design]))
