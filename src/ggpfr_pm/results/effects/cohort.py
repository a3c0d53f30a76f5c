"""The curves over which an average is taken, with their covariates as they are at each time."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ggpfr_pm.blocks.class_chunks import in_class
from ggpfr_pm.data.columns import Numbers, factorize, kind_of
from ggpfr_pm.data.grouping import row_keys
from ggpfr_pm.data.mistakes.products import computed_from
from ggpfr_pm.data.tables import column_names, read_table
from ggpfr_pm.data.weights import read_weights
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.courses import MOST_LEVELS, Course, Tracks
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError, DataWarning, warn
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.classes import CLASS

# It takes this many curves to make a stratum of donors, or to show that a covariate never moves.
_FEWEST_ALIKE = 5


@dataclass(frozen=True)
class _Table:
    """Covariates in the order of their tracks. A curve with several rows at a time, such as one for
    each eye, has several tracks, which share its weight."""

    frame: pd.DataFrame
    tracks: Tracks
    shares: Floats
    curves: Ints
    """Of each track."""
    weights: Floats
    """The sampling weight of each row."""

    @classmethod
    def of(cls, frame: pd.DataFrame, curve: Ints, time: Floats, weights: Floats) -> "_Table":
        order = np.lexsort([*(factorize(frame[c])[0] for c in frame), time, curve])
        curve, time, rows = curve[order], time[order], np.arange(len(order))
        is_first = np.append(True, (np.diff(curve) != 0) | (np.diff(time) != 0))
        repeat = rows - np.maximum.accumulate(rows * is_first)
        keys = curve * (repeat.max() + 1) + repeat
        _, first, track = np.unique(keys, return_index=True, return_inverse=True)
        shares = np.bincount(track, weights[order] / np.bincount(curve)[curve])
        by_track = np.argsort(track, kind="stable")
        tracks = Tracks(track[by_track], time[by_track])
        order = order[by_track]
        return cls(frame.iloc[order], tracks, shares / shares.sum(), curve[first], weights[order])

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

    def switched_on(self, column: Hashable, others: Collection[Hashable]) -> dict[Hashable, str]:
        """The moving covariates that `column` switches on, such as arm times post, and the sign."""
        codes, levels = factorize(self.first_rows[column])
        has_rows = np.bincount(self.tracks.curve) > 1
        counts = np.bincount(codes, has_rows)
        if self.moves(column).any() or len(levels) > MOST_LEVELS or counts.min() < _FEWEST_ALIKE:
            return {}
        found = {}
        for other in others:
            shares = np.bincount(codes, self.moves(other)) / counts
            if shares.min() == 0 and shares.max() > 0.5:
                most, none = (f"{column} = {levels[i]}" for i in (shares.argmax(), shares.argmin()))
                found[other] = f"changes within most curves of {most}, and in none of {none}"
        return found


def _warn_of_consequences(
    problem: Problem, column: Hashable, kept: Collection[Hashable], switched: Mapping[Hashable, str]
) -> None:
    """Of the `kept` covariates that should have changed with the set `column`."""
    found = {other: (sign, f"{column} * post") for other, sign in switched.items()}
    for other, example in computed_from(problem.sample, column).items():
        found[other] = f"is computed from {column!r}", example
    for other, (sign, example) in found.items():
        if other in kept and other in problem.spec.mean_columns:
            warn(
                f"{other!r} {sign}. Setting {column!r} leaves it as it was, so this answer lacks "
                f"the effect that passes through {other!r}. Let the formula derive it, as in "
                f"{example}, or take the contrast of {other!r}.",
                DataWarning,
            )


def _filled_rows(problem: Problem, columns: list[Hashable]) -> tuple[pd.DataFrame, Ints, Floats]:
    """With their curves and times. Rows that were not fitted still hold the input curves, and each
    value that they lack is taken from its curve's neighbouring rows."""
    encoder, frame = problem.encoder, problem.table.frame
    curve, time = encoder.groups.curve_of_rows(frame), encoder.time.read(frame[problem.spec.time])
    index = np.flatnonzero((curve >= 0) & np.isfinite(time))
    index = index[np.lexsort((time[index], curve[index]))]
    frame = problem.spec.formula.with_curve_means(frame)
    frame, curve, time = frame.iloc[index][columns], curve[index], time[index]
    filled = frame.groupby(curve).ffill().groupby(curve).bfill()
    for column in _measured_inputs(problem, columns):
        filled[column] = encoder.windows.filled(column, curve, time)
    return filled, curve, time


def _measured_inputs(problem: Problem, columns: Collection[Hashable]) -> list[Hashable]:
    """Those of these columns that are themselves the input curve of a term, with many values."""
    return [
        column
        for column, known in problem.encoder.windows.known.items()
        if column in columns
        and kind_of(problem.table.frame[column]) == "numbers"
        and len(np.unique(known.value)) > MOST_LEVELS
    ]


def _model_table(problem: Problem, columns: list[Hashable]) -> _Table:
    """The curves that were fitted. A row without a response still tells its covariates."""
    table, rows_of_curve = problem.table, problem.summary.rows_of_curve
    frame = problem.spec.formula.with_curve_means(table.frame)
    frame = frame.iloc[table.positions(np.arange(len(table.rows)))][columns]
    curve, time = table.rows.curve, table.rows.time
    if problem.encoder.windows:
        frame, curve, time = _filled_rows(problem, columns)
    weights = np.zeros(len(rows_of_curve))
    for rows in filter(None, (problem.rows, problem.strays)):
        weights[rows.curve] = rows.weights
    index = np.flatnonzero(weights[curve] > 0)
    return _Table.of(
        frame.iloc[index], curve[index].astype(int), time[index], weights[curve[index]]
    )


def _users_table(
    problem: Problem, data: Any, columns: list[Hashable], known: dict[Hashable, Course]
) -> tuple[_Table, dict[Hashable, Course]]:
    """`known` holds the columns that only the time moves in the model's table. They move in that
    way here too, unless this table's values say otherwise."""
    spec, present = problem.spec, column_names(data) or ()
    labels = list(spec.curve) if set(spec.curve) <= set(present) else []
    columns = [c for c in columns if c in present or not (c in known and known[c].is_shared)]
    further = [c for c in (spec.time, spec.weights) if c is not None and c in present]
    given = [c for c in columns if c not in spec.formula.curve_means]
    given += spec.formula.averaged_columns
    frame = read_table(data, list(dict.fromkeys([*given, *labels, *further])), "`data`")
    if not len(data):
        raise DataError("`data` has no rows, so there is no population to average over.")
    for column in (c for c in [*given, *further] if frame[c].isna().any()):
        raise DataError(f"Column {column!r} of `data` has missing values. Fill or drop those rows.")
    curve = row_keys(frame, labels)[0] + 1 if labels else np.arange(len(data))
    frame = spec.formula.with_curve_means(frame, curve)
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
            of_table = replace(course, tracks=table.tracks, values=table.frame[column])
            courses[column] = course if course.is_shared else of_table
    return table, courses


@dataclass(frozen=True)
class Cohort:
    """Its *members* are the curves. Where only the time moves the covariates, curves that have the
    same ones are a single member."""

    constant: pd.DataFrame
    """A row for each member."""
    courses: dict[Hashable, Course]
    shares: Floats
    means: dict[Hashable, float] = field(default_factory=dict)
    """Of the input curves that a setting shifts, and does not replace."""
    of_curves: sparse.csr_array | None = None
    """Each fitted curve's part of the members' shares, if the cohort is the model's table."""

    @classmethod
    def of(cls, problem: Problem, data: Any, set_columns: Collection[Hashable]) -> "Cohort":
        """From `data`, or else the model's table; without the columns that will be set."""
        spec, shifted = problem.spec, _measured_inputs(problem, set_columns)
        shifted = [c for c in shifted if data is None or c in (column_names(data) or ())]
        set_columns = [c for c in set_columns if c not in shifted]
        needed = [c for c in spec.effect_columns if c != spec.time and c not in set_columns]
        needed += spec.formula.curve_means
        if data is None and not needed:
            return cls(pd.DataFrame(index=[0]), {}, np.ones(1))
        courses, switched = {}, {}
        set_here = [c for c in set_columns if c in spec.effect_columns]
        if data is None or not problem.is_distributed:
            problem.require_local("An average without data=")
            table = _model_table(problem, [*set_here, *needed])
            courses = table.courses(problem, needed)
            switched = {column: table.switched_on(column, courses) for column in set_here}
        for column in set_here if needed else ():
            _warn_of_consequences(problem, column, needed, switched.get(column, {}))
        if data is not None:
            exact = {column: course for column, course in courses.items() if course.is_exact}
            table, courses = _users_table(problem, data, needed, exact)
        constant = table.first_rows[[c for c in needed if c not in courses]]
        means = {c: float(np.average(table.frame[c], weights=table.weights)) for c in shifted}
        codes = np.arange(len(constant))
        if all(course.is_shared for course in courses.values()):
            codes = row_keys(constant, list(constant))[0] if constant.shape[1] else 0 * codes
        _, kept, member = np.unique(codes, return_index=True, return_inverse=True)
        curve = np.unique(table.curves, return_inverse=True)[1]
        of_curves = sparse.csr_array((table.shares, (curve, member))) if data is None else None
        shares = np.bincount(member, table.shares)
        return cls(constant.iloc[kept], courses, shares, means, of_curves)

    @classmethod
    def of_each_curve(cls, problem: Problem) -> tuple["Cohort", Ints]:
        """With a member for each track of the model's table; and the curve of each."""
        needed = [c for c in problem.spec.effect_columns if c != problem.spec.time]
        needed += problem.spec.formula.curve_means
        table = _model_table(problem, needed)
        courses = table.courses(problem, needed)
        constant = table.first_rows[[c for c in needed if c not in courses]]
        return cls(constant, courses, table.shares), table.curves

    def at(self, times: Floats, setting: Mapping[Hashable, Any]) -> pd.DataFrame:
        """Every member at the first time, then at the second, and so on."""
        count = len(self.shares)
        members = np.tile(np.arange(count), len(times))
        columns = {column: values.array.take(members) for column, values in self.constant.items()}
        for column, course in self.courses.items():
            values = course.at(times)
            columns[column] = values.repeat(count).array if course.is_shared else values.array
        for column, value in setting.items():
            if column in self.means:
                shift = Numbers(column).read(pd.Series([value]))[0] - self.means[column]
                columns[column] = columns[column] + shift
            else:
                columns[column] = pd.Series([value]).array.repeat(len(members))
        return pd.DataFrame(columns, pd.RangeIndex(len(members)), copy=False)

    def rows(self, problem: Problem, setting: Mapping[Hashable, Any], times: Floats) -> Rows:
        """The same, coded as one new curve's rows."""
        encoder, spec, count = problem.encoder, problem.spec, len(self.shares)
        frame, inputs = self.at(times, setting), {}
        frame[spec.time] = encoder.time.restore(np.repeat(times, count))
        for needed, column in spec.family_columns.items():
            if column not in frame:
                frame[column] = needed.neutral
        if encoder.windows:
            grid = encoder.windows.times_needed(times)
            around, time = self.at(grid, setting), np.repeat(grid, count)
            if spec.time in spec.formula.sources(spec.coded_as("curves")):
                around[spec.time] = encoder.time.restore(time)
            inputs = encoder.input_curves(around, np.tile(np.arange(count), len(grid)), time)
        rows = encoder.encode_unlabelled(frame, np.tile(np.arange(count), len(times)), inputs)
        return in_class(rows, setting[CLASS]) if spec.has_classes and CLASS in setting else rows
