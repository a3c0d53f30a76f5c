"""The error of a fit's estimates, in the form R z + shift that the delta method takes."""

from collections.abc import Callable

import numpy as np

from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.probability import NormalApproximation
from ggpfr_pm.uncertainty.hessian import LEAST_PRECISION, invert

_STEP = 0.01


def mean_root(space: Space, point: Floats, information: Floats, with_prior: bool) -> Floats:
    """R from Fisher's information of the mean, the other parameters being taken as known."""
    count = space.n_coefficients
    curvature = space.on_free_scale(information, point) + space.coefficient_precision(
        point, with_prior
    )
    covariance = invert(curvature, space.spread[:count])[0]
    root = NormalApproximation(point[:count], covariance).root
    return np.pad(root, [(0, len(point) - count), (0, 0)])


def full_root(space: Space, gaussian: NormalApproximation) -> Floats:
    """R from the Hessian. Where that is flat its sd is only a cap, and the mean's coefficients may
    have drifted much further, so the whole drift counts as error."""
    units = np.outer(space.spread, space.spread)
    values, vectors = np.linalg.eigh(gaussian.covariance / units)
    flat = vectors[:, values > 0.999 / LEAST_PRECISION]
    in_mean = np.arange(len(space)) < space.n_coefficients
    drift = flat @ flat.T @ (in_mean * (gaussian.centre - space.centre) / space.spread)
    return np.column_stack([gaussian.root, in_mean * drift * space.spread])


def reml_shift(
    space: Space, gaussian: NormalApproximation, information: Callable[[Values], Floats]
) -> Floats:
    """One Newton step on -log|I| / 2, where I is Fisher's information of the mean."""
    point, count, gradient = gaussian.centre, space.n_coefficients, np.zeros(len(space))
    prior = space.coefficient_precision(point, with_prior=True)

    def half_logdet(at: Floats) -> float:
        own = space.on_free_scale(information(space.values(at)), point)
        return 0.5 * np.linalg.slogdet(own + prior)[1]

    others = space.where(lambda p: p.role not in ("coefficient", "smoothing"))
    # With random effects, the search has taken this step already.
    if count and others.any() and not space.random_effects:
        moved = [half_logdet(point + _STEP * unit) for unit in np.eye(len(point))[others]]
        gradient[others] = (half_logdet(point) - np.array(moved)) / _STEP
    return np.clip(np.nan_to_num(gaussian.covariance @ gradient), -1.0, 1.0)
