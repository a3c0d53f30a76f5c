"""Number the curves and clusters, and find those to which each row belongs."""

import datetime
import decimal
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Label, check_distinct, factorize, is_number, sort_key, where
from ggpfr_pm.data.dates import as_moment
from ggpfr_pm.support.arrays import Flags, Ints
from ggpfr_pm.support.errors import DataError

Key = tuple[Label, ...]
_EXACT = 2**53


def row_keys(frame: pd.DataFrame, columns: Sequence[Hashable]) -> tuple[Ints, list[Key]]:
    """Each row's position among the distinct combinations of these columns, or -1."""
    codes, labels = factorize(frame[columns[0]])
    keys: list[Key] = [(label,) for label in labels]
    for column in columns[1:]:
        more, labels = factorize(frame[column])
        present, width = (codes >= 0) & (more >= 0), len(labels)
        found, pairs = pd.factorize((codes * width + more)[present])
        codes = np.full(len(frame), -1)
        codes[present] = found
        keys = [(*keys[pair // width], labels[pair % width]) for pair in pairs.tolist()]
    return codes, keys


def loose(label: Label) -> str:
    """The same text for 7, 7.0 and " 7", or for a date however it is held."""
    text = str(label).strip()
    if isinstance(label, datetime.date):
        return text.removesuffix(" 00:00:00")
    try:
        if _EXACT <= abs(number := float(label)) < np.inf:
            return str(int(label if is_number(label) else decimal.Decimal(text)))
        return repr(number + 0.0)
    except (TypeError, ValueError, ArithmeticError):
        return text


def rounded_labels(column: pd.Series) -> Flags:
    """The rows whose label is a float too large to tell neighbouring integers apart."""
    if column.dtype.kind not in "fO":
        return np.zeros(len(column), dtype=bool)
    codes, labels = factorize(column)
    dtype = getattr(column.dtype, "categories", column).dtype
    is_short = dtype.kind == "f" and dtype.itemsize < 8
    limit = 2 ** (np.finfo(f"f{dtype.itemsize}").nmant + 1) if is_short else _EXACT
    flags = [isinstance(label, float) and limit <= abs(label) < np.inf for label in labels]
    return np.array([*flags, False])[codes]


def check_exact(column: pd.Series, known: Iterable[Label] = ()) -> None:
    """Refuse labels that floats may have merged, except those that the model was fitted to."""
    if (bad := rounded_labels(column)).any():
        bad &= ~column.isin([label for label in known if isinstance(label, float)]).to_numpy()
    if bad.any():
        raise DataError(
            f"Column {column.name!r} holds labels as floats too large to be exact "
            f"({where(column, bad)}), so different labels may have become one. Read the column "
            f"again as integers or text, with dtype={{{column.name!r}: 'Int64'}} or "
            "dtype_backend='numpy_nullable'."
        )


def _in_order(keys: Collection[Key]) -> list[Key]:
    if {type(label) for key in keys for label in key} <= {int, float}:
        return sorted(keys)
    return sorted(keys, key=sort_key)


def _without_zone(moment: pd.Timestamp) -> list[pd.Timestamp]:
    return [moment.tz_localize(None), moment.tz_convert(None)] if moment.tz else [moment]


def check_dates(column: Hashable, known: Collection[Label], new: Collection[Label]) -> None:
    """Refuse two labels that are one moment. Beside dates, any usual spelling counts."""
    by_moment = {moment: label for label in known if (moment := as_moment(label)) is not None}
    # A date without a zone never equals one with a zone, though it may be its clock's time or UTC.
    with_zones = {bare: x for at, x in by_moment.items() if at.tz for bare in _without_zone(at)}
    without_zones = {at: x for at, x in by_moment.items() if not at.tz}
    for label in sorted(new, key=str) if by_moment or any(map(as_moment, new)) else ():
        moment = as_moment(label, is_lenient=True)
        if moment is None:
            continue
        others = without_zones if moment.tz else with_zones
        for twin in (others[bare] for bare in _without_zone(moment) if bare in others):
            raise DataError(
                f"Column {column!r} has the label {label!r}, and the model knows {twin!r}, the "
                "same date but for a time zone. Give the column the zone of the model's table, or "
                "none if that has none, with .dt.tz_localize."
            )
        if (twin := by_moment.setdefault(moment, label)) != label:
            raise DataError(
                f"Column {column!r} has the label {label!r}, and the model knows {twin!r}, "
                "the same date. Give the column one type and spelling, as with pd.to_datetime."
            )


def _check_new(column: Hashable, old: Iterable[Label], new: Iterable[Label]) -> None:
    """Refuse a new label that is a known one in another type or spelling, such as "7" for 7."""
    known = set(old)
    unseen = set(new) - known if known else ()
    by_text = {loose(label): label for label in known} if unseen else {}
    floats = {label: label for label in known if isinstance(label, float)} if unseen else {}
    if unseen:
        check_dates(column, known, unseen)
    for label in unseen:
        rounded = floats.get(float(label)) if floats and isinstance(label, int) else None
        twin = by_text.get(loose(label), rounded)
        # "1.1" and "1.10" are different labels that only read alike.
        same_type = type(twin) is type(label) and str(twin).strip() != str(label).strip()
        if twin is not None and not same_type:
            raise DataError(
                f"Column {column!r} has the label {label!r}, and the model knows {twin!r}. If they "
                "are the same, give the column the same type and spelling; if not, rename one."
            )


@dataclass(frozen=True)
class Groups:
    """Curves and clusters, numbered in the order of their labels; later additions come last."""

    curve_columns: tuple[Hashable, ...]
    cluster_columns: tuple[Hashable, ...]
    curves: dict[Key, int]
    clusters: dict[Key, int]
    block_of_curve: Ints

    @property
    def columns(self) -> list[Hashable]:
        return [*self.curve_columns, *self.cluster_columns]

    @classmethod
    def empty(cls, curve: Sequence[Hashable], cluster: Sequence[Hashable] = ()) -> "Groups":
        return cls(tuple(curve), tuple(cluster), {}, {}, np.zeros(0, dtype=np.int32))

    def _known_labels(self) -> list[tuple[Label, ...]]:
        """The labels met so far, for each of `columns`."""
        known = [*zip(*self.curves, strict=True), *zip(*self.clusters, strict=True)]
        return known or [()] * len(self.columns)

    def with_table(self, frame: pd.DataFrame) -> "Groups":
        """Add the curves of a later table."""
        for column, known in zip(self.columns, self._known_labels(), strict=True):
            check_exact(frame[column], known)
        return self.with_keys(row_keys(frame, self.columns)[1])

    def with_keys(self, keys: Iterable[Key]) -> "Groups":
        """Add the curves that these keys (a curve's labels, then its cluster's) name."""
        keys, width = _in_order(dict.fromkeys(keys)), len(self.curve_columns)
        for i, (column, known) in enumerate(zip(self.columns, self._known_labels(), strict=True)):
            labels = {key[i] for key in keys}
            if any(isinstance(label, str) for label in labels):
                check_distinct(column, labels, ignore_case=False)
            _check_new(column, known, labels)
        curves, clusters = dict(self.curves), dict(self.clusters)
        blocks = self.block_of_curve.tolist()
        if self.cluster_columns:
            for cluster in _in_order({key[width:] for key in keys}):
                clusters.setdefault(cluster, len(clusters))
        elif not curves:
            numbers = dict(zip(keys, range(len(keys)), strict=True))
            return replace(
                self, curves=numbers, block_of_curve=np.arange(len(keys), dtype=np.int32)
            )
        for key in keys:
            curve = curves.setdefault(key[:width], len(curves))
            block = clusters[key[width:]] if clusters else curve
            if curve == len(blocks):
                blocks.append(block)
            elif blocks[curve] != block:
                both = [label_of(list(clusters)[blocks[curve]]), label_of(key[width:])]
                raise DataError(
                    f"Curve {label_of(key[:width])!r} lies in two clusters, {both[0]!r} and "
                    f"{both[1]!r}. If labels repeat between clusters, pass "
                    f"curve={[*self.cluster_columns, *self.curve_columns]!r}."
                )
        block_of_curve = np.array(blocks, dtype=np.int32)
        return Groups(self.curve_columns, self.cluster_columns, curves, clusters, block_of_curve)

    def curve_of_rows(self, frame: pd.DataFrame) -> Ints:
        """Each row's curve, or -1."""
        codes, keys = row_keys(frame, self.columns)
        width, number = len(self.curve_columns), self.curves.get
        found = [number(key[:width], -1) for key in keys]
        return np.array([*found, -1], dtype=np.int32)[codes]

    def check_dates(self) -> None:
        for column, labels in zip(self.columns, self._known_labels(), strict=True):
            check_dates(column, (), {label for label in labels if isinstance(label, str)})

    @property
    def curve_labels(self) -> list[Label]:
        return [label_of(key) for key in self.curves]


def label_of(key: Key) -> Label:
    return key[0] if len(key) == 1 else key
