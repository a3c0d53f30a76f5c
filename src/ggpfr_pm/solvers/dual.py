"""A solver that works with covariances, and so needs no factor of the prior.

Every x that callers see is A a for some vector a, so it is kept as a and then A'A a, and A is never
formed. The curves are solved on their own. The cluster effects, with the design Z, join them by
Woodbury's identity: for V = (W⁻¹ + C)⁻¹ Z, their posterior precision is I + Z'V.
"""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.compiled import runs
from ggpfr_pm.solvers.protocol import Adjoint
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values


class CurvesAdjoint(Protocol):
    def add_bilinear(self, a: Floats, b: Floats) -> None:
        """Add the derivative of a'C b."""

    def by_parameter(self) -> dict[str, Floats]:
        """The kernel's derivatives, with a row for each element and a column for each curve."""


class Curves(Protocol):
    """The posterior of the GPs alone, whose covariance is C, under sites of precision W."""

    half_logdet: Floats
    """log|I + W C| / 2 of each curve."""

    def factorize(self, precision: Floats, active: Flags) -> None: ...

    def solve(self, location: Floats, active: Flags) -> Floats:
        """Two rows, good in the active curves: (I + W C)⁻¹ location, and C times that."""

    def variance(self) -> Floats: ...

    def adjoint(self) -> tuple[Floats, CurvesAdjoint]:
        """`variance`, and an adjoint that starts as the derivative of -`half_logdet`."""


def _inverse_roots(matrices: Floats) -> tuple[Floats, Floats]:
    """R with R R' = M⁻¹, and log|M| / 2, for each matrix. Unlike Cholesky, this takes a NaN."""
    usable: Flags = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    matrices = np.where(usable[:, None, None], matrices, np.eye(matrices.shape[1]))
    values, vectors = np.linalg.eigh(matrices)
    values[~usable] = np.nan
    return vectors / np.sqrt(values)[:, None], 0.5 * np.log(values).sum(axis=1)


class DualSolver:
    """A `Solver`."""

    def __init__(self, chunk: Chunk, values: Values, curves: Curves) -> None:
        self.chunk, self.curves = chunk, curves
        sd = np.sqrt(
            values.get("cluster_variance", np.zeros((chunk.count, 0) if chunk.count else 0))
        )
        self.cluster_sd = chunk.spread(sd, chunk.n_blocks)
        self.design = chunk.rows.random * chunk.spread(sd, len(chunk))
        self.dimensions = np.diff(chunk.block_rows) + len(self.design)
        self.half_logdet = self.curves.half_logdet
        # V and Z - C V, and each times the root R of the effects' covariance.
        self._weighted, self._unexplained = np.zeros((2, *self.design.shape))
        self.whitened, self.shared = self._weighted, self._unexplained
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
        self.shared = np.einsum("nij,in->jn", roots, self._unexplained)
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
            found[1] += np.einsum("jn,jn->n", self.shared, v)
        step, shift = out or (np.empty(found.size), np.empty(len(score)))
        largest = np.empty(len(active))
        runs.keep_active(chunk.block_rows, active, found, step, shift, largest)
        return step, shift, largest

    def inner(self, left: Floats, right: Floats) -> Floats:
        found = np.empty(self.chunk.n_blocks)
        runs.inner(self.chunk.block_rows, left, right[len(self.chunk) :], found)
        return found

    @functools.cached_property
    def _is_unseen(self) -> Flags:
        """The rows of curves without responses, unless their joint draws are wanted."""
        seen = np.logical_or.reduceat(self.chunk.eligible, self.chunk.curve_start[:-1])
        return np.repeat(~seen, self.chunk.curve_size)

    def _with_effects(self, own: Floats) -> Floats:
        if self.chunk.observed is not None:
            own[self._is_unseen] = 0.0
        return own + np.einsum("jn,jn->n", self.shared, self.shared) if len(self.design) else own

    def variance(self) -> Floats:
        return self._with_effects(self.curves.variance())

    def residual_variance(self) -> Floats:
        is_any = self.chunk.observed is not None and self._is_unseen.any()
        return self._is_unseen * self.curves.variance() if is_any else np.zeros(len(self.chunk))

    def cluster_effects(self, x: Floats, v: Floats) -> Floats:
        """From standard normal v around the mean x to the effects, by block, term and draw."""
        centre = self.effects(x[: len(self.chunk)]).T[..., None]
        return self.cluster_sd.T[..., None] * (centre + self.root @ v)

    def adjoint(self, precision: Floats) -> tuple[Floats, Adjoint]:
        variance, by_kernel = self.curves.adjoint()
        by_effect = np.zeros((len(self.design), self.chunk.n_blocks))
        for own, root in zip(self.whitened, self.root.T, strict=True):
            by_kernel.add_bilinear(own, 0.5 * own)
            by_effect -= root * self.effects(own)
        return self._with_effects(variance), _Adjoint(self, by_kernel, by_effect)


@dataclass(frozen=True)
class _Adjoint:
    """As the total is a function of A'A, a pair (A a, b) counts as half of a'(C + Z Z') b."""

    solver: DualSolver
    by_kernel: CurvesAdjoint
    by_effect: Floats
    """By the log of each effect's sd, in each block."""

    def add_pairs(self, x: list[Floats], by_row: list[Floats]) -> None:
        solver = self.solver
        for own, b in zip(x, by_row, strict=True):
            self.by_kernel.add_bilinear(own[: len(b)], 0.5 * b)
            if len(solver.design):
                self.by_effect[:] += solver.effects(own[: len(b)]) * solver.effects(b)

    def by_parameter(self) -> dict[str, Floats]:
        solver, found = self.solver, self.by_kernel.by_parameter()
        if len(solver.design):
            first = solver.chunk.block_start[:-1]
            found = {name: np.add.reduceat(own, first, axis=1) for name, own in found.items()}
            found["cluster_variance"] = self.by_effect / np.maximum(
                2 * solver.cluster_sd**2, 1e-300
            )
        return found
