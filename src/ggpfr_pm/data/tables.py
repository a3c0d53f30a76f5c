"""The one place where a user's table, of any library, becomes our own pandas copy."""

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from ggpfr_pm.errors import DataError, unknown


def is_dask(data: Any) -> bool:
    return nw.dependencies.is_dask_dataframe(data)


def column_names(data: Any) -> list[Hashable] | None:
    """Of a table in memory, a pandas index included; None for anything else."""
    if isinstance(data, pd.DataFrame):
        return [*data.columns, *data.index.names]
    frame = nw.from_native(data, pass_through=True)
    return list(frame.columns) if isinstance(frame, nw.DataFrame) else None


def require_columns(present: Sequence[Hashable], wanted: Sequence[Hashable], what: str) -> None:
    present = list(present)
    for column in wanted:
        if column not in present:
            hint = ""
            if len(present) == 1:
                hint = " The table has one column: check the separator that it was read with."
            raise DataError(unknown(f"column in {what} called", column, present) + hint)
        if present.count(column) > 1:
            raise DataError(f"Several columns of {what} are called {column!r}. Rename all but one.")


def _from_narwhals(column: Any) -> Any:
    if nw.is_ordered_categorical(column):
        order = column.cat.get_categories().to_list()
        return pd.Categorical(column.to_list(), order, ordered=True)
    if column.dtype.is_numeric() and not column.null_count():
        return column.to_numpy()
    # An unordered dictionary lists its labels as they came, which must not pass for an order.
    return pd.Series(column.to_list())


def _plain(column: pd.Series) -> pd.Series:
    """Arrow's dictionaries and times become the pandas types that the coding understands."""
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind in "iufb":
        return column
    return pd.Series(_from_narwhals(nw.from_native(column, series_only=True))).set_axis(
        column.index
    )


def read_table(data: Any, columns: Sequence[Hashable], what: str = "the table") -> pd.DataFrame:
    """A copy of these columns. A named level of a pandas index counts as a column."""
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name in columns and name not in data.columns]
        require_columns([*data.columns, *levels], columns, what)
        found = [
            pd.Series(data.index.get_level_values(c), data.index) if c in levels else data[c]
            for c in columns
        ]
        arrays = {c: _plain(own).array for c, own in zip(columns, found, strict=True)}
        return pd.DataFrame(arrays, index=data.index.copy(deep=True), copy=True)
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        remedy = (
            "Collect it first." if isinstance(frame, nw.LazyFrame) else "Try pd.DataFrame(...)."
        )
        raise DataError(
            f"Expected {what} as a pandas, Polars or PyArrow table with one row an observation, "
            f"not {type(data).__name__}. {remedy} For curves-by-times matrices see gg.from_wide."
        )
    require_columns(frame.columns, columns, what)
    return pd.DataFrame({c: _from_narwhals(frame.get_column(str(c))) for c in columns})
