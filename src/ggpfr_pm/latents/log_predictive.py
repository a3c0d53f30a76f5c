"""log ∫ p(y | eta) N(eta; mean, variance) d eta, for each row and each of several normals."""

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import logsumexp

from ggpfr_pm.families import Ordinal
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.support.arrays import Floats

# The integral is cut into panels at these multiples of each of the integrand's widths. A likelihood
# may have long tails, so its cuts reach further.
_OF_NORMAL, _OF_LIKELIHOOD = np.array([-8, -4, -2, 0, 2, 4, 8]), np.array([-24, -7, -2, 2, 7, 24])
_NODES, _WEIGHTS = leggauss(6)
_LEAST_PROBABILITY = np.finfo(float).tiny


def log_of_category(probabilities: Floats, y: Floats) -> Floats:
    """The categories are along the first axis. A binary response may have only its second."""
    if len(probabilities) == 1:
        probabilities = np.concatenate([1 - probabilities, probabilities])
    found = probabilities[y.astype(np.intp), np.arange(len(y))]
    return np.log(np.maximum(found, _LEAST_PROBABILITY))


def _panels(
    likelihood: Likelihood, mean: Floats, sd: Floats, cuts: Floats
) -> tuple[Floats, Floats]:
    """The nodes of Gauss and Legendre's rule between the cuts, and the logs of their terms."""
    cuts = np.sort(cuts, axis=0)
    half = np.diff(cuts, axis=0) / 2
    nodes = (cuts[:-1] + half * (1 + _NODES[:, None, None, None])).reshape(-1, *mean.shape)
    weights = (half * _WEIGHTS[:, None, None, None]).reshape(nodes.shape) / (
        sd * np.sqrt(2 * np.pi)
    )
    terms = np.array([likelihood.log_density(eta) for eta in nodes])
    terms += np.log(weights) - ((nodes - mean) / sd) ** 2 / 2
    return nodes, np.where(np.isnan(terms), -np.inf, terms)


@np.errstate(all="ignore")
def log_predictive(likelihood: Likelihood, mean: Floats, variance: Floats) -> Floats:
    """The rows are along the first axis, and the normals along the second."""
    family, y = likelihood.family, likelihood.rows.y
    mean, variance = np.broadcast_arrays(mean, variance)
    if isinstance(family, Ordinal):
        thresholds = likelihood.keywords()["thresholds"]
        return log_of_category(family.probabilities(mean, variance, thresholds), y)
    if family.response == "binary":
        return log_of_category(likelihood.moments(mean, variance)[0][None], y)
    found = likelihood.log_density(mean)
    if variance.any():
        sd, peak = np.sqrt(variance), likelihood.initial_eta()[:, None] + 0 * mean
        width = np.fmin(np.abs(likelihood.derivatives(peak)[1]) ** -0.5, sd)
        cuts = [mean + sd * _OF_NORMAL[:, None, None], peak + width * _OF_LIKELIHOOD[:, None, None]]
        nodes, terms = _panels(likelihood, mean, sd, np.vstack(cuts))
        # Far from both, the integrand peaks between them. The first pass has found where.
        shares = np.exp(terms - logsumexp(terms, axis=0))
        centre = np.sum(shares * nodes, axis=0)
        spread = np.fmax(np.sqrt(np.sum(shares * (nodes - centre) ** 2, axis=0)), width)
        cuts.append(centre + spread * _OF_NORMAL[:, None, None])
        integral = logsumexp(_panels(likelihood, mean, sd, np.vstack(cuts))[1], axis=0)
        found = np.where(sd > 1e-9 * np.abs(mean), integral, found)
    return found + likelihood.constant(mean)
