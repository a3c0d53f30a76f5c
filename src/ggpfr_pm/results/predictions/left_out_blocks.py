"""How well a result would predict each block as a new one, had that been left out of the fit.

Leaving a block out moves the mean's coefficients by one step of Newton's method. A flexible mean
can follow single curves, so the rows' own residuals would say too little of its error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.log_predictive import log_predictive
from ggpfr_pm.latents.prior import RowPrior
from ggpfr_pm.results.solved_table import SolvedTable
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.rows import Rows

_SLAB = 5000


@dataclass(frozen=True)
class _Slab:
    likelihood: Likelihood
    place: Ints
    """Of each row's block."""
    design: Floats
    mean: Floats
    shift: Floats
    """What leaving the block out has added to the mean."""
    variance: Floats


@dataclass(frozen=True)
class _Steps:
    """All that a worker needs. Its methods return sums over some rows."""

    structure: Structure
    values: Values
    blocks: Ints
    steps: Floats
    covariance: Floats

    def _slabs(self, rows: Rows) -> Iterator[_Slab]:
        for first in range(0, len(rows), _SLAB):
            part = rows.take(np.arange(first, min(first + _SLAB, len(rows))))
            prior, place = RowPrior(self.structure, part), np.searchsorted(self.blocks, part.block)
            design = np.vstack([columns for _, columns, _ in prior.designs()])
            shift = np.einsum("kn,nk->n", design, self.steps[place])
            likelihood = Likelihood.at(self.structure, part, self.values)
            mean, variance = prior.mean(self.values) + shift, prior.variance(self.values)
            yield _Slab(likelihood, place, design, mean, shift, variance)

    def pulls(self, rows: Rows) -> tuple[Floats, Floats]:
        """Each block's score; and the sums of the rows' squared scores, squared shifts and
        weights."""
        by_block, sums = np.zeros(self.steps.shape), np.zeros(3)
        for slab in self._slabs(rows):
            weights = slab.likelihood.rows.weights
            by_row = slab.design * slab.likelihood.derivatives(slab.mean)[0] * weights
            np.add.at(by_block, slab.place, by_row.T)
            squares = np.sum(by_row * (self.covariance @ by_row))
            sums += [squares, weights @ slab.shift**2, weights.sum()]
        return by_block, sums

    def log_scores(self, rows: Rows, added: Floats) -> Floats:
        found = np.zeros((len(self.blocks), len(added)))
        for slab in self._slabs(rows):
            variance = slab.variance[:, None] + 0 * added
            # A category's probability is at the estimates.
            if self.structure.family.response == "number":
                error = np.sum(slab.design * (self.covariance @ slab.design), axis=0)
                variance += error[:, None] + added
            scores = log_predictive(slab.likelihood, slab.mean[:, None], variance)
            np.add.at(found, slab.place, scores * slab.likelihood.rows.weights[:, None])
        return found


class LeftOutBlocks:
    def __init__(self, result: SolvedTable) -> None:
        scores, self._problem = result._scores, result._problem
        count, order = len(scores.by_curve), np.argsort(scores.blocks)
        precision = (scores.information + result._coefficient_prior)[:count, :count]
        covariance = solve_positive(precision, np.eye(count))
        pulls = (scores.by_block - scores.by_block.mean(axis=1, keepdims=True)).T
        steps = -pulls @ covariance
        # A block's own information is kept only where the blocks are few, and there it matters.
        for place, own in enumerate(scores.block_information):
            steps[place] = -solve_positive(precision - own, pulls[place])
        given = self._problem.structure, result._predictor.centre, scores.blocks[order]
        self._steps = _Steps(*given, steps[order], covariance)

    def spread(self) -> tuple[float, float]:
        """The design effect, or how many times more the coefficients vary than if the rows were
        independent; and the mean square of what leaving a block out adds to its eta."""
        parts = self._problem.source.gather_rows(self._problem.encoder, self._steps.pulls)
        by_block, (of_rows, squares, weight) = (np.sum(x, 0) for x in zip(*parts, strict=True))
        return np.sum(by_block @ self._steps.covariance * by_block) / of_rows, squares / weight

    def log_scores(self, added: Floats) -> Floats:
        """A row for each block, and a column for each of these variances, added to that of eta."""
        encoder = self._problem.encoder
        parts = self._problem.source.gather_rows(encoder, self._steps.log_scores, added)
        return np.sum(parts, axis=0) / encoder.tempering
