"""The solver for any kernel, by a low-rank factor C ≈ F'F of each curve's covariance.

A stacks F over the design of the shared variables, and `compiled.low_rank` does the arithmetic.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.grids import Grids
from ggpfr_pm.blocks.runs import ranges, starts
from ggpfr_pm.compiled import low_rank
from ggpfr_pm.solvers.factor import factor_of
from ggpfr_pm.solvers.loaded_factor import LoadedFactor
from ggpfr_pm.solvers.loadings import Loadings
from ggpfr_pm.solvers.protocol import Normals, Stages
from ggpfr_pm.solvers.row_scale import RowScale
from ggpfr_pm.solvers.shared import Shared
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values


class LowRankSolver:
    """A `Sampler`. `tolerance` is the variance that each curve's factor may leave out."""

    def __init__(
        self,
        chunk: Chunk,
        values: Values,
        shared: Shared,
        scale: RowScale | None,
        tolerance: Floats,
        per_block: bool,
        loadings: Loadings | None = None,
    ) -> None:
        self.chunk, self.per_block, self._shared = chunk, per_block, shared
        self.scale = scale
        grids = Grids(chunk, share=False) if per_block else chunk.grids
        if scale is not None:
            tolerance = tolerance / np.maximum.reduceat(scale.value, chunk.curve_start[:-1]) ** 2
        strictest = np.full(len(grids.size), np.inf)
        np.minimum.at(strictest, grids.of_curve, tolerance)
        if loadings is None:
            self.factor = factor_of(chunk.structure.kernel, grids, values, strictest)
        else:
            self.factor = LoadedFactor(loadings, strictest)
        first_point = self._first_point = grids.start[grids.of_curve]
        self.prior = self.factor.rows, shared.design
        if scale is not None:
            # Curves on one grid may differ in scale, so each gets a copy of the factor.
            copies = self.factor.filled_rows().take(self.point_of_row, axis=1)
            self.prior, first_point = (copies * scale.value, shared.design), chunk.curve_start[:-1]

        self.rank, self._n_shared = self.factor.rank[grids.of_curve], len(shared.design)
        size = self.rank + self._n_shared
        self._entry_start, places = starts(size), starts(size * size)
        columns = [chunk.curve_start[:-1], chunk.curve_size, first_point]
        self.curves = np.stack([*columns, self.rank, self._entry_start[:-1], places[:-1]], axis=1)
        scratch = np.empty(2 * int((size * chunk.curve_size).max()) + self._n_shared**2 + 1)
        cholesky = np.zeros(places[-1] + 1)
        self._arrays = (self.curves, chunk.block_start, *self.prior, scratch, cholesky)
        self.half_logdet = np.zeros(chunk.n_blocks)
        self.dimensions = np.add.reduceat(self.rank, chunk.block_start[:-1]) + self._n_shared
        entries = np.diff(self._entry_start[chunk.block_start])
        self.block_of_entry = np.repeat(np.arange(chunk.n_blocks), entries)

    @functools.cached_property
    def point_of_row(self) -> Ints:
        """Each row's place among the points of the factor."""
        return ranges(self._first_point, self.chunk.curve_size)

    def _shared_entries(self, curves: Ints) -> Ints:
        """Where these curves keep their copy of the cluster's entries of x, a row a curve."""
        return self._entry_start[curves + 1, None] + np.arange(-self._n_shared, 0)

    @functools.cached_property
    def _original(self) -> Ints:
        """For each entry of x, the first entry that holds the same variable."""
        first, original = self.chunk.block_start, np.arange(len(self.block_of_entry))
        leader = np.repeat(first[:-1], np.diff(first))
        original[self._shared_entries(np.arange(len(leader)))] = self._shared_entries(leader)
        return original

    def factorize(self, precision: Floats, active: Flags) -> None:
        low_rank.factorize(self._arrays, active, precision, self.half_logdet)

    def solve(
        self,
        score: Floats,
        x: Floats | None = None,
        active: Flags | None = None,
        out: tuple[Floats, Floats] | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        x = np.zeros(len(self.block_of_entry)) if x is None else x
        active = self.chunk.all_blocks if active is None else active
        step, shift = out or (np.empty(len(x)), np.empty(len(score)))
        largest = np.zeros(len(active))
        low_rank.solve(self._arrays, active, score, x, (step, shift, largest))
        return step, shift, largest

    def inner(self, left: Floats, right: Floats) -> Floats:
        product = left * right
        if self._n_shared:
            product[self._original != np.arange(len(product))] = 0.0
        return np.bincount(self.block_of_entry, product, self.chunk.n_blocks)

    def _marginals(self, precision: Floats, by_prior: list[Floats]) -> Floats:
        variance = np.zeros(len(self.chunk))
        low_rank.marginals(self._arrays, precision, variance, tuple(by_prior))
        return variance

    def variance(self) -> Floats:
        return self._marginals(np.zeros(0), [np.zeros((0, 0))] * 2)

    def residual_variance(self) -> Floats:
        residual = np.maximum(self.factor.residual[self.point_of_row], 0)
        return residual if self.scale is None else residual * self.scale.value**2

    def adjoint(self, precision: Floats) -> tuple[Floats, "FactorAdjoint"]:
        by_prior = [np.zeros(part.shape) for part in self.prior]
        return self._marginals(precision, by_prior), FactorAdjoint(self, *by_prior)

    def variables(self) -> Ints:
        """For each entry of x, its number among its block's independent variables."""
        curve = np.repeat(np.arange(len(self.rank)), np.diff(self._entry_start))
        within, rank = np.arange(len(curve)) - self._entry_start[curve], self.rank[curve]
        before = np.cumsum(self.rank) - self.rank
        earlier = before[curve] - before[self.chunk.block_start[self.block_of_entry]]
        return np.where(within >= rank, within - rank, self._n_shared + earlier + within)

    def spread(self, x: Floats, n_posterior: int) -> Floats:
        """Give the first columns of standard normal x the covariance H⁻¹, in place; return A'x."""
        if self._n_shared:
            x[:] = x[self._original]
        shift = np.zeros((len(self.chunk), x.shape[1]))
        low_rank.spread(self._arrays, x, n_posterior, shift)
        return shift

    def times_covariance(self, by_row: Floats) -> Floats:
        return self.solve_columns(by_row)[1]

    def solve_columns(self, by_row: Floats) -> tuple[Floats, Floats]:
        """H⁻¹A times each column, and A' times that."""
        x = np.empty((len(self.block_of_entry), by_row.shape[1]))
        low_rank.whiten(self._arrays, np.ascontiguousarray(by_row), x)
        if self._n_shared:
            copies = np.flatnonzero(self._original != np.arange(len(x)))
            np.add.at(x, self._original[copies], x[copies])
        return x, self.spread(x, x.shape[1])

    def cluster_effects(self, x: Floats) -> Floats:
        """From columns of x to an array of block, term and column."""
        return self._shared.unstandardised(x[self._shared_entries(self.chunk.block_start[:-1])])

    def draw(self, x: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        z = rng.standard_normal((len(x), count))
        return self.spread(z, count), self.cluster_effects(z + x[:, None])

    def stages(self, x: Floats) -> Stages:
        """A stage is a curve. Its factor is the response of eta to the curve's variables."""
        q, deepest, edges = self._n_shared, int(self.rank.max()), self.chunk.curve_start
        curve = np.repeat(np.arange(len(self.rank)), np.diff(self._entry_start))
        within, rank = np.arange(len(curve)) - self._entry_start[curve], self.rank[curve]
        units = np.eye(q + deepest)[np.where(within >= rank, within - rank, q + within)]
        responses = self.spread(units, q + deepest)
        centre, root = self.cluster_effects(x[:, None]), self.cluster_effects(units[:, :q])

        def advance(stage: int, _: Floats, normals: Normals) -> Floats:
            rank = self.rank[stage]
            return responses[edges[stage] : edges[stage + 1], q : q + rank] @ normals(rank)

        rows, shared = np.arange(edges[-1]), responses[:, :q].T
        return Stages(edges, rows, advance, 0, shared, lambda v: centre + root @ v)


@dataclass(frozen=True)
class FactorAdjoint:
    """An `Adjoint`, which takes any derivative by A."""

    solver: LowRankSolver
    by_factor: Floats
    by_effects: Floats

    def add_pairs(self, x: list[Floats], by_row: list[Floats]) -> None:
        pairs = np.array(x), np.array(by_row)
        low_rank.add_pairs(self.solver.curves, self.by_factor, self.by_effects, *pairs)

    def add_draws(self, x: Floats, by_row: Floats) -> None:
        """`add_pairs` for each column of two matrices."""
        low_rank.add_draws(self.solver.curves, self.by_factor, self.by_effects, x, by_row)

    def by_parameter(self) -> dict[str, Floats]:
        solver, chunk = self.solver, self.solver.chunk
        by_factor, of_scale = self.by_factor, {}
        if solver.scale is not None:
            of_scale = solver.scale.pull_back(np.einsum("kn,kn->n", by_factor, solver.prior[0]))
            by_row = by_factor * solver.scale.value
            by_factor = np.array([np.bincount(solver.point_of_row, row) for row in by_row])
        found = solver.factor.pull_back(by_factor)
        if solver.per_block:
            first = chunk.block_start[:-1]
            found = {name: np.add.reduceat(part, first, axis=1) for name, part in found.items()}
        return found | of_scale | solver._shared.pull_back(self.by_effects)
