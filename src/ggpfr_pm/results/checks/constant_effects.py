"""Whether a constant coefficient misstates an effect that changes with time.

Such a coefficient is a mean over time, weighted by precision. Where the variances change, a quiet
baseline can get nearly all the weight. So each is compared with the plain mean over time of an
effect that is free to change. One Newton step gives that, and the blocks' scores the error of the
difference (a Hausman test). Only covariates of whole curves are tested. One that moves with time,
such as "after the baseline", has no effect to average where it is zero for all.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from ggpfr_pm.latents.information import unexplained
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import HESSIAN, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk, Workers
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.problem.scalings import TimeShapes
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Flags, Floats, Values
from ggpfr_pm.terms.linear import LinearTerm

# For all the coefficients together.
_LEVEL = 0.03
# In the coefficient's sd. A smaller difference lies within its interval.
_LEAST_SHIFT = 2.0
# Fewer independent curves or clusters say too little of the difference's error.
_FEWEST_BLOCKS = 6


@dataclass(frozen=True)
class ChangingEffect:
    name: str
    constant: float
    averaged: float

    def __str__(self) -> str:
        return (
            f"The effect of {self.name!r} changes with time, so do not report it as a constant. "
            f"That is {self.constant:.3g}, as it leans on the times where curves vary least, while "
            f"the effect's mean over time is about {self.averaged:.3g}. Put its term in varying()."
        )


def _scores(
    warm: WarmChunk, values: Values, method: Method, shapes: TimeShapes, centres: Floats
) -> tuple[Floats, Floats, Flags]:
    """The information and the blocks' scores, of the mean's columns and then of the product of each
    linear column with each shape; and which linear columns move within a curve."""
    chunk = warm.chunk
    state = method.gaussian(LatentModel(chunk, values, HESSIAN), warm.sites)
    linear, first = chunk.rows.data[LinearTerm.argument], chunk.curve_start[:-1]
    moves = (linear != np.repeat(linear[:, first], chunk.curve_size, axis=1)).any(axis=1)
    products = (linear - centres[:, None])[:, None] * shapes(chunk.rows.time)
    design = np.vstack([chunk.design(), *products])
    weighted = unexplained(state, design) * chunk.weighted(state.precision)
    scores = chunk.block_sums(design * chunk.weighted(state.score), axis=1)
    return design @ weighted.T, scores, moves


def _pairs(names: list[str]) -> Iterator[tuple[str, Floats]]:
    """Each level against the reference, and then against each other level."""
    units = list(zip(names, np.eye(len(names)), strict=True))
    yield from units
    for (first, one), (second, other) in itertools.combinations(units, 2):
        yield f"{second} - {first}", other - one


def changing_effect(
    problem: Problem, workers: Workers, values: Values, method: Method, prior_precision: Floats
) -> ChangingEffect | None:
    """The clearest one. `prior_precision` is of the free coefficients."""
    structure, space = problem.structure, problem.prior_space
    term = next((term for term in structure.terms if isinstance(term, LinearTerm)), None)
    is_testable = problem.spec.time in problem.variance_by and problem.n_blocks >= _FEWEST_BLOCKS
    if not (is_testable and term and term.coefficients.name in space.names):
        return None
    shapes = TimeShapes.learn(problem.summary.times, problem.schedule, structure.spline)
    centres, size = problem.summary.moments[term.argument].mean, len(shapes.orders)
    informations, by_chunk, moves = zip(
        *workers.run(_scores, values, method, shapes, centres), strict=True
    )
    information, scores = np.sum(informations, axis=0), np.hstack(by_chunk)
    # Any crossed effects come last, and are taken as known.
    first = len(information) - size * len(centres)
    free = space.free_columns[space.free_columns < first]
    precision = information[np.ix_(free, free)] + prior_precision[: len(free), : len(free)]
    covariance, tests = solve_positive(precision, np.eye(len(free))), []
    # In arm * post, the formula lets the effect of the arm change already.
    moving = [
        set(name.split(":")) for name in itertools.compress(term.names, np.any(moves, axis=0))
    ]
    factors = [problem.encoder.names([entry]) for entry in problem.spec.terms[term.argument]]
    n_tests = sum(len(names) * (len(names) + 1) // 2 for names in factors)
    for names in factors:
        if not names or any(set(names[0].split(":")) <= parts for parts in moving):
            continue
        # A factor's levels are freed together and compared in pairs, so no reference is special.
        levels = np.array([term.names.index(name) for name in names])
        added = (first + size * levels[:, None] + np.arange(size)).ravel()
        places = space.slices[term.coefficients.name].start + levels
        between = information[np.ix_(free, added)]
        absorbed = covariance @ between
        left = information[np.ix_(added, added)] - between.T @ absorbed
        # The step starts at the peak, where the prior balances the sum of the other scores.
        by_block = scores[added] - absorbed.T @ (scores[free] - scores[free].mean(axis=1)[:, None])
        by_level = -absorbed[places] @ solve_positive(left, by_block)
        for name, pair in _pairs(names):
            shifts, constant = pair @ by_level, pair @ values[term.coefficients.name][levels]
            shift, error = shifts.sum(), shifts.std(ddof=1) * np.sqrt(len(shifts))
            p = 2 * stdtr(len(shifts) - 1, -abs(shift) / (error + 1e-300)) * n_tests
            sd = np.sqrt(pair @ covariance[np.ix_(places, places)] @ pair)
            if p < _LEVEL and abs(shift) > _LEAST_SHIFT * sd:
                tests.append((p, ChangingEffect(name, constant, constant + shift)))
    return min(tests, key=lambda test: test[0])[1] if tests else None
