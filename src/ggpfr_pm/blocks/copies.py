"""Copies of a chunk side by side, each under a different draw of the parameters.

The methods see one larger chunk, so a round of Python calls serves many draws.
"""

import functools

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.runs import starts
from ggpfr_pm.compiled.simd import GROUP
from ggpfr_pm.families.registry import is_built_in
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.support.arrays import Floats, Values

_LONGEST_CURVE = 64
# A batch holds this many entries of the curves' matrices, counting a few more for each row.
_BATCH_ENTRIES = 400_000


def batch_size(chunk: Chunk) -> int:
    """The copies to take at once; 0 if this chunk must take its draws one at a time."""
    structure, sizes = chunk.structure, chunk.curve_size
    # Users' families need not take a parameter for each row.
    is_plain = all(is_built_in(x.family) or not x.family_parameters for x in structure.responses)
    shared = chunk.most_curve_points
    if not (
        is_plain and structure.kernel.is_compiled and max(sizes.max(), shared) <= _LONGEST_CURVE
    ):
        return 0
    count = _BATCH_ENTRIES // int(np.sum(sizes * (sizes + 20 + 2 * shared) // 2))
    return min(max(count, 1) if count < GROUP else count // GROUP * GROUP, 128)


class Copies(Chunk):
    """Its values have a further first axis, with an entry for each copy."""

    suits_state_space, suits_lanes = False, True

    def __init__(self, original: Chunk, count: int) -> None:
        self.original, self.count, self.structure = original, count, original.structure
        self.rows = original.rows.take(np.tile(np.arange(len(original)), count))
        self.observed = None if original.observed is None else np.tile(original.observed, count)
        self._joint, self.data_terms = original._joint, None
        self.curve_size = np.tile(original.curve_size, count)
        self.curve_start = starts(self.curve_size)
        self.block_start = starts(np.tile(np.diff(original.block_start), count))
        self.block_rows = self.curve_start[self.block_start]
        self.n_blocks = count * original.n_blocks
        self.all_blocks = np.ones(self.n_blocks, dtype=bool)

    @functools.cached_property
    def _design(self) -> Floats:
        return self.original.whole_design()

    def mean(self, values: Values) -> Floats:
        parts = [values[name].reshape(self.count, -1) for name in self.structure.coefficient_names]
        return (np.hstack(parts) @ self._design + self.original.rows.offset.sum(axis=0)).ravel()

    def design_of(self, factor: RowFactor) -> Floats:
        return self.original.design_of(factor)

    def spread(self, value: Floats, size: int) -> Floats:
        return np.repeat(np.moveaxis(value, 0, -1), size // self.count, axis=-1)
