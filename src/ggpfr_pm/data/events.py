"""When each curve's event or censoring came, and the table of its time at risk."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import is_number
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError, listing
from ggpfr_pm.support.records import Record

STEPS = 12
"""Of the grid, in the mean time at risk. The longest has at most three times as many."""
# Gregory's rule. The trapezoid rule's error is large, as a hazard climbs fast before an event.
_END_CORRECTIONS = np.array([3 / 8, 7 / 6, 23 / 24, 1]) - 1
LATE_ENTRY = (
    "Late entry is not supported: every curve is at risk from the table's first time. Measure the "
    "time from each curve's own entry, and give its age or date then as a covariate."
)
COMPETING_EVENTS = (
    "Competing events are not supported. For the hazard of one kind, make a column that is 1 for "
    "it and 0 otherwise; for the time to the first of them, one that is 1 for any."
)


@dataclass(frozen=True)
class Visited:
    """A table in the order of its curves and times. A gap in a column takes the curve's last value
    before it, or else its next."""

    frame: pd.DataFrame
    filled: pd.DataFrame
    curve: Ints
    time: Floats
    encoder: Encoder

    @classmethod
    def of(cls, frame: pd.DataFrame, encoder: Encoder) -> Self:
        curve, time = (
            encoder.groups.curve_of_rows(frame),
            encoder.time.read(frame[encoder.spec.time]),
        )
        index = np.flatnonzero((curve >= 0) & np.isfinite(time))
        index = index[np.lexsort((time[index], curve[index]))]
        frame, curve = frame.iloc[index], curve[index]
        return cls(
            frame, frame.groupby(curve).ffill().groupby(curve).bfill(), curve, time[index], encoder
        )

    def at(self, curve: Ints, time: Floats) -> pd.DataFrame:
        """These curves at these times, each with the columns of its last row by then."""
        rows = np.searchsorted(self.curve + 1j * self.time, curve + 1j * time, "right") - 1
        found = self.filled.iloc[np.maximum(rows, np.searchsorted(self.curve, curve))]
        found = found.reset_index(drop=True)
        found[self.encoder.spec.time] = self.encoder.time.restore(time)
        return found

    def refuse(self, rows: Flags, problem: str) -> NoReturn:
        """`problem` goes on from the name of the first of the curves that have these rows."""
        curves = np.unique(self.curve[rows])
        others = f" (and {len(curves) - 1:,} more)" * (len(curves) > 1)
        raise DataError(f"Curve {self.encoder.groups.curve_labels[curves[0]]!r}{others} {problem}")


def _of_each_curve(table: Visited, column: Hashable) -> pd.Series:
    """In every row, the one value that its curve has."""
    counts = table.frame[column].groupby(table.curve).transform("nunique").to_numpy()
    if (counts > 1).any():
        table.refuse(
            counts > 1,
            f"has several values in column {column!r}. An event's time and status belong to the "
            "whole curve, so give all its rows the final one, as with "
            f".groupby(curve)[{column!r}].transform('max').",
        )
    if (counts == 0).any():
        table.refuse(
            counts == 0,
            f"has no value in column {column!r}. A curve without an event needs the time at which "
            "it was last known to have none, and the status 0.",
        )
    return table.filled[column]


def _status(table: Visited, column: Hashable) -> Floats:
    status = _of_each_curve(table, column).astype(object)
    seen, is_valid = status.unique(), status.isin([0, 1]).to_numpy()
    if not is_valid.all():
        value = status[~is_valid].iloc[0]
        shown = f"{value:g}" if is_number(value) else repr(value)
        remedy = f"Make a column that says whether it happened, as in table[{column!r}] == {shown}."
        table.refuse(
            ~is_valid,
            f"has the status {shown} in column {column!r}, which must be 1 for the event and 0 for "
            f"censoring, but holds {listing(seen)}. "
            + (COMPETING_EVENTS if len(seen) > 2 else remedy),
        )
    if not status.any():
        raise DataError(f"Column {column!r} is 0 in every curve, so there are no events to model.")
    return status.to_numpy(float)


@dataclass(frozen=True)
class Fates:
    """Of the curves that are at risk."""

    curve: Ints
    end: Floats
    status: Floats

    @classmethod
    def of(cls, table: Visited, event: Specification, markers: Sequence[Specification]) -> Self:
        status, clock = _status(table, event.response), table.encoder.time
        end = replace(clock, column=event.trials).read(_of_each_curve(table, event.trials))
        if not np.isfinite(end).all():
            table.refuse(~np.isfinite(end), f"has an infinite time in column {event.trials!r}.")
        has_response = table.frame[[x.response for x in markers]].notna().any(axis=1).to_numpy()
        # Two columns that were converted to other units may differ by their rounding.
        if (late := has_response & (table.time > end + 1e-9 * np.ptp(table.time))).any():
            time, its_end = (clock.describe(x[late][0]) for x in (table.time, end))
            table.refuse(
                late,
                f"has a response at {event.time} = {time}, after its {event.trials} of {its_end}. "
                "Put both columns on one clock, in the same units; or remove the later responses.",
            )
        is_complete = np.ones(len(end), dtype=bool)
        for column in needed_columns([event, *markers]):
            is_complete &= (is_known := table.filled[column].notna().to_numpy())
            if event.missing == "raise" and not is_known.all():
                remedy = "Fill it, or give the model missing='drop'."
                table.refuse(~is_known, f"has no value in column {column!r}. {remedy}")
        first = np.unique(table.curve, return_index=True)[1]
        first = first[is_complete[first]]
        return cls(table.curve[first], end[first], status[first])


def needed_columns(specs: Sequence[Specification]) -> list[Hashable]:
    """Those on which the hazard depends."""
    columns = (c for x in specs for c in (*x.effect_columns, *x.formula.averaged_columns))
    return list(dict.fromkeys(columns))


@dataclass(frozen=True)
class RiskGrid(Record):
    """Each curve's time at risk is cut into equal steps, to integrate the hazard. Its last row is
    at the time of its event, and the hazard there follows its etas just then."""

    start: float
    step: float
    """The longest."""

    @classmethod
    def of(cls, table: Visited, fates: Fates) -> Self:
        first = min(table.time.min(), fates.end.min())
        # Visits before a trial's time 0 are no time at risk.
        start = 0.0 if first < 0 <= fates.end.min() else first
        spans = fates.end - start
        entry = np.median(table.time[np.unique(table.curve, return_index=True)[1]]) - start
        gaps = np.diff(table.time)[(np.diff(table.curve) == 0) & (np.diff(table.time) > 0)]
        if len(gaps) and entry > max(np.median(spans) / 4, 2 * np.median(gaps)):
            raise DataError(
                f"Half of the curves begin {entry:.3g} or more after the first, in column "
                f"{table.encoder.spec.time!r}. {LATE_ENTRY}"
            )
        return cls(float(start), float(max(spans.mean(), spans.max() / 3) / STEPS))

    def nodes(self, ends: Floats) -> tuple[Ints, Floats, Floats]:
        """For each row: the place of its end among these, its time, and its exposure."""
        spans = np.maximum(ends - self.start, 1e-3 * self.step)
        counts = np.maximum(np.ceil(spans / self.step - 1e-9).astype(int), 2)
        owner = np.repeat(np.arange(len(ends)), counts + 1)
        place = np.arange(len(owner)) - np.searchsorted(owner, owner)
        step, from_ends = (spans / counts)[owner], [place, counts[owner] - place]
        weights = 1 + _END_CORRECTIONS.take(from_ends, mode="clip").sum(axis=0)
        return owner, self.start + place * step, weights * step

    def table(self, table: Visited, fates: Fates, event: Specification) -> pd.DataFrame:
        owner, time, exposure = self.nodes(fates.end)
        frame, is_last = table.at(fates.curve[owner], time), np.diff(owner, append=-1) != 0
        frame[event.response], frame[event.trials] = fates.status[owner] * is_last, exposure
        return frame
