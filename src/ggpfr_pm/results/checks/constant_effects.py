"""Whether one coefficient misstates an effect that changes with time, or from group to group.

Such a coefficient is a mean weighted by precision. Where the variances change, a quiet baseline or
a quiet group can get nearly all the weight. So each is compared with the plain mean of an effect
that is free to change. One Newton step gives that, and the blocks' scores the error of the
difference (a Hausman test). Only covariates of whole curves are tested. One that moves with time,
such as "after the baseline", has no effect to average where it is zero for all.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from ggpfr_pm.latents.information import unexplained
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import HESSIAN, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk, Workers
from ggpfr_pm.problem.labels import Label, estimated_labels, modifiers_of
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.problem.scalings import TimeShapes
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.names import quoted
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.linear import LinearTerm
from ggpfr_pm.terms.varying import VaryingTerm

# For all the coefficients together, once over the time and once over the groups.
_LEVEL = 0.03
# In the coefficient's sd. A smaller difference lies within its interval.
_LEAST_SHIFT = 2.0
# Fewer independent curves or clusters say too little of the difference's error.
_FEWEST_BLOCKS = 6
# Of two labels that are crossed: their dummy variables, and the curves at each pair of levels.
_MOST_DUMMIES, _FEWEST_IN_CELL = 12, 2
_PARTS = VaryingTerm.argument, LinearTerm.argument


@dataclass(frozen=True)
class ChangingEffect:
    name: str
    constant: float
    averaged: float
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
    own = groups(rows)
    return np.vstack([own, *(own[:, None] * shapes(rows.time))])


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
    for names in filter(None, (problem.encoder.names([entry]) for entry in entries)):
        own = _columns(problem, part, [every.index(name) for name in names])
        size = len(names) * len(shapes.orders)
        yield _Freed(part, names, own, functools.partial(_at_times, shapes), size)


def _over_groups(problem: Problem) -> Iterator[_Freed]:
    spec, labels = problem.spec, estimated_labels(problem.encoder, problem.summary, _MOST_DUMMIES)
    scaled = set(spec.formula.sources(problem.variance_by))
    for pair in itertools.permutations(labels, 2):
        own, groups = (set(spec.formula.sources([label.column])) for label in pair)
        if groups <= scaled and not any(groups & {x, *modifiers_of(spec, x)} for x in own):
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
            yield _Freed(part, names, effect, modifiers, size, remedy, pair)


def _as_written(problem: Problem, label: Label) -> str:
    is_derived = label.column in problem.spec.formula.expressions
    return str(label.column) if is_derived else quoted(label.column)


def _scores(
    warm: WarmChunk, values: Values, method: Method, freed: list[_Freed]
) -> tuple[Floats, Floats, Floats, Floats]:
    """The information and the blocks' scores, of the mean's columns and then of all the products;
    which covariates move within a curve; and their values in each curve's first row."""
    chunk = warm.chunk
    state = method.gaussian(LatentModel(chunk, values, HESSIAN), warm.sites)
    covariates = np.vstack([chunk.rows.data[part] for part in _PARTS])
    at_start = covariates[:, chunk.curve_start[:-1]]
    moves = (covariates != np.repeat(at_start, chunk.curve_size, axis=1)).any(axis=1)
    design = np.vstack([chunk.design(), *(own.products(chunk.rows) for own in freed)])
    weighted = unexplained(state, design) * chunk.weighted(state.precision)
    scores = chunk.block_sums(design * chunk.weighted(state.score), axis=1)
    return design @ weighted.T, scores, moves, at_start


def _is_testable(problem: Problem, own: _Freed, moves: Floats, at_start: Floats) -> bool:
    names = problem.encoder.names([x for part in _PARTS for x in problem.spec.terms[part]])
    # In arm * post, the formula lets the effect of the arm change already.
    moving = [set(name.split(":")) for name in itertools.compress(names, moves)]
    if any(set(own.names[0].split(":")) <= parts for parts in moving):
        return False
    if own.labels is None:
        return True
    places = [list(map(names.index, problem.encoder.names([x.column]))) for x in own.labels]
    counts = np.unique(at_start[np.concatenate(places)], axis=1, return_counts=True)[1]
    is_crossed = len(counts) == (len(places[0]) + 1) * (len(places[1]) + 1)
    return bool(is_crossed and counts.min() >= _FEWEST_IN_CELL and not moves[places[1]].any())


def _pairs(problem: Problem, term: Term, names: list[str]) -> Iterator[tuple[str, Floats]]:
    """Each level against the reference, and then against each other level, so that no reference is
    special. The weights are on all the coefficients."""
    effects = term.effects(problem.phases.times, problem.phases.shares)
    units = [(x, problem.structure.on_all_coefficients(term, effects[x].average)[0]) for x in names]
    yield from units
    for (first, one), (second, other) in itertools.combinations(units, 2):
        yield f"{second} - {first}", other - one


def changing_effect(
    problem: Problem, workers: Workers, values: Values, method: Method, prior_precision: Floats
) -> ChangingEffect | None:
    """The clearest one. `prior_precision` is of the free coefficients."""
    structure, space = problem.structure, problem.prior_space
    terms = {x.argument: x for x in structure.terms if x.coefficients.name in space.names}
    freed = [own for own in (*_over_time(problem), *_over_groups(problem)) if own.part in terms]
    if not freed or problem.n_blocks < _FEWEST_BLOCKS:
        return None
    parts = list(zip(*workers.run(_scores, values, method, freed), strict=True))
    information, scores = np.sum(parts[0], axis=0), np.hstack(parts[1])
    moves, at_start = np.any(parts[2], axis=0), np.hstack(parts[3])
    # Any crossed effects come last, and are taken as known.
    ends = len(information) - np.cumsum([0, *(own.size for own in freed[::-1])])[::-1]
    free = space.free_columns[space.free_columns < ends[0]]
    precision = information[np.ix_(free, free)] + prior_precision[: len(free), : len(free)]
    covariance, tests = solve_positive(precision, np.eye(len(free))), []
    coefficients = np.concatenate([np.ravel(values[x.coefficients.name]) for x in structure.terms])
    # The step starts at the peak, where the prior balances the sum of the other scores.
    centred = scores[free] - scores[free].mean(axis=1)[:, None]
    for own, (start, end) in zip(freed, itertools.pairwise(ends), strict=True):
        if not _is_testable(problem, own, moves, at_start):
            continue
        between = information[free, start:end]
        absorbed = covariance @ between
        left = information[start:end, start:end] - between.T @ absorbed
        steps = solve_positive(left, scores[start:end] - absorbed.T @ centred)
        alike = (len(x.names) for x in freed if (x.labels is None) == (own.labels is None))
        n_tests = sum(count * (count + 1) // 2 for count in alike)
        group = own.labels and _as_written(problem, own.labels[1])
        for name, pair in _pairs(problem, terms[own.part], own.names):
            shifts, constant = -pair[free] @ absorbed @ steps, pair @ coefficients
            shift, error = shifts.sum(), shifts.std(ddof=1) * np.sqrt(len(shifts))
            p = 2 * stdtr(len(shifts) - 1, -abs(shift) / (error + 1e-300)) * n_tests
            sd = np.sqrt(pair[free] @ covariance @ pair[free])
            if p < _LEVEL and abs(shift) > _LEAST_SHIFT * sd:
                tests.append(
                    (p, ChangingEffect(name, constant, constant + shift, group, own.remedy))
                )
    return min(tests, key=lambda test: test[0])[1] if tests else None
