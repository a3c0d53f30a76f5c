"""The Kalman filter of a chunk's curves, one by one, taking and giving rows in chunk order."""

from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.compiled import kalman, kalman_adjoint, kalman_draws
from ggpfr_pm.solvers.loadings import Loadings
from ggpfr_pm.solvers.row_scale import RowScale
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values


class CurveFilter:
    """`Curves` for a Markov kernel. The filter itself sees the unscaled GP, under scaled sites."""

    def __init__(self, chunk: Chunk, values: Values, scale: RowScale | None) -> None:
        self._scale = None if scale is None else scale.value
        form, gaps = chunk.structure.kernel.markov, chunk.gaps
        assert form is not None
        self.form, self.states, self.order, self.values = form, form.states, gaps.order, values
        self._settings = np.array(form.settings(values), dtype=float)
        if not np.isfinite(self._settings).all():
            raise FloatingPointError("The kernel is not finite at these parameters.")
        moves = kalman.transitions(self.states, form.nilpotent, self._settings, gaps.distinct)
        gains = np.empty((len(chunk), len(self.states) + 3))
        self.shapes, self._fixed_loadings = gaps.shapes, gaps.loadings
        layout = (chunk.curve_start, gaps.step, gaps.distinct, self._state_loadings())
        self._chain, self._n_rows = (*layout, self._settings, moves, gains), len(chunk)
        self.half_logdet = np.zeros(len(chunk.curve_size))

    @property
    def has_free_loadings(self) -> bool:
        return bool(self.shapes)

    def _state_loadings(self) -> Floats:
        loadings = self._fixed_loadings.copy() if self.shapes else self._fixed_loadings
        for (leaf, kernel, states), shapes in zip(self.form.components, self.shapes, strict=True):
            loadings[:, states] = shapes.T @ kernel._matrix(**leaf.arguments(self.values))
        return loadings

    def scaled(self, by_row: Floats, power: int = 1, rows: Ints | slice = slice(None)) -> Floats:
        """Times a power of each row's scale, along the first axis."""
        return by_row if self._scale is None else (by_row.T * self._scale[rows] ** power).T

    def _sorted(self, by_row: Floats) -> Floats:
        return np.ascontiguousarray(by_row) if self.order is None else by_row[self.order]

    def unsorted(self, found: Floats) -> Floats:
        if self.order is None:
            return found
        by_row = np.empty(found.shape)
        by_row[self.order] = found
        return by_row

    def factorize(self, precision: Floats, active: Flags) -> None:
        sites = self._sorted(self.scaled(precision, 2))
        kalman.factorize(self.states, self._chain, active, sites, self.half_logdet)

    def solve(self, locations: Floats, active: Flags) -> Floats:
        found = np.empty((2, *locations.shape))
        if self._scale is not None:
            locations = locations * self._scale
        for location, dual, shift in zip(locations, *found, strict=True):
            kalman.solve(self.states, self._chain, active, self._sorted(location), dual, shift)
        if self.order is not None:
            found[..., self.order] = found.copy()
        if self._scale is not None:
            found[0] /= self._scale
            found[1] *= self._scale
        return found

    def times_covariance(self, by_row: Floats) -> Floats:
        locations = np.ascontiguousarray((by_row if self.order is None else by_row[self.order]).T)
        scale = np.ones(self._n_rows) if self._scale is None else self._sorted(self._scale)
        shifts = np.empty(locations.shape)
        kalman.smooth_many(self.states, self._chain, scale, locations, shifts)
        return self.unsorted(shifts.T)

    def variance(self) -> Floats:
        variance = np.empty(self._n_rows)
        kalman.marginals(self.states, self._chain, variance, np.empty((0, 0)))
        return self.scaled(self.unsorted(variance), 2)

    def adjoint(self) -> tuple[Floats, "_Adjoint"]:
        variance = np.empty(self._n_rows)
        found = np.zeros((len(self.half_logdet), len(self._settings)))
        by_row = np.zeros((self._n_rows, len(self.states)) if self.has_free_loadings else (0, 0))
        kalman_adjoint.logdet(
            self.states, self._chain, self.form.nilpotent, variance, found, by_row
        )
        return self.scaled(self.unsorted(variance), 2), _Adjoint(self, found, by_row)

    def add_bilinear(self, a: Floats, b: Floats, by_setting: Floats, by_row: Floats) -> None:
        """Add each curve's derivative of a'C b."""
        pair = self._sorted(self.scaled(a)), self._sorted(self.scaled(b))
        arrays = *pair, by_setting, by_row
        kalman_adjoint.bilinear(self.states, self._chain, self.form.nilpotent, *arrays)

    def by_parameter(self, by_setting: Floats, by_row: Floats) -> dict[str, Floats]:
        """For each curve, from derivatives by its settings and by each row's h."""
        found, first = self.form.pull_back(self.values, by_setting.T), self._chain[0][:-1]
        for (leaf, kernel, states), shapes in zip(self.form.components, self.shapes, strict=True):
            by_state = self._settings[states, None] * by_row.T[states]
            sums = [np.add.reduceat(shapes * state, first, axis=1) for state in by_state]
            found[f"{leaf.name}_loadings"] = kernel._free(np.stack(sums, axis=1))
        return found

    def recursion(self) -> Floats:
        """The steps that `kalman_draws.advance` takes, in the filter's order of the rows."""
        variance, lookahead = np.empty(self._n_rows), np.empty((self._n_rows, len(self.states)))
        kalman.marginals(self.states, self._chain, variance, lookahead)
        return kalman_draws.recursion(self.states, self._chain, variance, lookahead)


class LoadedFilter(CurveFilter):
    """The same for several responses. Each independent GP of a term has states of its own."""

    has_free_loadings = True

    def __init__(self, chunk: Chunk, loadings: Loadings) -> None:
        self._loadings = loadings
        super().__init__(chunk, loadings.kernel_values, None)

    def _state_loadings(self) -> Floats:
        sizes = [span.stop - span.start for span in self.form.spans]
        by_gp = self._sorted(self._loadings.value.reshape(len(sizes), -1).T)
        return np.repeat(by_gp, sizes, axis=1) * self._fixed_loadings

    def by_parameter(self, by_setting: Floats, by_row: Floats) -> dict[str, Floats]:
        firsts = [span.start for span in self.form.spans]
        by_gp = self.unsorted(np.add.reduceat(by_row * self._fixed_loadings, firsts, axis=1))
        by_kernel = super().by_parameter(by_setting, by_row)
        return self._loadings.pull_back(by_gp.T.reshape(self._loadings.value.shape), by_kernel)


@dataclass(frozen=True)
class _Adjoint:
    curves: CurveFilter
    by_setting: Floats
    by_row: Floats

    def add_bilinear(self, a: Floats, b: Floats) -> None:
        self.curves.add_bilinear(a, b, self.by_setting, self.by_row)

    def by_parameter(self) -> dict[str, Floats]:
        return self.curves.by_parameter(self.by_setting, self.by_row)
