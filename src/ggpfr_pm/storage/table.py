"""Write a model's table as numeric arrays with a JSON description, and read it back."""

import json
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.data.columns import factorize, is_number
from ggpfr_pm.data.tables import index_level
from ggpfr_pm.storage.labels import Json, from_json, to_json, zone_from_json, zone_to_json


def _write(column: pd.Series) -> tuple[Json, np.ndarray]:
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


def _pandas_dtype(name: str | None) -> str | None:
    """Arrow's and sparse numbers take pandas' types, so that a file opens without PyArrow."""
    if name is None or "[" not in name:
        return name
    if whole := re.search(r"(u?)int(\d+)", name):
        return f"{whole[1].upper()}Int{whole[2]}"
    return "boolean" if "bool" in name else None


def _read(facts: Json, values: np.ndarray) -> pd.Series:
    if facts["kind"] == "time":
        column, zone = pd.Series(values.view(facts["dtype"])), facts["zone"]
        if zone is None:
            return column
        return column.dt.tz_localize("UTC").dt.tz_convert(zone_from_json(zone))
    dtype = _pandas_dtype(facts.get("dtype"))
    if facts["kind"] == "number":
        return pd.Series(values, dtype=dtype)
    labels = [*map(from_json, facts["labels"])]
    if facts["kind"] == "categorical":
        is_mixed = len({*map(type, labels)}) > 1
        categories = pd.Index(labels, dtype=object if is_mixed else None, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(values, categories, facts["ordered"]))
    column = pd.Series([*labels, None], dtype=object).take(values).reset_index(drop=True)
    if dtype:
        return column.astype(dtype)
    # Inference would make floats of integers that stand beside a gap or a float.
    return column if any(map(is_number, labels)) else column.infer_objects()


def _same(column: pd.Series, restored: pd.Series) -> bool:
    if column.array.equals(restored.array):
        return True
    (codes, labels), (new_codes, new_labels) = factorize(column), factorize(restored)
    return np.array_equal(codes, new_codes) and labels == new_labels


def _write_checked(column: pd.Series, what: str, remedy: str) -> tuple[Json, np.ndarray]:
    """Read back what is to be written, since pandas has more types than can be listed."""
    try:
        facts, values = _write(column)
        facts = json.loads(json.dumps({"name": to_json(column.name), **facts}))
        if not _same(column, _read(facts, values)):
            raise ValueError(f"its {column.dtype} values would not come back the same")
    except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
        raise ValueError(f"{what} cannot be saved: {error}. {remedy}, and fit again.") from error
    return facts, values


def write_table(frame: pd.DataFrame) -> tuple[Json, xr.Dataset]:
    levels = [index_level(frame.index, i) for i in range(frame.index.nlevels)]
    index = [_write_checked(level, "The table's index", "Call .reset_index()") for level in levels]
    remedy = "Convert it with .astype(str)"
    columns = [_write_checked(frame[name], f"Column {name!r}", remedy) for name in frame]
    facts: Json = {}
    variables: dict[str, tuple[str, np.ndarray]] = {}
    for part, written in (("index", index), ("column", columns)):
        facts[part] = [description for description, _ in written]
        variables |= {f"{part}_{i}": ("row", values) for i, (_, values) in enumerate(written)}
    return facts | {"multi_index": isinstance(frame.index, pd.MultiIndex)}, xr.Dataset(variables)


def read_table(facts: Json, group: xr.Dataset) -> pd.DataFrame:
    def read(part: str) -> Iterator[pd.Series]:
        for i, described in enumerate(facts[part]):
            column = _read(described, group[f"{part}_{i}"].to_numpy())
            yield column.rename(from_json(described["name"]))

    levels, columns = list(read("index")), list(read("column"))
    is_multiple = facts.get("multi_index", len(levels) > 1)
    index = pd.MultiIndex.from_arrays(levels) if is_multiple else pd.Index(levels[0])
    return pd.DataFrame({column.name: column for column in columns}).set_axis(index)
