"""The correction at each of a posterior's draws.

A draw of eta gives each curve's mean in every cell. A Bayesian bootstrap (Rubin, 1981) of the
blocks then stands for the population from which they came.
"""

from dataclasses import replace

import numpy as np

from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells, completed_rows
from ggpfr_pm.results.completion.correction import Solution, UncertainCorrection
from ggpfr_pm.results.completion.equations import Taming
from ggpfr_pm.results.predictions.predictors import DrawsPredictor
from ggpfr_pm.results.predictions.requests import Request
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.progress import progress
from ggpfr_pm.support.rows import join
from ggpfr_pm.uncertainty.drawn import DrawnUncertainty

# The draws are solved together, up to this many entries of their designs at a time.
_SLAB_ENTRIES = 2_000_000


def correction_of_draws(
    problem: Problem,
    solution: Solution,
    cells: Cells,
    predictor: DrawsPredictor,
    request: Request,
) -> UncertainCorrection:
    """Its random numbers are fixed, so that every question gets the same."""
    correction = solution.correction
    count, unseen = len(predictor.eta), correction.layout.unseen_rows(problem.rows)
    completed, n_etas = (
        completed_rows(join([problem.rows, unseen]), correction.layout),
        request.etas_of_target,
    )
    # A hurdle's zeros have no draws of the amount's eta yet.
    wanted = unseen if n_etas == 1 else completed.rows
    drawn = np.empty((len(wanted) * n_etas, count))
    if len(wanted):
        with Threads() as threads:
            predictor.draw(threads, request.rows(wanted), 0, drawn)
    block = np.unique(cells.block, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(count, block.max() + 1))[:, block]
    # A draw keeps the residuals' changes whole or not at all. A share of each would add two
    # independent errors, and so understate their sum.
    kept = 1.0 * (rng.random((count, 1, 1)) < solution.equations.kept_shares)
    prior, expectation, known = completed.prior, completed.expectation, 0 * completed.rows.time

    def means_of(draw: int) -> list[Floats]:
        values, new = predictor.values(draw), drawn[:, draw].reshape(-1, n_etas).T
        eta = np.append(predictor.eta[draw, problem.own_rows], new) if n_etas == 1 else new
        expected = expectation(prior.mean(values), prior.variance(values), values)
        return [
            expected,
            completed.drawn(eta, values),
            completed.responses(eta, known, values),
        ]

    # The draws hold the error of the unseen cells already, so their taming is that of the centre.
    shifts = solution.taming(correction.gamma @ solution.equations.x.T)
    step, parts = max(_SLAB_ENTRIES // (cells.fitted.size * correction.gamma.shape[-1]), 1), []
    with progress("Completing the curves", count) as bar:
        for slab in np.array_split(np.arange(count), -(-count // step)):
            by_row = np.swapaxes([means_of(draw) for draw in slab.tolist()], 0, 1)
            expected, fitted, response = completed.means(by_row)
            equations = replace(
                solution.equations, weight=weights[slab, None, None], kept_shares=kept[slab]
            )
            tamed = correction.link.shifted(equations.adjusted(fitted, response)[1], shifts)
            parts.append(equations.shifts(expected, tamed, Taming()))
            bar.update(len(slab))
    uncertainty = DrawnUncertainty(
        predictor.draws, problem.structure.whole.coefficient_names, count
    )
    return UncertainCorrection(solution, uncertainty, np.concatenate(parts), weights)
