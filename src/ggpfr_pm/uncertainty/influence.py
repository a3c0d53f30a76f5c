"""Quantities of a fit that depend on the blocks' data directly, as well as through the estimates.

Such a quantity has further rows, each a short step from the first. After those of the axes come:

- one for each block, along that block's direct influence;
- one for each column of a `Leverage`, which tell what the quantity rests on, and are no errors;
- one for each axis again, which give the least error that the quantity is to have;
- any others, along independent errors.

A block's whole influence is the direct one, plus its score carried through the parameters. The two
partly cancel, so they are added before they are squared.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.uncertainty.base import slabs
from ggpfr_pm.uncertainty.block_spread import BlockSpread
from ggpfr_pm.uncertainty.linear import STEP, LinearUncertainty, remembers_last
from ggpfr_pm.uncertainty.normal import NormalUncertainty

# More blocks are pooled into this many groups, which puts an sd within 1% and bounds the memory.
_MOST_GROUPS = 5000
# With this many blocks, the kurtosis that they show counts half. That of fewer is mostly chance.
_BLOCKS_FOR_KURTOSIS = 50


def pooling(block: Ints, every: Ints) -> sparse.csr_array:
    """What sums terms of these blocks into a quantity's rows for `every` block of the model."""
    group, shape = (
        np.searchsorted(np.sort(every), block),
        (min(len(every), _MOST_GROUPS), len(block)),
    )
    return sparse.csr_array(
        (np.ones(len(block)), (group % _MOST_GROUPS, np.arange(len(block)))), shape
    )


@dataclass(frozen=True)
class Leverage:
    """Of the curves, in the regression through which they have their direct influence."""

    by_curve: Floats
    """A row for each curve: how a unit residual moves each coefficient."""
    block: Ints
    n_block_means: float
    """The degrees of freedom that the regression takes from the spread between blocks."""


class InfluenceUncertainty(LinearUncertainty):
    def __init__(
        self, model: NormalUncertainty, spread: BlockSpread, blocks: Ints, leverage: Leverage
    ) -> None:
        super().__init__(model.space, model.point, model.root)
        self._model, self._of_model, self._leverage = model, spread.of_model, leverage
        self._through_parameters = pooling(blocks, blocks) @ spread.by_block
        self._of_curves, self._n_blocks = (
            pooling(leverage.block, blocks),
            len(np.unique(leverage.block)),
        )

    @property
    def n_leverages(self) -> int:
        return int(self._leverage.by_curve.shape[1])

    @classmethod
    def joined(cls, each: Sequence[Self]) -> Self:
        """With the leverages of them all, side by side."""
        found, leverages = copy.copy(each[0]), [own._leverage for own in each]
        by_curve, most = (
            np.hstack([x.by_curve for x in leverages]),
            max(x.n_block_means for x in leverages),
        )
        found._leverage = Leverage(by_curve, leverages[0].block, most)
        return found

    @remembers_last
    def _parts(self, quantity: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The errors that the blocks show, those that are the model's, and the other ones; and the
        slopes by the coefficients of the leverage."""
        slopes, steps = self.slopes(quantity), (quantity[len(self.points) :] - quantity[0]) / STEP
        ends = np.cumsum(
            [len(self._through_parameters), self._leverage.by_curve.shape[1], len(slopes)]
        )
        direct, by_coefficient, least, others = np.split(steps, ends)
        by_block, of_priors = self._through_parameters @ slopes + direct, self._of_model @ slopes
        # The error through the parameters alone is a floor too, for blocks too few to show any.
        least = np.where(np.sum(least**2, axis=0) > np.sum(slopes**2, axis=0), least, slopes)
        floor, shown = np.sum(least**2, axis=0), np.sum(by_block**2, 0) + np.sum(of_priors**2, 0)
        lacking = least * np.sqrt(np.maximum(1 - shown / (floor + 1e-300), 0.0))
        return by_block, np.vstack([of_priors, lacking]), others, by_coefficient

    def errors(self, quantity: Floats) -> Floats:
        return np.vstack(self._parts(quantity)[:3])

    def _freedom_of_blocks(self, squares: Floats, by_coefficient: Floats) -> Floats:
        """One less than the effective number of blocks, as under Bell and McCaffrey's working
        model; and fewer where the terms have long tails. Of n centred normal terms t, the number
        (Σt²)² / Σt⁴ is about (n + 2) / 3."""

        def effective_number(squares: Floats) -> Floats:
            shares = squares / (squares.sum(axis=0) + 1e-300)
            return 1 / np.maximum(np.sum(shares**2, axis=0), 1 / self._n_blocks)

        moves = (self._leverage.by_curve @ by_coefficient[:, x] for x in slabs(squares.shape[1]))
        count = np.hstack([effective_number(self._of_curves @ move**2) for move in moves])
        # No direction of the regression rests on fewer than three blocks.
        most = max(self._n_blocks - self._leverage.n_block_means, 1.0)
        of_design = np.minimum(np.maximum(count - 1, 2), most)
        of_tails = np.minimum(np.maximum(3 * effective_number(squares) - 3, 3), of_design)
        trust = self._n_blocks / (self._n_blocks + _BLOCKS_FOR_KURTOSIS)
        return 1 / (trust / of_tails + (1 - trust) / of_design)

    @remembers_last
    def freedom(self, quantity: Floats) -> Floats:
        """Satterthwaite's, for the sum of the parts."""
        *parts, by_coefficient = self._parts(quantity)
        variances = np.array([np.sum(part**2, axis=0) for part in parts])
        shown, kept, _ = variances / (variances.sum(axis=0) + 1e-300)
        of_blocks = self._freedom_of_blocks(parts[0] ** 2, by_coefficient)
        return 1 / np.maximum(
            shown**2 / of_blocks + kept**2 / self._model.freedom(quantity), 1e-300
        )

    def parameter_draws(self, count: int) -> dict[str, Floats]:
        return self._model.parameter_draws(count)
