"""A positive factor that differs by row: exp(x'c), for the row's design x and coefficients c."""

from collections.abc import Callable
from dataclasses import dataclass

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Rows


@dataclass(frozen=True, eq=False)
class RowFactor(Record):
    coefficients: Parameter
    design: Callable[[Rows], Floats]
    """X', with a row for each coefficient."""
