"""Decide whether each column is numeric or categorical, and find its levels.

Each partition of a table is summarised separately, and the summaries are then merged.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data import columns
from ggpfr_pm.data.columns import Label, Levels, Numbers
from ggpfr_pm.data.visits import Visits
from ggpfr_pm.families.base import Family
from ggpfr_pm.support.errors import DataError, DataWarning, listing, unknown, warn

MOST_LEVELS = 200


@dataclass(frozen=True)
class LabelCounts:
    """How often each label occurs in one partition of a categorical column."""

    counts: Counter[Label]
    declared: tuple[Label, ...] | None
    """The order that a categorical column declares."""
    ordered: bool


def count_labels(column: pd.Series, as_covariate: bool) -> LabelCounts:
    """Count the labels, refusing numbers stored as text and too many distinct values."""
    codes, labels = columns.factorize(column)
    declared, ordered = None, False
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = tuple(map(columns.plain, column.cat.categories))
        ordered = bool(column.cat.ordered)
    elif as_covariate and 2 * sum(map(columns.looks_numeric, labels)) > len(labels) - 1:
        raise DataError(
            f"{columns.text_error(column)} If they are labels, use .astype('category')."
        )
    if len(labels) > MOST_LEVELS and (declared is None or not as_covariate):
        raise DataError(
            f"Column {column.name!r} has {len(labels):,} distinct values ({listing(labels, 3)}), "
            f"too many for categories: the limit is {MOST_LEVELS}. Convert it to numbers or dates, "
            "or group its values. "
            + (
                "Many groups are better served by cluster=; or lift the limit with "
                ".astype('category')."
                if as_covariate
                else "Or choose another family."
            )
        )
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:].tolist()
    return LabelCounts(Counter(dict(zip(labels, counts, strict=True))), declared, ordered)


def summarise_column(column: pd.Series, may_be_labels: bool) -> Numbers | LabelCounts | None:
    """One partition's numeric coding or label counts; None if all its values are missing."""
    if column.isna().all():
        return None
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if may_be_labels and (categorical or columns.kind_of(column) == "text"):
        return count_labels(column, as_covariate=True)
    return Numbers.learn(column)


def _merge_labels(name: Hashable, parts: Sequence[LabelCounts]) -> tuple[list[Label], LabelCounts]:
    """The levels in their declared order, or else sorted, and the total counts."""
    counts: Counter[Label] = sum((part.counts for part in parts), Counter())
    columns.check_distinct(name, list(counts), ignore_case=True)
    declared = parts[0].declared if len({part.declared for part in parts}) == 1 else None
    levels = (
        [x for x in declared if x in counts] if declared else sorted(counts, key=columns.sort_key)
    )
    return levels, LabelCounts(counts, declared, declared is not None and parts[0].ordered)


def merge(column: Hashable, summaries: Sequence[Any]) -> Numbers | Levels:
    """A covariate's coding, from the results of `summarise_column` on each partition."""
    parts = [part for part in summaries if part is not None]
    if not parts:
        raise DataError(f"Column {column!r} has no values. Fill it, or leave it out of the model.")
    if len({getattr(part, "kind", "labels") for part in parts}) > 1:
        raise DataError(f"Column {column!r} changes its type between partitions. Convert it.")
    if isinstance(parts[0], Visits) and len(set(parts)) > 1:
        raise DataError(
            f"The time {column!r} has other categories in some partitions. Give them all the same."
        )
    if isinstance(parts[0], Numbers):
        return parts[0] if parts[0].origin is None else min(parts, key=lambda part: part.origin)
    levels, _ = _merge_labels(column, parts)
    if len(levels) < 2:
        raise DataError(
            f"Column {column!r} is {levels[0]!r} in every row, so it only repeats the intercept. "
            "Leave it out of the model."
        )
    return Levels(column, levels)


def with_reference(found: Numbers | Levels, reference: str | float) -> Levels:
    assert isinstance(found, Levels)
    if reference not in found.levels:
        raise DataError(unknown(f"level of {found.column} called", reference, found.levels))
    return Levels(found.column, sorted(found.levels, key=lambda level: level != reference))


def constant_response(column: Hashable, value: str) -> DataError:
    return DataError(
        f"Every response in column {column!r} is the same ({value}), so there is nothing to fit. "
        "Check the column, and any filter that made this table."
    )


def response_levels(column: Hashable, family: Family, parts: Sequence[LabelCounts]) -> Levels:
    """The labels of a binary or an ordered response, lowest first."""
    levels, found = _merge_labels(column, parts)
    if len(levels) < 2:
        raise constant_response(column, repr(levels[0]))
    if family.response == "binary":
        if len(levels) > 2:
            rarest = min(levels, key=found.counts.__getitem__)
            raise DataError(
                f"Column {column!r} must hold two values for the {family.name} family, but holds "
                f"{len(levels)}: {listing(levels)} (the rarest, {rarest!r}, in "
                f"{found.counts[rarest]:,} of the rows). Replace any code for a missing value "
                "with NaN, or choose the binomial, poisson or ordinal family."
            )
    elif not found.ordered:
        if not all(columns.is_number(level) and np.isfinite(float(level)) for level in levels):
            raise DataError(
                f"Column {column!r} holds the labels {listing(levels)}, whose order is not known. "
                "Give it with pd.Categorical(..., categories=[lowest, ..., highest], ordered=True)."
            )
        levels = sorted(levels)
    elif unused := [level for level in found.declared or () if level not in levels]:
        warn(
            f"No row of column {column!r} is {listing(unused)}, so the model leaves that out. "
            "Merge it with a neighbour, or call .cat.remove_unused_categories().",
            DataWarning,
        )
    return Levels(column, levels)
