"""The latent values given the parameters: marginals and joint draws, for any rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.latents import ep, importance
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.batch_weights import CopiedPosteriors
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import FINAL, Accuracy, LatentModel
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values
from ggpfr_pm.support.errors import ConvergenceWarning, warn
from ggpfr_pm.support.probability import matched

# If a row's leverage came nearer to 1 than this, the fit's tolerance would decide the result.
_LEAST_LEFT = 0.02


@dataclass(frozen=True)
class Mixture:
    """Each row's eta as a mixture of normals: rows along the first axis, components the second."""

    mean: Floats
    variance: Floats
    """Of what the block's data and cluster explain."""
    residual: Floats
    """The rest: all the GP's variance, for a curve with no observations."""
    weights: Floats
    latent_error: Floats = field(default_factory=lambda: np.zeros((1, 1)))
    """The variance that the error of a fit's estimates adds to eta."""
    band_error: Floats = field(default_factory=lambda: np.zeros((1, 1)))
    """The same for the band of E[y | eta], with the error of the family's parameters."""
    inflation: Floats = field(default_factory=lambda: np.zeros((1, 1)))
    """The share by which the error of the estimates raises `variance` and `residual`."""

    def with_errors(self, latent: Floats, band: Floats, inflation: Floats) -> "Mixture":
        # Components that are draws hold the variance in their spread.
        spread = inflation * (self.moments()[1] - np.mean(self.variance + self.residual, axis=1))
        latent, band = latent + spread, band + spread
        errors = (part[:, None] for part in (latent, band, inflation))
        return Mixture(self.mean, self.variance, self.residual, self.weights, *errors)

    def widened(self, error: Floats) -> Floats:
        """Each component's variance with one of the two errors."""
        return (self.variance + self.residual) * (1 + self.inflation) + error

    def take(self, index: Ints | Flags | slice) -> "Mixture":
        shared = (self.weights, self.latent_error, self.band_error, self.inflation)
        rest = (part if len(part) == 1 else part[index] for part in shared)
        return Mixture(self.mean[index], self.variance[index], self.residual[index], *rest)

    def moments(self) -> tuple[Floats, Floats]:
        mean = np.sum(self.weights * self.mean, axis=1)
        spread = self.widened(self.latent_error) + (self.mean - mean[:, None]) ** 2
        return mean, np.sum(self.weights * spread, axis=1)


def _by_copy(state: Approximation, *columns: Floats) -> Mixture:
    """Each copy of a chunk gives a component."""
    count = max(state.latent.chunk.count, 1)
    mean, variance, residual = (part.reshape(count, -1).T for part in columns)
    return Mixture(mean, variance, residual, np.full((1, count), 1 / count))


def gaussian_marginals(state: Approximation) -> Mixture:
    solver = state.latent.solver
    variance = solver.variance() + state.latent.shared.residual
    return _by_copy(state, state.eta, variance, solver.residual_variance())


def side_by_side(parts: Sequence[Mixture], count: int) -> Mixture:
    """`count` of their normals, as the equal components of one mixture."""
    mean, variance, residual = (
        np.hstack([getattr(part, name) for part in parts])[:, :count]
        for name in ("mean", "variance", "residual")
    )
    return Mixture(mean, variance, residual, np.full((1, count), 1 / count))


def solve(
    chunk: Chunk, values: Values, method: Method, accuracy: Accuracy, start: Sites | None = None
) -> Approximation:
    """The Gaussian posterior of a chunk's latent values. Raises if it is not finite."""
    state = method.gaussian(LatentModel(chunk, values, accuracy), start)
    if not np.isfinite(state.eta).all():
        raise ValueError(
            "The latent values cannot be computed at these parameters. Look for responses, "
            "offsets or covariates far from those that the model was fitted to."
        )
    return state


def marginals(state: Approximation, method: Method) -> Mixture:
    """Each row's posterior of eta: one normal, or weighted draws under importance sampling."""
    chunk = state.latent.chunk
    if not (state.converged or method.is_sampled):
        warn(
            "The latent values of some curves did not converge, so their predictions are "
            "provisional. Look for extreme responses, or simplify the model.",
            ConvergenceWarning,
        )
    normal = gaussian_marginals(state)
    if not method.is_sampled:
        return normal
    sample = importance.sample(state, method.draws, method.seed)
    # A block with no data is exactly normal, and its draws would only add noise.
    observed = np.ones(len(chunk)) if chunk.observed is None else 1.0 * chunk.observed
    seen = chunk.per_row(chunk.block_sums(observed) > 0)[:, None]
    weights = np.where(seen, chunk.per_row(sample.weights), 1 / sample.shift.shape[1])
    # The draws are moved to the moments that the control variate gives, which are less noisy.
    means = np.where(seen, matched(sample.shift, weights, *sample.moments()), normal.mean)
    variance = np.where(seen, state.latent.shared.residual[:, None], normal.variance)
    return Mixture(means, variance, normal.residual, weights)


def given_eta(chunk: Chunk, values: Values, eta: Floats, jitter: float) -> Approximation:
    """Condition on a draw of eta in the observed rows, as the PyMC model with its jitter would."""
    known = np.ones(len(chunk), dtype=bool) if chunk.observed is None else chunk.observed
    noise = jitter * chunk.units**2
    sites = Sites(known / noise, np.where(known, eta, 0.0) / noise)
    return ep.under_sites(LatentModel(chunk, values, FINAL), sites)


def draw(
    state: Approximation, method: Method, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Joint draws of eta (row, draw) and of the shared variables (block, number, draw).

    Copies of a chunk give one draw each.
    """
    if state.latent.chunk.count:
        eta, effects = CopiedPosteriors(state).draw(method.draws, rng)
        return eta[:, None], effects
    if not method.is_sampled:
        state, sampler = ep.with_sampler(state)
        shift, effects = sampler.draw(state.x, count, rng)
        return state.eta[:, None] + shift, effects
    # With too few candidates the same ones would come up again and again.
    candidates = max(method.draws, 1 << int(np.ceil(np.log2(4 * count))))
    sample = importance.sample(state, candidates, int(rng.integers(2**63)), paths=count)
    return sample.resample(count, rng)


def left_out_marginals(state: Approximation) -> Mixture:
    """Each row's eta given all the other rows, which is EP's cavity."""
    return _by_copy(state, *ep.cavities(state), np.zeros(len(state.eta)))


def left_out_of_coefficients(state: Approximation, cavity: Mixture, variance: Floats) -> Mixture:
    """Take each row out of the coefficients too, as a crossed level may rest on few rows.

    To them it is a site on its cavity's mean, to which they add this `variance`. So the result is
    the cavity of that site. The other parameters' errors must not count here: with them a row's
    leverage could exceed 1.
    """
    precision = state.precision / (1 + state.precision * cavity.variance[:, 0])
    without_row = variance / np.maximum(1 - precision * variance, _LEAST_LEFT)
    added, shift = (without_row - variance)[:, None], (without_row * state.score)[:, None]
    errors = {"latent_error": cavity.latent_error + added, "band_error": cavity.band_error + added}
    return replace(cavity, mean=cavity.mean - shift, **errors)
