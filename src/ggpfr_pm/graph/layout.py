"""The fitted rows in the order of the PyMC model's latent values, and the terms of eta."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ggpfr_pm.arrays import Floats, Ints, Values
from ggpfr_pm.graph.covariance import at_pairs
from ggpfr_pm.inference.chunks import Chunk, ranges, sort_order, starts
from ggpfr_pm.limits import require_memory
from ggpfr_pm.problem import Problem


def times_vector(matrix: Floats, vector: Any) -> Any:
    """Numba takes several times as long to compile a dot as a product and a sum."""
    return pt.sum(matrix * vector, axis=1)


class Layout:
    """The latent values run grid by grid, then curve by curve, then in time."""

    def __init__(self, problem: Problem) -> None:
        self.problem, rows = problem, problem.rows
        chunk = Chunk(problem.structure, rows, sort_order(rows))
        self.grids = chunk.grids
        curves = np.argsort(self.grids.of_curve, kind="stable")
        self.curve_id, self.grid_of_curve = chunk.curve_id[curves], self.grids.of_curve[curves]
        self.counts = np.bincount(self.grid_of_curve)
        self.order: Ints = chunk.position[
            ranges(chunk.curve_start[curves], chunk.curve_size[curves])
        ]
        """The place along `obs` of each latent value; `places` is its inverse."""
        self.places: Ints = np.argsort(self.order)
        size, inputs = chunk.curve_size.astype(float), len(rows.inputs)
        dense = (4 * inputs + 8) * np.sum(self.grids.size.astype(float) ** 2) + 2 * np.sum(size**2)
        require_memory(
            dense * bool(problem.structure.kernel.leaves) + 3 * len(rows) * problem.basis.size,
            "The PyMC model, with its dense covariance for each curve,",
            "Use model.fit() or sample(marginal='laplace'), whose covariances have low rank.",
        )
        self._design = np.ascontiguousarray(chunk.design().T[np.argsort(chunk.position)])

    def mean(self, values: Values, effects: Any) -> Any:
        """Everything in eta but the GP, along `obs`."""
        rows = self.problem.rows
        parts = [pt.flatten(values[name]) for name in ("beta", "coef") if name in values]
        mean = times_vector(self._design, pt.concatenate(parts))
        if len(rows.offset):
            mean = mean + rows.offset[0]
        if effects is not None:
            mean = mean + pt.sum(effects[rows.block] * rows.random.T, axis=1)
        return mean

    @functools.cached_property
    def table(self) -> Ints:
        """The table of grids that `ragged_cholesky` takes."""
        n = self.grids.size
        firsts = [starts(sizes)[:-1] for sizes in (n * self.counts, n * (n + 1) // 2, n * n)]
        return np.stack([n, self.counts, *firsts], axis=1).astype(np.int64)

    def packed_covariance(self, values: Values) -> Any:
        point = np.arange(self.grids.start[-1])
        later = np.repeat(self.grids.start[1:], self.grids.size) - point
        left, right = np.repeat(point, later), ranges(point, later)
        packed = at_pairs(self.problem.structure.kernel, self.grids.points, left, right, values)
        return packed + self.problem.jitter * (left == right)
