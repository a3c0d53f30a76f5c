"""The latent values given the parameters: marginals and joint draws, for any rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.latents import ep, importance
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import DRAW, FINAL, PROPOSAL, Accuracy, LatentModel
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values
from ggpfr_pm.support.errors import ConvergenceWarning, warn
from ggpfr_pm.support.probability import matched

_DRAWS_A_TASK = 8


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
        errors = (own[:, None] for own in (latent, band, inflation))
        return Mixture(self.mean, self.variance, self.residual, self.weights, *errors)

    def widened(self, error: Floats) -> Floats:
        """Each component's variance with one of the two errors."""
        return (self.variance + self.residual) * (1 + self.inflation) + error

    def take(self, index: Ints | Flags | slice) -> "Mixture":
        shared = (self.weights, self.latent_error, self.band_error, self.inflation)
        rest = (own if len(own) == 1 else own[index] for own in shared)
        return Mixture(self.mean[index], self.variance[index], self.residual[index], *rest)

    def moments(self) -> tuple[Floats, Floats]:
        mean = np.sum(self.weights * self.mean, axis=1)
        spread = self.widened(self.latent_error) + (self.mean - mean[:, None]) ** 2
        return mean, np.sum(self.weights * spread, axis=1)


def gaussian_marginals(state: Approximation) -> Mixture:
    variance = state.latent.solver.variance()
    residual = state.latent.solver.residual_variance()
    return Mixture(state.eta[:, None], variance[:, None], residual[:, None], np.ones((1, 1)))


def side_by_side(components: Sequence[Mixture]) -> Mixture:
    """Single normals as the equal components of one mixture."""
    mean, variance, residual = (
        np.hstack([getattr(c, n) for c in components]) for n in ("mean", "variance", "residual")
    )
    return Mixture(mean, variance, residual, np.full((1, len(components)), 1 / len(components)))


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
    seen = chunk.per_row(chunk.block_sums(state.precision) > 0)[:, None]
    weights = np.where(seen, chunk.per_row(sample.weights), 1 / sample.shift.shape[1])
    # The draws are moved to the moments that the control variate gives, which are less noisy.
    means = np.where(seen, matched(sample.shift, weights, *sample.moments()), normal.mean)
    return Mixture(means, ~seen * normal.variance, normal.residual, weights)


def given_eta(chunk: Chunk, values: Values, eta: Floats, jitter: float) -> Approximation:
    """Condition on a draw of eta in the observed rows, as the PyMC model with its jitter would."""
    known = np.ones(len(chunk), dtype=bool) if chunk.observed is None else chunk.observed
    sites = Sites(known / jitter, np.where(known, eta, 0.0) / jitter)
    return ep.under_sites(LatentModel(chunk, values, FINAL), sites)


def draw(
    state: Approximation, method: Method, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Joint draws of eta (row, draw) and of the cluster effects (block, term, draw)."""
    if not method.is_sampled:
        state, sampler = ep.with_sampler(state)
        shift, effects = sampler.draw(state.x, count, rng)
        return state.eta[:, None] + shift, effects
    # With too few candidates the same ones would come up again and again.
    candidates = max(method.draws, 1 << int(np.ceil(np.log2(4 * count))))
    sample = importance.sample(state, candidates, int(rng.integers(2**63)), paths=count)
    return sample.resample(count, rng)


class ChunksOverDraws:
    """A table's chunks, solved again at each of many draws of the parameters."""

    def __init__(
        self, threads: Threads, chunks: Iterable[Chunk], method: Method, centre: Values
    ) -> None:
        self._threads, self.method = threads, method

        def warm_start(chunk: Chunk) -> WarmChunk:
            return WarmChunk(chunk, solve(chunk, centre, method, DRAW).sites)

        # One warm start serves all the draws, so that no draw depends on another.
        self._chunks = list(threads.map(warm_start, chunks))

    def each(
        self, function: Callable[[Approximation, int], Any], values: Sequence[Values]
    ) -> Iterator[tuple[Chunk, int, Any]]:
        """function(posterior, i) for each chunk at each values[i], in that order."""

        def run(warm: WarmChunk, i: int) -> Any:
            if self.method.is_sampled and warm.sites is not None:
                latent = LatentModel(warm.chunk, values[i], PROPOSAL)
                return function(ep.propose(latent, warm.sites), i)
            return function(solve(warm.chunk, values[i], self.method, DRAW, warm.sites), i)

        for warm, i, result in over_draws(self._threads, self._chunks, run, len(values)):
            yield warm.chunk, i, result


def over_draws(
    threads: Threads, items: Sequence[Any], function: Callable[[Any, int], Any], count: int
) -> Iterator[tuple[Any, int, Any]]:
    """function(item, i) for each item and each i below count, in that order."""

    def run(task: tuple[Any, range]) -> list[tuple[Any, int, Any]]:
        return [(task[0], i, function(task[0], i)) for i in task[1]]

    spans = [range(i, min(i + _DRAWS_A_TASK, count)) for i in range(0, count, _DRAWS_A_TASK)]
    for results in threads.map(run, [(item, span) for item in items for span in spans]):
        yield from results


def left_out_marginals(state: Approximation) -> Mixture:
    """Each row's eta given all the other rows, which is EP's cavity."""
    mean, variance = (column[:, None] for column in ep.cavities(state))
    return Mixture(mean, variance, 0 * mean, weights=np.ones((1, 1)))
