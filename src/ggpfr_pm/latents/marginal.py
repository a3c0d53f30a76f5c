"""The log marginal likelihood log Z of a chunk, and its gradient, by any method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ggpfr_pm.latents import ep, importance, laplace
from ggpfr_pm.latents.approximation import Approximation, Gradients
from ggpfr_pm.latents.information import fisher_information
from ggpfr_pm.latents.model import HESSIAN, SEARCH, Accuracy, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Floats, Values

METHODS = ("laplace", "ep", "importance")


@dataclass(frozen=True)
class Method:
    """An approximation, one of `METHODS`, with the draws and seed of importance sampling."""

    name: str = "laplace"
    draws: int = 0
    seed: int = 0

    @property
    def is_sampled(self) -> bool:
        return self.name == "importance"

    @property
    def gaussian_method(self) -> "Method":
        return EP if self.is_sampled else self

    def gaussian(self, latent: LatentModel, start: Sites | None = None) -> Approximation:
        """The method's Gaussian posterior, or its proposal."""
        return (laplace if self.name == "laplace" else ep).approximate(latent, start)

    def resume(self, latent: LatentModel, sites: Sites) -> Approximation:
        """The posterior under sites that have converged. It has its log Z only if classes need
        that."""
        has_classes = latent.chunk.n_classes > 1
        return (self.gaussian if has_classes else ep.under_sites)(latent, sites)

    def differentiate(self, state: Approximation) -> tuple[Approximation, Gradients]:
        """The gradient of the log Z that `gaussian` gave."""
        return (laplace if self.name == "laplace" else ep).differentiate(state)


LAPLACE, EP = Method("laplace"), Method("ep")


@dataclass(frozen=True)
class Totals:
    """log Z, its gradient and diagnostics, combined over blocks."""

    log_z: float
    gradient: Floats
    n_blocks: int
    n_rows: int
    converged: bool
    score_products: Any = 0.0
    """The sum of the outer products of the blocks' gradients, where it was asked for."""
    information: Any = 0.0
    """Likewise the Fisher information of the mean's coefficients."""
    least_effective_share: float = np.inf
    log_z_variance: float = 0.0
    largest_dimension: int = 0

    @property
    def has_information(self) -> bool:
        return np.ndim(self.information) > 0


def add_up(parts: Sequence[Totals]) -> Totals:
    if len(parts) == 1:
        return parts[0]
    return Totals(
        sum(part.log_z for part in parts),
        np.sum([part.gradient for part in parts], axis=0),
        sum(part.n_blocks for part in parts),
        sum(part.n_rows for part in parts),
        all(part.converged for part in parts),
        sum(part.score_products for part in parts),
        sum(part.information for part in parts),
        min(part.least_effective_share for part in parts),
        sum(part.log_z_variance for part in parts),
        max(part.largest_dimension for part in parts),
    )


def information_at(warm: WarmChunk, values: Values, method: Method) -> Floats:
    """The warm start stays, so that the solver's error cancels from differences of this."""
    return fisher_information(method.gaussian(LatentModel(warm.chunk, values, HESSIAN), warm.sites))


def is_filtered(warm: WarmChunk, values: Values) -> bool:
    """Whether the exact likelihood of this chunk takes the particle filter, or is as jagged."""
    low_rank = not warm.chunk.suits_state_space
    return importance.is_jagged(LatentModel(warm.chunk, values, SEARCH, low_rank=low_rank))


def evaluate(
    warm: WarmChunk,
    values: Values,
    names: Sequence[str],
    method: Method,
    accuracy: Accuracy,
    with_information: bool = False,
    with_scores: bool = False,
) -> Totals:
    """A chunk's log Z, and its gradient by the elements of `names`. Updates the warm start."""
    chunk = warm.chunk
    sizes = chunk.n_blocks // chunk.n_classes, len(chunk) // chunk.n_classes
    try:
        latent = LatentModel(chunk, values, accuracy, per_block=with_scores)
    except FloatingPointError:
        size = sum(np.size(values[name]) for name in names)
        return Totals(-np.inf, np.zeros(size), *sizes, converged=False)
    state = method.gaussian(latent, warm.sites)
    extras: dict[str, Any] = {"information": fisher_information(state)} if with_information else {}
    gradients = None
    if method.is_sampled:
        sample = importance.sample(state, method.draws, method.seed)
        extras["largest_dimension"] = importance.largest_stage(sample.gaussian.latent)
        extras["least_effective_share"] = sample.effective_size.min() / sample.best_size
        gradients = sample.differentiate() if names else None
        # EP only made the proposal, so whether it converged is of no account.
        state = replace(state, log_z=sample.log_z, converged=bool(np.isfinite(sample.log_z).all()))
        extras["log_z_variance"] = state.memberships.mean(sample.log_z_variance).sum()
    elif names:
        state, gradients = method.differentiate(state)
    if state.converged and not warm.is_pinned:
        warm.sites = state.sites
    scores = np.zeros((0, sizes[0]))
    if gradients is not None:
        scores = state.memberships.mean(gradients.by_elements(latent, names))
    log_z, gradient = float(chunk.total(state.memberships.log_z)), chunk.total(scores)
    if with_scores:
        weighted = scores if chunk.weights is None else scores * chunk.weights
        extras["score_products"] = weighted @ scores.T
    return Totals(log_z, gradient, *sizes, state.converged, **extras)
