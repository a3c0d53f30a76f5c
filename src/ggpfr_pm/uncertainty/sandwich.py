"""The variance of the mean's estimates from the spread of independent blocks.

With Fisher's information I and the blocks' scores s, a contrast c has the variance c'I⁻¹c under
the model, and Σ (c'I⁻¹s)² whatever the kernel (Liang and Zeger, 1986).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ggpfr_pm.latents.information import fisher_information, information_by_block
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import HESSIAN, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.algebra import solve_positive, turned_positive
from ggpfr_pm.support.arrays import Floats, Values


@dataclass(frozen=True)
class Scores:
    """Fisher's information and the blocks' scores, for the mean's coefficients."""

    information: Floats
    by_block: Floats
    """A column for each block. It has no rows for crossed effects, which it takes as known."""
    by_parameter: Floats
    """The same by the elements of any parameters that were asked for, crossed effects included."""
    block_information: Floats
    """If it was asked for, each block's part of the information, along the first axis."""
    weights: Floats
    """The blocks' sampling weights, which all of the above include."""
    level_precision: Floats | None = None
    """The crossed effects' prior precision."""

    @property
    def plain_information(self) -> Floats:
        return self.information[: len(self.by_block), : len(self.by_block)]

    def known_shares(self, contrasts: Floats) -> Floats:
        """For each column c'I⁻¹: the share of its variance that is left given crossed effects."""
        if self.level_precision is None:
            return np.ones(contrasts.shape[1])
        count, whole = len(self.by_block), self.information.copy()
        whole[count:, count:] += self.level_precision
        c = np.pad(self.plain_information @ contrasts, [(0, len(whole) - count), (0, 0)])
        total = np.sum(c * solve_positive(whole, c), axis=0)
        return np.sum(c[:count] * contrasts, axis=0) / np.maximum(total, 1e-300)

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        information = np.sum([part.information for part in parts], axis=0)
        return cls(
            turned_positive(information),
            np.hstack([part.by_block for part in parts]),
            np.hstack([part.by_parameter for part in parts]),
            np.concatenate([part.block_information for part in parts]),
            np.concatenate([part.weights for part in parts]),
        )


def block_scores(
    warm: WarmChunk, values: Values, method: Method, names: Sequence[str], with_parts: bool
) -> Scores:
    """`names` are for `by_parameter`, and `with_parts` for `block_information`."""
    chunk = warm.chunk
    latent = LatentModel(chunk, values, HESSIAN, per_block=bool(names))
    state = method.gaussian(latent, warm.sites)
    warm.sites = state.sites if state.converged else None
    by_block = chunk.block_sums(chunk.design() * chunk.weighted(state.score), axis=1)
    parts = information_by_block(state) if with_parts else np.zeros((0, 0, 0))
    information = parts.sum(axis=0) if with_parts else fisher_information(state)
    by_parameter = np.zeros((0, chunk.n_blocks))
    if names:
        by_parameter = method.differentiate(state)[1].by_elements(latent, names)
    weights = np.ones(chunk.n_blocks) if chunk.weights is None else chunk.weights
    return Scores(information, by_block, by_parameter * weights, parts, weights)


def variance_ratios(scores: Scores, contrasts: Floats) -> tuple[Floats, Floats]:
    """For each column c'I⁻¹ of `contrasts`: the sandwich over the model's variance, and the
    chance of so high a ratio under the model.

    The degrees of freedom follow from the terms' fourth moment, so few or uneven blocks count
    for little.
    """
    terms = contrasts.T @ scores.by_block
    terms = terms - terms.mean(axis=1, keepdims=True)
    model = np.einsum("pc,pq,qc->c", contrasts, scores.plain_information, contrasts)
    squares = terms**2 / np.where(model > 1e-200, model, np.inf)[:, None]
    ratio = squares.sum(axis=1)
    freedom = np.minimum(3 * ratio**2 / ((squares**2).sum(axis=1) + 1e-300), terms.shape[1])
    p = chdtrc(np.maximum(freedom, 1.0), np.maximum(freedom, 1.0) * ratio)
    return 1 + (ratio - 1) * np.minimum(scores.known_shares(contrasts), 1.0), p
