"""Convert curves-by-times matrices to a long table, with one row for each observation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.support.errors import DataError


def _aligned(name: str, values: Any, first: pd.DataFrame, labelled: bool) -> Any:
    """Match pandas objects by label, as their users expect."""
    if not (labelled and isinstance(values, pd.Series | pd.DataFrame)):
        return values
    for axis, found_labels in enumerate(values.axes):
        wanted = first.axes[axis]
        if not found_labels.equals(wanted):
            if not (found_labels.is_unique and set(found_labels) == set(wanted)):
                raise DataError(
                    f"The labels of {name!r} differ from those of the first matrix. "
                    "Give it the same labels, or pass .to_numpy() to match by position."
                )
            values = values.reindex(wanted, axis=axis)
    return values


def _flatten(name: str, values: Any, shape: tuple[int, int], axis: int) -> pd.Series:
    """A matrix, or a vector along `axis`, as one value a cell."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if np.shape(values) == shape:
        frame = pd.DataFrame(values)
        cells = pd.concat([frame.iloc[:, j] for j in range(shape[1])], ignore_index=True)
        return cells.take(np.arange(len(cells)).reshape(shape[::-1]).T.ravel())
    if np.shape(values) != (shape[axis],):
        raise DataError(
            f"{name!r} has the shape {np.shape(values)}. Give it the shape {shape} of the first "
            f"matrix, or one value for each {('curve', 'time')[axis]}."
        )
    return pd.Series(values).take(np.indices(shape)[axis].ravel())


def from_wide(columns: Mapping[str, Any], *, time: Any = None, curve: Any = None) -> pd.DataFrame:
    """Turn curves-by-times matrices into the long table that `GGPFR` takes.

    Parameters
    ----------
    columns : mapping
        Name -> an array or DataFrame with a row for each curve and a column for each time, or a
        vector with a value for each curve. The first is the response. A cell where it is NaN
        counts as padding and is left out.
    time : vector or matrix, optional
        By default the first matrix's column labels, or 0, 1, 2, ...
    curve : vector, optional
        The curves' labels. By default the first matrix's index, or 0, 1, 2, ...

    Returns
    -------
    pandas.DataFrame
        The columns ``curve`` and ``time``, and then those given.

    Examples
    --------
    >>> from_wide({"y": [[1, 0], [1, np.nan]], "age": [50, 61]}, time=[0, 7])
       curve  time    y  age
    0      0     0  1.0   50
    1      0     7  0.0   50
    2      1     0  1.0   61
    """
    if not isinstance(columns, Mapping) or not columns or {"curve", "time"} & set(columns):
        raise DataError(
            "from_wide takes a dict such as {'y': matrix}; pass time= and curve= beside it."
        )
    response, given = next(iter(columns.items()))
    if np.ndim(given) != 2:
        raise DataError(f"{response!r} comes first, so it must be a matrix of curves by times.")
    first, labelled = pd.DataFrame(given), isinstance(given, pd.DataFrame)
    curves = first.index.to_flat_index() if curve is None else curve
    if pd.Series(curves).dropna().duplicated().any():
        raise DataError("Several rows have the same curve label. Pass distinct ones as curve=.")
    if isinstance(time, pd.DataFrame):
        time = _aligned("time", time, first, labelled)
    long = {
        "curve": _flatten("curve", curves, first.shape, axis=0),
        "time": _flatten("time", first.columns if time is None else time, first.shape, axis=1),
    }
    for name, values in columns.items():
        long[name] = _flatten(name, _aligned(name, values, first, labelled), first.shape, axis=0)
    table = pd.DataFrame({name: values.array for name, values in long.items()})
    return table[table[response].notna()].reset_index(drop=True)
