"""Learn a table's coding and summary statistics, in two passes over its partitions."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ggpfr_pm.data import coding
from ggpfr_pm.data.censoring import warn_of_far_limits
from ggpfr_pm.data.columns import Levels, Numbers, kind_of, sort_key
from ggpfr_pm.data.curve_means import Shares
from ggpfr_pm.data.dask_table import DaskSource
from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.data.grouping import Groups, Key, check_exact, row_keys
from ggpfr_pm.data.local_time import LocalTime
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.tables import ROUNDED_LABELS, empty_rows, read_table
from ggpfr_pm.data.visits import Visits
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.errors import DataError, TooLargeError, unknown
from ggpfr_pm.support.moments import Moments

# More distinct times than the largest default basis needs are not worth counting.
_MOST_TIMES = 64
# Crossed levels' effects join the mean's coefficients, whose algebra is dense.
_MOST_CROSSED_LEVELS = 1000


class LocalSource:
    """A table in memory, as a `Source` of one piece."""

    def __init__(self, data: Any, spec: Specification, columns: Sequence[Hashable] = ()) -> None:
        """It keeps these `columns`, if other responses need more than those of `spec`."""
        self.frame = read_table(data, list(columns) or spec.columns)
        self._last: tuple[Encoder, Encoded] | None = None

    def gather(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [function(self.frame, *arguments)]

    gather_blocks = gather

    def keep_rows(self, function: Callable[..., Flags], *arguments: Any) -> None:
        self.frame = self.frame[function(self.frame, *arguments)]

    def encoded(self, encoder: Encoder) -> Encoded:
        if self._last is None or self._last[0] is not encoder:
            self._last = encoder, encoder.encode(self.frame, with_response=True)
        return self._last[1]

    def gather_rows(
        self, encoder: Encoder, function: Callable[..., Any], *arguments: Any
    ) -> list[Any]:
        return [function(encoder.measured(self.encoded(encoder)), *arguments)]

    def time_quantiles(self, encoder: Encoder, shares: Floats) -> Floats:
        return np.quantile(encoder.measured(self.encoded(encoder)).time, shares)


Source: TypeAlias = LocalSource | DaskSource
"""A table in pandas pieces. `gather` calls function(piece, *arguments) on each."""


def _with_encoded(
    frame: pd.DataFrame, encoder: Encoder, function: Callable[..., Any], *arguments: Any
) -> Any:
    return function(frame, encoder, encoder.encode(frame, with_response=True), *arguments)


def gather_encoded(
    source: Source, encoder: Encoder, function: Callable[..., Any], *arguments: Any
) -> list[Any]:
    """function(piece, encoder, its `Encoded` rows, *arguments) for each piece of the table."""
    if isinstance(source, LocalSource):
        return source.gather(function, encoder, source.encoded(encoder), *arguments)
    return source.gather(_with_encoded, encoder, function, *arguments)


@dataclass(frozen=True)
class TableSummary:
    """The statistics of a table from which the default basis and priors are set."""

    moments: dict[str, Moments]
    times: Floats
    """The distinct times; or some of them, unless it `has_every_time`."""
    category_counts: Floats
    rows_of_curve: Floats
    n_table: int
    n_complete: int

    @property
    def has_every_time(self) -> bool:
        return len(self.times) < _MOST_TIMES

    @property
    def n_fitted(self) -> int:
        return int(self.rows_of_curve.sum())


def _special_time(column: pd.Series, spec: Specification) -> Numbers | None:
    local = LocalTime.find(column) if spec.has_cycle and spec.local_clock else None
    return local or Visits.find(column)


def _shares(spec: Specification) -> dict[Hashable, Shares]:
    """The coding of each curve_mean() of a label, except where it has to be a number."""
    formula, shares = spec.formula, {}
    for name, expression in formula.expressions.items():
        if name in spec.numeric_columns:
            expression.check_is_number(formula.learned)
        elif (means := formula.curve_means.get(expression)) and means.levels:
            shares[name] = Shares(name, means.levels)
    return shares


def _scan(frame: pd.DataFrame, spec: Specification) -> tuple[dict[Any, Any], list[Key], int]:
    """What each column holds, the keys of the curves, and the number of empty rows."""
    response, labels = frame[spec.response], [*spec.curve, *spec.cluster]
    if ROUNDED_LABELS not in frame.attrs:
        for column in [*labels, *spec.coded_as("groups")]:
            check_exact(frame[column])
    found: dict[Hashable, Any] = {}
    derived, shares = spec.formula.derive(frame), _shares(spec)
    for column in (column for column in spec.factors if column not in shares):
        special = _special_time(derived[column], spec) if column == spec.time else None
        may_be_labels = column not in spec.numeric_columns
        found[column] = special or coding.summarise_column(derived[column], may_be_labels)
    is_number = spec.family.response == "number" or response.isna().all()
    if is_number or kind_of(response) not in ("numbers", "text"):
        found[spec.response] = coding.summarise_column(response, may_be_labels=False)
    else:
        found[spec.response] = coding.count_labels(response, as_covariate=False)
    for column in (spec.offset, *spec.family_columns.values(), spec.response):
        if (kind := getattr(found.get(column), "kind", "numbers")) != "numbers":
            raise DataError(f"Column {column!r} must hold numbers, not {kind}. Convert it.")
    return found, row_keys(frame, labels)[1], int(empty_rows(frame).sum())


def _measure(frame: pd.DataFrame, encoder: Encoder, encoded: Encoded) -> TableSummary:
    """The summary of one partition."""
    by_curve = np.bincount(encoded.fitted.curve, minlength=len(encoder.groups.curves))
    rows = encoder.measured(encoded)
    moments, categories = {}, np.zeros(len(encoder.labels))
    if len(rows):
        family = encoder.spec.family
        if rows.is_censored:
            warn_of_far_limits(encoder.spec.response, family.initial_eta(rows.y), rows.censored)
        eta, share = family._rough_eta(rows), rows.y / family._unit_of(rows)
        variables = {"eta": eta[None], "y": share[None], "time": rows.time[None]}
        variables |= {name: rows.data[name] for name in encoder.data_names()}
        variables["random"] = rows.random[1:]
        with np.errstate(over="ignore", invalid="ignore"):
            moments = {name: Moments.of(x, rows.weights) for name, x in variables.items()}
    if len(categories):
        categories += np.bincount(rows.y.astype(np.intp), rows.weights, len(categories))
    times = pd.unique(rows.time)[:_MOST_TIMES].copy()
    return TableSummary(moments, times, categories, by_curve, len(frame), len(encoded.rows))


def _keys(frame: pd.DataFrame, column: Hashable) -> list[Key]:
    return row_keys(frame, [column])[1]


def check_label(source: Source, column: Hashable, label: str) -> None:
    """Refuse a label that a formula compares with, but that no row has."""
    seen = {key[0] for keys in source.gather(_keys, column) for key in keys}
    if label not in seen:
        raise DataError(unknown(f"level of {column} called", label, sorted(seen, key=sort_key)))


def _levels(spec: Specification, source: Source) -> dict[Hashable, Groups]:
    keys = {c: set().union(*source.gather(_keys, c)) for c in spec.coded_as("groups")}
    if (count := sum(map(len, keys.values()))) > _MOST_CROSSED_LEVELS:
        largest = max(keys, key=lambda column: len(keys[column]))
        raise TooLargeError(
            f"The crossed columns have {count:,} levels in all, and the limit is "
            f"{_MOST_CROSSED_LEVELS:,}. Make {largest!r} the curve or "
            "the cluster, which have no limit, or group its levels, as days into weeks."
        )
    for column in (column for column, found in keys.items() if len(found) < 2):
        raise DataError(f"Column {column!r} has one level at most. Leave it out of crossed.")
    return {column: Groups.empty([column]).with_keys(keys[column]) for column in keys}


def learn_coding(spec: Specification, source: Source) -> Encoder:
    """The first pass, which finds each column's type and levels."""
    scans, keys, n_empty = zip(*source.gather(_scan, spec), strict=True)
    responses = [found[spec.response] for found in scans if found[spec.response] is not None]
    if not responses:
        raise DataError(
            f"Column {spec.response!r} has no responses: the table is empty, or they are all "
            "missing. Check any filter that made this table."
        )
    response: Numbers | Levels = Numbers(spec.response)
    if spec.family.response != "number":
        response = coding.response_levels(spec.response, spec.family, responses)
    columns = [column for column in scans[0] if column != spec.response]
    codings = {c: coding.merge(c, [found[c] for found in scans]) for c in columns}
    codings |= _shares(spec)
    for name, expression in spec.formula.expressions.items():
        if expression.operation == "C" and expression.value is not None:
            codings[name] = coding.with_reference(codings[name], expression.value)
    groups = Groups.empty(spec.curve, spec.cluster).with_keys(
        key for of_piece in keys for key in of_piece
    )
    if not groups.curves:
        raise DataError(f"No row has a label in each of the columns {groups.columns}. Fill them.")
    for column, label in spec.formula.label_tests:
        check_label(source, column, label)
    return Encoder(spec, response, codings, groups, sum(n_empty), levels=_levels(spec, source))


def _check(encoder: Encoder, summary: TableSummary) -> None:
    """Refuse a constant response, an empty category, and values of extreme size."""
    spec, response = encoder.spec, summary.moments["y"]
    if response.constant[0]:
        raise coding.constant_response(spec.response, f"{response.low[0]:g}")
    if unused := [x for x, n in zip(encoder.labels, summary.category_counts, strict=True) if not n]:
        raise DataError(
            f"Every row where column {spec.response!r} is {unused[0]!r} lacks a covariate. "
            "Remove those rows, or merge the category with a neighbour."
        )
    names = {"eta": [str(spec.response)], "time": [str(spec.time)]}
    for part, named in (names | encoder.data_names()).items():
        moments = summary.moments[part]
        size = np.maximum(np.abs(moments.low), np.abs(moments.high))
        if (extreme := (size > 1e40) | ((size < 1e-40) & (size > 0))).any():
            raise DataError(
                f"Column {named[np.argmax(extreme)]!r} has values of size {size[extreme][0]:.1e}, "
                "too extreme to compute with. Change its units, or replace a code for a missing "
                "value with NaN."
            )


def summarise(encoder: Encoder, source: Source) -> TableSummary:
    """The second pass, which codes the rows and measures them."""
    parts: list[TableSummary] = gather_encoded(source, encoder, _measure)
    filled = [part.moments for part in parts if part.moments]
    if not filled:
        raise DataError(
            "No row has both a response and all its covariates. Leave out the emptiest column."
        )
    summary = TableSummary(
        {name: Moments.merge([moments[name] for moments in filled]) for name in filled[0]},
        np.unique(np.concatenate([part.times for part in parts])),
        np.sum([part.category_counts for part in parts], axis=0),
        np.sum([part.rows_of_curve for part in parts], axis=0),
        sum(part.n_table for part in parts),
        sum(part.n_complete for part in parts),
    )
    _check(encoder, summary)
    return summary
