"""One gp(): f(x) = Σ fⱼ(xⱼ) + g(x), a function of each column and their joint departure.

Each of these *components* has a finite basis and a variance of its own. The bases are fixed before
the fit, so the function is linear in its coefficients, like any other term.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.interpolate import make_interp_spline

from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import TableFacts
from ggpfr_pm.terms.shared_gp.basis import KernelBasis, Warp
from ggpfr_pm.terms.shared_gp.lengthscales import SINGLE_LENGTHSCALE, lengthscales
from ggpfr_pm.terms.shared_gp.sample import Sample

PART = "shared_gp"
_SINGLE_SIZES, _JOINT_SIZES = (3, 12), (8, 150)
# The noise is estimated given the coefficients, and would vanish if they could fit every row.
_ROWS_A_FUNCTION = 5
# A partial effect is a mean over this many rows, and a column is tabulated at this many values.
_REFERENCE_ROWS, _KNOTS = 128, 41


@dataclass(frozen=True)
class Column(Record):
    name: Hashable
    coded_name: str
    """With the level that counts as 1, if it holds labels."""
    place: int
    """Its place in ``rows.data[PART]``."""
    warp: Warp
    knots: Floats
    """Values at which its functions are tabulated, from the least to the greatest."""
    shares: Floats
    """The share of the rows that each knot stands for."""
    is_two_valued: bool
    is_held: bool
    """Whether another term has its own effect, so that only its interactions are left."""

    @classmethod
    def learn(
        cls,
        table: TableFacts,
        name: Hashable,
        place: int,
        sample: tuple[Floats, Floats],
        is_held: bool,
    ) -> Self:
        """`sample` has some of its values, and their weights."""
        moments, (x, weights) = table.moments[PART], sample
        ends, is_two_valued = (
            np.array([moments.low[place], moments.high[place]]),
            moments.is_indicator[place],
        )
        unit = (
            (ends.mean(), np.ptp(ends) / 2)
            if is_two_valued
            else (moments.mean[place], moments.sd[place])
        )
        # The ends get a trace of weight, in case the sample has only one value.
        x, weights = np.append(x, ends), np.append(weights, [1e-3 * weights.mean()] * 2)
        distinct = np.unique(x)
        knots = distinct[np.unique(np.linspace(0, len(distinct) - 1, _KNOTS).round().astype(int))]
        shares = weights @ make_interp_spline(knots, np.eye(len(knots)), k=1)(x) / weights.sum()
        warp = Warp.of(x[:-2], *map(float, unit))
        return cls(
            name, table.names[PART][place], place, warp, knots, shares, bool(is_two_valued), is_held
        )

    @property
    def quantiles(self) -> Floats:
        places = np.searchsorted(np.cumsum(self.shares)[:-1], np.linspace(0, 1, 101))
        return self.knots[places]


@dataclass(frozen=True)
class Component(Record):
    name: str
    columns: Ints
    lengthscales: Floats
    basis: KernelBasis

    def points(self, warped: Floats) -> Floats:
        return warped[self.columns].T / self.lengthscales


def _components(
    columns: Sequence[Column], sample: Sample, warped: Floats, n_rows: float
) -> list[Component]:
    found, budget = [], n_rows / _ROWS_A_FUNCTION
    single_size = round(np.clip(budget / 2 / len(columns), *_SINGLE_SIZES))
    for i, column in enumerate(columns):
        if not column.is_held:
            points = column.warp(column.knots)[:, None] / SINGLE_LENGTHSCALE
            basis, scales = KernelBasis.of(points, single_size), np.array([SINGLE_LENGTHSCALE])
            found.append(Component(str(column.name), np.array([i]), scales, basis))
    if len(columns) > 1:
        scales = lengthscales(sample, warped)
        size = round(np.clip(budget - single_size * len(columns), *_JOINT_SIZES))
        basis = KernelBasis.of(warped.T / scales, size)
        found.append(Component("jointly", np.arange(len(columns)), scales, basis))
    return found


@dataclass(frozen=True)
class SharedFunction(Record):
    name: str
    columns: Sequence[Column]
    components: Sequence[Component]
    unit: float
    reference: Floats
    """The warped columns (first axis) of some rows, over which partial effects are averaged."""
    shares: Floats
    """Those rows' weights."""
    held_effects: Sequence[tuple[int, Floats, Floats]] = ()
    """For each held column: its place, some warped values, and its partial effect at those. That
    is taken out of the basis, so that the other term's effect keeps its meaning."""
    centre: Floats | float = 0.0

    @classmethod
    def learn(
        cls, table: TableFacts, name: str, places: dict[Hashable, int], held: Collection[Hashable]
    ) -> Self:
        sample = Sample.of(table, PART, list(places.values()))
        pairs = zip(places.items(), sample.x, strict=True)
        columns = [
            Column.learn(table, key, place, (x, sample.weights), key in held)
            for (key, place), x in pairs
        ]
        warped = np.array([column.warp(x) for column, x in zip(columns, sample.x, strict=True)])
        components = _components(columns, sample, warped, table.moments[PART].weight)
        weights = sample.weights[:_REFERENCE_ROWS]
        reference = warped[:, :_REFERENCE_ROWS], weights / weights.sum()
        self = cls(name, columns, components, table.scale, *reference)
        held_effects = []
        for i, column in enumerate(columns):
            if column.is_held:
                knots = np.unique(column.warp(column.knots))
                held_effects.append((i, knots, self._averaged(i, knots)))
        self = replace(self, held_effects=held_effects)
        sums, lacking = zip(*table.gather(self._measure), strict=True)
        components = [
            replace(part, basis=replace(part.basis, most_lacking=float(most) + 1e-9))
            for part, most in zip(components, np.max(lacking, axis=0), strict=True)
        ]
        return replace(self, components=components, centre=sum(sums) / table.moments[PART].weight)

    def _warped(self, rows: Rows) -> Floats:
        return np.array([column.warp(rows.data[PART][column.place]) for column in self.columns])

    def _measure(self, rows: Rows) -> tuple[Floats, list[float]]:
        """The weighted sums of the functions, and the most variance that each basis lacks."""
        warped = self._warped(rows)
        lacking = (part.basis.functions(part.points(warped))[1] for part in self.components)
        return rows.weights @ self._at(warped), [x.max(initial=0.0) for x in lacking]

    def _at(self, warped: Floats) -> Floats:
        """The functions, with a row for each point."""
        found = np.hstack([part.basis(part.points(warped)) for part in self.components])
        for i, knots, effect in self.held_effects:
            found -= make_interp_spline(knots, effect, k=1)(np.clip(warped[i], knots[0], knots[-1]))
        return found - self.centre

    def _averaged(self, i: int, warped_values: Floats) -> Floats:
        """The mean of the functions over the reference rows, with column i at each value."""
        is_set = np.arange(len(self.columns))[:, None] == i
        means = [self.shares @ self._at(np.where(is_set, u, self.reference)) for u in warped_values]
        return np.array(means)

    @property
    def groups(self) -> list[str | None]:
        return [part.name for part in self.components for _ in range(part.basis.size)]

    def design(self, rows: Rows) -> Floats:
        return self._at(self._warped(rows))

    def partial_effect(self, i: int, values: Floats) -> Floats:
        """The weights of f's mean over the rows, with column i at each of these values."""
        return self._averaged(i, self.columns[i].warp(values))

    def exchanges(self, i: int) -> Floats:
        """The weights of f's change in each reference row, if column i has another row's value.
        They are scaled so that the changes' sum of squares is the variance due to that column."""
        exchanged = self.reference.copy()
        exchanged[i] = np.roll(exchanged[i], 1)
        weights = self.shares * np.roll(self.shares, 1)
        changes = self._at(exchanged) - self._at(self.reference)
        return changes * np.sqrt(weights / weights.sum() / 2)[:, None]
