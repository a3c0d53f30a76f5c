"""Coefficient curves: β₀(t) + Σ uⱼ βⱼ(t), each a B-spline Φ(t)'bⱼ (Section 2.1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.protocol import Columns, Effect

_LONGEST_SHARED_GRID = 5000


@dataclass(frozen=True)
class Spline:
    """A B-spline basis with all its knots, the repeated outer ones included."""

    knots: Floats
    degree: int
    period: float | None = None
    """If there is one, the basis is cyclic, and the knots run evenly over it."""

    @property
    def span(self) -> tuple[float, float]:
        return self.knots[0], self.knots[-1]

    @property
    def size(self) -> int:
        return len(self.knots) - 1 - (self.degree if self.period is None else 0)

    def __call__(self, time: Floats) -> Floats:
        """A row for each time. Outside the knots the basis keeps its end values."""
        if self.size == 1 or len(time) == 0:
            return np.ones((len(time), self.size))
        if self.period is not None:
            steps = np.arange(-self.degree, self.size + self.degree + 1.0)
            wrapped = np.eye(self.size)[np.arange(self.size + self.degree) % self.size]
            phase = (time - self.knots[0]) / self.period % 1
            return BSpline(steps, wrapped, self.degree)(phase * self.size)
        inside = np.clip(time, self.knots[0], self.knots[-1])
        return BSpline(self.knots, np.eye(self.size), self.degree)(inside)


class _SplineColumns:
    """The products uⱼ Φ(t), which are never formed. Times that repeat share a row of Φ."""

    def __init__(self, spline: Callable[[Floats], Floats], rows: Rows) -> None:
        times = np.unique(rows.time)
        repeats = 2 * len(times) <= len(rows)
        self._index = np.searchsorted(times, rows.time).astype(np.int32) if repeats else None
        self._basis, self._covariates = spline(times if repeats else rows.time), rows.varying

    def times(self, coefficients: Floats) -> Floats:
        curves = np.dot(coefficients, self._basis.T)
        if self._index is not None:
            curves = curves.take(self._index, axis=1)
        if len(self._covariates):
            curves[0] += np.einsum("vn,vn->n", curves[1:], self._covariates)
        return curves[0]

    def transpose_times(self, by_row: Floats) -> Floats:
        terms = [by_row, *(by_row * column for column in self._covariates)]
        if self._index is not None:
            terms = [np.bincount(self._index, term, len(self._basis)) for term in terms]
        return np.concatenate([np.dot(term, self._basis) for term in terms])

    def matrix(self) -> Floats:
        basis = (self._basis if self._index is None else self._basis[self._index]).T
        found = np.empty((1 + len(self._covariates), *basis.shape))
        found[0] = basis
        np.multiply(found[0], self._covariates[:, None], out=found[1:])
        return found.reshape(-1, basis.shape[1])


class VaryingTerm:
    """A `Term`. `centre` and `spread` give the normal prior of each curve's coefficients."""

    def __init__(self, spline: Spline, names: list[str], centre: Floats, spread: Floats) -> None:
        self.penalty: Penalty | None = None
        self._last: tuple[Floats, Floats] | None = None
        self.spline, self.names = spline, ["Intercept", *names]
        dims = {"term": self.names, "basis": [str(i) for i in range(spline.size)]}
        prior = centre[:, None], spread[:, None]
        self.coefficients = Parameter("beta", *prior, -np.inf, dims=dims, role="coefficient")

    def columns(self, rows: Rows) -> Columns:
        return _SplineColumns(self._basis_at, rows)

    def _basis_at(self, time: Floats) -> Floats:
        """Chunks on one grid share their basis, which would otherwise outweigh their rows."""
        last = self._last
        if last is None or not np.array_equal(last[0], time):
            last = time, self.spline(time)
            self._last = last if len(time) <= _LONGEST_SHARED_GRID else None
        return last[1]

    def constant_effects(self) -> dict[str, Floats]:
        ones = np.repeat(np.eye(len(self.names)), self.spline.size, axis=1)
        return dict(zip(self.names, ones, strict=True))

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        picks = np.split(np.eye(len(self.names) * self.spline.size), len(self.names))
        average = shares @ self.spline(times)
        found = (Effect(average @ own, own, np.diff(own, axis=0)) for own in picks)
        return dict(zip(self.names, found, strict=True))
