"""Build the mean of eta and the GP's covariance matrices as PyTensor tensors."""

import pytensor.tensor as pt

from ggpfr_pm.graph.covariance import at_pairs
from ggpfr_pm.results.latent_order import LatentOrder
from ggpfr_pm.support.arrays import Floats, Tensor, Values


def times_vector(matrix: Floats, vector: Tensor) -> Tensor:
    """matrix @ vector, as a product and a sum, which Numba compiles several times faster."""
    return pt.sum(matrix * vector, axis=1)


class LatentTensors(LatentOrder):
    """A `LatentOrder` that also gives the mean and the covariances as tensors."""

    def mean(self, values: Values, effects: Tensor | None) -> Tensor:
        """Everything in eta but the GP, along `obs`."""
        rows = self.problem.rows
        parts = [pt.flatten(values[name]) for name in self.problem.structure.coefficient_names]
        mean = times_vector(self.design, pt.concatenate(parts))
        if len(rows.offset):
            mean = mean + rows.offset[0]
        if effects is not None:
            mean = mean + pt.sum(effects[rows.block] * rows.random.T, axis=1)
        return mean

    def packed_covariance(self, values: Values) -> Tensor:
        """The entries of each grid's C + jitter I, packed into one vector."""
        left, right = self.packed_pairs()
        packed = at_pairs(self.problem.structure.kernel, self.grids.points, left, right, values)
        return packed + self.problem.jitter * (left == right)
