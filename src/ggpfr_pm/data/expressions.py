"""Transformations of columns, such as log(dose), held as data and computed from a fixed list."""

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Numbers
from ggpfr_pm.support.arrays import Floats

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
FUNCTIONS = (*_FUNCTIONS, *LEARNED)
OPERATORS = (*_ARITHMETIC, *_COMPARISONS)


@dataclass(frozen=True)
class Expression:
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

    def column(self, frame: pd.DataFrame, learned: "Learned") -> pd.Series:
        """The values, with labels kept as labels."""
        if self.operation == "column":
            return frame[self.value]
        if self.operation == "C":
            return self.arguments[0].column(frame, learned).astype("category")
        return pd.Series(self.numbers(frame, learned), frame.index, name=self.text)

    @np.errstate(all="ignore")
    def numbers(self, frame: pd.DataFrame, learned: "Learned") -> Floats:
        name = self.operation
        if name == "column":
            return Numbers(self.value).read(frame[self.value])
        if name == "literal":
            return np.full(len(frame), self.value, dtype=float)
        last = self.arguments[-1]
        if last.operation == "literal" and isinstance(last.value, str):
            left = self.arguments[0].column(frame, learned).astype(object)
            same = (left.where(left.notna(), None) == last.value).to_numpy(bool)
            return np.where(left.isna(), np.nan, same == (name == "=="))
        parts = [argument.numbers(frame, learned) for argument in self.arguments]
        if name in _COMPARISONS:
            return np.where(np.isnan(parts).any(axis=0), np.nan, _COMPARISONS[name](*parts))
        if name in LEARNED:
            mean, sd = learned[self]
            return (parts[0] - mean) / (sd if name == "scale" else 1.0)
        return (_FUNCTIONS | _ARITHMETIC)[name](*parts)


Learned: TypeAlias = Mapping[Expression, tuple[float, float]]
Factor: TypeAlias = tuple[str, bool]
"""A part of an interaction: its name, and whether its first level gets a column too."""


@dataclass(frozen=True)
class Formula:
    """The covariates that a formula derives from the user's columns, by the names of its terms."""

    text: str | None = None
    expressions: Mapping[Hashable, Expression] = field(default_factory=dict)
    interactions: Mapping[Hashable, tuple[Factor, ...]] = field(default_factory=dict)
    has_trend: bool = True
    """Whether the terms were coded for curves that already hold a straight line in time."""
    learned: Learned = field(default_factory=dict)

    def factors(self, names: Iterable[Hashable]) -> list[Hashable]:
        """The same with each interaction taken apart."""
        parts = (self.interactions.get(name, [(name, False)]) for name in names)
        return list(dict.fromkeys(name for own in parts for name, _ in own))

    def sources(self, names: Iterable[Hashable]) -> list[Hashable]:
        """The user's columns from which these covariates are made."""
        found = self.expressions
        columns = (found[n].columns if n in found else [n] for n in self.factors(names))
        return list(dict.fromkeys(column for own in columns for column in own))

    def derive(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with a further column for each transformation."""
        derived = {
            str(k): own.column(frame, self.learned).array for k, own in self.expressions.items()
        }
        return frame.assign(**derived) if derived else frame
