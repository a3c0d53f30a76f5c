"""Quantities of a fit that depend on the blocks' data directly, as well as through the estimates.

Such a quantity has further rows. After those of the axes comes one for each block: a short step
along that block's direct influence. Any last rows are steps along other, independent errors.

A block's whole influence is the direct one, plus its score carried through the parameters. The two
partly cancel, so they are added before they are squared.
"""

import numpy as np
from scipy import sparse

from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.uncertainty.block_spread import BlockSpread
from ggpfr_pm.uncertainty.linear import STEP, LinearUncertainty
from ggpfr_pm.uncertainty.normal import NormalUncertainty

# More blocks are pooled into this many groups, which puts an sd within 1% and bounds the memory.
_MOST_GROUPS = 5000
# One block that dominates a sum makes its fourth moment suggest no freedom at all.
_LEAST_FREEDOM = 3.0


class InfluenceUncertainty(LinearUncertainty):
    """`n_fitted_means` are the degrees of freedom that the direct influences have used up."""

    def __init__(
        self, model: NormalUncertainty, spread: BlockSpread, blocks: Ints, n_fitted_means: int = 1
    ) -> None:
        super().__init__(model.space, model.point, model.root)
        self._model, self._of_model, self._blocks = model, spread.of_model, np.sort(blocks)
        self._most_freedom = max(len(blocks) - n_fitted_means, 1)
        self._through_parameters = self.pooling(blocks) @ spread.by_block

    def pooling(self, block: Ints) -> sparse.csr_array:
        """What sums terms of these blocks into the quantity's rows for the blocks."""
        group = np.searchsorted(self._blocks, block) % _MOST_GROUPS
        shape = min(len(self._blocks), _MOST_GROUPS), len(block)
        return sparse.csr_array((np.ones(len(block)), (group, np.arange(len(block)))), shape)

    def _parts(self, quantity: Floats) -> tuple[Floats, Floats, Floats]:
        """The errors that the blocks show, those of the priors, and the other ones."""
        slopes, n_groups = self.slopes(quantity), len(self._through_parameters)
        further = (quantity[1 + len(slopes) :] - quantity[0]) / STEP
        by_block = self._through_parameters @ slopes + further[:n_groups]
        return by_block, self._of_model @ slopes, further[n_groups:]

    def errors(self, quantity: Floats) -> Floats:
        return np.vstack(self._parts(quantity))

    def freedom(self, quantity: Floats) -> Floats:
        """Satterthwaite's. For n centred normal terms, (Σt²)² / Σt⁴ is about (n + 2) / 3, so the
        blocks' part has n - 1 degrees if they are alike, and fewer if a few of them dominate."""
        by_block, of_priors, others = (part**2 for part in self._parts(quantity))
        total = by_block.sum(axis=0) + of_priors.sum(axis=0) + others.sum(axis=0) + 1e-300
        shares = by_block / total
        shown, kept = shares.sum(axis=0), of_priors.sum(axis=0) / total
        of_blocks = 3 * shown**2 / (np.sum(shares**2, axis=0) + 1e-300) - 3
        of_blocks = np.minimum(np.maximum(of_blocks, _LEAST_FREEDOM), self._most_freedom)
        inverse = shown**2 / of_blocks + kept**2 / self._model.freedom(quantity)
        return 1 / np.maximum(inverse, 1e-300)

    def parameter_draws(self, count: int) -> dict[str, Floats]:
        return self._model.parameter_draws(count)
