"""Expectation propagation, with all the sites of a chunk updated in parallel."""

from dataclasses import replace

import numpy as np

from ggpfr_pm.arrays import Floats
from ggpfr_pm.inference import laplace
from ggpfr_pm.inference.approximation import Approximation, Slopes
from ggpfr_pm.inference.field import Field, Sites
from ggpfr_pm.inference.tilted import Tilted, cavity, family_scores, tilt

_ONE_SWEEP_ERROR = 0.7


def under_sites(field: Field, sites: Sites) -> Approximation:
    """The Gaussian posterior that these sites give. Its log Z is not yet known."""
    x, eta = field.condition(sites)
    score, unknown = sites.location - sites.precision * eta, np.zeros(field.chunk.n_blocks)
    return Approximation(field, x, eta, score, sites.precision, unknown, converged=False)


def _moved(state: Approximation, tilted: Tilted, share: Floats | float) -> Sites:
    """The sites, moved this share of the way to matching the tilted moments."""
    width = tilted.variance * tilted.sd
    change = share * (1 - tilted.variance) / (width * tilted.sd)
    precision = np.maximum(state.precision + change, 0.0)
    return Sites(precision, state.score + share * tilted.mean / width + precision * state.eta)


def propose(field: Field, start: Sites) -> Approximation:
    """A proposal from the sites of nearby parameters. One sweep will do unless they are far off."""
    state = under_sites(field, start)
    tilted = tilt(state, field.marginals(start.precision)[0])
    moved = _moved(state, tilted, 0.9)
    is_near = np.abs([tilted.mean, 1 - tilted.variance]).max() < _ONE_SWEEP_ERROR
    return under_sites(field, moved) if is_near else approximate(field, moved)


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
        sites = _moved(state, tilted, chunk.per_row(damping))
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
    return state, Slopes(state.score, adjoint, family_scores(state, variance))


def cavities(state: Approximation) -> tuple[Floats, Floats]:
    """The mean and variance of each row's eta without its own response."""
    return cavity(state, state.field.marginals(state.precision)[0])[:2]


def left_out_log_density(state: Approximation) -> Floats:
    """log p(y_i | the other rows): the likelihood's expectation under the cavity."""
    variance = state.field.marginals(state.precision)[0]
    log_site = cavity(state, variance)[2]
    return tilt(state, variance).log_ratio + log_site + state.field.likelihood.constant()
