"""Importance sampling of each block's latent values, around a Gaussian posterior.

The proposal mixes that Gaussian with an eighth as wide as the prior, which bounds the weights of a
log-concave likelihood. For any other that eighth is the prior itself, which reaches other modes.
The Gaussian's weights serve as a control variate, so the estimates are exact wherever it is.
"""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.compiled import low_rank
from ggpfr_pm.compiled.weights import mixture_weights
from ggpfr_pm.latents import ep
from ggpfr_pm.latents.approximation import Approximation, Gradients
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.model import LatentModel
from ggpfr_pm.latents.normals import shifted_sobol
from ggpfr_pm.latents.particles import Particles
from ggpfr_pm.solvers.low_rank import LowRankSolver
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.probability import matched

MOST_DIMENSIONS = 100
"""Past these, weights cannot be trusted: a block is filtered, and a stage is too large."""
_WIDE_SHARE = 1 / 8
_SLAB_ENTRIES = 40_000
# A likelihood acts as a step if the latents' posterior sd is this many times its bend's width.
_STEP_LIKE = 4.0
# A row is sharp if a typical change is this many times the sd that it leaves its eta.
_SHARP = 10.0


class Sample(Protocol):
    """A chunk's exact posterior, as draws around a Gaussian one. Arrays have a row a block."""

    @property
    def gaussian(self) -> Approximation: ...

    @property
    def shift(self) -> Floats:
        """Each row's draws, as departures from the Gaussian's mean."""

    @property
    def weights(self) -> Floats: ...

    @property
    def least_even(self) -> Floats:
        """The weights whose tail says whether the sample can be trusted."""

    @property
    def log_z(self) -> Floats: ...

    @property
    def log_z_variance(self) -> Floats: ...

    @property
    def effective_size(self) -> Floats: ...

    @property
    def best_size(self) -> int:
        """The effective size to expect when all is well."""

    def moments(self) -> tuple[Floats, Floats]:
        """The posterior mean and variance of each row's eta."""

    def differentiate(self) -> Gradients: ...

    def resample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Joint draws of eta (row, draw) and of the cluster effects (block, term, draw)."""


def _is_step_like(likelihood: Likelihood, variance: Floats) -> bool:
    """Whether it bends within a small part of the latents' spread, given their `variance`."""
    return bool(np.mean(variance / likelihood.bend_width**2) > _STEP_LIKE**2)


def _is_gentle(latent: LatentModel) -> bool:
    likelihood = latent.likelihood
    is_sharp = likelihood.sharpness.max() * latent.chunk.structure.scale >= _SHARP
    return likelihood.is_log_concave and likelihood.family.link != "softplus" and not is_sharp


def is_filter_lost(sample: Sample) -> bool:
    """The filter's estimates rest on the likelihood's score, which few draws see near a step."""
    latent = sample.gaussian.latent
    is_filtered = isinstance(sample, Particles)
    return is_filtered and _is_step_like(latent.likelihood, latent.solver.variance())


@dataclass(frozen=True)
class WeightedDraws:
    """A `Sample` whose blocks are weighed whole."""

    gaussian: Approximation
    solver: LowRankSolver
    x: Floats
    shift: Floats
    log_ratio: Floats
    """log(likelihood / site) of each curve."""
    weights: Floats
    control: Floats
    """The weights that would make the same draws Gaussian."""
    log_z: Floats
    log_z_variance: Floats
    """As for independent draws, which overstates the error of quasi-random ones."""

    @property
    def least_even(self) -> Floats:
        return self.weights

    @property
    def best_size(self) -> int:
        return self.weights.shape[1]

    @property
    def effective_size(self) -> Floats:
        """1 / Σ w² of each block's normalised weights."""
        return 1 / np.sum(self.weights**2, axis=1)

    def moments(self) -> tuple[Floats, Floats]:
        latent = self.gaussian.latent
        excess = latent.chunk.per_row(self.weights - self.control) * self.shift
        first, variance = excess.sum(axis=1), latent.solver.variance()
        second = variance + np.einsum("ns,ns->n", excess, self.shift) - first**2
        # Few effective draws can take the control variate below zero.
        return self.gaussian.eta + first, np.maximum(second, 0.01 * variance)

    def differentiate(self) -> Gradients:
        """The gradient of log Z, as the posterior expectation of the score (Fisher's identity).

        The Gaussian's part is exact, and only the difference from it is sampled.
        """
        gaussian, latent = self.gaussian, self.gaussian.latent
        weights = latent.chunk.per_row(self.weights)
        # A draw of no weight may be far enough out to overflow.
        eta = gaussian.eta[:, None] + np.where(weights > 1e-30, self.shift, 0.0)
        site_scores = gaussian.score[:, None] - gaussian.precision[:, None] * self.shift
        excess = weights * latent.likelihood.derivatives(eta)[0]
        variance, adjoint = self.solver.adjoint(gaussian.precision)
        is_gentle = all(_is_gentle(own) for _, own in latent.parts())
        if is_gentle and not _is_step_like(latent.likelihood, variance):
            excess -= latent.chunk.per_row(self.control) * site_scores
        else:
            # A sharp likelihood's score is noisy. But the posterior's score has the mean zero,
            # so the part that a shift of the latents would absorb can go (Stein's identity).
            excess -= weights * site_scores
            adjoint.add_pairs([self.solver.solve(excess.sum(axis=1))[0]], [gaussian.score])
            excess -= gaussian.precision[:, None] * self.solver.times_covariance(excess)
        by_mean = gaussian.score + excess.sum(axis=1)
        adjoint.add_pairs([gaussian.x], [by_mean])
        adjoint.add_draws(self.x, excess)
        by_family = latent.likelihood.parameter_adjoint(eta, [weights])
        return Gradients(by_mean, adjoint, by_family)

    def resample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        gaussian, latent = self.gaussian, self.gaussian.latent
        n_blocks, draws = self.weights.shape
        block = np.arange(n_blocks)[:, None]
        cumulative = (np.cumsum(self.weights, axis=1) + block).ravel()
        chosen = np.searchsorted(cumulative, rng.random((n_blocks, count)) + block) - draws * block
        chosen = np.clip(chosen, 0, draws - 1)
        x = np.take_along_axis(self.x, chosen[latent.solver.block_of_entry], axis=1)
        shift = np.take_along_axis(self.shift, latent.chunk.per_row(chosen), axis=1)
        return gaussian.eta[:, None] + shift, self.solver.cluster_effects(gaussian.x[:, None] + x)


class SteinDraws(WeightedDraws):
    """The same for several responses, with the estimators of `particles.py`.

    Those rest on r, the gradient of log(likelihood / sites), which is zero in Gaussian rows. The
    plain ones would carry the noise of every response's draws into all the others' parameters.
    """

    @functools.cached_property
    def _expected(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """E[r]; and E[r r' + slope of r] as a weighted sum of v v': the weights and v, and the
        solver's x and S v under the further score v."""
        gaussian, chunk = self.gaussian, self.gaussian.latent.chunk
        weights, precision = chunk.per_row(self.weights), gaussian.precision[:, None]
        shift = np.where(weights > 1e-30, self.shift, 0.0)
        score, curvature, _ = gaussian.latent.likelihood.derivatives(gaussian.eta[:, None] + shift)
        r = score - gaussian.score[:, None] + precision * shift
        slope = gaussian.precision - np.einsum("ns,ns->n", weights, curvature)
        # A column for each row of a block gives the diagonal. Rows that must share one get signs.
        place = (np.arange(len(chunk)) - chunk.per_row(chunk.block_rows[:-1])) % MOST_DIMENSIONS
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(chunk), 1))
        units = signs * (place[:, None] == np.arange(place.max() + 1))
        v, by_weight = np.hstack([r, units]), np.hstack([weights * r, slope[:, None] * units])
        x, smoothed = self.solver.solve_columns(v)
        return (
            by_weight[:, : r.shape[1]].sum(axis=1),
            by_weight,
            x,
            smoothed,
            self.solver.times_covariance(by_weight),
        )

    def moments(self) -> tuple[Floats, Floats]:
        mean, _, _, smoothed, weighted = self._expected
        first, variance = self.solver.solve(mean)[1], self.solver.variance()
        excess = np.einsum("ns,ns->n", smoothed, weighted) - first**2
        return self.gaussian.eta + first, np.maximum(variance + excess, 0.1 * variance)

    def differentiate(self) -> Gradients:
        gaussian, likelihood = self.gaussian, self.gaussian.latent.likelihood
        mean, by_weight, of_draws, _, weighted = self._expected
        (x, shift, _), adjoint = self.solver.solve(mean), self.solver.adjoint(gaussian.precision)[1]
        by_mean = gaussian.score + mean - gaussian.precision * shift
        adjoint.add_pairs([gaussian.x, x], [by_mean, gaussian.score])
        adjoint.add_draws(of_draws, by_weight - gaussian.precision[:, None] * weighted)
        weights = gaussian.latent.chunk.per_row(self.weights)
        eta = matched(np.where(weights > 1e-30, self.shift, 0.0), weights, *self.moments())
        return Gradients(by_mean, adjoint, likelihood.parameter_adjoint(eta, [weights]))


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
    """Draw from the proposal, and estimate each block's log Z."""
    gaussian, solver = ep.in_low_rank(gaussian)
    latent = gaussian.latent
    x = shifted_sobol(latent.chunk.block_id[solver.block_of_entry], solver.variables(), draws, seed)
    narrow = draws - int(draws * _WIDE_SHARE)
    shift, is_recentred = solver.spread(x, narrow), not latent.likelihood.is_log_concave
    if is_recentred:
        x[:, narrow:] -= gaussian.x[:, None]
        shift[:, narrow:] -= (gaussian.eta - latent.mean)[:, None]
    by_curve = _curve_sums(gaussian, shift)
    log_ratio, quadratic = by_curve
    if len(log_ratio) > latent.chunk.n_blocks:
        log_ratio, quadratic = np.add.reduceat(by_curve, latent.chunk.block_start[:-1], axis=1)
    # Where both components have the same centre, |x|^2 cancels in the ratio of their densities.
    prior_odds = np.log(_WIDE_SHARE / (1 - _WIDE_SHARE))
    wide_odds = 0.5 * quadratic - latent.solver.half_logdet[:, None] + prior_odds
    if is_recentred:
        wide_odds -= latent.chunk.block_sums(gaussian.score[:, None] * shift)
        wide_odds -= 0.5 * solver.inner(gaussian.x, gaussian.x)[:, None]
    weights, control, log_mean, variance = mixture_weights(log_ratio, wide_odds)
    log_z = gaussian.gaussian_part() + log_mean
    kind = SteinDraws if isinstance(latent.chunk, JointChunk) else WeightedDraws
    return kind(gaussian, solver, x, shift, by_curve[0], weights, control, log_z, variance)


def largest_stage(latent: LatentModel) -> int:
    """The most latent variables that have to be weighed at once."""
    rank = int(latent.solver.rank.max()) if isinstance(latent.solver, LowRankSolver) else 1
    return max(rank, len(latent.shared.design))


def has_long_curves(chunk: Chunk) -> bool:
    """Whether some are too long to weigh whole, at any parameters."""
    return chunk.suits_state_space and chunk.curve_size.max() > MOST_DIMENSIONS


def needs_filter(latent: LatentModel) -> bool:
    """Whether a block is too large to weigh whole, and its stages are not."""
    return largest_stage(latent) <= MOST_DIMENSIONS < latent.solver.dimensions.max()


def is_jagged(latent: LatentModel) -> bool:
    """Whether the estimate jumps as the parameters move. A filter resamples; and the pivots of
    several responses change their order, which gives the random numbers to other variables."""
    return isinstance(latent.chunk, JointChunk) or needs_filter(latent)


def sample(gaussian: Approximation, draws: int, seed: int, paths: int = 0) -> Sample:
    """By importance sampling or the particle filter. `resample` may ask for `paths` draws."""
    gaussian, sampler = ep.with_sampler(gaussian)
    if needs_filter(gaussian.latent):
        return Particles(gaussian, sampler.stages(gaussian.x), draws, seed, paths)
    return weigh(gaussian, draws, seed)
