"""The variance of the mean's estimates from the spread of independent blocks.

With Fisher's information I and the blocks' scores s, a contrast c has the variance c'I⁻¹c under
the model, and Σ (c'I⁻¹s)² whatever the kernel (Liang and Zeger, 1986).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ggpfr_pm.latents.information import fisher_information
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import HESSIAN, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.arrays import Floats, Values


@dataclass(frozen=True)
class Scores:
    """Fisher's information and the blocks' scores, for the mean's coefficients."""

    information: Floats
    by_block: Floats
    """A column for each block. It has no rows for crossed effects, which it takes as known."""

    @property
    def plain_information(self) -> Floats:
        return self.information[: len(self.by_block), : len(self.by_block)]

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        information = np.sum([part.information for part in parts], axis=0)
        return cls(information, np.hstack([part.by_block for part in parts]))


def block_scores(warm: WarmChunk, values: Values, method: Method) -> Scores:
    state = method.gaussian(LatentModel(warm.chunk, values, HESSIAN), warm.sites)
    warm.sites = state.sites if state.converged else None
    by_block = warm.chunk.block_sums(warm.chunk.design() * state.score, axis=1)
    return Scores(fisher_information(state), by_block)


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
    return ratio, chdtrc(np.maximum(freedom, 1.0), np.maximum(freedom, 1.0) * ratio)
