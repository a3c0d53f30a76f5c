"""Draws of each curve's class, and their numbering.

A sampler may swap the numbers of two classes, as that changes no density. So each draw's classes
are matched to those at a peak, by the distance between their mean curves.
"""

from collections.abc import Mapping

import numpy as np
from scipy.optimize import linear_sum_assignment

from ggpfr_pm.blocks.class_chunks import Memberships
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Floats, Ints, Values

CURVE_CLASS = "curve_class"
PROBABILITIES, ETA_BY_CLASS = "class_probability", "eta_by_class"
"""The PyMC model's variables, from which a class and its eta are drawn."""


def curve_of_rows(problem: Problem) -> Ints:
    """Each fitted row's place among the curves that have a response."""
    return np.unique(problem.rows.curve, return_inverse=True)[1]


def with_drawn_classes(
    problem: Problem, draws: Mapping[str, Floats], rng: np.random.Generator
) -> dict[str, Floats]:
    """With `curve_class` and `eta` in place of the PyMC model's two variables."""
    found = dict(draws)
    probabilities, by_class = found.pop(PROBABILITIES), found.pop(ETA_BY_CLASS)
    drawn = Memberships(probabilities[:, 0], probabilities).draw(rng)
    eta = np.take_along_axis(by_class, drawn[:, None, curve_of_rows(problem)], axis=1)[:, 0]
    return found | {CURVE_CLASS: drawn, "eta": eta}


def numbered_as(
    problem: Problem, space: Space, draws: Mapping[str, Floats], peak: Values
) -> dict[str, Floats]:
    """Unless there are no classes, or the priors of the `space` tell them apart."""
    classes = problem.structure.classes
    if classes is None or not classes.are_exchangeable(space, peak):
        return dict(draws)
    schedule = problem.schedule
    basis = problem.structure.spline(schedule.times) * np.sqrt(schedule.shares)[:, None]
    gaps = classes.curves(draws)[:, None] - classes.curves(peak)[:, None]
    distances = np.sum(gaps @ (basis.T @ basis) * gaps, axis=-1)
    order = np.array([linear_sum_assignment(of_draw)[1] for of_draw in distances])
    found = classes.renumbered(draws, order)
    if CURVE_CLASS in draws:
        found[CURVE_CLASS] = np.take_along_axis(np.argsort(order), draws[CURVE_CLASS], axis=1)
    return found
