"""What a term of the mean provides. The mean is the offset plus X b of each term.

A new term is a frozen dataclass that extends `Term`, listed in `registry.py`. The formula, the
coding of its columns, the tables and plots, the PyMC model and the saved file all follow from it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.support.arrays import Flags, Floats, Values
from ggpfr_pm.support.errors import check_columns
from ggpfr_pm.support.moments import Moments
from ggpfr_pm.support.names import quoted
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Coding, Rows
from ggpfr_pm.support.schedule import Schedule
from ggpfr_pm.terms.input_curves import Sampling, Window
from ggpfr_pm.terms.priors import EffectPriors
from ggpfr_pm.terms.splines import Spline


@dataclass(frozen=True)
class TableFacts:
    """What a term may learn from the model's table, to place its knots and scale its priors."""

    time: Hashable
    spline: Spline
    """The basis over time."""
    is_penalised: bool
    """Whether the curves over time are penalised, and the effects have the recommended priors."""
    free_shapes: Floats
    """Beside a level and a slope, the shapes over time that its penalty should leave alone."""
    scale: float
    """The typical size of a change in eta."""
    rough_eta: Callable[[Rows], Floats]
    effects: EffectPriors
    names: Mapping[str, list[str]]
    moments: Mapping[str, Moments]
    """The names and moments of the coded columns in each entry of `Rows.data`, and of eta."""
    levels: Mapping[Hashable, list[str]]
    """The labels in each column that is coded as groups."""
    gather: Callable[..., list[Any]]
    """gather(function, *arguments) calls function(rows, *arguments) on each part of the table."""
    entries: Mapping[str, Sequence[Hashable]]
    """The entries of every kind of term."""
    windows: Mapping[str, Sequence[Window]]
    steadied: Callable[[Spline, Schedule], Spline]
    """Replaces a surface's margin if that could swing between the observed values."""
    n_classes: int = 1

    def windows_of(self, argument: str) -> Iterator[tuple[Window, slice, Floats, float]]:
        """For each window of a term, the fields of its `WindowPiece`."""
        first, means = 0, self.moments[argument].mean
        for window in self.windows[argument]:
            rows = slice(first, first := first + window.spline.size)
            yield window, rows, means[rows], self.scale / window.sampling.sd


@dataclass(frozen=True)
class Effect:
    """A row of the table of terms. The arrays weigh a term's flat coefficients."""

    average: Floats
    whole: Floats
    """Rows that are all zero only if the effect is."""
    change: Floats
    """Rows that are all zero only if it is constant."""


@dataclass(frozen=True)
class EffectCurve:
    """An effect as a function of one column, for a table with bands and for its plot."""

    name: str
    column: Hashable
    spline: Spline
    """Gives the range over which the curve is known."""
    weights: Callable[[Floats], Floats]
    """From values of the column to a row of weights on the term's flat coefficients for each."""
    quantiles: Floats | None = None
    """The column's quantiles over the rows, for a rug. None for the time."""
    lags: Floats | None = None
    """The lags that the model sums, if the effect is a function of the lag."""
    is_two_valued: bool = False
    holds_ends: bool = True
    """Whether it keeps its end values beyond the range."""


@dataclass(frozen=True)
class Axis:
    column: Hashable | None
    """None for the time."""
    spline: Spline
    note: str = ""
    """What its label adds to the column's name."""


@dataclass(frozen=True)
class EffectSurface:
    """An effect as a function of two variables."""

    name: str
    column: Hashable
    axes: tuple[Axis, Axis]
    weights: Callable[[Floats, Floats], Floats]
    is_near_data: Callable[[Floats, Floats], Flags] | None = None


class Columns(Protocol):
    """A term's design X at some rows."""

    def times(self, coefficients: Floats) -> Floats:
        """X b, as a new array."""

    def transpose_times(self, by_row: Floats) -> Floats:
        """X' r, flat."""

    def matrix(self) -> Floats:
        """X', with a row for each element of b."""

    def factors(self) -> tuple[Floats, Floats]:
        """Covariates and shapes, such that `matrix` has each covariate times each shape."""


@dataclass(frozen=True)
class DenseColumns:
    """`Columns` that are simply stored."""

    transposed: Floats

    def times(self, coefficients: Floats) -> Floats:
        return np.dot(np.ravel(coefficients), self.transposed)

    def transpose_times(self, by_row: Floats) -> Floats:
        return np.dot(self.transposed, by_row)

    def matrix(self) -> Floats:
        return self.transposed

    def factors(self) -> tuple[Floats, Floats]:
        return self.transposed, np.ones((1, self.transposed.shape[1]))


@dataclass(frozen=True, eq=False)
class Term(Record, ABC):
    """One kind of term. An instance holds all the model's *entries* of that kind, such as the
    ``age`` and ``dose`` of ``s(age) + s(dose)``."""

    argument: ClassVar[str]
    """Its key in `Rows.data` and in a saved file, and its keyword if `GGPFR` takes one."""
    coding: ClassVar[Coding]
    example: ClassVar[str]
    """A formula that has it."""
    function: ClassVar[str | None] = None
    """What a formula calls it. Under the coding "effects" the call holds terms such as a * b."""
    n_arguments: ClassVar[int] = 1
    """Tells apart two kinds of the same `function`."""
    changes_with_time: ClassVar[bool] = False
    holds_slope: ClassVar[bool] = False
    """Whether a constant coefficient of one of its columns would repeat a part of it."""

    coefficients: Parameter
    """b, with its name, its labels and its default prior."""
    penalty: Penalty | None
    """A prior of b with unknown variances, which then replaces its default prior."""

    @classmethod
    def entry_of_call(cls, arguments: Sequence[str | float]) -> Hashable:
        """The entry for a call in a formula, whose arguments are columns' names or numbers."""
        if len(arguments) != 1:
            raise ValueError(f"{cls.function}() takes one argument.")
        return str(arguments[0])

    @classmethod
    def name_of(cls, entry: Any) -> str:
        """The name of a call's row in `terms()`."""
        return f"{cls.function}({entry})"

    @classmethod
    def in_formula(cls, entry: Any) -> str:
        """How a formula writes this entry."""
        if cls.coding == "groups":
            return f"(1 | {quoted(entry)})"
        return f"{cls.function}({quoted(entry)})" if cls.function else quoted(entry)

    @classmethod
    def read_entries(cls, given: Any) -> tuple[Hashable, ...]:
        """Check what a user, a formula or a saved file gives for `argument`."""
        return check_columns(cls.argument, given)

    @classmethod
    def columns_of(cls, entries: Sequence[Any]) -> tuple[Hashable, ...]:
        """The columns that ``rows.data[argument]`` must hold."""
        return tuple(entries)

    @classmethod
    def conflict(
        cls, entries: Sequence[Any], time: Hashable, cluster: Sequence[Hashable]
    ) -> str | None:
        """The error's text, if these entries repeat another part of the model."""
        if cls.coding == "curves" and time in cls.columns_of(entries):
            remedy = f"Leave it out of {cls.function}()."
            return f"The time {time!r} has its effect already, β(t). {remedy}"
        return None

    @classmethod
    def window(cls, entry: Any, sampling: Sampling) -> Window:
        """Under the coding "curves": what a row sees of this entry's input curve."""
        raise NotImplementedError

    @classmethod
    @abstractmethod
    def learn(cls, entries: Sequence[Any], table: TableFacts) -> Self:
        """The term for this table, with its default priors."""

    @abstractmethod
    def columns(self, rows: Rows) -> Columns: ...

    @abstractmethod
    def printed(self) -> list[str]:
        """Its parts of the model's printed formula."""

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        """Its rows of `terms()`, given the shares of the table's rows at these times."""
        return {}

    def constant_effects(self) -> dict[str, Floats]:
        """For each covariate, the flat b that gives it an effect of 1 everywhere."""
        return {name: effect.average for name, effect in self.effects(*np.zeros((2, 0))).items()}

    def effect_priors(self) -> dict[str, tuple[float, float]]:
        """The mean and sd of the normal prior of each effect that may be given one by its name."""
        return {}

    def with_effect_priors(
        self, priors: Mapping[str, tuple[float, float]], times: Floats, shares: Floats
    ) -> Self:
        """The term with some of those priors replaced. `times` and `shares` are as in `effects`."""
        raise NotImplementedError

    def curves(self) -> list[EffectCurve]:
        """What its table and its plot show."""
        return []

    def surfaces(self) -> list[EffectSurface]:
        return []

    def beyond_range(self, rows: Rows) -> Iterator[tuple[Hashable, Flags]]:
        """For each of its columns, the rows at which the term holds its end value."""
        return iter(())

    def population_variance(self, values: Values) -> float:
        """What it adds to the variance of eta in a row whose groups are all new."""
        return 0.0
