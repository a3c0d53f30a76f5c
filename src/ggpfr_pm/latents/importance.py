"""Importance sampling of each block's latent values, around a Gaussian posterior.

The proposal mixes that Gaussian with an eighth as wide as the prior, which bounds the weights of a
log-concave likelihood. The Gaussian's own weights serve as a control variate, so the estimates are
exact wherever the Gaussian is.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ggpfr_pm.compiled import low_rank
from ggpfr_pm.compiled.elementary import exp, softplus
from ggpfr_pm.latents.approximation import Approximation, Gradients
from ggpfr_pm.latents.model import LatentModel
from ggpfr_pm.support.arrays import Floats, Ints

MOST_DIMENSIONS = 100
"""Of a block. Past these the weights cannot be trusted."""
_BITS = 16
_SOBOL_DIMENSIONS = 256
_WIDE_SHARE = 1 / 8
_SLAB_ENTRIES = 40_000


@functools.cache
def _quantiles() -> Floats:
    return ndtri((np.arange(2**_BITS) + 0.5) / 2**_BITS)


@functools.lru_cache(maxsize=8)
def _sobol(draws: int) -> Ints:
    from scipy.stats import qmc

    points = qmc.Sobol(_SOBOL_DIMENSIONS, seed=0).random_base2(int(np.ceil(np.log2(draws))))
    return np.ascontiguousarray((points[:draws].T * 2**_BITS).astype(np.uint16))


def _scramble(key: Ints) -> Ints:
    """The output function of SplitMix64."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


def quasi_normals(latent: LatentModel, draws: int, seed: int) -> Floats:
    """Sobol points with a digital shift for each block, so that blocks err independently.

    The shift follows from the seed and the block's number, whatever chunk it is in.
    """
    chunk, dimension = latent.chunk, latent.solver.variables()
    block = _scramble(chunk.block_id.astype(np.uint64) + _scramble(np.array([seed], np.uint64)))
    key = block[latent.solver.block_of_entry] + dimension.astype(np.uint64)
    shift = _scramble(key).astype(np.uint16)
    x = np.empty((len(dimension), draws))
    low_rank.look_up(_quantiles(), _sobol(draws), dimension % _SOBOL_DIMENSIONS, shift, x)
    return x


@dataclass(frozen=True)
class WeightedDraws:
    """Draws, a column each, as departures from the Gaussian's mean; weights, a row a block."""

    gaussian: Approximation
    x: Floats
    shift: Floats
    log_ratio: Floats
    """log(likelihood / site) of each curve."""
    weights: Floats
    control: Floats
    """The weights that would make the same draws Gaussian."""
    log_z: Floats

    @property
    def effective_size(self) -> Floats:
        """1 / Σ w² of each block's normalised weights."""
        return 1 / np.sum(self.weights**2, axis=1)

    @property
    def log_z_variance(self) -> Floats:
        """As for independent draws, which overstates the error of quasi-random ones."""
        return np.sum((self.weights - self.control) ** 2, axis=1)

    def moments(self) -> tuple[Floats, Floats]:
        """The posterior mean and variance of A'x + mean."""
        latent = self.gaussian.latent
        excess = latent.chunk.per_row(self.weights - self.control) * self.shift
        first, variance = excess.sum(axis=1), latent.solver.variance()
        second = variance + np.einsum("ns,ns->n", excess, self.shift) - first**2
        # Few effective draws can take the control variate below zero.
        return self.gaussian.eta + first, np.maximum(second, 0.01 * variance)


def _normalize(log_weights: Floats) -> tuple[Floats, Floats]:
    top = log_weights.max(axis=1, keepdims=True)
    weights = exp(np.maximum(log_weights - top, -300.0))
    mass = weights.sum(axis=1, keepdims=True)
    return weights / mass, (top + np.log(mass))[:, 0]


def _curve_sums(gaussian: Approximation, shift: Floats) -> Floats:
    """For each curve and draw: log(likelihood / site), and the sites' quadratic form."""
    edges, likelihood = gaussian.latent.chunk.curve_start, gaussian.latent.likelihood
    sums = np.zeros((2, len(edges) - 1, shift.shape[1]))
    first = 0
    while first < len(edges) - 1:
        reach = edges[first] + _SLAB_ENTRIES // shift.shape[1]
        last = max(first + 1, int(np.searchsorted(edges, reach, side="right")) - 1)
        rows = slice(edges[first], edges[last])
        log_p = likelihood.log_density(gaussian.eta[rows, None] + shift[rows], rows)
        terms = (np.require(log_p, float, ["C", "W"]), shift, gaussian.score, gaussian.precision)
        low_rank.sum_curves(edges[first : last + 1], *terms, *sums[:, first:last])
        first = last
    return sums


def weigh(gaussian: Approximation, draws: int, seed: int) -> WeightedDraws:
    """Draw from the proposal, and estimate each block's log Z.

    For the Gaussian q and the mixture proposal r, a draw has the control weight c = q / r and
    the weight w = c * likelihood / sites. Then log Z = `gaussian_part` + log(Σ w / Σ c).
    """
    latent = gaussian.latent
    x = quasi_normals(latent, draws, seed)
    shift = latent.solver.spread(x, draws - int(draws * _WIDE_SHARE))
    by_curve = _curve_sums(gaussian, shift)
    log_ratio, quadratic = by_curve
    if len(log_ratio) > latent.chunk.n_blocks:
        log_ratio, quadratic = np.add.reduceat(by_curve, latent.chunk.block_start[:-1], axis=1)
    # Both components have the same centre, so |x|^2 cancels in the ratio of their densities.
    prior_odds = np.log(_WIDE_SHARE / (1 - _WIDE_SHARE))
    wide_odds = 0.5 * quadratic - latent.solver.half_logdet[:, None] + prior_odds
    log_control = -softplus(wide_odds)
    # Far out, both terms are huge and their sum is rounding; those draws have no weight anyway.
    log_weights = np.fmax(log_ratio + log_control, -np.inf)
    weights, log_mass = _normalize(log_weights)
    control, log_control_mass = _normalize(log_control)
    log_z = gaussian.gaussian_part() + log_mass - log_control_mass
    return WeightedDraws(gaussian, x, shift, by_curve[0], weights, control, log_z)


def differentiate(sample: WeightedDraws) -> Gradients:
    """The gradient of log Z, as the posterior expectation of the score (Fisher's identity).

    The Gaussian's part is exact, and only the difference from it is sampled.
    """
    gaussian, latent = sample.gaussian, sample.gaussian.latent
    weights = latent.chunk.per_row(sample.weights)
    # A draw of no weight may be far enough out to overflow.
    eta = gaussian.eta[:, None] + np.where(weights > 1e-30, sample.shift, 0.0)
    site_scores = gaussian.score[:, None] - gaussian.precision[:, None] * sample.shift
    excess = weights * latent.likelihood.derivatives(eta)[0]
    excess -= latent.chunk.per_row(sample.control) * site_scores
    by_mean = gaussian.score + excess.sum(axis=1)
    _, adjoint = latent.solver.adjoint(gaussian.precision)
    adjoint.add_pairs([gaussian.x], [by_mean])
    adjoint.add_draws(sample.x, excess)
    by_family = latent.likelihood.parameter_adjoint(eta, [weights])
    return Gradients(by_mean, adjoint, by_family)


def resample(sample: WeightedDraws, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw x and eta by weight, each block on its own."""
    gaussian, latent = sample.gaussian, sample.gaussian.latent
    n_blocks, draws = sample.weights.shape
    block = np.arange(n_blocks)[:, None]
    cumulative = (np.cumsum(sample.weights, axis=1) + block).ravel()
    chosen = np.searchsorted(cumulative, rng.random((n_blocks, count)) + block) - draws * block
    chosen = np.clip(chosen, 0, draws - 1)
    x = np.take_along_axis(sample.x, chosen[latent.solver.block_of_entry], axis=1)
    shift = np.take_along_axis(sample.shift, latent.chunk.per_row(chosen), axis=1)
    return gaussian.x[:, None] + x, gaussian.eta[:, None] + shift
