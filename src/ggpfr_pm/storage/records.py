"""Write a `Record` as JSON, with the numbers of all its arrays in one vector, and read it back."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from ggpfr_pm.storage.labels import Json, from_json, to_json
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.records import RECORDS, Record

_COLLECTIONS: dict[str, type] = {"tuple": tuple, "frozenset": frozenset}


def write_record(record: Any, arguments: Mapping[str, object]) -> tuple[Json, Floats]:
    """A field that is one of the model's `arguments`, such as its family, is written by name."""
    names = {id(x): name for name, x in arguments.items() if not isinstance(x, str | None)}
    arrays = [np.zeros(0)]

    def write(value: Any) -> Json:
        if id(value) in names:
            return {"argument": names[id(value)]}
        if isinstance(value, Record):
            content = {field.name: write(getattr(value, field.name)) for field in fields(value)}  # type: ignore[arg-type]
            return {"record": [type(value).__name__, content]}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            # The order in memory is kept, because it decides how a matrix product is rounded.
            order: Any = "F" if value.ndim == 2 and value.strides[0] < value.strides[1] else "C"
            arrays.append(value.ravel(order))
            return {"array": [sum(map(len, arrays[:-1])), value.shape, value.dtype.name, order]}
        if isinstance(value, Mapping):
            return {"mapping": [[write(key), write(item)] for key, item in value.items()]}
        if isinstance(value, slice):
            return {"slice": [value.start, value.stop]}
        if np.iterable(value) and not isinstance(value, str | bytes):
            tag, items = type(value).__name__, [*map(write, value)]
            return {tag: items} if tag in _COLLECTIONS else items
        return value if isinstance(value, float) and math.isfinite(value) else to_json(value)

    return write(record), np.concatenate(arrays)


def read_record(text: Json, numbers: Floats, arguments: Mapping[str, object]) -> Any:
    def read(saved: Json) -> Any:
        match saved:
            case list():
                return [*map(read, saved)]
            case {"argument": name}:
                return arguments[name]
            case {"record": [name, content]}:
                return RECORDS[name](**{field: read(value) for field, value in content.items()})
            case {"array": [start, shape, dtype, order]}:
                flat = numbers[start : start + math.prod(shape)]
                return flat.astype(dtype).reshape(shape, order=order)
            case {"mapping": pairs}:
                return dict(read(pairs))
            case {"slice": ends}:
                return slice(*ends)
            case {"tuple": items} | {"frozenset": items}:
                return _COLLECTIONS[next(iter(saved))](read(items))
        return from_json(saved)

    return read(text)
