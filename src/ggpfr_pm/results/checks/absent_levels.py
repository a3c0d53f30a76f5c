"""A level that is asked for at a time when no curve has it, as at the end of a stepped wedge; or a
class whose curves have left."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Levels
from ggpfr_pm.problem.labels import Label, modifiers_of
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells, Layout
from ggpfr_pm.results.completion.periods import Periods
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.rows import Rows

# A level is absent by design, and not by chance, if its share would have given it this many rows.
_FEWEST_EXPECTED = 5
# A class has left a period if it has under this share of the responses that it would have there,
# had its curves stayed as often as all the curves did.
_DESERTED = 0.25


def _asked_periods(periods: Periods, times: Floats | None) -> Ints:
    return np.arange(len(periods)) if times is None else np.unique(periods(times))


def _counts(rows: Rows, label: Label, periods: Periods) -> Ints:
    """By level and period."""
    shape = len(label.places) + 1, len(periods)
    cells = label.levels(rows) * len(periods) + periods(rows.time)
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def _unsupported(problem: Problem, column: Hashable, counts: Ints, moves: bool) -> Flags:
    """By level and period: before its first response, after its last, and at a visit that it lacks.

    If a label moves within curves, its constant effect is known at all times if it is absent only
    by chance, or if the time alone decides it.
    """
    is_outside = (counts.cumsum(axis=1) == 0) | (counts[:, ::-1].cumsum(axis=1)[:, ::-1] == 0)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    by_design = (counts == 0) & (expected >= _FEWEST_EXPECTED)
    if problem.spec.time in modifiers_of(problem.spec, column):
        is_skipped = (counts == 0) & (np.median(counts, axis=1)[:, None] >= _FEWEST_EXPECTED)
        return is_outside | by_design | is_skipped
    return by_design & (np.count_nonzero(counts, axis=0).max() > 1) if moves else is_outside


def absent_level(
    problem: Problem,
    layout: Layout,
    cells: Cells,
    columns: Collection[Hashable],
    times: Floats | None,
    compared: Mapping[Hashable, Sequence[Any]],
) -> str | None:
    """A warning, for the levels of these columns; of those in `compared`, only the given ones."""
    encoder, periods = problem.encoder, layout.periods
    asked = _asked_periods(periods, times)
    for label, of_cells in zip(layout.labels, cells.levels, strict=True):
        column, *others = problem.spec.formula.row_sources([label.column]) or [None]
        if others or column is None or column not in columns:
            continue
        counts = np.sum(problem.source.gather_rows(encoder, _counts, label, periods), axis=0)
        coding, levels = encoder.codings[label.column], np.arange(len(counts))
        if column in compared and isinstance(coding, Levels) and len(levels) > 2:
            is_given = pd.Index(coding.levels, dtype=object).isin(compared[column])
            levels = levels[is_given]
        moves = bool(np.any(of_cells != of_cells[0]))
        is_absent = _unsupported(problem, column, counts, moves)[levels]
        if not len(found := np.argwhere(is_absent[:, asked])):
            continue
        sound = np.flatnonzero(~is_absent.any(axis=0))
        remedy = "No time has all the levels, so only the formula tells their effects apart."
        if len(sound):
            first, last = map(encoder.time.describe, periods.centres[sound[[0, -1]]])
            has_gaps = len(sound) <= int(np.ptp(sound))
            remedy = f"Ask for times from {first} to {last}{' that have each level' * has_gaps}."
        level, period = levels[found[0, 0]], asked[found[0, 1]]
        return (
            f"No curve of {label.describe(encoder, level)} has a response "
            f"{periods.describe(problem, period)}, so its average there is the model's guess, and "
            f"can lie far outside its band. {remedy}"
        )
    return None


def deserted_class(
    problem: Problem, periods: Periods, of_classes: Sequence[Cells], times: Floats | None
) -> str | None:
    """A warning. The few curves that are left in such a class may be strays from another."""
    asked = _asked_periods(periods, times)
    for k, cells in enumerate(of_classes):
        seen, count = cells.is_seen @ cells.membership, cells.membership.sum()
        expected = count * cells.is_seen.mean(axis=1)
        is_deserted = (expected >= _FEWEST_EXPECTED) & (seen < _DESERTED * expected)
        if len(deserted := asked[is_deserted[asked]]):
            period = deserted[0]
            return (
                f"Only about {seen[period]:.0f} of the {count:.0f} curves of class {k} have a "
                f"response {periods.describe(problem, period)}. They may be strays from another "
                "class, so its average there can lie far outside its band. Report only the times "
                "at which plot_classes() shows many of its curves."
            )
    return None
