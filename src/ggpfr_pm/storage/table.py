"""A model's table as numeric arrays and a JSON description of them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.data.columns import factorize
from ggpfr_pm.storage.labels import from_json, to_json, zone_from_json, zone_to_json


def _write(column: pd.Series) -> tuple[dict[str, Any], Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        facts = {"labels": [*map(to_json, dtype.categories)], "ordered": bool(dtype.ordered)}
        return {"kind": "categorical", **facts}, column.cat.codes.to_numpy()
    if dtype.kind in "Mm" and not isinstance(dtype, pd.ArrowDtype):
        zone = getattr(dtype, "tz", None)
        values = (column if zone is None else column.dt.tz_convert(None)).to_numpy()
        facts = {"dtype": values.dtype.name, "zone": zone_to_json(zone)}
        return {"kind": "time", **facts}, values.view(np.int64)
    if dtype.kind == "f":
        return {"kind": "number", "dtype": str(dtype)}, column.to_numpy(float, na_value=np.nan)
    if dtype.kind in "iu" and isinstance(dtype, np.dtype):
        return {"kind": "number", "dtype": str(dtype)}, column.to_numpy()
    codes, labels = factorize(column)
    name = str(dtype) if dtype.kind in "iub" else None
    return {"kind": "labels", "labels": [*map(to_json, labels)], "dtype": name}, codes


def _read(facts: dict[str, Any], values: Any) -> pd.Series:
    if facts["kind"] == "time":
        column, zone = pd.Series(values.view(facts["dtype"])), facts["zone"]
        return (
            column
            if zone is None
            else column.dt.tz_localize("UTC").dt.tz_convert(zone_from_json(zone))
        )
    # The Arrow flavour of a number is dropped, so that a file opens without PyArrow.
    dtype = None if "pyarrow" in (facts.get("dtype") or "") else facts.get("dtype")
    if facts["kind"] == "number":
        return pd.Series(values, dtype=dtype)
    labels = [*map(from_json, facts["labels"])]
    if facts["kind"] == "categorical":
        categories = pd.Index(labels, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(values, categories, facts["ordered"]))
    column = pd.Series([*labels, None], dtype=object).take(values).reset_index(drop=True)
    return column.astype(dtype) if dtype else column.infer_objects()


def write_table(frame: pd.DataFrame) -> tuple[dict[str, Any], xr.Dataset]:
    index = frame.index
    levels = [pd.Series(index.get_level_values(i)) for i in range(index.nlevels)]
    facts: dict[str, Any] = {"index": [], "column": []}
    variables = {}
    for part, columns in (("index", levels), ("column", [frame[name] for name in frame])):
        for i, column in enumerate(columns):
            own, values = _write(column)
            facts[part].append({"name": to_json(column.name), **own})
            variables[f"{part}_{i}"] = ("row", values)
    return facts, xr.Dataset(variables)


def read_table(facts: dict[str, Any], group: xr.Dataset) -> pd.DataFrame:
    levels, columns = (
        [
            _read(own, group[f"{part}_{i}"].to_numpy()).rename(from_json(own["name"]))
            for i, own in enumerate(facts[part])
        ]
        for part in ("index", "column")
    )
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return pd.DataFrame({column.name: column for column in columns}).set_axis(index)
