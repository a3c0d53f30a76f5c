"""Convert one column to numbers: numeric values, dates, durations or categorical levels."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ggpfr_pm.data.dates import parse_iso
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError, listing

Label: TypeAlias = Any
"""A value that names a curve, a cluster or a category: text, a number, a date and so on."""

_DAY = np.timedelta64(1, "D")
_GAP = np.array([None])
_LOOKS_NUMERIC = re.compile(r"[<>~$€£+\-−\s]*[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?\s*[%€]?")
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")


def plain(value: Label) -> Label:
    """A label as a built-in value, which compares, prints and saves predictably."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return pd.Series([value]).iloc[0]
    return value.item() if isinstance(value, np.generic) else value


def is_number(value: Label) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal)


def looks_numeric(value: Label) -> bool:
    return is_number(value) or bool(_LOOKS_NUMERIC.fullmatch(str(value).strip()))


def where(column: pd.Series, bad: Flags) -> str:
    """The first offending row and its value, as text for an error message."""
    first = int(np.argmax(bad))
    return f"first: row {plain(column.index[first])!r}, value {plain(column.iloc[first])!r}"


def rows_do(bad: Flags, one: str = "does", many: str = "do") -> str:
    """The subject and verb of an error message, such as "3 rows do"."""
    count = int(np.sum(bad))
    return f"1 row {one}" if count == 1 else f"{count:,} rows {many}"


def factorize(column: pd.Series) -> tuple[Ints, list[Label]]:
    """Each row's position among the distinct labels, or -1 where it is missing."""
    in_python = column.dtype == object or getattr(column.dtype, "storage", None) == "python"
    try:
        # In a column of nothing but text, pandas 2 compares labels only up to a NUL character.
        codes, labels = pd.factorize(np.append(column.to_numpy(), _GAP) if in_python else column)
    except TypeError:
        raise DataError(
            f"Column {column.name!r} holds lists or other containers. Give each row one value, "
            "for instance with DataFrame.explode."
        ) from None
    codes = codes[: len(column)]
    if labels.dtype.kind in "iufb":
        return codes, labels.tolist()
    return codes, [plain(label) for label in labels.tolist()]


def sort_key(label: Label) -> tuple[Any, ...]:
    """Order labels of mixed types: numbers, then text, then tuples."""
    if isinstance(label, tuple):
        return (2, *map(sort_key, label))
    return (0, label) if is_number(label) else (1, str(label).casefold(), str(label))


def _native(column: pd.Series) -> pd.Series:
    """Convert a categorical or object column to a numeric or time dtype, if its values allow."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind != "O":
        return column
    inferred = pd.api.types.infer_dtype(column, skipna=True)
    if inferred in _NUMERIC_OBJECTS or column.isna().all():
        return column.astype(object).where(column.notna(), np.nan).astype(float)
    if inferred in ("date", "datetime", "datetime64"):
        aware = getattr(column.dropna().iloc[0], "tzinfo", None) is not None
        return pd.to_datetime(column, utc=aware)
    if inferred == "period":
        return pd.to_datetime(column.map(pd.Period.to_timestamp, na_action="ignore"))
    if inferred == "time":
        return pd.to_timedelta(column.map(datetime.time.isoformat, na_action="ignore"))
    return pd.to_timedelta(column) if inferred.startswith("timedelta") else column


def _kind(native: pd.Series) -> str:
    if native.dtype.kind == "M":
        return "dates" if native.dt.tz is None else "dates with a time zone"
    if native.dtype.kind == "m":
        return "durations"
    return "numbers" if native.dtype.kind in "iufb" else "text"


def kind_of(column: pd.Series) -> str:
    """One of "numbers", "dates", "dates with a time zone", "durations" and "text"."""
    return _kind(_native(column))


def text_error(column: pd.Series) -> DataError:
    present = column.notna().to_numpy()
    bad = present & pd.to_numeric(column.astype(str), errors="coerce").isna().to_numpy()
    return DataError(
        f"Column {column.name!r} must hold numbers, but was read as text "
        f"({where(column, bad if bad.any() else present)}). Convert it with pd.to_numeric or "
        "pd.to_datetime(..., format=...), or read the file with na_values= or decimal=','. "
        "Dates may stay text only in the form 2025-03-31, and visits as an ordered categorical."
    )


def _from_text(column: pd.Series) -> pd.Series:
    """Text where numbers or times are wanted must be ISO dates, all with a time zone or none."""
    codes, labels = factorize(column)
    moments, zoned = parse_iso(labels)
    if moments.isna().all():
        raise text_error(column)
    if (bad := np.append(moments.isna(), False)[codes]).any():
        raise DataError(
            f"Column {column.name!r} holds dates as text, but {rows_do(bad, 'is', 'are')} no date "
            f"like 2025-03-31 or 2025-03-31T14:30 ({where(column, bad)}). Correct that, replace "
            "a code for a missing value with NaN, or convert the column with pd.to_datetime."
        )
    if zoned.any() != zoned.all():
        bare = np.append(~zoned, False)[codes]
        raise DataError(
            f"Column {column.name!r} holds dates with a time zone, but {rows_do(bare)} not "
            f"give one ({where(column, bare)}). Give every date its zone, or none of them."
        )
    moments = moments if zoned.any() else moments.tz_localize(None)
    return pd.Series(moments.array.take(codes, allow_fill=True), column.index)


def _quantity(column: pd.Series) -> tuple[pd.Series, str]:
    """A column that must be numeric or temporal, in its proper dtype, and its kind."""
    native = _native(column)
    native = _from_text(column) if _kind(native) == "text" else native
    return native, _kind(native)


@dataclass(frozen=True)
class Numbers:
    """A column read as numbers. Dates become days since `origin`, and durations days."""

    column: Hashable
    kind: str = "numbers"
    origin: pd.Timestamp | None = None

    @classmethod
    def learn(cls, column: pd.Series) -> "Numbers":
        native, kind = _quantity(column)
        return cls(column.name, kind, native.min() if kind.startswith("dates") else None)

    @property
    def names(self) -> list[str]:
        return [str(self.column)]

    def read(self, column: pd.Series) -> Floats:
        native, kind = _quantity(column)
        if kind != self.kind:
            if native.isna().all():
                return np.full(len(native), np.nan)
            raise DataError(
                f"Column {self.column!r} must hold {self.kind}, as the model has it, "
                f"but holds {kind}. Convert it."
            )
        if kind == "numbers":
            return native.to_numpy(dtype=float, na_value=np.nan)
        return (native if self.origin is None else native - self.origin).to_numpy() / _DAY

    def design(self, column: pd.Series) -> Floats:
        return self.read(column)[None]

    def describe(self, number: float) -> str:
        """One coded value, for a message."""
        value = self.restore(np.array([number]))[0]
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    def restore(self, values: Floats) -> Floats | pd.Index:
        """From numbers back to the column's original kind."""
        if self.kind == "numbers":
            return values
        durations = pd.to_timedelta(values, unit="D").round("us")
        return durations if self.origin is None else self.origin + durations


def _appearance(label: Label) -> str:
    """A label as it looks in print: spaces, Unicode forms and a final full stop are normalised."""
    whole = is_number(label) and np.isfinite(float(label)) and label == int(label)
    text = unicodedata.normalize("NFKC", str(int(label) if whole else label))
    text = "".join(filter(str.isprintable, " ".join(text.split())))
    return text.removesuffix(".") or text


def check_distinct(column: Hashable, labels: Iterable[Label], ignore_case: bool) -> None:
    """Refuse blank labels, and those that differ only in spacing, type or (if asked) case."""
    seen: dict[str, Label] = {}
    for label in labels:
        text = _appearance(label)
        if not text:
            raise DataError(
                f"Column {column!r} has the blank label {label!r}. Replace blanks with NaN."
            )
        twin = seen.setdefault(text.casefold() if ignore_case else text, label)
        if twin != label:
            shown = listing(sorted(labels, key=sort_key)) if ignore_case else f"{twin!r}, {label!r}"
            raise DataError(
                f"Column {column!r} has labels that look like one: {twin!r} and {label!r} "
                f"(among {shown}). Spell each label one way, for instance with "
                ".astype(str).str.strip().str.normalize('NFKC')."
            )


def check_spelling(column: pd.Series, label: str) -> None:
    """Refuse a label that only looks like the one that a formula compares with."""
    codes, labels = factorize(column)
    wanted = _appearance(label).casefold()
    is_twin = [other != label and _appearance(other).casefold() == wanted for other in labels]
    if (bad := np.array([*is_twin, False])[codes]).any():
        raise DataError(
            f"The formula compares {column.name!r} with {label!r}, and the column has labels that "
            f"look like one with it, but differ in spelling or type ({where(column, bad)}). Spell "
            "each label one way."
        )


@dataclass(frozen=True)
class Levels:
    """A column of labels, matched by value. As a covariate its first level is the reference."""

    column: Hashable
    levels: Sequence[Label]

    @property
    def names(self) -> list[str]:
        return [f"{self.column}[{level}]" for level in self.levels[1:]]

    def describe(self, number: float) -> str:
        return str(self.levels[int(number)])

    def restore(self, values: Floats) -> pd.Index:
        return pd.Index(self.levels).take(values.astype(int))

    def read(self, column: pd.Series) -> Floats:
        """Each row's position among the levels, or NaN."""
        codes, labels = factorize(column)
        known = {level: float(i) for i, level in enumerate(self.levels)}
        values = np.array([*(known.get(label, -1.0) for label in labels), np.nan])[codes]
        if (unseen := values < 0).any():
            raise DataError(
                f"Column {self.column!r} has a level that the model has not seen "
                f"({where(column, unseen)}). Use one of {listing(self.levels)}, or refit."
            )
        return values

    def design(self, column: pd.Series) -> Floats:
        """Dummy variables, one row for each level but the reference."""
        codes = self.read(column)
        return np.where(np.isnan(codes), np.nan, codes == np.arange(1, len(self.levels))[:, None])
