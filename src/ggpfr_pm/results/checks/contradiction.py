"""Whether the table's curves contradict an average: at some time, or at some level of a label.

The model's averages can miss for many reasons. Those that rest on the curves can miss only where
the formula holds an effect constant, or where a label moves within curves.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.data.columns import plain
from ggpfr_pm.problem.labels import Label
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.between_curves import BetweenCurves
from ggpfr_pm.results.checks.prior_pull import Pull
from ggpfr_pm.results.completion.cells import Cells, Layout
from ggpfr_pm.results.completion.correction import event_size, link_of_averages
from ggpfr_pm.results.completion.design import block_sums
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.uncertainty.score_test import two_sided_p

# The level is for all periods and groups together. The fit has absorbed much of each gap, so far
# fewer sound models than this are contradicted.
LEVEL = 0.05
# A gap below this share of the responses' sd is not worth a warning, however large the table. Nor
# is one within the standard error of the curves' mean.
_LEAST_GAP = 0.05
# Beyond the first share of censored responses the rest say too little of where the mean lies, and
# beyond the second if they are also few.
_MOST_CENSORED, _MUCH_CENSORED, _FEWEST_UNCENSORED = 0.95, 0.8, 10


@dataclass(frozen=True)
class Gap:
    """In one period or over all of them, for all curves or for those at one level of a label."""

    period: int | None
    label: Label | None
    level: int
    category: int | None
    expected: float
    observed: float
    error: float
    p: float
    is_large: bool

    @property
    def is_clear(self) -> bool:
        return self.is_large and self.p < LEVEL

    def describe(self, problem: Problem, layout: Layout) -> str:
        where, what = "over all times", "average"
        if self.period is not None:
            where = layout.periods.describe(problem, self.period)
        if self.label is not None:
            where += f" and for {self.label.describe(problem.encoder, self.level)}"
        if self.category is not None:
            what = f"share of the category {plain(problem.encoder.labels[self.category])!r}"
        return (
            f"{where} the model's {what} is {self.expected:.4g}, and that of the table's "
            f"curves is {self.observed:.4g} ± {self.error:.2g}"
        )


def _and_mean(by_period: Floats | Ints) -> Floats:
    return np.concatenate([by_period, by_period.mean(axis=2, keepdims=True)], axis=2)


@dataclass(frozen=True)
class Gaps:
    """Of all the curves, or of a label's levels. The axes are (level, category, period).

    A last period stands for all of them. It is tested for the shares of categories alone, since
    chance often leaves the mean of skewed curves too low at all times together.
    """

    label: Label | None
    expected: Floats
    observed: Floats
    error: Floats
    p: Floats
    is_large: Floats

    @classmethod
    def of(
        cls,
        problem: Problem,
        cells: Cells,
        corrected: Floats | None,
        label: Label | None,
        levels: Ints,
    ) -> "Gaps":
        """Of the `corrected` means if there are any, and otherwise of the model's."""
        means = cells.expected if corrected is None else corrected
        link, sums = link_of_averages(problem.spec.family), block_sums(cells.block).T
        weights = cells.weight * (levels == np.arange(levels.max() + 1)[:, None, None, None])
        weights /= np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)

        def by_block(terms: Floats) -> Floats:
            return (terms.reshape(-1, terms.shape[-1]) @ sums).reshape(*terms.shape[:-1], -1)

        expected, observed = (np.sum(weights * x, axis=-1) for x in (means, cells.response))
        terms = by_block(weights * (cells.response - means - (observed - expected)[..., None]))
        n_blocks = np.count_nonzero(by_block(weights), axis=-1)
        noise = terms
        if corrected is not None and np.all(levels == levels[0]):
            # The correction has removed the level's gap over all times, and its noise with it.
            sizes = link.slope(expected)[..., None]
            noise = terms - sizes * np.mean(terms / sizes, axis=2, keepdims=True)
        if label is not None:
            # Where one level alone was seen, as of "after the baseline", others are stale copies.
            n_blocks *= np.count_nonzero(np.sum(weights * cells.is_seen, axis=-1), axis=0) > 1
        expected, observed, terms, noise, n_blocks = map(
            _and_mean, (expected, observed, terms, noise, n_blocks)
        )
        variances = (
            np.sum(np.square([terms, noise]), axis=-1) * n_blocks / np.maximum(n_blocks - 1, 1)
        )
        # A run of equal responses has no spread, and yet is no proof.
        of_events = np.sum(weights**2 * cells.is_seen * link.slope(means), axis=-1)
        of_events = _and_mean(of_events) * event_size(problem, cells) / cells.typical_weight
        of_events[..., -1] /= len(cells.is_seen)
        error, of_gap = np.sqrt(np.maximum(variances, of_events))
        p = two_sided_p((observed - expected) / (of_gap + 1e-300), n_blocks)
        p[..., -1] = p[..., -1] if len(means) > 1 and corrected is None else np.nan
        centre, sd = (f(cells.response, axis=(1, 2))[:, None] for f in (np.mean, np.std))
        least = np.maximum(_LEAST_GAP * sd * link.slope(observed) / link.slope(centre), error)
        return cls(label, expected, observed, error, p, np.abs(observed - expected) > least)

    def worst(self, periods: Ints) -> Gap:
        """Among these periods: the clearest that is large, or else the clearest."""
        periods = np.append(periods, -1)
        order = (np.nan_to_num(self.p, nan=1.0) + ~self.is_large)[..., periods]
        level, category, place = map(int, np.unravel_index(order.argmin(), order.shape))
        at = level, category, int(periods[place])
        where = (
            at[2] if at[2] >= 0 else None,
            self.label,
            level,
            category if self.p.shape[1] > 1 else None,
        )
        figures = self.expected[at], self.observed[at], self.error[at], self.p[at]
        return Gap(*where, *figures, bool(self.is_large[at]))


def all_gaps(
    problem: Problem, layout: Layout, cells: Cells, corrected: Floats | None
) -> list[Gaps]:
    groups = [(None, np.zeros(cells.is_seen.shape, dtype=int))]
    by_label = zip(layout.labels, cells.levels, strict=True)
    return [Gaps.of(problem, cells, corrected, *group) for group in (*groups, *by_label)]


def _asked_periods(layout: Layout, times: Floats | None) -> Ints:
    return np.arange(len(layout.periods)) if times is None else np.unique(layout.periods(times))


def worst_gap(
    gaps: list[Gaps], layout: Layout, columns: Collection[Hashable] | None, times: Floats | None
) -> Gap:
    """Over all curves and the levels of these labels, at these times; None stands for all.

    Its p-value allows for the gaps at all times, so that asking for fewer changes nothing.
    """
    asked = [x for x in gaps if x.label is None or columns is None or x.label.column in columns]
    n_tests = sum(np.count_nonzero(~np.isnan(x.p)) for x in asked)
    found = (x.worst(_asked_periods(layout, times)) for x in asked)
    worst = min(found, key=lambda gap: np.nan_to_num(gap.p, nan=1.0) + (not gap.is_large))
    return replace(worst, p=float(np.minimum(worst.p * n_tests, 1.0)))


def remedy(
    problem: Problem, population: str, left: Gap, blends: Sequence[BetweenCurves], pull: Pull | None
) -> str:
    """`left` is the worst gap that averages of the table's curves have."""
    steps = []
    if left.is_clear and left.label:
        column = left.label.column
        sources = problem.spec.formula.sources([column])
        causes = [x.remedy for x in blends if x.column in sources and x.p < LEVEL]
        steps = causes[:1] or [
            f"Let the effect of {column} change with time: write varying({column})."
        ]
    if pull:
        steps.append(
            f"Your {pull}, so state that prior wherever you report the answer. For the answer of "
            "the data alone, fit again without it."
        )
    elif population == "model":
        steps.append("For averages that rest on the table's curves, pass population='curves'.")
    return " ".join(steps)


def hidden_by_limit(
    problem: Problem,
    layout: Layout,
    cells: Cells,
    columns: Collection[Hashable] | None,
    times: Floats | None,
) -> str | None:
    """A warning if, among the periods and levels asked for, one is nearly all censored."""
    asked = [i for i, label in enumerate(layout.labels) if label.column in (columns or ())]
    period = np.broadcast_to(np.arange(len(layout.periods))[:, None], cells.is_seen.shape)
    chosen = cells.is_seen & np.isin(period, _asked_periods(layout, times))
    keys = np.vstack([period[chosen], *(cells.levels[i][chosen] for i in asked)])
    groups, group, counts = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    shares = np.bincount(group.ravel(), cells.censored[chosen]) / counts
    is_few = (shares > _MUCH_CENSORED) & ((1 - shares) * counts < _FEWEST_UNCENSORED)
    if not (shares := shares * (is_few | (shares > _MOST_CENSORED))).any():
        return None
    worst, *levels = groups[:, shares.argmax()]
    where = layout.periods.describe(problem, worst)
    for i, level in zip(asked, levels, strict=True):
        where += f" and for {layout.labels[i].describe(problem.encoder, level)}"
    return (
        f"{shares.max():.0%} of the responses {where} are censored, so the priors and the family's "
        "tail decide the average there. Report it at other times, or model whether a response is "
        "beyond its limit, with family='bernoulli'."
    )
