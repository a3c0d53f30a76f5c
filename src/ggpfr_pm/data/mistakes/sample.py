"""The rows in which mistakes are looked for: all that are fitted, or those of some whole curves."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Numbers, factorize, kind_of, sort_key
from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.data.summary import LocalSource, Source, TableSummary
from ggpfr_pm.support.arrays import Flags, Floats, Ints

# This bounds the cost, and what a Dask table sends to the client.
_MOST_ROWS = 100_000
MOST_LEVELS = 12
"""A column of numbers with more values than this is a measurement, and not a label."""


def _part(
    frame: pd.DataFrame, encoder: Encoder, encoded: Encoded | None, is_chosen: Flags
) -> tuple[pd.DataFrame, Floats]:
    """One partition's covariates; and its curves, times, responses and censored sides."""
    encoded = encoded or encoder.encode(frame, with_response=True)
    index = np.flatnonzero(encoded.rows.observed & is_chosen[encoded.rows.curve])
    rows, spec = encoded.rows.take(index), encoder.spec
    coded = [rows.curve, rows.time, rows.y / spec.family._unit_of(rows), rows.censored]
    return frame[spec.effect_columns].iloc[encoded.positions(index)], np.array(coded)


def _as_numbers(column: pd.Series) -> Floats:
    """Labels count as their places in the declared order, or else in the sorted one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.where(column.isna(), np.nan, column.cat.codes)
    if kind_of(column) != "text":
        return Numbers.learn(column).read(column)
    codes, labels = factorize(column)
    places = {label: i for i, label in enumerate(sorted(labels, key=sort_key))}
    return np.array([*map(places.get, labels), np.nan])[codes]


@dataclass(frozen=True, eq=False)
class Sample:
    """Its rows are in order of curve, time and response."""

    encoder: Encoder
    frame: pd.DataFrame
    """The covariates, as the user gave them."""
    curve: Ints
    time: Floats
    y: Floats
    is_censored: Flags

    @classmethod
    def of(cls, encoder: Encoder, source: Source, summary: TableSummary) -> Self:
        counts = summary.rows_of_curve
        shuffled = np.random.default_rng(0).permutation(len(counts))
        is_chosen = np.empty(len(counts), dtype=bool)
        is_chosen[shuffled] = np.cumsum(counts[shuffled]) - counts[shuffled] < _MOST_ROWS
        encoded = source.encoded(encoder) if isinstance(source, LocalSource) else None
        frames, parts = zip(*source.gather(_part, encoder, encoded, is_chosen), strict=True)
        coded = np.hstack(parts)
        order = np.lexsort(coded[2::-1])
        curve, time, y, side = coded[:, order]
        frame = pd.concat([frame for frame in frames if len(frame)]).iloc[order]
        return cls(encoder, frame, curve.astype(int), time, y, side != 0)

    @functools.cached_property
    def starts_curve(self) -> Flags:
        return np.append(True, np.diff(self.curve) != 0)

    @functools.cached_property
    def starts_visit(self) -> Flags:
        """A *visit* is the rows of one curve at one time."""
        return self.starts_curve | np.append(True, np.diff(self.time) != 0)

    @functools.cached_property
    def covariates(self) -> dict[Hashable, Floats]:
        """As numbers, without the time. An input curve that has gaps is left out."""
        columns = (column for column in self.frame if column != self.encoder.spec.time)
        found = {column: _as_numbers(self.frame[column]) for column in columns}
        return {column: x for column, x in found.items() if np.isfinite(x).all()}

    def holds_labels(self, column: Hashable) -> bool:
        values = self.frame[column]
        return isinstance(values.dtype, pd.CategoricalDtype) or kind_of(values) == "text"

    def describe_time(self, row: int) -> str:
        return f"{self.encoder.spec.time} = {self.encoder.time.describe(self.time[row])}"

    def describe_visit(self, row: int) -> str:
        curve = self.encoder.groups.curve_labels[self.curve[row]]
        return f"curve {curve!r} at {self.describe_time(row)}"
