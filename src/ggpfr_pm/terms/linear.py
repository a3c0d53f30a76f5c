"""Covariates with a constant coefficient: x'γ."""

from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import Columns, DenseColumns, Effect, TableFacts, Term
from ggpfr_pm.terms.priors import effect_sd


class LinearTerm(Term):
    """`spread` is the prior sd of each coefficient."""

    argument, coding, example = "linear", "effects", "y ~ age"

    def __init__(self, names: list[str], spread: Floats) -> None:
        self.names, dims = names, {"linear_term": names}
        self.coefficients = Parameter("coef", 0.0, spread, -np.inf, dims=dims, role="coefficient")

    @classmethod
    def learn(cls, entries: Sequence[Hashable], table: TableFacts) -> Self:
        return cls(table.names[cls.argument], effect_sd(table, cls.argument))

    def columns(self, rows: Rows) -> Columns:
        return DenseColumns(rows.data[self.argument])

    def printed(self) -> list[str]:
        return self.names

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        units = zip(self.names, np.eye(len(self.names)), strict=True)
        return {name: Effect(unit, unit[None], np.zeros((0, len(unit)))) for name, unit in units}
