"""The correction at each of a posterior's draws.

A draw of eta gives each curve's mean in every cell. A Bayesian bootstrap (Rubin, 1981) of the
blocks then stands for the population from which they came.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ggpfr_pm.blocks.class_chunks import in_class
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells, Layout, completed_rows
from ggpfr_pm.results.completion.correction import Solution, UncertainCorrection
from ggpfr_pm.results.completion.equations import Taming
from ggpfr_pm.results.predictions.predictors import DrawsPredictor
from ggpfr_pm.results.predictions.requests import Request
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.progress import progress
from ggpfr_pm.support.rows import join
from ggpfr_pm.uncertainty.drawn import DrawnUncertainty

# The draws are solved together, up to this many entries of their designs at a time.
_SLAB_ENTRIES = 2_000_000


def _drawn_cells(
    problem: Problem, layout: Layout, predictor: DrawsPredictor, request: Request, step: int
) -> Iterator[tuple[Ints, Floats]]:
    """So many draws at a time, with the cells' m, c and y at each. Its random numbers are fixed, so
    that every question gets the same."""
    count, unseen = len(predictor.eta), layout.unseen_rows(problem.rows)
    rows, n_etas = join([problem.rows, unseen]), request.etas_of_target
    rows = rows if layout.only_class is None else in_class(rows, layout.only_class)
    completed = completed_rows(rows, layout)
    # A hurdle's zeros have no draws of the amount's eta yet.
    wanted = unseen if n_etas == 1 else completed.rows
    drawn = np.empty((len(wanted) * n_etas, count))
    if len(wanted):
        with Threads() as threads:
            predictor.draw(threads, request.rows(wanted), 0, drawn)
    prior, expectation, known = completed.prior, completed.expectation, 0 * completed.rows.time

    def means_of(draw: int) -> list[Floats]:
        values, new = predictor.values(draw), drawn[:, draw].reshape(-1, n_etas).T
        eta = np.append(predictor.eta[draw, problem.own_rows], new) if n_etas == 1 else new
        expected = expectation(prior.mean(values), prior.variance(values), values)
        return [expected, completed.drawn(eta, values), completed.responses(eta, known, values)]

    with progress("Completing the curves", count) as bar:
        for slab in np.array_split(np.arange(count), -(-count // step)):
            yield slab, completed.means(np.swapaxes([means_of(i) for i in slab.tolist()], 0, 1))
            bar.update(len(slab))


def changes_of_fitted(
    problem: Problem, layout: Layout, cells: Cells, predictor: DrawsPredictor, request: Request
) -> Floats:
    """Of the cells' c at each draw, from their mean."""
    step = max(_SLAB_ENTRIES // cells.fitted.size, 1)
    slabs = _drawn_cells(problem, layout, predictor, request, step)
    fitted = np.concatenate([means[1].astype(np.float32) for _, means in slabs])
    return fitted - fitted.mean(axis=0)


def correction_of_draws(
    problem: Problem,
    solution: Solution,
    cells: Cells,
    predictor: DrawsPredictor,
    request: Request,
) -> UncertainCorrection:
    correction, count = solution.correction, len(predictor.eta)
    block = np.unique(cells.block, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(count, block.max() + 1))[:, block]
    of_cells = weights
    if (k := correction.layout.only_class) is not None:
        assert predictor.classes is not None
        first_rows = np.unique(problem.rows.curve, return_index=True)[1]
        # A trace of the peak's probabilities keeps a class from being empty.
        of_cells = weights * ((predictor.classes[:, first_rows] == k) + 1e-6 * cells.membership)
    # A draw keeps the residuals' changes whole or not at all. A share of each would add two
    # independent errors, and so understate their sum.
    kept = 1.0 * (rng.random((count, 1, 1)) < solution.equations.kept_shares)
    # The draws hold the error of the unseen cells already, so their taming is that of the centre.
    shifts = solution.taming(correction.gamma @ solution.equations.x.T)
    step, parts = max(_SLAB_ENTRIES // (cells.fitted.size * correction.gamma.shape[-1]), 1), []
    for slab, means in _drawn_cells(problem, correction.layout, predictor, request, step):
        expected, fitted, response = means
        equations = replace(
            solution.equations, weight=of_cells[slab, None, None], kept_shares=kept[slab]
        )
        tamed = correction.link.shifted(equations.adjusted(fitted, response)[1], shifts)
        parts.append(equations.shifts(expected, tamed, Taming()))
    uncertainty = DrawnUncertainty(
        predictor.draws, problem.structure.whole.coefficient_names, count
    )
    return UncertainCorrection(solution, uncertainty, np.concatenate(parts), weights)
