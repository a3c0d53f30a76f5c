"""Penalised smooth effects f(x) of covariates: a slope and a bend, each centred over the rows."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.space import COEFFICIENT_SPREAD
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.support.schedule import Schedule, count_times
from ggpfr_pm.terms.base import Columns, DenseColumns, Effect, EffectCurve, TableFacts, Term
from ggpfr_pm.terms.pieces import Margin
from ggpfr_pm.terms.priors import BEND_SD, EFFECT_SD, SMOOTHING_SPREAD
from ggpfr_pm.terms.splines import Spline, spline_over

# The penalty sets the smoothness, so the size only has to be ample.
BASIS_SIZE = 16
# Two values leave nothing to bend.
_FEWEST_VALUES = 3


def _count_values(rows: Rows, place: int, low: float, high: float) -> tuple[Floats, Floats]:
    return count_times(replace(rows, time=rows.data[SmoothTerm.argument][place]), low, high)


def _gram(rows: Rows, place: int, spline: Spline) -> Floats:
    basis = spline(rows.data[SmoothTerm.argument][place])
    return basis.T @ basis


@dataclass(frozen=True)
class _CentredBasis(Record):
    """Its first function is x less its mean. Over the rows, the others have no mean or slope."""

    spline: Spline
    weights: Floats
    quantiles: Floats
    """The quantiles of x over the rows, at evenly spaced shares."""

    @classmethod
    def learn(cls, table: TableFacts, place: int) -> Self:
        moments = table.moments[SmoothTerm.argument]
        ends = moments.low[place], moments.high[place]
        values = Schedule.merge(table.gather(_count_values, place, *ends), *ends)
        if len(values.times) < _FEWEST_VALUES:
            raise DataError(
                f"Column {table.names[SmoothTerm.argument][place]!r} has too few distinct values "
                "for a smooth effect, or one far outlier. Give it a constant coefficient, or "
                "correct that value."
            )
        spline = spline_over(values, BASIS_SIZE)
        gram = sum(table.gather(_gram, place, spline), np.zeros(()))
        components = Margin.of(spline).centred(gram).components
        components[:, 1] *= np.ptp(spline.knots) / 2
        return cls(spline, components[:, 1:], values.quantiles(np.linspace(0, 1, 201)))

    def __call__(self, x: Floats) -> Floats:
        return self.spline(x) @ self.weights


@dataclass(frozen=True, eq=False)
class SmoothTerm(Term):
    argument, coding, example = "smooth", "numbers", "y ~ s(age)"
    function, holds_slope = "s", True

    bases: Mapping[Hashable, _CentredBasis]

    @classmethod
    def conflict(
        cls, entries: Sequence[Hashable], time: Hashable, cluster: Sequence[Hashable]
    ) -> str | None:
        if time not in entries:
            return None
        return (
            f"The time {time!r} already has a smooth effect, β(t). Leave it out of smooth, and "
            "pass basis=gg.PSpline() to have its smoothness estimated."
        )

    @classmethod
    def learn(cls, entries: Sequence[Hashable], table: TableFacts) -> Self:
        bases = {column: _CentredBasis.learn(table, i) for i, column in enumerate(entries)}
        scale, sd = table.scale, table.moments[cls.argument].sd
        typical, dims = (BEND_SD * scale) ** 2, {"smooth_term": [str(column) for column in bases]}
        variance = Parameter(
            "smooth_variance", typical, SMOOTHING_SPREAD, dims=dims, role="smoothing"
        )
        dims = dims | {"smooth_basis": ["slope", *map(str, range(1, BASIS_SIZE - 1))]}
        is_slope, slope_sd = np.arange(BASIS_SIZE - 1) == 0, (EFFECT_SD * scale / sd)[:, None]
        spread = np.where(is_slope, 2 * slope_sd, COEFFICIENT_SPREAD * scale)
        coefficients = Parameter("smooth_coef", 0.0, spread, -np.inf, dims=dims, role="coefficient")
        group = np.where(is_slope, -1, np.arange(len(bases))[:, None]).ravel()
        fixed = (is_slope * slope_sd**2).ravel()
        return cls(
            coefficients, Penalty.of_independent("smooth_coef", variance, group, fixed), bases
        )

    @property
    def names(self) -> list[str]:
        return [f"s({column})" for column in self.bases]

    def columns(self, rows: Rows) -> Columns:
        pairs = zip(self.bases.values(), rows.data[self.argument], strict=True)
        return DenseColumns(np.vstack([basis(x).T for basis, x in pairs]))

    def printed(self) -> list[str]:
        return self.names

    def _selections(self) -> list[Floats]:
        """For each column, the matrix that picks its coefficients out of all."""
        return np.split(np.eye(math.prod(self.coefficients.shape)), len(self.bases))

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        pairs = zip(self.names, self._selections(), strict=True)
        return {name: Effect(picks[0], picks, picks[1:]) for name, picks in pairs}

    def curves(self) -> list[EffectCurve]:
        parts = zip(self.names, self.bases.items(), self._selections(), strict=True)
        return [
            EffectCurve(
                name,
                column,
                basis.spline,
                replace(basis, weights=basis.weights @ picks),
                basis.quantiles,
            )
            for name, (column, basis), picks in parts
        ]

    def beyond_range(self, rows: Rows) -> Iterator[tuple[Hashable, Flags]]:
        for (column, basis), x in zip(self.bases.items(), rows.data[self.argument], strict=True):
            yield column, x != np.clip(x, *basis.spline.span)
