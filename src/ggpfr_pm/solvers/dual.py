"""A solver that works with covariances, and so needs no factor of the prior.

Every x that callers see is A a for some vector a, so it is kept as a and then A'A a, and A is never
formed. The curves are solved separately. The shared variables, with the design Z, join them
by Woodbury's identity: for V = (W⁻¹ + C)⁻¹ Z, their posterior precision is I + Z'V.
"""

import contextlib
import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.compiled import runs
from ggpfr_pm.solvers.protocol import Adjoint
from ggpfr_pm.solvers.row_scale import RowScale
from ggpfr_pm.solvers.shared import Shared
from ggpfr_pm.support.arrays import Flags, Floats, Ints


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

    def solve(self, locations: Floats, active: Flags) -> Floats:
        """(I + W C)⁻¹ times each row, and then C times those. Good in the active curves."""

    def times_covariance(self, by_row: Floats) -> Floats:
        """The posterior covariance times each column."""

    def variance(self) -> Floats: ...

    def adjoint(self) -> tuple[Floats, CurvesAdjoint]:
        """`variance`, and an adjoint that starts as the derivative of -`half_logdet`."""


def _inverse_roots(matrices: Floats) -> tuple[Floats, Floats]:
    """R with R R' = M⁻¹, and log|M| / 2, for each matrix. NaN for one that has none."""
    with contextlib.suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(matrices)
        half_logdet = np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return np.linalg.inv(lower).swapaxes(1, 2), half_logdet
    usable: Flags = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    matrices = np.where(usable[:, None, None], matrices, np.eye(matrices.shape[1]))
    values, vectors = np.linalg.eigh(matrices)
    values[~usable] = np.nan
    return vectors / np.sqrt(values)[:, None], 0.5 * np.log(values).sum(axis=1)


class DualSolver:
    """A `Solver`. Its `curves` have applied the `scale`, which it needs for its derivatives."""

    def __init__(
        self, chunk: Chunk, variables: Shared, curves: Curves, scale: RowScale | None
    ) -> None:
        self.chunk, self.curves, self.scale = chunk, curves, scale
        self.variables, self.design = variables, variables.design
        self.dimensions = chunk.block_size + len(self.design)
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

    def mixed(self, matrices: Floats, rows: Floats) -> Floats:
        """Each block's matrix times its columns of `rows`."""
        found = np.empty((matrices.shape[1], len(self.chunk)))
        runs.mix(self.chunk.block_rows, np.array(matrices, order="C"), rows, found)
        return found

    def factorize(self, precision: Floats, active: Flags) -> None:
        chunk, curves = self.chunk, self._of_curves(active)
        self.curves.factorize(precision, curves)
        if not len(self.design):
            return
        rows = chunk.per_row(active)
        dual, explained = self.curves.solve(precision * self.design, curves)
        np.copyto(self._weighted, dual, where=rows)
        np.subtract(self.design, explained, out=self._unexplained, where=rows)
        products = np.empty((chunk.n_blocks, len(self.design), len(self.design)))
        runs.cross(chunk.block_rows, self.design, self._weighted, products)
        self.root, half_logdet = _inverse_roots(products + np.eye(len(self.design)))
        self.whitened = self.mixed(self.root.swapaxes(1, 2), self._weighted)
        self.shared = self.mixed(self.root.swapaxes(1, 2), self._unexplained)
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
        found = self.curves.solve(location[None], self._of_curves(active))[:, 0]
        if len(self.design):
            v = self.effects(found[0]).T[:, None] @ self.root
            found[0] -= self.mixed(v, self.whitened)[0]
            found[1] += self.mixed(v, self.shared)[0]
        step, shift = out or (np.empty(found.size), np.empty(len(score)))
        largest = np.empty(len(active))
        runs.keep_active(chunk.block_rows, active, found, step, shift, largest)
        return step, shift, largest

    def times_covariance(self, by_row: Floats) -> Floats:
        shift = self.curves.times_covariance(by_row)
        if len(self.design):
            sums = np.array(
                [self.chunk.block_sums(column[:, None] * by_row) for column in self.shared]
            )
            shift += self.mixed(np.moveaxis(sums, 0, 2), self.shared).T
        return shift

    def inner(self, left: Floats, right: Floats) -> Floats:
        found = np.empty(self.chunk.n_blocks)
        runs.inner(self.chunk.block_rows, left, right[len(self.chunk) :], found)
        return found

    @functools.cached_property
    def _is_unseen(self) -> Flags:
        """The rows of curves without responses, unless their joint draws are wanted."""
        seen = np.logical_or.reduceat(self.chunk.eligible, self.chunk.curve_start[:-1])
        return np.repeat(~seen, self.chunk.curve_size)

    def _with_effects(self, of_curves: Floats) -> Floats:
        if self.chunk.observed is not None:
            of_curves[self._is_unseen] = 0.0
        return (
            of_curves + np.einsum("jn,jn->n", self.shared, self.shared)
            if len(self.design)
            else of_curves
        )

    def variance(self) -> Floats:
        return self._with_effects(self.curves.variance())

    def residual_variance(self) -> Floats:
        is_any = self.chunk.observed is not None and self._is_unseen.any()
        return self._is_unseen * self.curves.variance() if is_any else np.zeros(len(self.chunk))

    def cluster_effects(self, x: Floats, v: Floats) -> Floats:
        """From standard normal v around the mean x to the effects, by block, term and draw."""
        centre = self.effects(x[: len(self.chunk)]).T[..., None]
        return self.variables.unstandardised(centre + self.root @ v)

    def adjoint(self, precision: Floats) -> tuple[Floats, Adjoint]:
        variance, by_kernel = self.curves.adjoint()
        for column in self.whitened:
            by_kernel.add_bilinear(column, 0.5 * column)
        by_design = -self.mixed(self.root, self.whitened) if len(self.design) else self.design
        variance = self._with_effects(variance)
        by_log_column = None if self.scale is None else -precision * variance
        return variance, _Adjoint(self, by_kernel, by_design, by_log_column)


@dataclass(frozen=True)
class _Adjoint:
    """As the total is a function of A'A, a pair (A a, b) counts as half of a'(C + Z Z') b."""

    solver: DualSolver
    by_kernel: CurvesAdjoint
    by_design: Floats
    by_log_column: Floats | None
    """The derivative by the log of a factor on a row's whole column of A, if a scale needs it."""

    def add_pairs(self, x: list[Floats], by_row: list[Floats]) -> None:
        solver = self.solver
        for a, b in zip(x, by_row, strict=True):
            self.by_kernel.add_bilinear(a[: len(b)], 0.5 * b)
            if self.by_log_column is not None:
                self.by_log_column[:] += b * a[len(b) :]
            if len(solver.design):
                pair = np.array([a[: len(b)], b])
                effects = np.stack([solver.effects(other).T for other in pair[::-1]], axis=2)
                self.by_design[:] += solver.mixed(0.5 * effects, pair)

    def by_parameter(self) -> dict[str, Floats]:
        solver, found = self.solver, self.by_kernel.by_parameter()
        if len(solver.design):
            first = solver.chunk.block_start[:-1]
            found = {name: np.add.reduceat(part, first, axis=1) for name, part in found.items()}
        if solver.scale is not None:
            # The scale multiplies only the GP's part of that column.
            of_shared = np.einsum("jn,jn->n", self.by_design, solver.design)
            found |= solver.scale.pull_back(self.by_log_column - of_shared)
        return found | solver.variables.pull_back(self.by_design)
