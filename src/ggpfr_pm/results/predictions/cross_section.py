"""Whether the cross-sectional fit predicts new curves better, and how the model's eta follows it.

`problem/cross_section.py` says what that fit is, and why a new curve may need it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import stdtrit

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.log_predictive import log_predictive
from ggpfr_pm.latents.prior import RowPrior
from ggpfr_pm.results.completion.design import block_sums
from ggpfr_pm.results.predictions.table import likelihood_of
from ggpfr_pm.results.solved_table import SolvedTable
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.rows import Rows

_SLAB, _STEP = 5000, 1e-3
# The cross-sectional fit is taken if its gain is significant at this one-sided level.
_LEVEL = 0.025
# The sd of a new curve's eta stays within this factor of the model's.
_MOST_RESCALING = 5.0


def _scores_as_new(rows: Rows, structure: Structure, values: Values) -> tuple[Ints, Floats]:
    """Each block, and a column for it: its rows' log score, and the slopes by the coefficients."""
    blocks, place = np.unique(rows.block, return_inverse=True)
    found, step = np.zeros((1, len(blocks))), _STEP * structure.scale
    for index in np.split(np.arange(len(rows)), range(_SLAB, len(rows), _SLAB)):
        prior, part = RowPrior(structure, rows.take(index)), rows.take(index)
        means = prior.mean(values)[:, None] + [-step, step]
        likelihood = Likelihood.at(structure, part, values)
        below, above = log_predictive(likelihood, means, prior.variance(values)[:, None]).T
        slopes = (design * (above - below) / (2 * step) for _, design in prior.designs())
        by_row = np.vstack([(above + below) / 2, *slopes]) * part.weights
        sums = np.zeros((len(by_row), len(blocks)))
        sums[:, np.unique(place[index])] = (block_sums(part.block) @ by_row.T).T
        found = found + sums
    return blocks, found


def design_effect(result: SolvedTable) -> float:
    """How many times more the coefficients vary than the likelihood says, going by the blocks."""
    scores, count = result._scores, len(result._scores.by_curve)
    information = scores.information[:count, :count]
    precision = information + result._coefficient_prior[:count, :count]
    pulls = scores.by_block - scores.by_block.mean(axis=1, keepdims=True)
    spread, expected = (
        np.trace(solve_positive(precision, x)) for x in (pulls @ pulls.T, information)
    )
    return float(spread / expected)


def _left_out_scores(result: SolvedTable) -> Floats:
    """Each block's log score as a new one, had it been left out of the fit, to first order."""
    problem, scores = result._problem, result._scores
    given = problem.structure, result._predictor.centre
    parts = problem.source.gather_rows(problem.encoder, _scores_as_new, *given)
    blocks, found = (np.hstack(x) for x in zip(*(x for x in parts if len(x[0])), strict=True))
    pulls, count = scores.by_block[:, np.argsort(scores.blocks)], len(scores.by_curve)
    precision = (scores.information + result._coefficient_prior)[:count, :count]
    moves = solve_positive(precision, pulls - pulls.mean(axis=1, keepdims=True))
    found = found[:, np.argsort(blocks)] / problem.encoder.tempering
    return found[0] - np.sum(found[1:] * moves, axis=0)


def predicts_better(cross_section: SolvedTable, result: SolvedTable) -> bool:
    gains = _left_out_scores(cross_section) - _left_out_scores(result)
    if len(gains) < 2:
        return False
    error = gains.std(ddof=1) / np.sqrt(len(gains))
    return bool(gains.mean() > stdtrit(len(gains) - 1, 1 - _LEVEL) * error)


def _bisect(
    is_too_high: Callable[[Floats], Floats], centre: Floats, reach: Floats, steps: int
) -> Floats:
    for step in 0.5 ** np.arange(1, steps + 1):
        centre = centre + np.where(is_too_high(centre), -step, step) * reach
    return centre


@dataclass(frozen=True)
class Recentring:
    """The map of a new curve's eta, row by row, under which the model's response has a given mean
    and variance. A category's variance follows from its mean, so there the sd is kept."""

    old_mean: Floats
    new_mean: Floats
    factor: Floats

    @classmethod
    @np.errstate(all="ignore")
    def to(
        cls, moments: Floats, encoder: Encoder, structure: Structure, rows: Rows, values: Values
    ) -> Self:
        prior, likelihood = (
            RowPrior(structure, rows),
            likelihood_of(encoder, structure, rows, values),
        )
        mean, variance = prior.mean(values), prior.variance(values)

        def matched(log_factor: Floats) -> tuple[Floats, Floats]:
            """The mean of eta that gives the response's mean, and the response's variance then."""
            scaled = variance * np.exp(2 * log_factor)
            reach = 20 * (np.sqrt(scaled) + structure.scale)
            found = _bisect(
                lambda x: ~(likelihood.moments(x, scaled)[0] < moments[0]), mean, reach, 24
            )
            return found, likelihood.moments(found, scaled)[1]

        log_factor = np.zeros(len(rows))
        if structure.family.response == "number" and np.isfinite(moments[1]).all():
            reach = log_factor + np.log(_MOST_RESCALING)
            log_factor = _bisect(lambda x: ~(matched(x)[1] < moments[1]), log_factor, reach, 9)
        return cls(mean, matched(log_factor)[0], np.exp(log_factor))

    def of_draws(self, places: Ints | slice, eta: Floats) -> Floats:
        old, new, factor = (x[places, None] for x in (self.old_mean, self.new_mean, self.factor))
        return new + factor * (eta - old)

    def of_mixture(self, places: Ints, eta: Mixture) -> Mixture:
        squares = self.factor[places, None] ** 2
        variances = {"variance": eta.variance * squares, "residual": eta.residual * squares}
        return replace(eta, mean=self.of_draws(places, eta.mean), **variances)
