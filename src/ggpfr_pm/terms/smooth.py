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
from ggpfr_pm.terms.base import Columns, DenseColumns, Effect, EffectCurve, TableFacts, Term
from ggpfr_pm.terms.pieces import FEWEST_VALUES, Side
from ggpfr_pm.terms.priors import BEND_SD, EFFECT_SD, SMOOTHING_SPREAD
from ggpfr_pm.terms.splines import Spline, spline_over

# The penalty sets the smoothness, so the size only has to be ample.
BASIS_SIZE = 16


@dataclass(frozen=True)
class _CentredBasis(Record):
    """Its first function is x less its mean. Over the rows, the others have no mean or slope."""

    spline: Spline
    weights: Floats
    quantiles: Floats
    """The quantiles of x over the rows, at evenly spaced shares."""

    @classmethod
    def learn(cls, table: TableFacts, place: int) -> Self:
        side = Side(table.names[SmoothTerm.argument][place], SmoothTerm.argument, place)
        if len((values := side.values(table)).times) < FEWEST_VALUES:
            raise DataError(
                f"Column {side.column!r} has too few distinct values "
                "for a smooth effect, or one far outlier. Give it a constant coefficient, or "
                "correct that value."
            )
        spline = spline_over(values, BASIS_SIZE)
        components = side.margin(table, spline).components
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
