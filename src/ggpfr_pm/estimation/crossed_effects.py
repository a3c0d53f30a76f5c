"""Integrate crossed effects out, by a second Laplace approximation around the first.

With their information I and prior precision S, that adds h = -log|I + S| / 2 to the objective at
their mode. I depends on the latents' variances, and through the likelihood's curvature on the mean.
So h's slope is measured between searches, which take it as a linear correction. The slope by the
effects themselves moves them from their mode toward their mean. That accounts for the way in which
the mode, and with it h, follows the other parameters.
"""

import itertools
from dataclasses import replace

import numpy as np

from ggpfr_pm.estimation.correction import LinearCorrection
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.families.base import normal_quadrature
from ggpfr_pm.latents.information import skewness_slope
from ggpfr_pm.latents.marginal import LAPLACE, Method
from ggpfr_pm.latents.model import HESSIAN, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import half_logdet, solve_positive
from ggpfr_pm.support.arrays import Floats, Values

# The finite differences take these steps, in logs. Second differences magnify the solver's error,
# so they need the longer one.
_SLOPE_STEP, _CURVATURE_STEP = 0.004, 0.1
# The search ends near the effects' mode, so a few Newton steps reach it. They stop when twice the
# gain that is left is too small to show in a log-likelihood.
_NEWTON_STEPS, _SETTLED = 8, 1e-5
# h is bounded as a variance vanishes, so its correction levels off after this many typical changes.
_REACH = 2.0


def _others(space: Space) -> Floats:
    """A unit step along each parameter that the information depends on."""
    return np.eye(len(space))[space.where(lambda p: p.role not in ("coefficient", "smoothing"))]


def _precision(space: Space, point: Floats, information: Floats) -> tuple[slice, Floats]:
    """The effects' place in a point, and their I + S."""
    penalty = space.random_effects
    assert penalty is not None
    effects = space.slices[penalty.coefficients]
    return effects, information[effects, effects] + penalty.precision(space.flat_values(point))


def log_likelihood(objective: Objective, point: Floats, method: Method) -> float:
    """With the effects integrated out, around their mode."""
    space, point, penalty = objective.space, point.copy(), objective.space.random_effects
    assert penalty is not None
    for remaining in reversed(range(_NEWTON_STEPS)):
        totals = objective.totals(point, method, HESSIAN)
        effects, precision = _precision(space, point, objective.information(point, method))
        value, gradient, _ = penalty.log_density(space.flat_values(point), None)
        gradient += (totals.gradient @ space.jacobian(point))[effects]
        step = solve_positive(precision, gradient)
        if gradient @ step < _SETTLED or not remaining:
            break
        point[effects] += np.clip(
            np.nan_to_num(step), -space.typical_change[effects], space.typical_change[effects]
        )
    return objective.final(point, method).log_z + value - half_logdet(precision)


def _skewness(warm: WarmChunk, values: Values, method: Method, covariance: Floats) -> Floats:
    state = method.gaussian(LatentModel(warm.chunk, values, HESSIAN), warm.sites)
    # EP averages the likelihood's third derivative over the latent's posterior. Without
    # log-concavity that average can explode in a steep tail, so the value at the mean is taken.
    likelihood = state.latent.likelihood
    sd = np.sqrt(state.latent.solver.variance() * (method != LAPLACE and likelihood.is_log_concave))
    nodes, weights = normal_quadrature(5)
    slope = weights @ np.array([likelihood.derivatives(state.eta + z * sd)[2] for z in nodes])
    return skewness_slope(state, covariance, slope)


def _slope(objective: Objective, point: Floats, method: Method) -> Floats:
    integrated, prior = objective.integrated, objective.prior_precision(point)

    def h(at: Floats) -> float:
        return -half_logdet((objective.information(at, method) + prior)[integrated, integrated])

    space, information = objective.space, objective.information(point, method)
    if not np.isfinite(information).all():
        # The caller then keeps its old correction, and the fit warns that it did not converge.
        return np.full(len(point), np.nan)
    units, here = _others(space), -half_logdet((information + prior)[integrated, integrated])
    changes = np.array([h(point + _SLOPE_STEP * unit) - here for unit in units])
    slope, precision = changes @ units / _SLOPE_STEP, _precision(space, point, information)[1]
    arguments = space.values(point), method, solve_positive(precision, np.eye(len(precision)))
    by_mean = np.sum(objective.workers.run(_skewness, *arguments), axis=0)[space.free_columns]
    slope[: len(by_mean)] = by_mean * np.diag(space.jacobian(point))[: len(by_mean)]
    # No coefficient's share of h can change much faster than the log of a variance.
    most = 2 * space.n_coefficients / space.typical_change
    return np.clip(slope, -most, most)


def _stiffness(space: Space, slope: Floats) -> Floats:
    """A rough bound on h's curvature, from its slope.

    Where levels have few rows, their effects can absorb the noise, and the joint density grows
    without bound as that vanishes. Only h's curvature keeps a search from running there. Like the
    log of a sum of exponentials, h bends by at most twice its slope in the log of the noise's sd.
    The factors of `variance_by` move that too.
    """
    stiffness = 2 * np.abs(slope) * space.where(lambda p: p.role in ("shape", "dispersion"))
    return stiffness + stiffness.max() * space.where(lambda p: p.role == "scaling")


class CorrectionUpdates:
    """Moves the objective's linear correction toward h's slope, damping any oscillation."""

    def __init__(self) -> None:
        self._rate, self._change = 1.0, np.zeros(0)

    def next(
        self, objective: Objective, point: Floats, method: Method, covariance: Floats
    ) -> tuple[Objective, float]:
        """The corrected objective, and what it will gain given the covariance of the estimates."""
        space, correction = objective.space, objective.correction
        old_slope = correction.gradient(point) if correction else np.zeros(len(point))
        change = _slope(objective, point, method) - old_slope
        if not np.isfinite(change).all():
            # The old correction stays. It never settles, so the fit says that it did not converge.
            return objective, np.inf
        if len(self._change):
            # Aitken's relaxation: if this change is r times the last, the rate should be
            # 1 / (1 - r) times what it was. The limits keep one noisy ratio from ruling.
            last_move = covariance @ self._change
            ratio = change @ last_move / max(float(self._change @ last_move), 1e-300)
            self._rate = float(np.clip(self._rate / (1 - np.clip(ratio, -3.0, 0.3)), 0.05, 1.0))
        self._change, slope = change, old_slope + self._rate * change
        reach = _REACH * space.typical_change
        correction = LinearCorrection(point, slope, reach, _stiffness(space, slope))
        return replace(objective, correction=correction), float(change @ covariance @ change / 2)


def curvature(objective: Objective, point: Floats, method: Method) -> Floats:
    """The part of minus h's Hessian that comes through I."""
    space, units = objective.space, _others(objective.space)
    is_smoothing = space.where(lambda p: p.role == "smoothing")

    def at(step: Floats) -> tuple[float, Floats]:
        information = objective.information(point + _CURVATURE_STEP * step, method)
        value, gradient = objective.restricted_prior(point, information)
        return value, gradient * is_smoothing

    here, mixed = at(np.zeros(len(point)))[0], np.zeros((len(point), len(point)))
    ahead, behind = ([at(side * unit) for unit in units] for side in (1, -1))
    inner = np.diag([a[0] + b[0] - 2 * here for a, b in zip(ahead, behind, strict=True)])
    for i, j in itertools.combinations(range(len(units)), 2):
        inner[i, j] = inner[j, i] = at(units[i] + units[j])[0] - ahead[i][0] - ahead[j][0] + here
    for unit, a, b in zip(units, ahead, behind, strict=True):
        mixed += np.outer(unit, a[1] - b[1]) / (2 * _CURVATURE_STEP)
    # `mixed` pairs these parameters with the smoothing variances, and `inner` with each other.
    return -(mixed + mixed.T + units.T @ inner @ units / _CURVATURE_STEP**2)
