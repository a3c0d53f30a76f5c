"""Write labels as JSON, and read them back. A type that JSON lacks becomes {tag: content}."""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd

from ggpfr_pm.data.columns import Label, plain

Json: TypeAlias = Any
"""What the json module reads and writes: nested dicts, lists, text, numbers and None."""


def zone_to_json(zone: Any) -> str | float | None:
    """A zone's name, or its offset from UTC in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and hasattr(zone, "_filename"):
        name = zone._filename.rpartition("zoneinfo/")[2]
    return name or (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def zone_from_json(saved: str | float) -> datetime.tzinfo:
    """UTC stands in for a zone that this machine does not know. The moments stay the same."""
    if isinstance(saved, str):
        try:
            return zoneinfo.ZoneInfo(saved)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError):
            return datetime.UTC
    return datetime.timezone(datetime.timedelta(seconds=saved)) if saved else datetime.UTC


def _timestamp(saved: list[Json]) -> pd.Timestamp:
    moment = pd.Timestamp(saved[0])
    return moment if saved[1] is None else moment.tz_convert(zone_from_json(saved[1]))


_Codec = tuple[type, Callable[[Label], Json], Callable[[Json], Label]]
_CODECS: dict[str, _Codec] = {
    "float": (float, repr, float),
    "tuple": (tuple, lambda x: [*map(to_json, x)], lambda x: tuple(map(from_json, x))),
    "timestamp": (datetime.datetime, lambda x: [x.isoformat(), zone_to_json(x.tzinfo)], _timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda x: pd.Timedelta(x).value, pd.Timedelta),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda x: pd.Period(ordinal=x[0], freq=x[1]),
    ),
    "interval": (
        pd.Interval,
        lambda x: [to_json(x.left), to_json(x.right), x.closed],
        lambda x: pd.Interval(*map(from_json, x)),
    ),
}


def to_json(label: Label) -> Json:
    label = plain(label)
    if label is None or isinstance(label, str | int):
        return label
    for tag, (kind, write, _) in _CODECS.items():
        if isinstance(label, kind):
            return {tag: write(label)}
    raise ValueError(f"the format has no type for the {type(label).__name__} {label!r}")


def from_json(saved: Json) -> Label:
    if not isinstance(saved, dict):
        return saved
    ((tag, content),) = saved.items()
    return _CODECS[tag][2](content)
