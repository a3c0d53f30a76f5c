"""Covariates with a constant coefficient: x'γ."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter, typical_value
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import Columns, DenseColumns, Effect, TableFacts, Term


class LinearTerm(Term):
    argument, coding, example = "linear", "effects", "y ~ age"

    @classmethod
    def learn(cls, entries: Sequence[Hashable], table: TableFacts) -> Self:
        priors, dims = table.effects, {"linear_term": table.names[cls.argument]}
        mine = slice(priors.n_curves, None)
        coef = Parameter("coef", 0.0, priors.spread[mine], -np.inf, dims=dims, role="coefficient")
        return cls(Recoded.of(coef, priors.unmixing[mine, mine], {}, priors.sd[mine]), None)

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
        coef = replace(self.coefficients, typical=mean, spread=sd)
        if isinstance(coef, Recoded):
            is_given = np.isin(self.names, list(priors))
            coef = replace(coef.with_plain_elements(is_given), sd=np.where(is_given, sd, coef.sd))
        return replace(self, coefficients=coef)
