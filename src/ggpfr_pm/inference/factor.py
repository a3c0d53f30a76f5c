"""The low-rank factor of each curve's covariance, and derivatives through it."""

import numpy as np

from ggpfr_pm.arrays import Floats, Values
from ggpfr_pm.inference.chunks import Grids
from ggpfr_pm.inference.compiled import pivoting
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.limits import require_memory

# Below this share of the largest variance, what is left of the diagonal is rounding.
_ROUNDING = 1e-13
# A variance near zero keeps its leading terms, or it would have no gradient to come back by.
_COARSEST = 1e-3
_SLAB_ENTRIES = 24_000


class Factor:
    """C ~ F'F on every grid, by pivoted Cholesky steps that all the grids take together.

    A step asks the kernel for one row of each grid in a single call, so a kernel is plain NumPy
    and no Python loop runs over the curves. A grid stops when no variance above `tolerance` is
    left; `residual` holds what is.
    """

    def __init__(
        self, kernel: BoundKernel, grids: Grids, values: Values, tolerance: Floats
    ) -> None:
        self.kernel, self.grids, self.values = kernel, grids, values
        width, depth = int(grids.start[-1]), int(grids.eligible.max())
        self.rank = np.zeros(len(grids.size), dtype=np.int64)
        self.rows, self.residual = np.zeros((1, width)), np.zeros(width)
        self._pivots = np.zeros((0, len(self.rank)), dtype=np.int64)
        if not kernel.leaves:
            return
        diagonal = kernel.pairs(grids.points, np.arange(width)[None], slice(None))
        self.residual += kernel.evaluate(diagonal, values)[0]
        largest = np.maximum.reduceat(self.residual, grids.start[:-1])
        if not np.isfinite(largest).all():
            raise FloatingPointError("The kernel is not finite at these parameters.")
        tolerance = np.clip(tolerance, _ROUNDING * largest, _COARSEST * largest)
        self.rows = np.empty((max(1, min(depth, 32) if kernel.smooth else depth), width))
        pivot, pivots = grids.start[:-1].copy(), []
        state = (self.residual, tolerance, grids.start, grids.eligible, self.rank, pivot)
        while going := pivoting.advance(len(pivots), self.rows, *state):
            if len(pivots) == len(self.rows):
                self._deepen(min(depth, 2 * len(pivots)))
            end, left = grids.start[going], np.repeat(pivot[:going], grids.size[:going])
            pairs = kernel.pairs(grids.points, left[None], slice(end))
            self.rows[len(pivots), :end] = kernel.evaluate(pairs, values)[0]
            pivots.append(pivot.copy())
        self.rows = self.rows[: max(1, len(pivots))]
        self._pivots = np.array(pivots, dtype=np.int64).reshape(len(pivots), len(pivot))

    def _deepen(self, depth: int) -> None:
        require_memory(
            4 * depth * self.rows.shape[1],
            f"A covariance of rank {depth:,} over {self.rows.shape[1]:,} points",
            "The lengthscale is short for curves this long: bin the rows, split the curves, "
            "or give the lengthscale a prior.",
        )
        deeper = np.empty((depth, self.rows.shape[1]))
        deeper[: len(self.rows)] = self.rows
        self.rows = deeper

    def pull_back(self, adjoint: Floats) -> dict[str, Floats]:
        """From derivatives by F, which are consumed, to each parameter's: an element by a grid."""
        grids, depth = self.grids, len(self._pivots)
        scratch = np.empty(2 * depth * depth + 1)
        pivoting.to_kernel_weights(
            self.rows, adjoint, grids.start, self.rank, self._pivots, scratch
        )
        sums: dict[str, Floats] = {}
        first = 0
        while first < depth:
            going = np.flatnonzero(self.rank > first)[-1] + 1
            end = grids.start[going]
            slab = slice(first, min(depth, first + max(1, _SLAB_ENTRIES // end)))
            left = np.repeat(self._pivots[slab, :going], grids.size[:going], axis=1)
            pairs = self.kernel.pairs(grids.points, left, slice(end))
            for name, part in self.kernel.adjoint(pairs, self.values, adjoint[slab, :end]).items():
                if name not in sums:
                    sums[name] = np.zeros((len(part), adjoint.shape[1]))
                sums[name][:, :end] += part
            first = slab.stop
        return {name: np.add.reduceat(s, grids.start[:-1], axis=1) for name, s in sums.items()}
