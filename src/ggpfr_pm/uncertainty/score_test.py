"""The test of whether a sum over independent blocks is zero, and the score test that uses it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtr

from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.uncertainty.scores import Scores

FEWEST_BLOCKS = 4
"""Fewer independent curves or clusters say too little of their spread to test anything."""


def two_sided_p(z: Floats | float, n_blocks: Floats | int) -> Floats:
    """By Student's t. It is NaN where there are too few blocks."""
    return np.where(n_blocks < FEWEST_BLOCKS, np.nan, 2 * stdtr(n_blocks - 1, -np.abs(z)))


@dataclass(frozen=True)
class BlockSum:
    """A sum of independent terms, with the standard error that their spread shows."""

    total: float
    error: float
    n_blocks: int

    @classmethod
    def of(cls, terms: Floats, block: Ints | None = None, least_variance: float = 0.0) -> Self:
        """Terms of one `block` may be correlated. By default each is a block by itself."""
        centred = terms - terms.mean()
        if block is not None:
            centred = np.bincount(block, centred)[np.bincount(block) > 0]
        variance = float(centred @ centred) * len(centred) / max(len(centred) - 1, 1)
        return cls(float(terms.sum()), float(np.sqrt(max(variance, least_variance))), len(centred))

    @property
    def z(self) -> float:
        return self.total / (self.error + 1e-300)

    @property
    def p(self) -> float:
        return float(two_sided_p(self.z, self.n_blocks))


@dataclass(frozen=True)
class ScoreTest:
    """What the data say of columns that the mean lacks, once its coefficients have adapted to them.

    For the information I, the prior precision S and the scores s of the mean (m) and of the added
    columns (a), the mean absorbs A = (I_mm + S)⁻¹ I_ma. That leaves the added columns the
    information I_aa - I_am A and the scores s_a - A's_m. Crossed effects are taken as known.
    """

    columns: Ints
    """Those of the mean's design whose coefficients adapt."""
    covariance: Floats
    """(I_mm + S)⁻¹."""
    absorbed: Floats
    information: Floats
    by_block: Floats

    @classmethod
    def of(cls, scores: Scores, n_added: int, free_columns: Ints, prior_precision: Floats) -> Self:
        information, by_block = scores.information, scores.by_block
        added = np.arange(len(information) - n_added, len(information))
        free = free_columns[free_columns < added[0]]
        precision = information[np.ix_(free, free)] + prior_precision[: len(free), : len(free)]
        covariance = solve_positive(precision, np.eye(len(free)))
        absorbed = covariance @ information[np.ix_(free, added)]
        left = information[np.ix_(added, added)] - information[np.ix_(added, free)] @ absorbed
        # At the peak the prior balances the sum of the mean's scores, so that sum moves nothing.
        centred = by_block[free] - by_block[free].mean(axis=1, keepdims=True)
        return cls(free, covariance, absorbed, left, by_block[added] - absorbed.T @ centred)

    def of_column(self, column: int) -> BlockSum:
        """The score of one added column. One that the mean holds already has no spread left but
        the prior's pull on it, so its information is the least variance."""
        return BlockSum.of(self.by_block[column], least_variance=self.information[column, column])

    def shifts(self, weights: Floats, added: slice) -> Floats:
        """How far these added columns would move weighted sums of the mean's coefficients (rows),
        in one Newton step: each block's part (columns)."""
        steps = solve_positive(self.information[added, added], self.by_block[added])
        return -weights[:, self.columns] @ self.absorbed[:, added] @ steps
