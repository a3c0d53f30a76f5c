"""The covariance of the estimates, from the curvature of the objective at its peak."""

import numpy as np
from scipy.linalg import block_diag

from ggpfr_pm.estimation import crossed_effects
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import HESSIAN, SEARCH, Accuracy
from ggpfr_pm.support.algebra import positive_root
from ggpfr_pm.support.arrays import Flags, Floats

# No direction is given more than twice the sd of its default prior.
LEAST_PRECISION = 0.25
_MEASURED_DIRECTIONS = 8
# If the log of a variance has the variance s², Student's 95% interval is that of a normal whose
# variance is larger by this many s².
_STUDENT = 1.2


def invert(curvature: Floats, spread: Floats) -> tuple[Floats, Flags]:
    """The covariance, and the entries along which the curvature had to be raised to get one."""
    units = np.outer(spread, spread)
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature * units, posinf=0.0, neginf=0.0))
    flat = (vectors[:, values < LEAST_PRECISION] ** 2).sum(axis=1) > 0.05
    return (vectors / np.maximum(values, LEAST_PRECISION)) @ vectors.T * units, flat


def _is_rough(objective: Objective, method: Method) -> bool:
    """Sampling has noise, and without log-concavity EP can jump between fixed points."""
    return method.is_sampled or (method == EP and not objective.is_log_concave)


def _differencing(objective: Objective, method: Method) -> tuple[float, Accuracy]:
    """The step in sd. A rough gradient needs long ones; an exact one allows short ones."""
    return (0.3, SEARCH) if _is_rough(objective, method) else (0.02, HESSIAN)


def covariance_at(
    objective: Objective, point: Floats, guess: Floats, method: Method
) -> tuple[Floats, Flags]:
    """As from `invert`, of minus the Hessian by central differences along the axes of `guess`."""
    is_skewed, bend = method.is_sampled, np.zeros(len(point))
    if objective.is_filtered(point, method) or (is_skewed and not objective.is_log_concave):
        # Differences would drown in the noise of a filter, or of heavy tails, so EP stands in.
        # EP's error cancels its slope here, and grows with a variance, which bends it in the log.
        method = method.gaussian_method
        slope = objective.log_density(point, objective.totals(point, method, HESSIAN))[1]
        bend = slope * objective.space.where(lambda p: p.role == "variance")
    if objective.space.penalties:
        return _penalised_covariance(objective, point, guess, method, is_skewed, bend)
    spread, (reach, accuracy) = objective.space.spread, _differencing(objective, method)
    values, vectors = np.linalg.eigh(guess * np.outer(spread, spread))
    steps = (vectors * reach / np.sqrt(np.maximum(values, 1.0))).T * spread

    def gradient(at: Floats) -> Floats:
        return objective.log_density(at, objective.totals(at, method, accuracy))[1]

    changes = np.array([(gradient(point - step) - gradient(point + step)) / 2 for step in steps])
    along, back = np.nan_to_num(changes.reshape(steps.shape) @ steps.T), np.linalg.inv(steps)
    return invert(back @ ((along + along.T) / 2) @ back.T + np.diag(bend), spread)


def _prior_curvature(objective: Objective, point: Floats, information: Floats) -> Floats:
    """Minus the Hessian of `Objective.restricted_prior`."""
    count, found = len(information), np.zeros((len(point), len(point)))
    found[:count, :count] = objective.prior_precision(point)
    gradient = objective.restricted_prior(point, information)[1]
    for i, step in list(enumerate(1e-5 * np.eye(len(point))))[count:]:
        moved = objective.restricted_prior(point + step, information)[1]
        found[i] = found[:, i] = (gradient - moved) / 1e-5
    return found


def _small_sample_growth(slopes: Floats, covariance: Floats, is_restricted: bool) -> Floats:
    """What few curves add to a covariance of the coefficients that has been whitened.

    `slopes` are its derivatives G by the other parameters, which have this covariance C. One REML
    step moves those by C tr(G) / 2, and their uncertainty adds a multiple of Σ C G G, much as in
    Kenward and Roger (1997). Estimates that are restricted already take no step.
    """
    shift = covariance @ np.trace(slopes, axis1=1, axis2=2) / 2 * (not is_restricted)
    mixed = np.tensordot(covariance, slopes, 1)
    growth = np.tensordot(shift, slopes, 1) + _STUDENT * np.sum(slopes @ mixed, axis=0)
    values, vectors = np.linalg.eigh((growth + growth.T) / 2)
    return vectors * np.clip(values, 0.0, 1.0) @ vectors.T


def _penalised_covariance(
    objective: Objective,
    point: Floats,
    guess: Floats,
    method: Method,
    is_skewed: bool,
    bend: Floats,
) -> tuple[Floats, Flags]:
    """The coefficients are many, so Fisher's information stands for their part of the Hessian.
    Where the latents needed importance sampling, the directions that are best known are measured
    even so."""
    space, (reach, accuracy) = objective.space, _differencing(objective, method)
    count, gaussian = space.n_coefficients, method.gaussian_method

    def fisher(at: Floats) -> tuple[Floats, Floats]:
        totals = objective.totals(at, gaussian, accuracy, with_scores=True)
        return totals.gradient @ space.jacobian(at), space.on_free_scale(totals.information, at)

    def score(at: Floats) -> Floats:
        return objective.totals(at, method, accuracy).gradient @ space.jacobian(at)

    here, information = fisher(point)
    whitening = np.linalg.inv(positive_root(information + objective.prior_precision(point))).T
    shares, vectors = np.linalg.eigh(whitening.T @ information @ whitening)
    sd = np.maximum(np.diag(guess), space.spread**-2.0)[count:] ** -0.5
    axes, along = (
        block_diag(whitening @ vectors, np.diag(sd)),
        np.diag(np.pad(shares, (0, len(sd)))),
    )
    others = np.flatnonzero(space.where(lambda p: p.role not in ("coefficient", "smoothing")))
    best_known = np.flatnonzero((shares > 0.5) & is_skewed)[-_MEASURED_DIRECTIONS:]
    slopes = np.zeros((len(others), count, count))
    is_central = is_skewed or _is_rough(objective, method)
    for place, i in enumerate([*others, *best_known]):
        step = reach * axes[:, i]
        if i >= count:
            there, moved = fisher(point + step)
            slopes[place] = whitening.T @ (information - moved) @ whitening / step[i]
        change = (score(point - step) - score(point + step)) / 2 if is_central else here - there
        along[i] = along[:, i] = np.nan_to_num(change @ axes) / reach
    back = np.linalg.inv(axes / space.spread[:, None]) / space.spread
    curvature = back.T @ along @ back + _prior_curvature(objective, point, information)
    if is_restricted := space.random_effects is not None:
        curvature += crossed_effects.curvature(objective, point, method)
    covariance, flat = invert(curvature + np.diag(bend), space.spread)
    own = covariance[np.ix_(others, others)]
    growth = _small_sample_growth(np.nan_to_num(slopes), own, is_restricted)
    covariance[:count, :count] += whitening @ growth @ whitening.T
    return covariance, flat
