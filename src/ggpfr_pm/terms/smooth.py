"""Penalised smooth effects f(x) of covariates: a slope and a bend, each centred over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.space import COEFFICIENT_SPREAD
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.linear import DenseColumns
from ggpfr_pm.terms.penalised import SMOOTHING_SPREAD, spline_components
from ggpfr_pm.terms.protocol import Columns, Effect
from ggpfr_pm.terms.varying import Spline


@dataclass(frozen=True)
class SmoothBasis:
    """Its first function is x less its mean. Over the rows, the others have no mean or slope."""

    spline: Spline
    weights: Floats
    quantiles: Floats
    """Of x over the rows, at evenly spaced shares."""

    @classmethod
    def of(cls, spline: Spline, gram: Floats, quantiles: Floats) -> "SmoothBasis":
        """`gram` holds the products of the B-splines, summed over the rows."""
        found = spline_components(spline)[0]
        for i in range(2):
            own = gram @ found[:, i]
            found[:, i + 1 :] -= np.outer(
                found[:, i], own @ found[:, i + 1 :] / (own @ found[:, i])
            )
        found[:, 1] *= np.ptp(spline.knots) / 2
        return cls(spline, found[:, 1:], quantiles)

    def __call__(self, x: Floats) -> Floats:
        return self.spline(x) @ self.weights


class SmoothTerm:
    """A `Term`. `slope_sd` is each slope's prior sd, and `bend_sd` the median size of a bend."""

    def __init__(
        self, bases: dict[str, SmoothBasis], scale: float, slope_sd: Floats, bend_sd: float
    ) -> None:
        self.bases: Sequence[SmoothBasis] = list(bases.values())
        self.names, size = [f"s({name})" for name in bases], self.bases[0].weights.shape[1]
        dims = {"smooth_term": list(bases)}
        variance = Parameter(
            "smooth_variance", bend_sd**2, SMOOTHING_SPREAD, dims=dims, role="smoothing"
        )
        dims = dims | {"smooth_basis": ["slope", *map(str, range(1, size))]}
        is_slope = np.arange(size) == 0
        spread = np.where(is_slope, 2 * slope_sd[:, None], COEFFICIENT_SPREAD * scale)
        self.coefficients = Parameter(
            "smooth_coef", 0.0, spread, -np.inf, dims=dims, role="coefficient"
        )
        group = np.where(is_slope, -1, np.arange(len(bases))[:, None]).ravel()
        fixed = (is_slope * slope_sd[:, None] ** 2).ravel()
        self.penalty = Penalty.of_independent("smooth_coef", variance, group, fixed)

    def columns(self, rows: Rows) -> Columns:
        parts = [basis(x).T for basis, x in zip(self.bases, rows.smooth, strict=True)]
        return DenseColumns(np.vstack(parts))

    def constant_effects(self) -> dict[str, Floats]:
        return {name: own.average for name, own in self.effects(*np.zeros((2, 0))).items()}

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        picks = np.split(np.eye(len(self.penalty.group)), len(self.names))
        return {n: Effect(own[0], own, own[1:]) for n, own in zip(self.names, picks, strict=True)}
