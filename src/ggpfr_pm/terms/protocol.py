"""What a term of the mean provides. The mean is the offset plus X b of each term."""

from dataclasses import dataclass
from typing import Protocol

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows


@dataclass(frozen=True)
class Effect:
    """A row of the table of terms. The arrays weigh a term's flat coefficients."""

    average: Floats
    whole: Floats
    """Rows that are all zero only if the effect is."""
    change: Floats
    """Rows that are all zero only if it is constant."""


class Columns(Protocol):
    """A term's design X at some rows."""

    def times(self, coefficients: Floats) -> Floats:
        """X b, as a new array."""

    def transpose_times(self, by_row: Floats) -> Floats:
        """X' r, flat."""

    def matrix(self) -> Floats:
        """X', with a row for each element of b."""


class Term(Protocol):
    @property
    def coefficients(self) -> Parameter:
        """b, with its name, its labels and its default prior."""

    @property
    def penalty(self) -> Penalty | None:
        """A prior of b with unknown variances, which then replaces its default prior."""

    def columns(self, rows: Rows) -> Columns: ...

    def constant_effects(self) -> dict[str, Floats]:
        """For each covariate, the flat b that gives it an effect of 1 at all times."""

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        """For each covariate, given the shares of the rows at these times."""
