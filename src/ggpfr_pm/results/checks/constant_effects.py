"""Whether one coefficient misstates an effect that changes with time, or from group to group.

Such a coefficient is a mean weighted by precision. Where the variances change, a quiet baseline or
a quiet group can get nearly all the weight. So each is compared with the plain mean of an effect
that is free to change. One Newton step gives that, and the blocks' scores the error of the
difference (a Hausman test). Only covariates of whole curves are tested. One that moves with time,
such as "after the baseline", has no effect to average where it is zero for all.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.problem.labels import Label, estimated_labels, modifiers_of
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.problem.scalings import TimeShapes
from ggpfr_pm.results.curve_covariates import CurveCovariates
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.names import quoted
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.linear import LinearTerm
from ggpfr_pm.terms.varying import VaryingTerm
from ggpfr_pm.uncertainty.score_test import ScoreTest, two_sided_p
from ggpfr_pm.uncertainty.scores import AddedColumns

# The level is for all the coefficients together, once over the time and once over the groups.
_LEVEL = 0.03
# A shift of fewer sds lies within the coefficient's interval.
_LEAST_SHIFT = 2.0
# Fewer independent curves or clusters say too little of the difference's error.
_FEWEST_BLOCKS = 6
# Two labels are crossed only with few dummy variables, and enough curves at each pair of levels.
_MOST_DUMMIES, _FEWEST_IN_CELL = 12, 2


@dataclass(frozen=True)
class ChangingEffect:
    name: str
    columns: list[Hashable]
    """The user's columns from which its covariate is made."""
    constant: float
    averaged: float
    p: float
    group: str | None
    """The label with which it changes, unless that is the time."""
    remedy: str

    @property
    def finding(self) -> str:
        return f"a constant effect changes with {self.group or 'time'}"

    def __str__(self) -> str:
        quiet, whole = ("groups", "all groups") if self.group else ("times", "time")
        return (
            f"The effect of {self.name!r} changes with {self.group or 'time'}, so do not report it "
            f"as a constant. The constant is {self.constant:.3g}, because it leans on the {quiet} "
            f"where curves vary least, but the mean over {whole} is about {self.averaged:.3g}. "
            f"{self.remedy}"
        )


@dataclass(frozen=True)
class _Freed:
    """A covariate or a factor, and the time shapes or groups with which its effect may change."""

    part: str
    entry: Hashable
    names: list[str]
    covariates: Callable[[Rows], Floats]
    modifiers: Callable[[Rows], Floats]
    size: int
    """Of all the products of the two."""
    remedy: str = "Put its term in varying()."
    labels: tuple[Label, Label] | None = None

    def products(self, rows: Rows) -> Floats:
        return (self.covariates(rows)[:, None] * self.modifiers(rows)).reshape(self.size, -1)


def _centred(part: str, places: list[int], centre: Floats, rows: Rows) -> Floats:
    return rows.data[part][places] - centre[:, None]


def _at_times(shapes: TimeShapes, rows: Rows) -> Floats:
    return shapes(rows.time)


def _curves_of(groups: Callable[[Rows], Floats], shapes: TimeShapes, rows: Rows) -> Floats:
    """Each group's column, and its products with the shapes."""
    columns = groups(rows)
    return np.vstack([columns, *(columns[:, None] * shapes(rows.time))])


def _columns(problem: Problem, part: str, places: list[int]) -> Callable[[Rows], Floats]:
    return functools.partial(_centred, part, places, problem.summary.moments[part].mean[places])


def _time_shapes(problem: Problem) -> TimeShapes | None:
    """If the variances change with the time."""
    if problem.spec.time not in problem.variance_by:
        return None
    return TimeShapes.learn(problem.summary.times, problem.schedule, problem.structure.spline)


def _over_time(problem: Problem) -> Iterator[_Freed]:
    part, entries = LinearTerm.argument, problem.spec.terms[LinearTerm.argument]
    if not entries or (shapes := _time_shapes(problem)) is None:
        return
    every = problem.encoder.names(entries)
    for entry in entries:
        if not (names := problem.encoder.names([entry])):
            continue
        columns = _columns(problem, part, [every.index(name) for name in names])
        size = len(names) * len(shapes.orders)
        yield _Freed(part, entry, names, columns, functools.partial(_at_times, shapes), size)


def _over_groups(problem: Problem) -> Iterator[_Freed]:
    spec, labels = problem.spec, estimated_labels(problem.encoder, problem.summary, _MOST_DUMMIES)
    scaled = set(spec.formula.sources(problem.variance_by))
    for pair in itertools.permutations(labels, 2):
        sources, groups = (set(spec.formula.sources([label.column])) for label in pair)
        if groups <= scaled and not any(groups & {x, *modifiers_of(spec, x)} for x in sources):
            term = " * ".join(_as_written(problem, label) for label in pair)
            part, names = pair[0].part, problem.encoder.names([pair[0].column])
            effect, modifiers = (_columns(problem, x.part, list(x.places)) for x in pair)
            size = len(names) * len(pair[1].places)
            if part == VaryingTerm.argument:
                term = f"varying({term})"
                # A constant interaction would lean on the quiet times in its turn.
                if shapes := _time_shapes(problem):
                    modifiers = functools.partial(_curves_of, modifiers, shapes)
                    size *= 1 + len(shapes.orders)
            remedy = f"Write {term}, and take the effect from contrast()."
            yield _Freed(part, pair[0].column, names, effect, modifiers, size, remedy, pair)


def _as_written(problem: Problem, label: Label) -> str:
    is_derived = label.column in problem.spec.formula.expressions
    return str(label.column) if is_derived else quoted(label.column)


def _is_testable(problem: Problem, freed: _Freed, covariates: CurveCovariates) -> bool:
    names, moves = covariates.names, covariates.moves
    # In arm * post, the formula lets the effect of the arm change already.
    moving = [set(name.split(":")) for name in itertools.compress(names, moves)]
    if any(set(freed.names[0].split(":")) <= parts for parts in moving):
        return False
    if freed.labels is None:
        return True
    places = [list(map(names.index, problem.encoder.names([x.column]))) for x in freed.labels]
    counts = np.unique(covariates.at_start[np.concatenate(places)], axis=1, return_counts=True)[1]
    is_crossed = len(counts) == (len(places[0]) + 1) * (len(places[1]) + 1)
    return bool(is_crossed and counts.min() >= _FEWEST_IN_CELL and not moves[places[1]].any())


def _all_products(candidates: list[_Freed], rows: Rows) -> Floats:
    return np.vstack([freed.products(rows) for freed in candidates])


def _level_weights(problem: Problem, term: Term, names: list[str]) -> Floats:
    """On all the coefficients: a row of zeros for the reference, and a row for each other level."""
    effects = term.effects(problem.phases.times, problem.phases.shares)
    rows = [problem.structure.on_all_coefficients(term, effects[x].average)[0] for x in names]
    return np.array([np.zeros(len(rows[0])), *rows])


def _sd_of_gaps(covariance: Floats) -> Floats:
    """Between each two of the quantities that have this covariance."""
    variance = np.diag(covariance)
    return np.sqrt(np.maximum(variance[:, None] + variance - 2 * covariance, 0.0))


def changing_effects(
    problem: Problem,
    values: Values,
    covariates: Callable[[], CurveCovariates],
    score_test: Callable[[AddedColumns, int], ScoreTest],
) -> list[ChangingEffect]:
    """The clearest first."""
    structure, space = problem.structure, problem.prior_space
    terms = {x.argument: x for x in structure.terms if x.coefficients.name in space.names}
    candidates = [x for x in (*_over_time(problem), *_over_groups(problem)) if x.part in terms]
    if not candidates or problem.n_blocks < _FEWEST_BLOCKS:
        return []
    edges, found = np.cumsum([0, *(freed.size for freed in candidates)]), []
    test = score_test(functools.partial(_all_products, candidates), edges[-1])
    coefficients = np.concatenate([np.ravel(values[x]) for x in structure.whole.coefficient_names])
    for freed, (start, end) in zip(candidates, itertools.pairwise(edges), strict=True):
        if not _is_testable(problem, freed, covariates()):
            continue
        alike = (len(x.names) for x in candidates if (x.labels is None) == (freed.labels is None))
        n_tests = sum(count * (count + 1) // 2 for count in alike)
        group = freed.labels and _as_written(problem, freed.labels[1])
        # Each level is held against each other one, so that no reference is special.
        levels = _level_weights(problem, terms[freed.part], freed.names)
        by_block, adapting = test.shifts(levels, slice(start, end)), levels[:, test.columns]
        shift, constant = (x - x[:, None] for x in (by_block.sum(axis=1), levels @ coefficients))
        n_blocks = by_block.shape[1]
        error = _sd_of_gaps(n_blocks * np.cov(by_block))
        p = n_tests * two_sided_p(shift / (error + 1e-300), n_blocks)
        is_far = np.abs(shift) > _LEAST_SHIFT * _sd_of_gaps(adapting @ test.covariance @ adapting.T)
        columns = problem.spec.formula.sources([freed.entry])
        for i, j in np.argwhere(np.triu(is_far & (p < _LEVEL))):
            name = freed.names[j - 1] + (f" - {freed.names[i - 1]}" if i else "")
            figures = constant[i, j], constant[i, j] + shift[i, j], p[i, j]
            found.append(ChangingEffect(name, columns, *figures, group, freed.remedy))
    return sorted(found, key=lambda effect: effect.p)
