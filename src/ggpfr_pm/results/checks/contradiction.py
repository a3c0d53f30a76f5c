"""Whether the table's own curves contradict the model's average."""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from ggpfr_pm.data.columns import plain
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.problem.labels import Label
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.own_curves import OwnCurves
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.uncertainty.score_test import BlockSum

# For all periods and groups together. The fit has absorbed much of each gap, so far fewer sound
# models than this are contradicted.
LEVEL = 0.05
# A small gap at every time shows only over all times, so each `Gap.kind` is tested apart, at a
# share of that level. The fit absorbs less of a gap in one category than in the mean.
_SHARE_OF_LEVEL = {(True, False): 1.0, (False, False): 0.5, (True, True): 0.2, (False, True): 0.2}
# Among fewer skewed curves, chance alone often leaves the mean over all times well below the truth.
_FEWEST_FOR_OVERALL_MEAN = 100
# In sd of the responses. A smaller gap is not worth a warning, however large the table.
_LEAST_GAP = 0.05
# Where most curves had to be completed, the prediction shares the model's error. So the responses
# that were seen are tested too, allowing for how their curves stood out at the fullest visit, and
# only for a ratio larger than later dropout is likely to explain.
_LEAST_RATIO = 2.0
# In standard errors. Two levels whose gaps differ by more are taken to cause them.
_CLEAR_DIFFERENCE = 3.0
# Beyond the first share of censored responses the rest say too little of where the mean lies, and
# beyond the second if they are also few.
_MOST_CENSORED, _MUCH_CENSORED, _FEWEST_UNCENSORED = 0.95, 0.8, 10


@dataclass(frozen=True)
class Gap:
    """In one period or in all together, for all curves or for those at one level of a label."""

    period: int | None
    label: Label | None
    level: int
    category: int | None
    """Of an ordinal response, if the gap is in its share and not in the mean."""
    expected: float
    observed: float
    error: float
    p: float
    is_large: bool
    is_of_seen_curves: bool = False
    of_other_levels: float | None = None
    """By how much the model is too high for the label's other levels, if those are compared."""
    changing_effect: Hashable | None = None
    """A label that has a constant effect in the model, and whose levels have different gaps."""

    @property
    def kind(self) -> tuple[bool, bool]:
        """Whether it is in one period, and whether it is in one category."""
        return self.period is not None, self.category is not None

    @property
    def is_clear(self) -> bool:
        return self.is_large and self.p < LEVEL

    def describe(self, problem: Problem, curves: OwnCurves) -> str:
        where = "over all times"
        if self.period is not None:
            where = curves.describe_period(problem, self.period)
        if self.label is not None:
            where += f" and for {self.label.describe(problem.encoder, self.level)}"
        what = "average"
        if self.category is not None:
            what = f"share of the category {plain(problem.encoder.labels[self.category])!r}"
        elif isinstance(problem.spec.family, Ordinal):
            what = "mean position among the categories"
        others = ""
        if (gap := self.of_other_levels) is not None:
            others = (
                f"; at other levels the model is {abs(gap):.2g} too {'high' if gap > 0 else 'low'}"
            )
        return (
            f"{where} the model's {what} is {self.expected:.4g}, and that of the table's own "
            f"curves is {self.observed:.4g} ± {self.error:.2g}{others}"
        )


def _differ_by(least: float, first: float, second: float) -> bool:
    return abs(first - second) > least


def _differ_by_ratio(first: float, second: float) -> bool:
    return not second / _LEAST_RATIO < first < second * _LEAST_RATIO


def _against_other_levels(gaps: list[Gap]) -> Iterator[Gap]:
    """A label's gaps, with each in a category tested against those of its other levels. That is
    what misleads a contrast, and as two levels mostly miss in opposite ways, the stronger test."""
    alike = defaultdict(list)
    for gap in gaps:
        alike[gap.period, gap.category].append(gap)
    for gap in gaps:
        others = [
            x for x in alike[gap.period, gap.category] if x is not gap and 0 < x.error < np.inf
        ]
        if gap.category is None or not others:
            yield gap
            continue
        precision = sum(x.error**-2 for x in others)
        of_others = sum((x.expected - x.observed) * x.error**-2 for x in others) / precision
        z = (gap.expected - gap.observed - of_others) / np.sqrt(gap.error**2 + 1 / precision)
        yield replace(gap, p=2 * ndtr(-abs(z)), of_other_levels=of_others)


def _gaps(
    cells: dict[str, Any],
    label: Label | None,
    level: int,
    category: int | None,
    is_log: bool,
) -> Iterator[Gap]:
    curve, period, block, is_seen = (cells[x] for x in ("curve", "period", "block", "is_seen"))
    expected, response, least = (
        cells[name if category is None else f"{name} {category}"]
        for name in ("expected", "response", "least_variance")
    )

    def gap(
        number: int | None, rows: Ints, own: Floats, is_large: Callable[[float, float], bool]
    ) -> Gap:
        weights, of_model = cells["weight"][rows], expected[rows]
        weights = weights * (len(rows) / weights.sum())
        means = weights @ of_model / len(rows), weights @ own / len(rows)
        difference = means[1] - means[0]
        by_cell = difference + weights * (own - of_model - difference)
        test = BlockSum.of(by_cell, block[rows], least[rows] @ weights**2)
        error, p = (np.inf, 1.0) if np.isnan(test.p) else (test.error / len(rows), test.p)
        return Gap(number, label, level, category, *means, error, p, is_large(*means))

    def plain_gap(number: int | None, rows: Ints) -> Gap:
        least_gap = _LEAST_GAP * response[rows].std()
        return gap(number, rows, response[rows], functools.partial(_differ_by, least_gap))

    # Over all times, a label's own effect absorbs its gap in the mean, and the thresholds absorb
    # those in the categories of all the curves.
    is_mean_of_all = label is None and category is None
    is_category_of_level = label is not None and category is not None
    if is_category_of_level or (
        is_mean_of_all and len(np.unique(block)) >= _FEWEST_FOR_OVERALL_MEAN
    ):
        yield plain_gap(None, np.arange(len(period)))
    fullest = np.flatnonzero(period == np.bincount(period, is_seen).argmax())
    for number in np.unique(period):
        yield plain_gap(number, rows := np.flatnonzero(period == number))
        if is_log and 0 < len(seen := rows[is_seen[rows] > 0]) < len(rows):
            of_seen = response[fullest] @ np.isin(curve[fullest], curve[seen]) / len(seen)
            selection = of_seen / response[fullest].mean() if of_seen > 0 else 1.0
            found = gap(number, seen, response[seen] / selection, _differ_by_ratio)
            yield replace(found, is_of_seen_curves=True)


@dataclass(frozen=True)
class Gaps:
    """In every period: those of all the curves, and those of each label's levels."""

    overall: list[Gap]
    by_label: dict[Hashable, list[Gap]]

    @classmethod
    def of(cls, problem: Problem, curves: OwnCurves) -> "Gaps":
        family, by_label = problem.spec.family, dict[Hashable, list[Gap]]()
        cells = {name: column.to_numpy() for name, column in curves.cells.items()}
        n_categories = len(problem.encoder.labels) if isinstance(family, Ordinal) else 0

        def gaps(own: dict[str, Any], label: Label | None, level: int) -> Iterator[Gap]:
            for category in (None, *range(n_categories)):
                yield from _gaps(own, label, level, category, family.link == "log")

        for i, label in enumerate(curves.labels):
            found, levels = list[Gap](), cells[f"level {i}"]
            for level in np.unique(levels):
                of_level = {name: column[levels == level] for name, column in cells.items()}
                found += gaps(of_level, label, level)
            by_label[label.column] = list(_against_other_levels(found))
        return cls(list(gaps(cells, None, 0)), by_label)


def _levels_differ(gaps: list[Gap]) -> bool:
    return any(
        abs(first.observed - first.expected - (second.observed - second.expected))
        > _CLEAR_DIFFERENCE * np.hypot(first.error, second.error)
        for first, second in itertools.combinations([x for x in gaps if x.category is None], 2)
        if first.period == second.period and first.level != second.level
    )


def worst_gap(
    all_gaps: Gaps,
    curves: OwnCurves,
    columns: Collection[Hashable] | None = None,
    times: Floats | None = None,
) -> Gap:
    """Over all curves and the levels of these labels, at these times; by default over all.

    Its p-value allows for all the gaps at any time, so that asking for fewer changes nothing.
    """
    gaps, by_label = list(all_gaps.overall), all_gaps.by_label
    for column in by_label if columns is None else set(columns) & set(by_label):
        gaps += by_label[column]
    counts = Counter(gap.kind for gap in gaps)

    def p_value(gap: Gap) -> float:
        return gap.p * counts[gap.kind] / _SHARE_OF_LEVEL[gap.kind]

    periods = None if times is None else {None, *curves.periods(times)}
    asked = [gap for gap in gaps if periods is None or gap.period in periods]
    clear = [gap for gap in asked if gap.is_large and p_value(gap) < LEVEL]
    # A fault of the mean also moves the categories, and one of all the curves also moves each
    # group. The remedies differ, so the wider fault comes first.
    if clear:
        worst = min(clear, key=lambda x: (x.category is not None, x.label is not None, p_value(x)))
    else:
        worst = min((gap for gap in asked if not gap.is_of_seen_curves), key=lambda x: x.p)
    constant = (label.column for label in curves.labels if label.part == "linear")
    changing = next((column for column in constant if _levels_differ(by_label[column])), None)
    return replace(worst, p=min(1.0, p_value(worst)), changing_effect=changing)


def hidden_by_limit(
    problem: Problem, curves: OwnCurves, columns: Collection[Hashable] | None, times: Floats | None
) -> str | None:
    """A warning if, among the periods and levels asked for, one is nearly all censored."""
    cells = curves.cells
    cells = cells if times is None else cells[cells["period"].isin(curves.periods(times))]
    labels = {f"level {i}": x for i, x in enumerate(curves.labels) if x.column in (columns or ())}
    grouped = cells.groupby(["period", *labels])["is_censored"]
    shares, counts = grouped.mean(), grouped.count()
    is_few = (shares > _MUCH_CENSORED) & ((1 - shares) * counts < _FEWEST_UNCENSORED)
    if (shares := shares[is_few | (shares > _MOST_CENSORED)]).empty:
        return None
    period, *levels = np.ravel(shares.idxmax())
    where = curves.describe_period(problem, period)
    for label, level in zip(labels.values(), levels, strict=True):
        where += f" and for {label.describe(problem.encoder, level)}"
    return (
        f"{shares.max():.0%} of the responses {where} are censored, so the priors and the family's "
        "tail decide the average there. Report it at other times, or model whether a response is "
        "beyond its limit, with family='bernoulli'."
    )
