"""Transformations of columns, such as log(dose), held as data and computed from a fixed list."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Numbers, check_spelling
from ggpfr_pm.data.curve_means import CurveMeans
from ggpfr_pm.data.grouping import Key
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.errors import DataError, TooLargeError
from ggpfr_pm.support.records import Record

_FUNCTIONS: dict[str, Callable[..., Floats]] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
}
_FUNCTIONS["I"] = np.positive
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_COMPARISONS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le}
_COMPARISONS |= {">": operator.gt, ">=": operator.ge}
LEARNED = ("center", "scale")
"""The functions that remember the mean and sd of the model's table."""
CURVE_MEAN = "curve_mean"
FUNCTIONS = (*_FUNCTIONS, *LEARNED, CURVE_MEAN)
OPERATORS = tuple(_ARITHMETIC)
_MOST_CELLS = 20_000
AS_STORED = "as stored"
"""The `value` of a comparison that is made in its columns' stored precision."""


@dataclass(frozen=True)
class Expression(Record):
    """`operation` is a function, an operator, "C", or "column" or "literal" for a leaf."""

    operation: str
    arguments: tuple["Expression", ...] = ()
    value: str | float | None = None
    """A column's name, a literal, or the reference level of C."""
    text: str = field(default="", compare=False)

    def walk(self) -> Iterator["Expression"]:
        """Every part, the innermost first."""
        for argument in self.arguments:
            yield from argument.walk()
        yield self

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys(e.value for e in self.walk() if e.operation == "column"))

    @property
    def row_columns(self) -> list[Hashable]:
        """The columns whose value in the row it reads, and not only their mean over the curve."""
        if self.operation == CURVE_MEAN:
            return []
        inner = [column for argument in self.arguments for column in argument.row_columns]
        return [self.value] if self.operation == "column" else inner

    @property
    def label(self) -> str | None:
        """The text that it compares with, if it does."""
        literals = (part.value for part in self.arguments if part.operation == "literal")
        return next((value for value in literals if isinstance(value, str)), None)

    @property
    def label_tests(self) -> Iterator[tuple[Hashable, str]]:
        """The column and the label of each comparison such as arm == 'b'."""
        for part in self.walk():
            if part.label is not None and part.arguments[0].operation == "column":
                yield part.arguments[0].value, part.label

    def column(self, frame: pd.DataFrame, learned: "Learned") -> pd.Series:
        """The values, with labels kept as labels."""
        if self.operation == "column":
            return frame[self.value]
        if self.operation == "C":
            self.arguments[0].check_is_number(learned)
            return self.arguments[0].column(frame, learned).astype("category")
        if self.operation == CURVE_MEAN:
            # Rows without labels bring their means along; see `Formula.with_curve_means`.
            means = frame[self].to_numpy() if self in frame else learned[self].of_rows(frame)
            return pd.Series(means, frame.index, means.dtype, self.text)
        return pd.Series(self.numbers(frame, learned), frame.index, name=self.text)

    def curve_totals(self, frame: pd.DataFrame, learned: "Learned") -> dict[Key, Floats]:
        """For a curve_mean(), the sums of its argument over the curves of one piece of a table."""
        return learned[self].totals(frame, self.arguments[0].column(frame, learned))

    def check_is_number(self, learned: "Learned") -> None:
        if self.operation == CURVE_MEAN and (width := learned[self].width) > 1:
            raise DataError(
                f"{self.text} is the shares of {width} levels, but here it must be one number. "
                f"Take one level's share, as in curve_mean({self.arguments[0].text} == "
                f"{learned[self].levels[1]!r})."
            )

    @np.errstate(all="ignore")
    def numbers(self, frame: pd.DataFrame, learned: "Learned") -> Floats:
        name = self.operation
        if name == "column":
            return Numbers(self.value).read(frame[self.value])
        if name == "literal":
            return np.full(len(frame), self.value, dtype=float)
        if name == CURVE_MEAN:
            self.check_is_number(learned)
            return self.column(frame, learned).to_numpy()
        if self.label is not None:
            left = self.arguments[0].column(frame, learned).astype(object)
            same = (left.where(left.notna(), None) == self.label).to_numpy(bool)
            return np.where(left.isna(), np.nan, same == (name == "=="))
        parts = [argument.numbers(frame, learned) for argument in self.arguments]
        if name in _COMPARISONS:
            # In single precision, a stored 0.2 is more than the 0.2 of the formula.
            dtypes = (str(frame[column].dtype).lower() for column in self.row_columns)
            if self.value == AS_STORED and "float32" in dtypes:
                parts = [part.astype(np.float32) for part in parts]
            return np.where(np.isnan(parts).any(axis=0), np.nan, _COMPARISONS[name](*parts))
        if name in LEARNED:
            mean, sd = learned[self]
            return (parts[0] - mean) / (sd if name == "scale" else 1.0)
        return (_FUNCTIONS | _ARITHMETIC)[name](*parts)


Learned: TypeAlias = Mapping[Expression, Any]
"""The mean and sd for each center() and scale(), and the `CurveMeans` of each curve_mean()."""


@dataclass(frozen=True)
class Interaction(Record):
    """A product of factors, less whatever the terms before it already hold."""

    factors: tuple[str, ...]
    earlier: frozenset[frozenset[str]]
    """The factors of each of those terms; none for the intercept."""

    def cells(self, sizes: Mapping[Hashable, int]) -> list[tuple[int, ...]]:
        """For each design column, the level of each factor. `sizes` has the labels' numbers of
        levels; a column of numbers is absent there, and has the level 0.

        A cell adds what its labels do away from their reference levels. That is nothing new if an
        earlier term has the same numbers, and all those labels. R's rule is a special case.
        """
        if (count := math.prod(sizes.get(name, 1) for name in self.factors)) > _MOST_CELLS:
            raise TooLargeError(
                f"The term {':'.join(self.factors)} has {count:,} combinations of levels, and the "
                f"limit is {_MOST_CELLS:,}. Group some levels, or use a random effect."
            )
        factors, numbers = set(self.factors), set(self.factors) - sizes.keys()
        held = {term & factors for term in self.earlier if term - sizes.keys() == numbers}

        @functools.cache
        def is_new(is_away: tuple[bool, ...]) -> bool:
            return not any(map(set(itertools.compress(self.factors, is_away)).issubset, held))

        cells = itertools.product(*(range(sizes.get(name, 1)) for name in self.factors))
        return [cell for cell in cells if is_new(tuple(map(bool, cell)))]


@dataclass(frozen=True)
class Formula(Record):
    """The covariates that a formula derives from the user's columns, by the names of its terms."""

    text: str | None = None
    expressions: Mapping[Hashable, Expression] = field(default_factory=dict)
    interactions: Mapping[Hashable, Interaction] = field(default_factory=dict)
    label_tests: tuple[tuple[Hashable, str], ...] = ()
    """The comparisons such as arm == 'b' whose label a table must spell in the same way."""
    learned: Learned = field(default_factory=dict)

    def factors(self, names: Iterable[Hashable]) -> list[Hashable]:
        """These covariates, with each interaction taken apart into its factors."""
        found = self.interactions
        parts = (found[name].factors if name in found else [name] for name in names)
        return list(dict.fromkeys(name for of_term in parts for name in of_term))

    def sources(self, names: Iterable[Hashable]) -> list[Hashable]:
        """The user's columns from which these covariates are made."""
        found = self.expressions
        columns = (found[n].columns if n in found else [n] for n in self.factors(names))
        return list(dict.fromkeys(column for of_factor in columns for column in of_factor))

    def row_sources(self, names: Iterable[Hashable]) -> list[Hashable]:
        """The `sources` that a row can be given another value of. A curve keeps its means."""
        found = self.expressions
        columns = (found[n].row_columns if n in found else [n] for n in self.factors(names))
        return list(dict.fromkeys(column for of_factor in columns for column in of_factor))

    @property
    def curve_means(self) -> dict[Expression, CurveMeans]:
        """Each curve_mean(), the innermost first."""
        return {part: x for part, x in self.learned.items() if part.operation == CURVE_MEAN}

    @property
    def averaged_columns(self) -> list[Hashable]:
        """The user's columns that stand inside a curve_mean()."""
        return list(dict.fromkeys(column for part in self.curve_means for column in part.columns))

    def with_new_curves(self, frames: Sequence[pd.DataFrame]) -> "Formula":
        """With the means of the curves that these tables add, over the rows of them all."""
        learned = dict(self.learned)
        for part, means in self.curve_means.items():
            totals = [part.curve_totals(frame, learned) for frame in frames]
            learned[part] = replace(means, of_new_curves=means.pooled(totals))
        return replace(self, learned=learned)

    def with_curve_means(self, frame: pd.DataFrame, curve: Ints | None = None) -> pd.DataFrame:
        """The table with a column for each of `curve_means`, under that expression as its name.

        `derive` then takes the means from there, whatever becomes of the other columns. If `curve`
        numbers the rows' curves, the means are those of this table, and not the model's.
        """
        frame = frame.copy(deep=False)
        for part, means in self.curve_means.items():
            if curve is None:
                frame[part] = means.of_rows(frame)
            else:
                frame[part] = means.within(part.arguments[0].column(frame, self.learned), curve)
        return frame

    def derive(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with a further column for each transformation."""
        for column, label in self.label_tests:
            if column in frame:
                check_spelling(frame[column], label)
        derived = {
            str(k): expression.column(frame, self.learned).array
            for k, expression in self.expressions.items()
        }
        return frame.assign(**derived) if derived else frame
