"""Penalised smooth surfaces f(x, z), centred over the rows. Either column may be the time.

A surface leaves out what the model holds already: the effect of the time alone, and of a column
that has an s() or stands in an earlier surface.
"""

import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.ndimage import binary_dilation

from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import Axis, Effect, EffectSurface, TableFacts
from ggpfr_pm.terms.pieces import FEWEST_VALUES, Margin, PiecewiseTerm, Products, Side
from ggpfr_pm.terms.splines import spline_over, time_spline

# A covariate gets 8 splines. The time gets two more than it has distinct values, up to 14.
_COVARIATE_SIZE, _TIME_SIZE = 8, 14
# Each axis is cut into `_CELLS`. A point is near the data if a row lies within `_NEAR_CELLS`.
_CELLS, _NEAR_CELLS = 40, 4


def _margin(table: TableFacts, side: Side, name: str) -> Margin:
    if len((values := side.values(table)).times) < FEWEST_VALUES:
        raise DataError(
            f"Column {side.column!r} has too few distinct values for {name}, or one far outlier. "
            "For an effect that changes with time write varying(), and otherwise a product with *."
        )
    if side.place is None:
        spline = time_spline(table.spline, values, min(len(values.times) + 2, _TIME_SIZE))
    else:
        spline = spline_over(values, _COVARIATE_SIZE)
    return side.margin(table, table.steadied(spline, values))


def _cells(products: Products, count: int, *values: Floats) -> tuple[Any, ...]:
    splines = (margin.spline for margin in products.margins)
    shares = (
        (s.fold(x) - s.span[0]) / np.ptp(s.span) for s, x in zip(splines, values, strict=True)
    )
    return tuple(np.round(count * np.clip(share, 0, 1)).astype(int) for share in shares)


def _row_sums(rows: Rows, sides: Sequence[Side], products: Products) -> Floats:
    """The weighted sums of the products and of their slopes along the first side that is not the
    time, and the number of rows in each cell."""
    values, which = np.array([side(rows) for side in sides]), int(sides[0].place is None)
    low, high = products.margins[which].spline.span
    below, above = values.copy(), values.copy()
    below[which] = np.maximum(values[which] - (high - low) / _CELLS, low)
    above[which] = np.minimum(values[which] + (high - low) / _CELLS, high)
    slopes = (products(*above) - products(*below)) / (above - below)[which, :, None]
    counts = np.zeros((_CELLS + 1, _CELLS + 1))
    np.add.at(counts, _cells(products, _CELLS, *values), 1)
    return np.concatenate([rows.weights @ products(*values), rows.weights @ slopes, counts.ravel()])


@dataclass(frozen=True)
class _Surface(Record):
    name: str
    sides: Sequence[Side]
    products: Products
    unit: float
    centre: Floats
    mean_slope: Floats
    near_data: Flags
    """Whether each cell is near the data."""

    @classmethod
    def learn(
        cls, table: TableFacts, name: str, sides: Sequence[Side], held: set[Hashable]
    ) -> Self:
        """`held` has the columns whose smooth effect is in another term."""
        has_time = any(side.place is None for side in sides)

        def keeps(*kinds: str) -> bool:
            for side, kind, other in zip(sides, kinds, kinds[::-1], strict=True):
                in_varying = kind == "slope" and side.column in table.entries["varying"]
                if (other == "level" and side.column in held) or (
                    in_varying and (has_time or other == "level")
                ):
                    return False
            return kinds != ("level", "level")

        first, second = (_margin(table, side, name) for side in sides)
        products = Products.of(first, second, keeps)
        means = np.sum(table.gather(_row_sums, sides, products), axis=0)
        size, count = len(products.kinds), table.moments["time"].weight
        centre, slope, cells = np.split(means / count, [size, 2 * size])
        is_filled, square = cells.reshape(_CELLS + 1, -1) > 0, np.ones((3, 3), dtype=bool)
        near_data = binary_dilation(is_filled, square, _NEAR_CELLS)
        return cls(name, sides, products, table.scale, centre, slope, near_data)

    @property
    def groups(self) -> list[str | None]:
        return [" by ".join(kinds) if "bend" in kinds else None for kinds in self.products.kinds]

    def weights(self, first: Floats, second: Floats) -> Floats:
        return self.products(first, second) - self.centre

    def design(self, rows: Rows) -> Floats:
        return self.weights(*(side(rows) for side in self.sides))

    def is_near_data(self, first: Floats, second: Floats) -> Flags:
        return self.near_data[_cells(self.products, len(self.near_data) - 1, first, second)]

    @functools.cached_property
    def effect(self) -> Effect:
        whole = np.eye(len(self.centre))
        is_interaction = ["level" not in kinds for kinds in self.products.kinds]
        return Effect(self.mean_slope, whole, whole[is_interaction])


class SurfaceTerm(PiecewiseTerm):
    argument, coding, example = "surface", "numbers", "y ~ s(dose, age)"
    function, n_arguments, holds_slope = "s", 2, True
    pieces: Sequence[_Surface]

    @classmethod
    def entry_of_call(cls, arguments: Sequence[str | float]) -> Hashable:
        if len({x for x in arguments if isinstance(x, str)}) != 2 or len(arguments) != 2:
            raise ValueError(
                "s() takes one column, or two for a surface. Its smoothness is estimated."
            )
        return tuple(arguments)

    @classmethod
    def name_of(cls, entry: Any) -> str:
        return f"s({entry[0]}, {entry[1]})"

    @classmethod
    def read_entries(cls, given: Any) -> tuple[Hashable, ...]:
        pairs = {frozenset(pair): tuple(pair) for pair in given or ()}
        return tuple(pairs.values())

    @classmethod
    def columns_of(cls, entries: Sequence[Any]) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(column for pair in entries for column in pair))

    @classmethod
    def learn(cls, entries: Sequence[Any], table: TableFacts) -> Self:
        columns, surfaces = cls.columns_of(entries), []
        held = {table.time, *table.entries["smooth"]}
        for pair in entries:
            sides = [
                Side(x, cls.argument, None if x == table.time else columns.index(x)) for x in pair
            ]
            surfaces.append(_Surface.learn(table, cls.name_of(pair), sides, held))
            held |= set(pair)
        return cls.of(surfaces)

    def surfaces(self) -> list[EffectSurface]:
        shown = []
        for place, piece in enumerate(self.pieces):
            pairs = zip(piece.sides, piece.products.margins, strict=True)
            first, second = (Axis(side.column, margin.spline) for side, margin in pairs)
            weights = self._function_on_all(place, piece.weights)
            axes, is_near = (first, second), piece.is_near_data
            shown.append(EffectSurface(piece.name, first.column, axes, weights, is_near))
        return shown

    def beyond_range(self, rows: Rows) -> Iterator[tuple[Hashable, Flags]]:
        for piece in self.pieces:
            for side, margin in zip(piece.sides, piece.products.margins, strict=True):
                if side.place is not None:
                    yield side.column, side(rows) != np.clip(side(rows), *margin.spline.span)
