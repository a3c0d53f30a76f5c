"""Expectation propagation, with all the sites of a chunk updated in parallel."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.arrays import Floats, Ints
from ggpfr_pm.inference import laplace
from ggpfr_pm.inference.approximation import Approximation, Slopes
from ggpfr_pm.inference.field import Field, Sites

# The trapezoid rule converges geometrically once its step in eta resolves the likelihood.
_REACH = 8.5
_FEWEST_INTERVALS = 24
_STEP_IN_ETA = 0.75
_MOST_DOUBLINGS = 6
_SLAB_ENTRIES = 40_000


@functools.cache
def _nodes(doublings: int) -> tuple[Floats, Floats]:
    """Standard normal nodes, and their weights times z^0, z^1 and z^2."""
    z = np.linspace(-_REACH, _REACH, (_FEWEST_INTERVALS << doublings) + 1)
    weight = np.exp(-0.5 * z * z)
    return z, np.stack([weight, weight * z, weight * z * z], axis=1) / weight.sum()


@dataclass(frozen=True)
class Tilted:
    """Each row's marginal with its site swapped for its likelihood, in units of the marginal."""

    sd: Floats
    log_ratio: Floats
    """The log of the marginal's expectation of likelihood / site."""
    mean: Floats
    variance: Floats


def _ratios(state: Approximation, sd: Floats) -> Iterator[tuple[Ints, int, Floats, Floats, Floats]]:
    """Slabs of rows: their index, rule, eta at the nodes, likelihood / site, and its log scale."""
    field, observed = state.field, state.field.chunk.observed
    # A likelihood bends over about one unit of eta, unless eta has units of its own.
    bend = max(1.0, field.chunk.structure.scale / 3)
    needed = np.log2(sd / bend * (2 * _REACH / _FEWEST_INTERVALS / _STEP_IN_ETA))
    doublings = np.clip(np.ceil(np.nan_to_num(needed)), 0, _MOST_DOUBLINGS).astype(int)
    if observed is not None:
        doublings[~observed] = -1
    for level in range(doublings.max() + 1):
        z, rows = _nodes(level)[0], np.flatnonzero(doublings == level)
        for first in range(0, len(rows), _SLAB_ENTRIES // len(z)):
            index = rows[first : first + _SLAB_ENTRIES // len(z)]
            own = sd[index]
            eta = state.eta[index, None] + own[:, None] * z
            log_ratio = field.likelihood.log_density(eta, index)
            level_at_mean = log_ratio[:, len(z) // 2].copy()
            site = [level_at_mean, state.score[index] * own, -0.5 * state.precision[index] * own**2]
            log_ratio = log_ratio - np.stack(site, axis=1) @ np.stack([z**0, z, z * z])
            yield index, level, eta, np.exp(np.clip(log_ratio, -200, 200)), level_at_mean


def tilt(state: Approximation, variance: Floats) -> Tilted:
    """Integrate around the current marginal, which at the fixed point has the tilted moments."""
    # A row that the prior pins down still needs a width to be differentiated over.
    floor = 1e-7 / max(state.field.typical_curvature, 1e-300)
    sd = np.sqrt(np.maximum(variance, min(floor, 1e-4 * state.field.chunk.structure.scale**2)))
    log_ratio, mean, spread = np.zeros(len(sd)), np.zeros(len(sd)), np.ones(len(sd))
    for index, level, _, ratio, log_scale in _ratios(state, sd):
        mass, first, second = (ratio @ _nodes(level)[1]).T
        log_ratio[index], mean[index] = log_scale + np.log(mass), first / mass
        spread[index] = np.maximum(second / mass - (first / mass) ** 2, 1e-3)
    return Tilted(sd, log_ratio, mean, spread)


def under_sites(field: Field, sites: Sites) -> Approximation:
    """The Gaussian posterior that these sites give. Its log Z is not yet known."""
    x, eta = field.condition(sites)
    score, unknown = sites.location - sites.precision * eta, np.zeros(field.chunk.n_blocks)
    return Approximation(field, x, eta, score, sites.precision, unknown, converged=False)


def _sweep(field: Field, sites: Sites) -> Approximation:
    chunk = field.chunk
    damping, previous = np.ones(chunk.n_blocks), np.zeros((2, len(chunk)))
    for remaining in reversed(range(2 * field.accuracy.iterations)):
        state = under_sites(field, sites)
        tilted = tilt(state, field.marginals(sites.precision)[0])
        change = np.stack([tilted.mean, 1 - tilted.variance])
        noise = 1e-14 * (np.abs(state.eta) / tilted.sd + np.abs(tilted.log_ratio))
        error = np.max(np.abs(change) - noise)
        if not (remaining and error > field.accuracy.sites):
            break
        # Sites that pull on the same latent value overshoot together. Successive changes then
        # oppose each other, and their ratio tells how much damping cancels that.
        overlap, size = chunk.block_sums((np.stack([change, previous]) * previous).sum(axis=1), 1)
        ratio = np.clip(overlap / np.maximum(size, 1e-300), -3.0, 0.3)
        damping, previous = np.clip(damping / (1 - ratio), 0.02, 1.0), change
        share, width = chunk.per_row(damping), tilted.variance * tilted.sd
        precision = np.maximum(sites.precision + share * change[1] / (width * tilted.sd), 0.0)
        sites = Sites(precision, state.score + share * tilted.mean / width + precision * state.eta)
    log_z = state.gaussian_part() + chunk.block_sums(tilted.log_ratio)
    converged = bool(error <= field.accuracy.sites and np.isfinite(log_z).all())
    return replace(state, log_z=log_z, converged=converged)


def approximate(field: Field, start: Sites | None = None) -> Approximation:
    """Find EP's fixed point. Laplace gives the first sites, which centres the quadrature."""
    if start is not None:
        warm = _sweep(field, start)
        if warm.converged:
            return warm
    return _sweep(field, laplace.approximate(field).sites)


def differentiate(state: Approximation) -> tuple[Approximation, Slopes]:
    """At the fixed point the sites' own movement drops out."""
    field = state.field
    variance, adjoint = field.marginals(state.precision, with_adjoint=True)
    field.add_pairs(adjoint, [state.x], [state.score])
    params = field.likelihood.params
    by_family = {name: np.zeros((np.size(value), len(variance))) for name, value in params.items()}
    if params:
        for index, level, eta, ratio, _ in _ratios(state, np.sqrt(variance + 1e-300)):
            weights = ratio * _nodes(level)[1][:, 0]
            weights /= weights.sum(axis=1, keepdims=True)
            for name, part in field.likelihood.parameter_adjoint(eta, [weights], index).items():
                by_family[name][:, index] = part
    return state, Slopes(state.score, adjoint, by_family)


def cavities(state: Approximation) -> tuple[Floats, Floats]:
    """The mean and variance of each row's eta without its own response."""
    variance = state.field.marginals(state.precision)[0]
    widened = variance / np.maximum(1 - variance * state.precision, 1e-14)
    return state.eta - widened * state.score, widened


def left_out_log_density(state: Approximation) -> Floats:
    """log p(y_i | the other rows): the likelihood's expectation under the cavity."""
    variance = state.field.marginals(state.precision)[0]
    kept = np.maximum(1 - variance * state.precision, 1e-14)
    site = 0.5 * np.log(kept) - 0.5 * variance * state.score**2 / kept
    return tilt(state, variance).log_ratio + site + state.field.likelihood.constant()
