"""The curves over which an average is taken, with their covariates as they are at each time."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import factorize
from ggpfr_pm.data.grouping import row_keys
from ggpfr_pm.data.tables import column_names, read_table
from ggpfr_pm.data.weights import read_weights
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.courses import MOST_LEVELS, Course, Tracks
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError, DataWarning, warn

# So many curves make a stratum of donors, or show that a covariate never moves among them.
_FEWEST_ALIKE = 5


@dataclass(frozen=True)
class _Table:
    """Covariates in the order of their tracks. A curve with several rows at a time, such as one for
    each eye, has several tracks, which share its weight."""

    frame: pd.DataFrame
    tracks: Tracks
    shares: Floats

    @classmethod
    def of(cls, frame: pd.DataFrame, curve: Ints, time: Floats, weights: Floats) -> "_Table":
        order = np.lexsort([*(factorize(frame[c])[0] for c in frame), time, curve])
        curve, time, rows = curve[order], time[order], np.arange(len(order))
        is_first = np.append(True, (np.diff(curve) != 0) | (np.diff(time) != 0))
        repeat = rows - np.maximum.accumulate(rows * is_first)
        track = np.unique(curve * (repeat.max() + 1) + repeat, return_inverse=True)[1]
        shares = np.bincount(track, weights[order] / np.bincount(curve)[curve])
        by_track = np.argsort(track, kind="stable")
        tracks = Tracks(track[by_track], time[by_track])
        return cls(frame.iloc[order[by_track]], tracks, shares / shares.sum())

    @property
    def first_rows(self) -> pd.DataFrame:
        return self.frame[np.append(True, ~self.tracks.same_curve)]

    def moves(self, column: Hashable) -> Flags:
        """For each track, whether the column changes within it."""
        changes = (np.diff(factorize(self.frame[column])[0]) != 0) & self.tracks.same_curve
        return np.bincount(self.tracks.curve[1:], changes, len(self.shares)) > 0

    def courses(self, problem: Problem, columns: Collection[Hashable]) -> dict[Hashable, Course]:
        """Of those of these columns that move within a track."""
        calls = problem.spec.formula.expressions.values()
        factors = [call.arguments[0].value for call in calls if call.operation == "C"]
        moving, strata = (
            [c for c in self.frame if self.moves(c).any()],
            np.zeros(len(self.shares), int),
        )
        for column in (c for c in self.frame if moving and c not in moving):
            finer = np.unique(
                [strata, factorize(self.first_rows[column])[0]], axis=1, return_inverse=True
            )[1].ravel()
            strata = finer if np.bincount(finer).min() >= _FEWEST_ALIKE else strata
        return {
            column: Course.of(self.tracks, self.frame[column], column in factors, strata)
            for column in moving
            if column in columns
        }

    def warn_of_consequences(self, column: Hashable, others: Collection[Hashable]) -> None:
        """Of a moving covariate that the set `column` switches on, such as arm times post."""
        codes, levels = factorize(self.first_rows[column])
        has_rows = np.bincount(self.tracks.curve) > 1
        counts = np.bincount(codes, has_rows)
        if self.moves(column).any() or len(levels) > MOST_LEVELS or counts.min() < _FEWEST_ALIKE:
            return
        for other in others:
            shares = np.bincount(codes, self.moves(other)) / counts
            if shares.min() == 0 and shares.max() > 0.5:
                most, none = (f"{column} = {levels[i]}" for i in (shares.argmax(), shares.argmin()))
                warn(
                    f"{other!r} changes within most curves of {most}, and in none of {none}. "
                    f"Setting {column!r} leaves it as it was, so this answer lacks the effect that "
                    f"passes through {other!r}. Let the formula derive it, as in {column} * post, "
                    f"or take the contrast of {other!r}.",
                    DataWarning,
                )


def _model_table(problem: Problem, columns: list[Hashable]) -> _Table:
    """The curves that were fitted. A row without a response still tells its covariates."""
    table = problem.table
    index = np.flatnonzero(problem.summary.rows_of_curve[table.rows.curve] > 0)
    frame, rows = table.frame.iloc[table.positions(index)][columns], table.rows.take(index)
    weights = np.zeros(len(problem.summary.rows_of_curve))
    weights[problem.rows.curve] = problem.rows.weights
    return _Table.of(frame, rows.curve.astype(int), rows.time, weights[rows.curve])


def _users_table(
    problem: Problem, data: Any, columns: list[Hashable], known: dict[Hashable, Course]
) -> tuple[_Table, dict[Hashable, Course]]:
    """`known` holds the columns that only the time moves in the model's table. They move in that
    way here too, unless this table's own values say otherwise."""
    spec, present = problem.spec, column_names(data) or ()
    labels = list(spec.curve) if set(spec.curve) <= set(present) else []
    columns = [c for c in columns if c in present or not (c in known and known[c].is_shared)]
    further = [c for c in (spec.time, spec.weights) if c is not None and c in present]
    frame = read_table(data, list(dict.fromkeys([*columns, *labels, *further])), "`data`")
    if not len(data):
        raise DataError("`data` has no rows, so there is no population to average over.")
    for column in (c for c in [*columns, *further] if frame[c].isna().any()):
        raise DataError(f"Column {column!r} of `data` has missing values. Fill or drop those rows.")
    curve = row_keys(frame, labels)[0] + 1 if labels else np.arange(len(data))
    has_time, weights = spec.time in further, np.ones(len(curve))
    time = problem.encoder.time.read(frame[spec.time]) if has_time else np.zeros(len(curve))
    if spec.weights in further:
        weights = read_weights(frame[spec.weights], np.ones(len(curve), dtype=bool))
        if not weights.any():
            raise DataError("Every weight of `data` is 0, so there is nobody to average over.")
    covariates = frame[columns] if columns else pd.DataFrame(index=range(len(curve)))
    table = _Table.of(covariates, curve, time, weights)
    courses = table.courses(problem, columns)
    for column, course in known.items():
        if column not in columns:
            courses[column] = course
        elif has_time and course.explains(table.tracks, table.frame[column]):
            own = replace(course, tracks=table.tracks, values=table.frame[column])
            courses[column] = course if course.is_shared else own
    return table, courses


@dataclass(frozen=True)
class Cohort:
    """Its *members* are the curves, or their distinct profiles if no covariate is a curve's own."""

    constant: pd.DataFrame
    """A row for each member."""
    courses: dict[Hashable, Course]
    shares: Floats

    @classmethod
    def of(cls, problem: Problem, data: Any, set_columns: Collection[Hashable]) -> "Cohort":
        """From `data`, or else the model's table; without the columns that will be set."""
        spec = problem.spec
        needed = [c for c in spec.effect_columns if c != spec.time and c not in set_columns]
        if data is None and not needed:
            return cls(pd.DataFrame(index=[0]), {}, np.ones(1))
        courses = {}
        if data is None or not problem.is_distributed:
            problem.require_local("An average without data=")
            set_here = [c for c in set_columns if c in spec.effect_columns]
            table = _model_table(problem, [*set_here, *needed])
            courses = table.courses(problem, needed)
            for column in set_here:
                table.warn_of_consequences(column, courses)
        if data is not None:
            exact = {column: course for column, course in courses.items() if course.is_exact}
            table, courses = _users_table(problem, data, needed, exact)
        constant = table.first_rows[[c for c in needed if c not in courses]]
        if not all(course.is_shared for course in courses.values()):
            return cls(constant, courses, table.shares)
        codes = (
            row_keys(constant, list(constant))[0] if constant.shape[1] else np.zeros(len(constant))
        )
        _, kept, which = np.unique(codes, return_index=True, return_inverse=True)
        return cls(constant.iloc[kept], courses, np.bincount(which, table.shares))

    def at(self, times: Floats) -> pd.DataFrame:
        """Every member at the first time, then at the second, and so on."""
        count = len(self.shares)
        frame = self.constant.iloc[np.tile(np.arange(count), len(times))].reset_index(drop=True)
        for column, course in self.courses.items():
            values = course.at(times)
            frame[column] = values.repeat(count).array if course.is_shared else values.array
        return frame
