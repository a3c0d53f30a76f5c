"""Random intercepts whose levels cut across curves.

They are coefficients of the mean under a penalty, so given them the blocks stay independent.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.space import COEFFICIENT_SPREAD
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.protocol import Effect

EFFECTS, VARIANCE = "crossed_effect", "crossed_variance"


@dataclass(frozen=True)
class LevelColumns:
    """`Columns` of indicators. A row of an unseen level has none for that crossed column."""

    level: Ints
    """By crossed column and row: the place among all the effects."""
    is_seen: Flags
    size: int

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


class CrossedTerm:
    """A `Term`, from the labels of each crossed column's levels."""

    def __init__(self, levels: Mapping[str, Sequence[str]], scale: float) -> None:
        self._sizes = np.array([len(own) for own in levels.values()])
        dims = {"crossed_level": [f"{name} {x}" for name, own in levels.items() for x in own]}
        spread = COEFFICIENT_SPREAD * scale
        self.coefficients = Parameter(EFFECTS, 0.0, spread, -np.inf, dims=dims, role="coefficient")
        dims = {"crossed_term": list(levels)}
        variance = Parameter(VARIANCE, scale**2 / 4, 2.0, dims=dims, role="smoothing")
        group = np.repeat(np.arange(len(levels)), self._sizes)
        penalty = Penalty.of_independent(EFFECTS, variance, group, np.zeros(len(group)))
        self.penalty = replace(penalty, is_random=True)

    def columns(self, rows: Rows) -> LevelColumns:
        sizes = self._sizes[:, None]
        first = np.cumsum(sizes, axis=0) - sizes
        return LevelColumns(first + rows.crossed, rows.crossed < sizes, int(sizes.sum()))

    def constant_effects(self) -> dict[str, Floats]:
        return {}

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        return {}
