"""Random intercepts whose levels cut across curves.

They are coefficients of the mean under a penalty, so given them the blocks stay independent.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.space import COEFFICIENT_SPREAD
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import TableFacts, Term


@dataclass(frozen=True)
class LevelColumns:
    """`Columns` of indicators. A row of an unseen level has none for that crossed column."""

    code: Ints
    """By crossed column and row: the level's number within its column."""
    sizes: Ints
    """The number of levels that the model has seen in each column."""
    variance: str
    """The parameter that holds each column's variance."""

    @functools.cached_property
    def level(self) -> Ints:
        """By crossed column and row: the place among all the effects."""
        return (np.cumsum(self.sizes) - self.sizes)[:, None] + self.code

    @functools.cached_property
    def is_seen(self) -> Flags:
        return self.code < self.sizes[:, None]

    @property
    def size(self) -> int:
        return int(self.sizes.sum())

    @functools.cached_property
    def indicators(self) -> sparse.csr_array:
        places = self.level[self.is_seen], np.nonzero(self.is_seen)[1]
        return sparse.csr_array((np.ones(len(places[0])), places), (self.size, self.level.shape[1]))

    def times(self, coefficients: Floats) -> Floats:
        return np.sum(coefficients.take(self.level, mode="clip"), axis=0, where=self.is_seen)

    def transpose_times(self, by_row: Floats) -> Floats:
        return self.indicators @ by_row

    def matrix(self) -> Floats:
        return self.indicators.toarray()

    def factors(self) -> tuple[Floats, Floats]:
        return self.matrix(), np.ones((1, self.level.shape[1]))


@dataclass(frozen=True, eq=False)
class CrossedTerm(Term):
    argument, coding, example = "crossed", "groups", "y ~ (1 | observer)"

    penalty: Penalty
    n_levels: Mapping[str, int]

    @classmethod
    def conflict(
        cls, entries: Sequence[Hashable], time: Hashable, cluster: Sequence[Hashable]
    ) -> str | None:
        if len(cluster) == 1 and cluster[0] in entries:
            return "The cluster has random intercepts already. Leave its column out of crossed."
        return None

    @classmethod
    def learn(cls, entries: Sequence[Hashable], table: TableFacts) -> Self:
        levels = {str(column): table.levels[column] for column in entries}
        sizes = {name: len(labels) for name, labels in levels.items()}
        dims = {"crossed_level": [f"{name} {label}" for name in levels for label in levels[name]]}
        spread = COEFFICIENT_SPREAD * table.scale
        effects = Parameter("crossed_effect", 0.0, spread, -np.inf, dims=dims, role="coefficient")
        dims = {"crossed_term": list(levels)}
        variance = Parameter(
            "crossed_variance", table.scale**2 / 4, 2.0, dims=dims, role="smoothing"
        )
        group = np.repeat(np.arange(len(levels)), list(sizes.values()))
        penalty = Penalty.of_independent("crossed_effect", variance, group, np.zeros(len(group)))
        return cls(effects, replace(penalty, is_random=True), sizes)

    def columns(self, rows: Rows) -> LevelColumns:
        sizes = np.array(list(self.n_levels.values()))
        return LevelColumns(rows.data[self.argument], sizes, self.penalty.variance.name)

    def printed(self) -> list[str]:
        return [f"(1 | {name})" for name in self.n_levels]

    def population_variance(self, values: Values) -> float:
        return float(np.sum(values[self.penalty.variance.name]))
