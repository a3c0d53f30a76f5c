"""The Kalman filter of a chunk's curves, each on its own, taking and giving rows in chunk order."""

from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.compiled import kalman, kalman_adjoint, kalman_draws
from ggpfr_pm.support.arrays import Flags, Floats, Values


class CurveFilter:
    """`Curves` for a Markov kernel."""

    def __init__(self, chunk: Chunk, values: Values) -> None:
        form, gaps = chunk.structure.kernel.markov, chunk.gaps
        assert form is not None
        self.form, self.states, self.order, self.values = form, form.states, gaps.order, values
        self._settings = np.array(form.settings(values), dtype=float)
        if not np.isfinite(self._settings).all():
            raise FloatingPointError("The kernel is not finite at these parameters.")
        moves = kalman.transitions(self.states, form.nilpotent, self._settings, gaps.distinct)
        gains = np.empty((len(chunk), len(self.states) + 3))
        layout = (chunk.curve_start, gaps.step, gaps.distinct, gaps.loadings)
        self._chain, self._n_rows = (*layout, self._settings, moves, gains), len(chunk)
        self.half_logdet = np.zeros(len(chunk.curve_size))

    def _sorted(self, by_row: Floats) -> Floats:
        return np.ascontiguousarray(by_row) if self.order is None else by_row[self.order]

    def unsorted(self, found: Floats) -> Floats:
        if self.order is None:
            return found
        by_row = np.empty(found.shape)
        by_row[self.order] = found
        return by_row

    def factorize(self, precision: Floats, active: Flags) -> None:
        sites = self._sorted(precision)
        kalman.factorize(self.states, self._chain, active, sites, self.half_logdet)

    def solve(self, location: Floats, active: Flags) -> Floats:
        found = np.empty((2, self._n_rows))
        kalman.solve(self.states, self._chain, active, self._sorted(location), found[0], found[1])
        return found if self.order is None else np.array([self.unsorted(own) for own in found])

    def variance(self) -> Floats:
        variance = np.empty(self._n_rows)
        kalman.marginals(self.states, self._chain, variance, np.empty((0, 0)))
        return self.unsorted(variance)

    def adjoint(self) -> tuple[Floats, "_Adjoint"]:
        variance = np.empty(self._n_rows)
        found = np.zeros((len(self.half_logdet), len(self._settings)))
        kalman_adjoint.logdet(self.states, self._chain, self.form.nilpotent, variance, found)
        return self.unsorted(variance), _Adjoint(self, found)

    def add_bilinear(self, a: Floats, b: Floats, by_setting: Floats) -> None:
        """Add each curve's derivative of a'C b."""
        pair = self._sorted(a), self._sorted(b)
        kalman_adjoint.bilinear(self.states, self._chain, self.form.nilpotent, *pair, by_setting)

    def recursion(self) -> Floats:
        """The steps that `kalman_draws.advance` takes, in the filter's order of the rows."""
        variance, lookahead = np.empty(self._n_rows), np.empty((self._n_rows, len(self.states)))
        kalman.marginals(self.states, self._chain, variance, lookahead)
        return kalman_draws.recursion(self.states, self._chain, variance, lookahead)


@dataclass(frozen=True)
class _Adjoint:
    curves: CurveFilter
    by_setting: Floats

    def add_bilinear(self, a: Floats, b: Floats) -> None:
        self.curves.add_bilinear(a, b, self.by_setting)

    def by_parameter(self) -> dict[str, Floats]:
        return self.curves.form.pull_back(self.curves.values, self.by_setting.T)
