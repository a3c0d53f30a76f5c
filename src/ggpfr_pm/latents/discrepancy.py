"""How far a fit's approximation lies from importance sampling, curve by curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.latents import conditional, ep, importance, laplace
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import FINAL, Accuracy
from ggpfr_pm.support.arrays import Floats, Ints, Values

_PROPOSAL = Accuracy(rank=1e-8, mode=1e-6, sites=1e-3)


@dataclass(frozen=True)
class Discrepancy:
    curve: Ints
    columns: dict[str, Floats]
    """A value for each curve. Those of the weights are its block's."""
    log_z: float
    log_z_variance: float
    gradient: Floats
    """Of the exact log-likelihood, less that of the fit's."""


def _fitted_moments(
    chunk: Chunk, values: Values, method: Method, names: Sequence[str]
) -> tuple[Floats, Floats, Floats]:
    state = conditional.solve(chunk, values, method, FINAL)
    if method.is_sampled:
        sample = importance.weigh(state, method.draws, method.seed)
        mean, variance = sample.moments()
        gradients = importance.differentiate(sample)
    else:
        mean, variance = state.eta, state.latent.solver.variance()
        gradients = (laplace if method.name == "laplace" else ep).differentiate(state)[1]
    return mean, variance, gradients.by_elements(state.latent, names)[:, 0]


def measure(
    chunk: Chunk,
    values: Values,
    names: Sequence[str],
    method: Method,
    exact: Method,
    pareto_k: Callable[[Floats], Floats],
) -> Discrepancy:
    """Compare a chunk's latent moments and gradient under `method` with those under `exact`."""
    own_mean, own_variance, own_gradient = _fitted_moments(chunk, values, method, names)
    proposal = conditional.solve(chunk, values, exact, _PROPOSAL)
    sample = importance.weigh(proposal, exact.draws, exact.seed)
    mean, variance = sample.moments()
    # Where the latent values have next to no variance, their errors are of no consequence.
    floor = 1e-6 / max(proposal.latent.typical_curvature, chunk.structure.scale**-2.0)
    sd, own_sd = np.sqrt(variance + floor), np.sqrt(own_variance + floor)

    def average(by_row: Floats) -> Floats:
        return np.add.reduceat(by_row, chunk.curve_start[:-1]) / chunk.curve_size

    curves = np.diff(chunk.block_start)
    # Where the Gaussian is exact the weights are the control's, and have no tail to fit.
    uneven = sample.log_z_variance * exact.draws > 1e-2
    k = np.zeros(chunk.n_blocks)
    k[uneven] = pareto_k(np.log(np.maximum(sample.weights[uneven], 1e-300)))
    columns = {
        "n": chunk.curve_size,
        "pareto_k": np.repeat(k, curves),
        "ess": np.repeat(sample.effective_size, curves),
        "mean_error": average(np.abs(own_mean - mean) / sd),
        "sd_ratio": average(own_sd / sd),
    }
    gradient = importance.differentiate(sample).by_elements(proposal.latent, names)[:, 0]
    totals = float(sample.log_z.sum()), float(sample.log_z_variance.sum())
    return Discrepancy(chunk.curve_id, columns, *totals, gradient - own_gradient)
