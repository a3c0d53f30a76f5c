"""Integrate crossed effects out, by a second Laplace approximation around the first.

With their information I and prior precision S, that adds h = -log|I + S| / 2 to the objective at
their mode. I depends on the variances of the latents, whose estimates would be too low without it.
So h's slope is measured between searches, which take it as a tilt. That I also depends on the
coefficients themselves is neglected, as it is for smoothing.
"""

import itertools

import numpy as np

from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import half_logdet
from ggpfr_pm.support.arrays import Floats

_SLOPE_STEP, _CURVATURE_STEP = 0.004, 0.1


def _others(space: Space) -> Floats:
    """A unit step along each parameter that the information depends on."""
    return np.eye(len(space))[space.where(lambda p: p.role not in ("coefficient", "smoothing"))]


def integral(space: Space, point: Floats, information: Floats) -> float:
    """What turns the log-likelihood at the effects' mode into that with them integrated out."""
    if (penalty := space.random_effects) is None:
        return 0.0
    own, values = space.slices[penalty.coefficients], space.penalty_values(penalty, point)
    precision = information[own, own] + penalty.precision(values)
    return penalty.log_density(values, None)[0] - half_logdet(precision)


def slope(objective: Objective, point: Floats, method: Method) -> Floats:
    own, prior = objective.integrated, objective.prior_precision(point)

    def h(at: Floats) -> float:
        return -half_logdet((objective.information(at, method) + prior)[own, own])

    units, here = _others(objective.space), h(point)
    changes = np.array([h(point + _SLOPE_STEP * unit) - here for unit in units])
    return np.nan_to_num(changes) @ units / _SLOPE_STEP


def curvature(objective: Objective, point: Floats, method: Method) -> Floats:
    """The part of minus h's Hessian that comes through I."""
    space, units = objective.space, _others(objective.space)
    is_smoothing = space.where(lambda p: p.role == "smoothing")

    def at(step: Floats) -> tuple[float, Floats]:
        information = objective.information(point + _CURVATURE_STEP * step, method)
        value, gradient = objective.restricted_prior(point, information)
        return value, gradient * is_smoothing

    here, found = at(np.zeros(len(point)))[0], np.zeros((len(point), len(point)))
    ahead, behind = ([at(side * unit) for unit in units] for side in (1, -1))
    inner = np.diag([a[0] + b[0] - 2 * here for a, b in zip(ahead, behind, strict=True)])
    for i, j in itertools.combinations(range(len(units)), 2):
        inner[i, j] = inner[j, i] = at(units[i] + units[j])[0] - ahead[i][0] - ahead[j][0] + here
    for unit, a, b in zip(units, ahead, behind, strict=True):
        found += np.outer(unit, a[1] - b[1]) / (2 * _CURVATURE_STEP)
    return -np.nan_to_num(found + found.T + units.T @ inner @ units / _CURVATURE_STEP**2)
