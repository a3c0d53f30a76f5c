"""A GP whose size differs by row: τ = a g, for the kernel's GP g and each row's factor a."""

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.support.arrays import Floats, Values


class RowScale:
    def __init__(self, chunk: Chunk, factor: RowFactor, values: Values) -> None:
        self._chunk, self._factor = chunk, factor
        self.value = chunk.factor(factor, values)

    def pull_back(self, by_log: Floats) -> dict[str, Floats]:
        """From derivatives by each log a to those by its coefficients, with a column a block."""
        by_row = self._chunk.design_of(self._factor) * by_log
        return {self._factor.coefficients.name: self._chunk.block_sums(by_row, axis=1)}
