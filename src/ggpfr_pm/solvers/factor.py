"""The low-rank factor of each curve's covariance, and derivatives through it."""

import numpy as np

from ggpfr_pm.blocks.grids import ClusterGrids, Grids
from ggpfr_pm.compiled import common_kernels, pivoting
from ggpfr_pm.compiled.simd import RUN
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.limits import require_memory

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
        self, kernel: BoundKernel, grids: Grids | ClusterGrids, values: Values, tolerance: Floats
    ) -> None:
        self.kernel, self.grids, self.values = kernel, grids, values
        width, longest = int(grids.start[-1]), int(grids.eligible.max())
        self.rank = np.zeros(len(grids.size), dtype=np.int64)
        self.rows, self.residual = np.zeros((1, width)), np.zeros(width)
        if not kernel.leaves:
            return
        self.residual += self._diagonal()
        largest = np.maximum.reduceat(self.residual, grids.start[:-1])
        if not np.isfinite(largest).all():
            raise FloatingPointError("The kernel is not finite at these parameters.")
        self.rows = np.empty((max(1, min(longest, 32) if kernel.smooth else longest), width))
        self._pivots = np.zeros((len(self.rows), len(self.rank)), dtype=np.int64)
        self._factorize(np.clip(tolerance, _ROUNDING * largest, _COARSEST * largest))
        self.rows = self.rows[: max(1, self.rank.max())]

    def filled_rows(self) -> Floats:
        """F, with zeros past each grid's rank, where `rows` holds anything."""
        is_filled = np.arange(len(self.rows))[:, None] < np.repeat(self.rank, self.grids.size)
        return np.where(is_filled, self.rows, 0.0)

    def _diagonal(self) -> Floats:
        return self.kernel.diagonal(self.grids.points, self.values)

    def _covariance(self, left: Ints, end: int) -> Floats:
        """Of each point before `end` with its entry of `left`."""
        pairs = self.kernel.pairs(self.grids.points, left[None], slice(end))
        return self.kernel.evaluate(pairs, self.values)[0]

    def _adjoint(self, left: Ints, end: int, weights: Floats) -> dict[str, Floats]:
        pairs = self.kernel.pairs(self.grids.points, left, slice(end))
        return self.kernel.adjoint(pairs, self.values, weights)

    def _factorize(self, tolerance: Floats) -> None:
        grids, pivot, k = self.grids, self.grids.start[:-1].copy(), 0
        state = (self.residual, tolerance, grids.start, grids.eligible, self.rank, pivot)
        while going := pivoting.advance(k, self.rows, *state):
            if k == len(self.rows):
                self._deepen()
            end, left = grids.start[going], np.repeat(pivot[:going], grids.size[:going])
            self.rows[k, :end] = self._covariance(left, end)
            self._pivots[k], k = pivot, k + 1

    def _deepen(self) -> None:
        depth, width = min(2 * len(self.rows), int(self.grids.eligible.max())), self.rows.shape[1]
        require_memory(
            4 * depth * width,
            f"A covariance of rank {depth:,} over {width:,} points",
            "The lengthscale is short for curves this long: bin the rows, split the curves, "
            "or give the lengthscale a prior.",
        )
        deeper = np.empty((depth, width))
        deeper[: len(self.rows)] = self.rows
        self._pivots = np.pad(self._pivots, [(0, depth - len(self.rows)), (0, 0)])
        self.rows = deeper

    def pull_back(self, adjoint: Floats) -> dict[str, Floats]:
        """The chain rule from derivatives by F, which are overwritten, to the kernel's
        parameters.

        Each result has a row for each element and a column for each grid.
        """
        if not self.rank.any():
            return {}
        scratch = np.empty(2 * len(self.rows) ** 2)
        pivoting.to_kernel_weights(
            self.rows, adjoint, self.grids.start, self.rank, self._pivots, scratch
        )
        return self._contract(adjoint)

    def _contract(self, weights: Floats) -> dict[str, Floats]:
        grids, depth, first = self.grids, len(self.rows), 0
        sums: dict[str, Floats] = {}
        while first < depth:
            going = np.flatnonzero(self.rank > first)[-1] + 1
            end = grids.start[going]
            slab = slice(first, min(depth, first + max(1, _SLAB_ENTRIES // end)))
            left = np.repeat(self._pivots[slab, :going], grids.size[:going], axis=1)
            for name, part in self._adjoint(left, end, weights[slab, :end]).items():
                if name not in sums:
                    sums[name] = np.zeros((len(part), weights.shape[1]))
                sums[name][:, :end] += part
            first = slab.stop
        return {name: np.add.reduceat(s, grids.start[:-1], axis=1) for name, s in sums.items()}


class CompiledFactor(Factor):
    """The same, several times faster, for a sum of kernels that have a compiled form."""

    def _diagonal(self) -> Floats:
        diagonal, table = np.zeros(len(self.residual)), []
        points: list[Floats] = []
        for leaf, inputs in zip(self.kernel.leaves, self.grids.points, strict=True):
            code = leaf.kernel._compiled_code
            scales = leaf.arguments(self.values).get("lengthscale")
            table.append([code, sum(map(len, points)), len(inputs)])
            points.append(inputs if scales is None else inputs / scales[:, None])
            unit = np.einsum("dn,dn->n", inputs, inputs) if code == common_kernels.LINEAR else 1.0
            diagonal += self.values[leaf.variance] * unit
        self._leaves, self._points = np.array(table, dtype=np.int64), np.concatenate(points)
        scratch = np.zeros(2 * (int(self.grids.size.max()) + RUN))
        self._arrays = (self._leaves, self._points, self.grids.start, scratch, self.rank)
        return diagonal if np.isfinite(self._points).all() else diagonal + np.nan

    def _factorize(self, tolerance: Floats) -> None:
        variances = np.array([self.values[leaf.variance] for leaf in self.kernel.leaves], float)
        state = (self.residual, tolerance, self.grids.eligible)
        while not common_kernels.factor_grids(
            self._arrays, variances, self.rows, *state, self._pivots
        ):
            self._deepen()

    def _contract(self, weights: Floats) -> dict[str, Floats]:
        by_variance = np.zeros((len(self._leaves), len(self.rank)))
        by_input = np.zeros((len(self._points), len(self.rank)))
        common_kernels.contract_grids(self._arrays, weights, by_variance, by_input, self._pivots)
        sums = {}
        for i, leaf in enumerate(self.kernel.leaves):
            _, first, count = self._leaves[i]
            sums[leaf.variance] = by_variance[i : i + 1]
            for scales in leaf.arguments(self.values).values():
                gradient = by_input[first : first + count] / scales[:, None]
                sums[f"{leaf.name}_lengthscale"] = self.values[leaf.variance] * gradient
        return sums


def factor_of(
    kernel: BoundKernel, grids: Grids | ClusterGrids, values: Values, tolerance: Floats
) -> Factor:
    return (CompiledFactor if kernel.is_compiled else Factor)(kernel, grids, values, tolerance)
