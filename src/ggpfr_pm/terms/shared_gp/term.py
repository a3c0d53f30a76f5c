"""The term gp(x1, …, xk), and what it reports: a partial effect for each column."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError, listing
from ggpfr_pm.support.names import quoted
from ggpfr_pm.terms.base import Effect, EffectCurve, TableFacts
from ggpfr_pm.terms.pieces import PiecewiseTerm
from ggpfr_pm.terms.shared_gp.function import PART, Column, SharedFunction
from ggpfr_pm.terms.splines import Spline
from ggpfr_pm.terms.surface import SurfaceTerm

_MOST_COLUMNS = 20
# A partial effect is tested along the directions with at least this share of the longest's length.
_LEAST_LENGTH = 1e-2


def _check_columns(table: TableFacts, columns: Sequence[Hashable]) -> None:
    names = table.names[PART]
    for column in columns:
        if len(dummies := [name for name in names if name.startswith(f"{column}[")]) > 1:
            raise DataError(
                f"Column {column!r} has {len(dummies) + 1} levels, with the effects "
                f"{listing(dummies)}, but gp() takes numbers and labels of two. Add it outside, as "
                f"in gp(...) + {quoted(column)}; or give gp() its levels one by one, as in "
                f"I({quoted(column)} == 'a level')."
            )
    for column, is_constant in zip(columns, table.moments[PART].constant, strict=True):
        if is_constant:
            raise DataError(f"Column {column!r} is the same in every row. Leave it out of gp().")


def _directions(weights: Floats, longest: float) -> Floats:
    _, lengths, directions = np.linalg.svd(weights, full_matrices=False)
    return directions[lengths > _LEAST_LENGTH * longest]


class SharedGPTerm(PiecewiseTerm):
    argument, coding, example = PART, "columns", "y ~ gp(temperature, humidity, wind)"
    function, holds_slope = "gp", True
    bend_sd = 0.5
    pieces: Sequence[SharedFunction]

    @classmethod
    def entry_of_call(cls, arguments: Sequence[str | float]) -> Hashable:
        if not all(isinstance(x, str) for x in arguments) or len(set(arguments)) < len(arguments):
            raise ValueError("gp() takes columns, each once. Its lengthscales are estimated.")
        if not 1 <= len(arguments) <= _MOST_COLUMNS:
            raise ValueError(
                f"gp() takes 1 to {_MOST_COLUMNS} columns, not {len(arguments)}. Put columns that "
                "need not interact into separate gp() terms."
            )
        return tuple(arguments)

    @classmethod
    def name_of(cls, entry: Any) -> str:
        return f"gp({', '.join(map(str, entry))})"

    @classmethod
    def read_entries(cls, given: Any) -> tuple[Hashable, ...]:
        return tuple({frozenset(entry): tuple(entry) for entry in given or ()}.values())

    @classmethod
    def columns_of(cls, entries: Sequence[Any]) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(column for entry in entries for column in entry))

    @classmethod
    def learn(cls, entries: Sequence[Any], table: TableFacts) -> Self:
        columns, functions = cls.columns_of(entries), list[SharedFunction]()
        _check_columns(table, columns)
        held = {*table.entries["smooth"], *SurfaceTerm.columns_of(table.entries["surface"])}
        held |= {table.time} if table.spline.size > 1 and table.spline.period is None else set()
        pairs = zip(columns, table.moments[PART].is_indicator, strict=True)
        held |= {x for x, is_two_valued in pairs if is_two_valued and x in table.entries["varying"]}
        for entry in entries:
            if len(entry) == 1 and entry[0] in held:
                raise DataError(
                    f"{entry[0]!r} has its smooth effect already, so {cls.name_of(entry)} adds "
                    "nothing. Leave it out, or give gp() the columns that it interacts with."
                )
            name = f"gp {len(functions) + 1}" if len(entries) > 1 else "gp"
            places = {column: columns.index(column) for column in entry}
            functions.append(SharedFunction.learn(table, name, places, held))
            held |= set(entry)
        return cls.of(functions)

    def printed(self) -> list[str]:
        return [self.name_of([x.name for x in piece.columns]) for piece in self.pieces]

    def _partial_effects(self) -> Iterator[tuple[Column, Callable[[Floats], Floats]]]:
        for place, piece in enumerate(self.pieces):
            for i, column in enumerate(piece.columns):
                if not column.is_held:
                    weights = functools.partial(piece.partial_effect, i)
                    yield column, self._function_on_all(place, weights)

    @functools.cached_property
    def _at_knots(self) -> dict[Hashable, Floats]:
        return {column.name: weights(column.knots) for column, weights in self._partial_effects()}

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        """The average of a partial effect is the slope of its least-squares line over the rows."""
        found = {}
        for column, _ in self._partial_effects():
            root, weights = np.sqrt(column.shares), self._at_knots[column.name]
            x = root * (column.knots - column.shares @ column.knots)
            weights = root[:, None] * (weights - column.shares @ weights)
            slope, longest = x @ weights / (x @ x), float(np.linalg.norm(weights, 2))
            parts = (_directions(y, longest) for y in (weights, weights - np.outer(x, slope)))
            found[f"gp({column.coded_name})"] = Effect(slope, *parts)
        return found

    def constant_effects(self) -> dict[str, Floats]:
        return {}

    def _centred(self, column: Column, weights: Callable[[Floats], Floats], x: Floats) -> Floats:
        return weights(x) - column.shares @ self._at_knots[column.name]

    def curves(self) -> list[EffectCurve]:
        return [
            EffectCurve(
                f"gp({column.name})",
                column.name,
                Spline(column.knots[[0, -1]], 0),
                functools.partial(self._centred, column, weights),
                None if column.is_two_valued else column.quantiles,
                is_two_valued=column.is_two_valued,
                holds_ends=False,
            )
            for column, weights in self._partial_effects()
        ]

    def exchanges(self) -> dict[str, Floats]:
        """`SharedFunction.exchanges` for each column, under a name for a plot."""
        found: dict[str, Floats] = {}
        for place, piece in enumerate(self.pieces):
            for i, column in enumerate(piece.columns):
                name = f"{column.name}, jointly only" if column.is_held else str(column.name)
                found[name] = found.get(name, 0.0) + self._on_all(place, piece.exchanges(i))
        return found
