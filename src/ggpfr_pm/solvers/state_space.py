"""The solver for Markov kernels, which is exact and linear in a curve's length.

Every x that callers see is A a for some vector a, so it is kept as a and then A'A a, and A is never
formed. The curves are filtered on their own. The cluster effects, with the design Z, join them by
Woodbury's identity: for V = (W⁻¹ + C)⁻¹ Z, their posterior precision is I + Z'V.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk, ranges
from ggpfr_pm.compiled import kalman_draws
from ggpfr_pm.solvers.curve_filter import CurveFilter
from ggpfr_pm.solvers.protocol import Adjoint, Normals, Stages
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values

_STAGE_ROWS = 16


def _inverse_roots(matrices: Floats) -> tuple[Floats, Floats]:
    """R with R R' = M⁻¹, and log|M| / 2, for each matrix. Unlike Cholesky, this takes a NaN."""
    usable = np.isfinite(matrices).all(axis=(1, 2))
    matrices = np.where(usable[:, None, None], matrices, np.eye(matrices.shape[1]))
    values, vectors = np.linalg.eigh(matrices)
    values[~usable] = np.nan
    return vectors / np.sqrt(values)[:, None], 0.5 * np.log(values).sum(axis=1)


class StateSpaceSolver:
    """A `Solver`."""

    def __init__(self, chunk: Chunk, values: Values) -> None:
        self.chunk, self.values, self.curves = chunk, values, CurveFilter(chunk, values)
        self.cluster_sd = np.sqrt(values.get("cluster_variance", ()))[:, None]
        self.design = chunk.rows.random * self.cluster_sd
        self.dimensions = np.diff(chunk.block_rows) + len(self.design)
        self.half_logdet = self.curves.half_logdet
        # V and Z - C V, and each times the root R of the effects' covariance.
        self._weighted, self._unexplained = np.zeros((2, *self.design.shape))
        self.whitened, self._shared = self._weighted, self._unexplained
        self.root = np.zeros((chunk.n_blocks, 0, 0))

    @functools.cached_property
    def block_of_entry(self) -> Ints:
        return np.tile(self.chunk.per_row(np.arange(self.chunk.n_blocks)), 2)

    def _of_curves(self, active: Flags) -> Flags:
        return np.repeat(active, np.diff(self.chunk.block_start)) if len(self.design) else active

    def factorize(self, precision: Floats, active: Flags) -> None:
        chunk, curves = self.chunk, self._of_curves(active)
        self.curves.factorize(precision, curves)
        if not len(self.design):
            return
        rows = chunk.per_row(active)
        for z, weighted, rest in zip(self.design, self._weighted, self._unexplained, strict=True):
            dual, explained = self.curves.solve(precision * z, curves)
            weighted[rows], rest[rows] = dual[rows], (z - explained)[rows]
        products = chunk.block_sums(self.design[:, None] * self._weighted, axis=2)
        self.root, half_logdet = _inverse_roots(products.T + np.eye(len(self.design)))
        roots = chunk.per_row(self.root)
        self.whitened = np.einsum("nij,in->jn", roots, self._weighted)
        self._shared = np.einsum("nij,in->jn", roots, self._unexplained)
        by_block = np.add.reduceat(self.curves.half_logdet, chunk.block_start[:-1])
        self.half_logdet = half_logdet + by_block

    def effects(self, dual: Floats) -> Floats:
        """Z'a: the cluster effects in units of their prior sd, by term and block."""
        return self.chunk.block_sums(self.design * dual, axis=1)

    def solve(
        self,
        score: Floats,
        x: Floats | None = None,
        active: Flags | None = None,
        out: tuple[Floats, Floats] | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        chunk, active = self.chunk, self.chunk.all_blocks if active is None else active
        location = score if x is None else score - x[: len(score)]
        found = self.curves.solve(location, self._of_curves(active))
        if len(self.design):
            v = chunk.per_row(np.einsum("bij,ib->bj", self.root, self.effects(found[0]))).T
            found[0] -= np.einsum("jn,jn->n", self.whitened, v)
            found[1] += np.einsum("jn,jn->n", self._shared, v)
        largest = np.maximum.reduceat(np.abs(found[1]), chunk.block_rows[:-1])
        if out is None:
            return found.ravel(), found[1], largest
        rows = True if active.all() else chunk.per_row(active)
        np.copyto(out[0].reshape(2, -1), found, where=rows)
        np.copyto(out[1], found[1], where=rows)
        return *out, largest

    def inner(self, left: Floats, right: Floats) -> Floats:
        return self.chunk.block_sums(left[: len(self.chunk)] * right[len(self.chunk) :])

    @functools.cached_property
    def _is_unseen(self) -> Flags:
        """The rows of curves without responses, unless their joint draws are wanted."""
        seen = np.logical_or.reduceat(self.chunk.eligible, self.chunk.curve_start[:-1])
        return np.repeat(~seen, self.chunk.curve_size)

    def _with_effects(self, own: Floats) -> Floats:
        if self.chunk.observed is not None:
            own[self._is_unseen] = 0.0
        return own + np.einsum("jn,jn->n", self._shared, self._shared) if len(self.design) else own

    def variance(self) -> Floats:
        return self._with_effects(self.curves.variance())

    def residual_variance(self) -> Floats:
        return self._is_unseen * self.curves.prior_variance()

    def adjoint(self, precision: Floats) -> tuple[Floats, Adjoint]:
        variance, by_setting = self.curves.logdet_adjoint()
        by_effect = np.zeros((len(self.design), self.chunk.n_blocks))
        for own, root in zip(self.whitened, self.root.T, strict=True):
            self.curves.add_bilinear(own, 0.5 * own, by_setting)
            by_effect -= root * self.effects(own)
        return self._with_effects(variance), _Adjoint(self, by_setting, by_effect)

    def stages(self, x: Floats) -> Stages:
        chunk, curves, steps = self.chunk, self.curves, self.curves.recursion()
        counts = -(-chunk.curve_size // _STAGE_ROWS)
        firsts = np.repeat(chunk.curve_start[:-1], counts)
        edges = np.append(firsts + _STAGE_ROWS * ranges(0 * counts, counts), len(chunk))
        rows = np.arange(len(chunk)) if curves.order is None else curves.order
        if chunk.observed is not None:
            steps[self._is_unseen] = 0.0

        def advance(stage: int, memory: Floats, normals: Normals) -> Floats:
            own = steps[edges[stage] : edges[stage + 1]]
            found = normals(len(own))
            kalman_draws.advance(curves.states, own, memory, found)
            return found

        effects = functools.partial(self._cluster_effects, x)
        return Stages(edges, rows, advance, len(curves.states), self._shared, effects)

    def _cluster_effects(self, x: Floats, v: Floats) -> Floats:
        return self.cluster_sd * (self.effects(x[: len(self.chunk)]).T[..., None] + self.root @ v)

    def draw(self, x: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        chunk, curves = self.chunk, self.curves
        own, memory = (
            rng.standard_normal((len(chunk), count)),
            np.zeros((len(curves.states), count)),
        )
        kalman_draws.advance(curves.states, curves.recursion(), memory, own)
        shift = curves.unsorted(own)
        v = rng.standard_normal((chunk.n_blocks, len(self.design), count))
        for term, shared in enumerate(self._shared):
            shift += shared[:, None] * chunk.per_row(v[:, term])
        return shift, self._cluster_effects(x, v)


@dataclass(frozen=True)
class _Adjoint:
    """As the total is a function of A'A, a pair (A a, b) counts as half of a'(C + Z Z') b."""

    solver: StateSpaceSolver
    by_setting: Floats
    by_effect: Floats
    """By the log of each effect's sd, in each block."""

    def add_pairs(self, x: list[Floats], by_row: list[Floats]) -> None:
        solver = self.solver
        for own, b in zip(x, by_row, strict=True):
            solver.curves.add_bilinear(own[: len(b)], 0.5 * b, self.by_setting)
            if len(solver.design):
                self.by_effect[:] += solver.effects(own[: len(b)]) * solver.effects(b)

    def by_parameter(self) -> dict[str, Floats]:
        solver = self.solver
        by_block = np.add.reduceat(self.by_setting, solver.chunk.block_start[:-1])
        found = solver.curves.form.pull_back(solver.values, by_block.T)
        if len(solver.design):
            found["cluster_variance"] = self.by_effect / np.maximum(
                2 * solver.cluster_sd**2, 1e-300
            )
        return found
