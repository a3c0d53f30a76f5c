"""Covariates with a constant coefficient: x'γ."""

from dataclasses import dataclass

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.protocol import Columns, Effect


@dataclass(frozen=True)
class DenseColumns:
    """`Columns` that are simply stored."""

    transposed: Floats

    def times(self, coefficients: Floats) -> Floats:
        return np.dot(np.ravel(coefficients), self.transposed)

    def transpose_times(self, by_row: Floats) -> Floats:
        return np.dot(self.transposed, by_row)

    def matrix(self) -> Floats:
        return self.transposed


class LinearTerm:
    """A `Term`. `spread` is the prior sd of each coefficient."""

    penalty = None

    def __init__(self, names: list[str], spread: Floats) -> None:
        self.names, dims = names, {"linear_term": names}
        self.coefficients = Parameter("coef", 0.0, spread, -np.inf, dims=dims, role="coefficient")

    def columns(self, rows: Rows) -> Columns:
        return DenseColumns(rows.linear)

    def constant_effects(self) -> dict[str, Floats]:
        return dict(zip(self.names, np.eye(len(self.names)), strict=True))

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        units = self.constant_effects().items()
        return {name: Effect(own, own[None], np.zeros((0, len(own)))) for name, own in units}
