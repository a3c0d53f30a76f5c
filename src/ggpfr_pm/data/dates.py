"""Parse dates stored as text. Only ISO 8601 is read, since 01/02/2024 has two meanings."""

import contextlib
import datetime
import re

import numpy as np
import pandas as pd

from ggpfr_pm.support.arrays import Flags

# 2010-11 may be a season and 20240103 a number, so neither counts.
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d|(\d{4}-\d\d-\d\d[T ]\d\d(:\d\d){0,2}|\d{8}T\d{4}(\d\d)?)"
    r"((?<=:\d\d:\d\d)\.\d+|(?<=T\d{6})\.\d+)?(?P<zone> ?(Z|[+-]\d\d(:?\d\d)?))?",
    re.ASCII,
)


def parse_iso(labels: list[object]) -> tuple[pd.DatetimeIndex, Flags]:
    """Each label as a moment in UTC, or NaT if it is none; and whether it gives its time zone."""
    matches = [_ISO.fullmatch(str(label).strip().upper().replace(",", ".")) for label in labels]
    zoned = np.array([bool(match and match["zone"]) for match in matches], dtype=bool)
    texts = [match and match[0] for match in matches]
    return pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce"), zoned


def as_moment(label: object, is_lenient: bool = False) -> pd.Timestamp | None:
    """A label that is a date or ISO text; with `is_lenient`, any that pandas reads."""
    if isinstance(label, str):
        is_date = _ISO.fullmatch(label.strip()) or (is_lenient and re.search(r"\d{4}", label))
        with contextlib.suppress(ValueError, OverflowError):
            return pd.Timestamp(label) if is_date else None
    return pd.Timestamp(label) if isinstance(label, datetime.date) else None


def has_several_offsets(labels: list[object]) -> bool:
    """Whether these moments differ in their distance from UTC, as across a change of the clocks."""
    return len({moment.utcoffset() for moment in map(as_moment, labels) if moment is not None}) > 1
