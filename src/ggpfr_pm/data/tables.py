"""Copy a user's pandas, Polars or PyArrow table into a pandas DataFrame with standard dtypes."""

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import sort_key
from ggpfr_pm.support.arrays import Flags
from ggpfr_pm.support.errors import DataError, unknown

ROUNDED_LABELS = "ggpfr_pm_rounded_labels"
"""This key of `attrs` marks a saved table whose fitted labels floats may have merged."""


def is_dask(data: Any) -> bool:
    return nw.dependencies.is_dask_dataframe(data)


def column_names(data: Any) -> list[Hashable] | None:
    """The names of an in-memory table's columns and pandas index; None for anything else."""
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


def empty_rows(frame: pd.DataFrame) -> Flags:
    """The rows with no value at all, such as a spreadsheet leaves."""
    return frame.isna().to_numpy().all(axis=1)


def _categorical(column: nw.Series[Any]) -> pd.Categorical:
    values, dtype, ordered = column.to_list(), column.dtype, True
    if isinstance(dtype, nw.Enum):
        order = list(dtype.categories)
    elif column.implementation.is_pyarrow() and nw.is_ordered_categorical(column):
        order = column.cat.get_categories().to_list()
    else:
        # An unordered dictionary lists its labels as they came, which must not pass for an order.
        order, ordered = sorted({*values}, key=sort_key), False
    categories = pd.Index([label for label in order if not pd.isna(label)])
    return pd.Categorical(pd.Series(values, dtype=object), categories, ordered=ordered)


def _from_narwhals(column: nw.Series[Any]) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, nw.Categorical | nw.Enum):
        return pd.Series(_categorical(column))
    if isinstance(dtype, nw.Datetime | nw.Duration):
        # Python's datetime would drop the nanoseconds.
        times, zone = pd.Series(column.to_numpy()), getattr(dtype, "time_zone", None)
        return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(zone)
    if isinstance(dtype, nw.Int128 | nw.UInt128):
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        # Floats would merge labels above 2**53.
        values, gaps = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, gaps))
    if dtype.is_integer() or dtype.is_float():
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list())


def _plain(column: pd.Series) -> pd.Series:
    """Other ways to store a column become the pandas types that the coding understands."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        gaps = dtype.kind in "iub" and column.isna().any()
        return column.astype(object) if gaps else column.sparse.to_dense()
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iub":
        arrow = nw.from_native(column.array.__arrow_array__(), series_only=True)
        return _from_narwhals(arrow).set_axis(column.index)
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize > 8:
        return column.astype(float)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return column.astype(dtype.newbyteorder("="))
    return column


def index_level(index: pd.Index, position: int) -> pd.Series:
    """One level of an index as a column. pandas would make floats of integers beside a gap."""
    values = index.get_level_values(position)
    if isinstance(index, pd.MultiIndex) and values.dtype != index.levels[position].dtype:
        exact = pd.array(index.levels[position].to_numpy())
        values = exact.take(index.codes[position], allow_fill=True)
    return _plain(pd.Series(values, name=index.names[position]))


def read_table(data: Any, columns: Sequence[Hashable], what: str = "the table") -> pd.DataFrame:
    """A copy of these columns. A named level of a pandas index counts as a column."""
    if isinstance(data, pd.DataFrame):
        index = data.index
        levels = [name for name in index.names if name in columns and name not in data.columns]
        require_columns([*data.columns, *levels], columns, what)
        series = {}
        for name in columns:
            in_index = name in levels
            column = index_level(index, index.names.index(name)) if in_index else _plain(data[name])
            series[name] = pd.Series(column.array, dtype=column.dtype, copy=False)
        table = pd.DataFrame(series, copy=True)
        table.index = index.copy(deep=True)
        table.attrs = {ROUNDED_LABELS: True} if ROUNDED_LABELS in data.attrs else {}
        return table
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        is_lazy = isinstance(frame, nw.LazyFrame)
        remedy = "Collect it first." if is_lazy else "Try pd.DataFrame(...)."
        raise DataError(
            f"Expected {what} as a pandas, Polars or PyArrow table with one row an observation, "
            f"not {type(data).__name__}. {remedy} For curves-by-times matrices see gg.from_wide."
        )
    require_columns(frame.columns, columns, what)
    return pd.DataFrame({c: _from_narwhals(frame.get_column(str(c))) for c in columns})
