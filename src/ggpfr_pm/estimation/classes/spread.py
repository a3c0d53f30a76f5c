"""Whether two classes only stand in for a normal spread that the kernel lacks.

Two classes give the curves a variance along the difference d of their means, whatever its shape.
So they improve the fit wherever the kernel misses a shape (Bauer and Curran, 2003). Their rival
has the mean curve + u d, with a normal u where the classes have 0 or 1. A curve's log Z is taken as
quadratic in u about its likelier class, so the rival needs no search over the data.
"""

import itertools

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ggpfr_pm.blocks.class_chunks import ClassChunk
from ggpfr_pm.estimation.surface import Summit
from ggpfr_pm.latents.information import unexplained
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import SEARCH, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.arrays import Floats, Values

Pair = tuple[int, int]


def _quadratics(warm: WarmChunk, values: Values, method: Method, pairs: list[Pair]) -> Floats:
    """By class and curve: the weight, log share and log Z; then each pair's slope and curvature."""
    chunk = warm.chunk
    assert isinstance(chunk, ClassChunk)
    state = method.gaussian(LatentModel(chunk, values, SEARCH), warm.sites)
    curves = chunk.classes.curves(values) @ chunk.structure.spline(chunk.rows.time).T
    differences = np.array([curves[k] - curves[j] for j, k in pairs])
    by_row = state.score, unexplained(state, differences) * state.precision
    slopes, curvatures = (chunk.block_sums(differences * x, axis=1) for x in by_row)
    log_shares = chunk.classes.log_shares(values, chunk.class_design).ravel()
    weights = chunk.rows.weights[chunk.block_rows[:-1]]
    found = np.vstack([weights, log_shares, state.log_z, slopes, np.maximum(curvatures, 0.0)])
    return found.reshape(len(found), chunk.n_classes, -1)


def _gain(pair: Pair, weights: Floats, log_shares: Floats, quadratics: Floats) -> float:
    """The rival's log-likelihood less the classes', over the mean and the variance of u."""
    (first, second), joint = pair, log_shares + quadratics[0]
    at = quadratics[0, second] > quadratics[0, first]
    log_z, slope, curvature = np.where(at, quadratics[:, second], quadratics[:, first])
    both = np.logaddexp(log_shares[first], log_shares[second])
    share, others = np.exp(log_shares[second] - both), np.delete(joint, pair, axis=0)

    def loss(parameters: Floats) -> float:
        gap, variance = share + parameters[0] - at, np.exp(parameters[1])
        pull, widening = slope - curvature * gap, 1 + variance * curvature
        at_mean = log_z + gap * (slope - curvature * gap / 2)
        integral = at_mean + (variance * pull**2 / widening - np.log(widening)) / 2
        return float(-weights @ logsumexp(np.vstack([others, both + integral]), axis=0))

    start = [0.0, np.log(np.mean(share * (1 - share)) + 1e-6)]
    best = minimize(loss, start, method="L-BFGS-B", bounds=[(-2, 2), (-15, 5)])
    return float(-best.fun - weights @ logsumexp(joint, axis=0))


def best_rival(peak: Summit, count: int) -> tuple[Pair, float]:
    """The pair of classes that a normal spread replaces best, and what that gains."""
    objective, pairs = peak.surface.objective, list(itertools.combinations(range(count), 2))
    given = objective.space.values(peak.parameters), peak.surface.method.gaussian_method, pairs
    weights, log_shares, log_z, *rest = np.concatenate(
        objective.workers.run(_quadratics, *given), 2
    )
    gains = {
        pair: _gain(pair, weights[0], log_shares, np.array([log_z, *rest[i :: len(pairs)]]))
        for i, pair in enumerate(pairs)
    }
    return max(gains.items(), key=lambda item: item[1])
