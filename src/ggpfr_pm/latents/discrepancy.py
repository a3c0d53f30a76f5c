"""How far a fit's approximation lies from importance sampling, curve by curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.latents import conditional, ep, importance, laplace, modes
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.importance import MOST_DIMENSIONS, Sample
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import FINAL, Accuracy
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.arrays import Floats, Ints, Values

_PROPOSAL = Accuracy(rank=1e-8, mode=1e-6, sites=1e-3)
_ROUGH = Accuracy(rank=1e-4, mode=2e-4, sites=2e-3)


@dataclass(frozen=True)
class Discrepancy:
    curve: Ints
    columns: dict[str, Floats]
    """A value for each curve. Those of the weights are its block's."""
    log_z: float
    log_z_variance: float
    gradient: Floats
    """Of the exact log-likelihood; `own_gradient` is that of the fit's."""
    own_gradient: Floats
    is_filtered: bool
    is_log_concave: bool


def _moments(
    state: Approximation, method: Method, names: Sequence[str]
) -> tuple[Floats, Floats, Floats, Sample | None]:
    """The latent means, the sds, the gradient, and any importance draws."""
    sample, latent = None, state.latent
    if method.is_sampled:
        sample = importance.sample(state, method.draws, method.seed)
        (mean, variance), gradients = sample.moments(), sample.differentiate()
    else:
        mean, variance = state.eta, latent.solver.variance()
        gradients = (laplace if method.name == "laplace" else ep).differentiate(state)[1]
    # Where the latent values have next to no variance, their errors are of no consequence.
    floor = 1e-6 / max(latent.typical_curvature, latent.chunk.structure.scale**-2.0)
    return mean, np.sqrt(variance + floor), gradients.by_elements(latent, names)[:, 0], sample


def compare(
    part: WarmChunk, values: Values, names: Sequence[str], method: Method, better: Method
) -> Floats:
    """A rough `measure` as one vector of sums: the rows, their errors of the mean in sd, their
    ratios of the sds, those with unreliable weights, and the error of the gradient."""
    chunk, unreliable = part.chunk, 0.0
    state = conditional.solve(chunk, values, method, _ROUGH, part.sites)
    own_mean, own_sd, own_gradient, _ = _moments(state, method, names)
    if not better.is_sampled:
        state = better.gaussian(state.latent, state.sites)
    mean, sd, gradient, sample = _moments(state, better, names)
    if sample is not None:
        too_large = importance.largest_stage(sample.gaussian.latent) > MOST_DIMENSIONS
        unreliable = chunk.per_row(too_large | (sample.effective_size < sample.best_size / 8)).sum()
    part.sites = state.sites if state.converged else part.sites
    sums = [len(chunk), np.sum(np.abs(own_mean - mean) / sd), np.sum(own_sd / sd), unreliable]
    return np.append(sums, gradient - own_gradient)


def measure(
    chunk: Chunk,
    values: Values,
    names: Sequence[str],
    method: Method,
    exact: Method,
    pareto_k: Callable[[Floats], Floats],
) -> Discrepancy:
    """Compare a chunk's latent moments and gradient under `method` with those under `exact`."""
    state = conditional.solve(chunk, values, method, FINAL)
    own_mean, own_sd, own_gradient, _ = _moments(state, method, names)
    proposal = conditional.solve(chunk, values, exact, _PROPOSAL)
    mean, sd, gradient, sample = _moments(proposal, exact, names)
    assert sample is not None

    def average(by_row: Floats) -> Floats:
        return np.add.reduceat(by_row, chunk.curve_start[:-1]) / chunk.curve_size

    curves = np.diff(chunk.block_start)
    # Where the Gaussian is exact the weights are the control's, and have no tail to fit.
    uneven = sample.log_z_variance * exact.draws > 1e-2
    k = np.zeros(chunk.n_blocks)
    k[uneven] = pareto_k(np.log(np.maximum(sample.least_even[uneven], 1e-300)))
    # The weights are bounded, so a heavy-looking tail matters only where few draws carry them.
    enough = np.where(k > 0.7, sample.best_size / 4, min(100, sample.best_size / 4))
    columns = {
        "n": chunk.curve_size,
        "pareto_k": np.repeat(k, curves),
        "ess": np.repeat(sample.effective_size, curves),
        "mean_error": average(np.abs(own_mean - mean) / sd),
        "sd_ratio": average(own_sd / sd),
        "trusted": np.repeat(sample.effective_size >= enough, curves),
    }
    share, missed = modes.second_modes(state.latent, own_mean, own_sd)
    columns |= {"second_mode": np.repeat(share, curves), "missed": np.repeat(missed, curves)}
    totals = float(sample.log_z.sum()), float(sample.log_z_variance.sum())
    is_filtered = importance.needs_filter(sample.gaussian.latent)
    return Discrepancy(
        chunk.curve_id,
        columns,
        *totals,
        gradient,
        own_gradient,
        is_filtered,
        state.latent.likelihood.is_log_concave,
    )
