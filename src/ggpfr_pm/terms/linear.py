"""Covariates with a constant coefficient: x'γ."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter, typical_value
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

    def effect_priors(self) -> dict[str, tuple[float, float]]:
        pairs = zip(typical_value(self.coefficients), self.coefficients.spread, strict=True)
        return dict(zip(self.names, pairs, strict=True))

    def set_effect_priors(
        self, priors: Mapping[str, tuple[float, float]], times: Floats, shares: Floats
    ) -> None:
        mean, sd = np.transpose(list((self.effect_priors() | dict(priors)).values()))
        self.coefficients = replace(self.coefficients, typical=mean, spread=sd)
