"""Whether two classes only stand in for a normal spread that the kernel lacks.

Two classes give the curves a variance along the difference d of their means, whatever its shape.
So they improve the fit wherever the kernel misses a shape (Bauer and Curran, 2003). Their rival
has the mean curve + u d, with a normal u where the classes have 0 or 1. A curve's log Z is taken as
quadratic in u about each of a few nodes, so the rival needs no search over the data.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp

from ggpfr_pm.blocks.class_chunks import ClassChunk
from ggpfr_pm.estimation.surface import Summit
from ggpfr_pm.latents.information import unexplained
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import SEARCH, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.terms.classes import Classes

Pair = tuple[int, int]
# A pass with both classes shifted by one of these gives two nodes. The classes' own two would not
# do: the log Z of a curve without events is flat at one, and falls steeply before the other.
_SHIFTS = np.array([-0.4, -0.2, 0.0, 0.2, 0.4])
# Each node serves the values of u that are nearest to it, within these limits.
_LIMITS = -3.0, 4.0


@dataclass(frozen=True)
class Rival:
    pair: Pair
    gain: float
    """Its log-likelihood, less the classes'."""
    sd: float
    """Of u, around each curve's prior probability of the second class."""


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


def _log_integral(nodes: Floats, quadratics: Floats, mean: Floats, variance: float) -> Floats:
    """Of each curve's Z over a normal u. `quadratics` has log Z, its slope and its curvature."""
    (log_z, slope, curvature), gap = quadratics, mean - nodes[:, None]
    pull, widening = slope - curvature * gap, 1 + variance * curvature
    whole = log_z + gap * (slope - curvature * gap / 2)
    whole += (variance * pull**2 / widening - np.log(widening)) / 2
    edges = np.array([_LIMITS[0], *(nodes[1:] + nodes[:-1]) / 2, _LIMITS[1]])[:, None]
    centre, sd = mean + variance * pull / widening, np.sqrt(variance / widening)
    # A piece is mirrored into the lower tail, where its mass does not cancel.
    distance, half = np.abs((edges[1:] + edges[:-1]) / 2 - centre), np.diff(edges, axis=0) / 2
    upper, lower = log_ndtr((half - distance) / sd), log_ndtr((-half - distance) / sd)
    pieces = whole + upper + np.log1p(-np.exp(lower - upper))
    return logsumexp(np.nan_to_num(pieces, nan=-np.inf, neginf=-np.inf), axis=0)


def _rival(pair: Pair, at_peak: Floats, nodes: Floats, quadratics: Floats) -> Rival:
    """With the best mean and variance of u."""
    (first, second), (weights, log_shares, log_z) = pair, at_peak[:3]
    both, joint = np.logaddexp(log_shares[first], log_shares[second]), log_shares + log_z
    share, others = np.exp(log_shares[second] - both), np.delete(joint, pair, axis=0)

    def loss(parameters: Floats) -> float:
        integral = _log_integral(nodes, quadratics, share + parameters[0], np.exp(parameters[1]))
        return float(-weights[0] @ logsumexp(np.vstack([others, both + integral]), axis=0))

    start = [0.0, np.log(np.mean(share * (1 - share)) + 1e-6)]
    best = minimize(loss, start, method="L-BFGS-B", bounds=[(-2, 2), (-15, 5)])
    gain = -best.fun - weights[0] @ logsumexp(joint, axis=0)
    return Rival(pair, float(gain), float(np.exp(best.x[1] / 2)))


def best_rival(peak: Summit, classes: Classes, least_gain: float) -> Rival | None:
    """For the pair of classes that a normal spread replaces best, if it gains this much."""
    objective, method = peak.surface.objective, peak.surface.method.gaussian_method
    values = objective.space.values(peak.parameters)

    def at(values: Values, pairs: list[Pair]) -> Floats:
        return np.concatenate(objective.workers.run(_quadratics, values, method, pairs), 2)

    def shifted(pair: Pair, shift: float) -> Floats:
        curves = classes.curves(values)
        curves[list(pair)] += shift * (curves[pair[1]] - curves[pair[0]])
        moved = classes.with_classes(values, curves, classes.all_logits(values))
        return at(moved, [pair])[2:, pair]

    pairs = list(itertools.combinations(range(classes.count), 2))
    at_peak = at(values, pairs)
    rough = (
        _rival(pair, at_peak, np.arange(2.0), at_peak[[2, 3 + i, 3 + i + len(pairs)]][:, pair])
        for i, pair in enumerate(pairs)
    )
    if (best := max(rough, key=lambda rival: rival.gain)).gain < least_gain:
        return None
    quadratics = np.stack([shifted(best.pair, shift) for shift in _SHIFTS], axis=2)
    nodes = np.append(_SHIFTS, 1 + _SHIFTS)
    best = _rival(best.pair, at_peak, nodes, quadratics.reshape(3, len(nodes), -1))
    return best if best.gain > least_gain else None
