"""The curvature of the objective at its peak, by differences of its exact gradient.

The mean's coefficients can be many, so Fisher's information stands for their part of the Hessian
wherever it is close: under a penalty, and in a large table.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ggpfr_pm.estimation import crossed_effects
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.ep import under_sites
from ggpfr_pm.latents.information import skewness_slope
from ggpfr_pm.latents.marginal import EP, LAPLACE, Method, Totals
from ggpfr_pm.latents.model import HESSIAN, SEARCH, LatentModel
from ggpfr_pm.latents.tilted import precision_slope
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.algebra import positive_root
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values

LEAST_PRECISION = 0.25
"""No direction is given more than twice the sd of its default prior."""
# An entry is reported as flat if this share of it lies in flat directions.
_FLAT_SHARE = 0.05
# The steps are this many sds long. A rough gradient needs long ones to stand above its noise.
_SHORT_STEP, _LONG_STEP = 0.02, 0.3
# Where the latents needed importance sampling, EP's information is off by some percent. This many
# of the coefficients' best known directions are then measured, at two passes each.
_MEASURED_DIRECTIONS = 8
# A shorter step would magnify the rounding in (I + S)⁻¹ where a covariate lies far from zero.
_PRIOR_STEP = 1e-3


@dataclass(frozen=True)
class Curvature:
    """What the Hessian says, on the unconstrained scale, before any small-sample correction."""

    covariance: Floats
    of_likelihood: Floats
    """Minus the Hessian of the likelihood alone, without the priors and penalties."""
    flat: Flags
    """The entries along which the curvature had to be raised to get a covariance."""
    failed: Flags
    """The entries along which a step gave no finite result."""
    information: Floats
    """Fisher's I, of the free coefficients."""
    whitening: Floats
    """W, with W W' = (I + S)⁻¹ for their prior precision S."""
    others: Ints
    """The entries that I depends on."""
    information_slopes: Floats
    """Its derivative by each of those; none in a large table."""
    skew: Floats | None = None
    """The slope of -log|I + S| / 2 by the coefficients, where it was asked for."""


def invert(curvature: Floats, prior_sd: Floats) -> tuple[Floats, Flags]:
    """The covariance, and the entries along which the curvature had to be raised to get one."""
    units = np.outer(prior_sd, prior_sd)
    values, vectors = np.linalg.eigh(curvature * units)
    flat = (vectors[:, values < LEAST_PRECISION] ** 2).sum(axis=1) > _FLAT_SHARE
    return (vectors / np.maximum(values, LEAST_PRECISION)) @ vectors.T * units, flat


def _prior_curvature(objective: Objective, point: Floats, information: Floats) -> Floats:
    """Minus the Hessian of `Objective.restricted_prior`."""
    space, count = objective.space, len(information)
    curvature = np.zeros((len(point), len(point)))
    curvature[:count, :count] = objective.prior_precision(point)
    others = np.arange(count, len(point))
    curvature[others, others] = ((objective.with_prior | space.is_shrunk) / space.spread**2)[others]
    differenced = [*space.densities, *(penalty.variance.name for penalty in space.penalties)]
    differenced += [p.name for p in space.recoded if p.role != "coefficient"]
    for i in np.flatnonzero(space.where(lambda p: p.name in differenced)):
        step = _PRIOR_STEP * space.typical_change * (np.arange(len(point)) == i)
        behind, ahead = (
            objective.restricted_prior(point + x, information)[1] for x in (-step, step)
        )
        curvature[i] = curvature[:, i] = (behind - ahead) / (2 * step[i])
    return curvature


def keeps_sampling(objective: Objective, point: Floats, method: Method) -> bool:
    """Whether the differences are of importance sampling, and so need room for its draws."""
    is_smooth = method.is_sampled and objective.is_log_concave
    return is_smooth and not objective.is_filtered(point, method)


def _differentiable(objective: Objective, point: Floats, method: Method) -> tuple[Method, Floats]:
    """A method whose gradient is smooth enough for differences, and the curvature that it lacks.

    Differences would drown in the noise of a particle filter, or of heavy tails, so there EP stands
    in, as it does for Laplace on censored responses. At the exact peak, EP's slope is that of its
    error. That error is about proportional to a variance, so on the log scale its second derivative
    equals its slope.
    """
    if objective.is_censored and not method.is_sampled:
        return EP, np.zeros(len(point))
    if not method.is_sampled or keeps_sampling(objective, point, method):
        return method, np.zeros(len(point))
    slope = objective.log_density(point, objective.totals(point, EP, HESSIAN))[1]
    return EP, slope * objective.space.where(lambda p: p.role == "variance")


def _chunk_skew(warm: WarmChunk, values: Values, method: Method, covariance: Floats) -> Floats:
    """Under the sites of the peak, which the chunk holds unless they did not converge."""
    if warm.sites is None:
        return np.zeros(len(covariance))
    state = under_sites(LatentModel(warm.chunk, values, HESSIAN), warm.sites)
    if method == LAPLACE:
        return skewness_slope(state, covariance, state.latent.likelihood.derivatives(state.eta)[2])
    return skewness_slope(state, covariance, precision_slope(state))


def _skew(objective: Objective, point: Floats, method: Method, covariance: Floats) -> Floats:
    """The slope of -log|I + S| / 2 by the free coefficients, whose (I + S)⁻¹ is `covariance`."""
    space = objective.space
    chain = np.eye(space.n_columns)[:, space.free_columns] * space.slopes(point)[: len(covariance)]
    arguments = space.values(point), method, chain @ covariance @ chain.T
    return np.nan_to_num(np.sum(objective.workers.run(_chunk_skew, *arguments), axis=0) @ chain)


def measure_curvature(
    objective: Objective,
    point: Floats,
    guess: Floats,
    method: Method,
    is_large: bool,
    with_skew: bool,
) -> Curvature:
    """`guess` is a rough curvature, which sets the lengths of the steps."""
    space, count, was_sampled = objective.space, objective.space.n_coefficients, method.is_sampled
    method, lacking = _differentiable(objective, point, method)
    # Without log-concavity EP can jump between fixed points.
    is_rough = method.is_sampled or (method == EP and not objective.is_log_concave)
    reach, accuracy = (_LONG_STEP, SEARCH) if is_rough else (_SHORT_STEP, HESSIAN)

    def score_of(totals: Totals, at: Floats) -> Floats:
        return totals.gradient @ space.jacobian(at) + (0.0 if np.isfinite(totals.log_z) else np.nan)

    def score(at: Floats) -> Floats:
        return score_of(objective.totals(at, method, accuracy), at)

    def with_information(at: Floats) -> tuple[Floats, Floats]:
        totals = objective.totals(at, method.gaussian_method, accuracy, with_information=True)
        information = totals.information + np.zeros((space.n_columns,) * 2)
        return score_of(totals, at), space.on_free_scale(information, point)

    here, information = with_information(point)
    if not np.isfinite(information).all():
        raise FloatingPointError(
            "The information of the mean is not finite at these estimates, so they have no "
            "standard errors. Look for extreme responses or covariates, or use model.sample()."
        )
    objective.pin_warm_starts()
    precision = information + objective.prior_precision(point)
    whitening = np.linalg.inv(positive_root(precision)).T
    # The steps go along axes that are about one sd long, and nearly independent.
    shares, vectors = np.linalg.eigh(whitening.T @ information @ whitening)
    directions = whitening @ vectors
    lengths = np.linalg.norm(directions / space.spread[:count, None], axis=0)
    shortening = 1 / np.maximum(lengths, 1.0)
    sd = np.maximum(np.diag(guess), space.spread**-2.0)[count:] ** -0.5
    axes = block_diag(directions * shortening, np.diag(sd)).reshape(len(point), len(point))
    along_axes = np.diag(np.pad(shares * shortening**2, (0, len(sd))))

    others = np.flatnonzero(space.where(lambda p: p.role not in ("coefficient", "smoothing")))
    is_whole = not (space.penalties or is_large)
    best_known = np.flatnonzero((shares > 0.5) & was_sampled)[-_MEASURED_DIRECTIONS:]
    is_central = is_whole or is_rough
    slopes = np.zeros((0 if is_large else len(others), count, count))
    failed = np.zeros(len(point), dtype=bool)
    for place, i in enumerate([*others, *(range(count) if is_whole else best_known)]):
        step, ahead = reach * axes[:, i], None
        if place < len(slopes):
            ahead, moved = with_information(point + step)
            slopes[place] = (moved - information) / step[i]
        if ahead is None or method.is_sampled:
            ahead = score(point + step)
        change = (score(point - step) - ahead) / 2 if is_central else here - ahead
        if np.isfinite(change).all() and np.isfinite(slopes[place : place + 1]).all():
            along_axes[i] = along_axes[:, i] = change @ axes / reach
        else:
            failed[np.argmax(np.abs(step) / space.spread)], slopes[place : place + 1] = True, 0.0

    back, skew = np.linalg.inv(axes / space.spread[:, None]) / space.spread, None
    if with_skew and not (is_large or failed.any()):
        skew = _skew(objective, point, method, whitening @ whitening.T)
    of_likelihood = back.T @ along_axes @ back + np.diag(lacking)
    curvature = of_likelihood + _prior_curvature(objective, point, information)
    if space.random_effects:
        curvature += crossed_effects.curvature(objective, point, method)
    is_finite = np.isfinite(curvature)
    covariance, flat = invert(np.where(is_finite, curvature, 0.0), space.spread)
    failed |= ~is_finite.all(axis=0)
    return Curvature(
        covariance,
        of_likelihood,
        flat & ~failed,
        failed,
        information,
        whitening,
        others[: len(slopes)],
        slopes,
        skew,
    )
