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
    argument, coding, example = "linear", "effects", "y ~ age"

    @classmethod
    def learn(cls, entries: Sequence[Hashable], table: TableFacts) -> Self:
        spread, dims = effect_sd(table, cls.argument), {"linear_term": table.names[cls.argument]}
        return cls(Parameter("coef", 0.0, spread, -np.inf, dims=dims, role="coefficient"), None)

    @property
    def names(self) -> list[str]:
        return list(self.coefficients.dims["linear_term"])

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

    def with_effect_priors(
        self, priors: Mapping[str, tuple[float, float]], times: Floats, shares: Floats
    ) -> Self:
        mean, sd = np.transpose(list((self.effect_priors() | dict(priors)).values()))
        return replace(self, coefficients=replace(self.coefficients, typical=mean, spread=sd))
