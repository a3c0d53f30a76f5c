"""The tests of whether the variances follow the data over time, and from group to group.

The squares of left-out residuals show the noise, and those of the latent curves show the GP.
"""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy.special import ndtr

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.findings import LEVEL, Finding
from ggpfr_pm.results.completion.cells import Cells
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.uncertainty.score_test import BlockSum

# At this ratio of variances, either way, a 95% interval covers 90%, or is a fifth too wide.
_LEAST_RATIO = 1.4
# A square beyond this is an outlier, which has a separate test.
_LARGEST_SQUARE = 12.0
# The p-value, the ratio to the model's variance, what has it, and in which group.
_Test = tuple[float, float, str, int]


def _tests(
    residuals: Floats, block: Ints, of_row: Ints, cells: Cells, of_cell: Ints
) -> Iterator[_Test]:
    """For each group of the rows, and of the cells. Each is set against their overall level."""
    squares = np.minimum(residuals**2, _LARGEST_SQUARE)
    squares /= squares.mean()
    for group in np.unique(of_row):
        part = squares[of_row == group]
        z = BlockSum.of(part - 1, block[of_row == group], 2.0 * len(part)).z
        yield 2 * ndtr(-abs(z)), part.mean(), "the residuals'", group
    ratios, blocks, groups = np.broadcast_arrays(cells.latent_ratio, cells.block, of_cell)
    ratios = ratios / np.nanmean(ratios)
    for group in np.unique(groups):
        part = ratios[groups == group]
        ratio = max(part.mean(), 1e-300)
        # Squares are skewed, so their mean is tested on the log scale.
        test = BlockSum.of(part / ratio - 1 + np.log(ratio), blocks[groups == group])
        yield np.nan_to_num(test.p, nan=1.0), ratio, "the curves'", group


def _remedy(problem: Problem, column: Hashable) -> str:
    if column not in problem.variance_by:
        return f"Let the spread change: pass variance_by={[*problem.variance_by, column]!r}."
    return (
        "The spread changes in a way that variance_by cannot follow, so single curves' bands are "
        "off there. Robust intervals of effects and averages allow for it."
    )


def _finding(problem: Problem, tests: list[tuple[_Test, Hashable, str]]) -> Finding:
    def is_large(ratio: float) -> bool:
        return not 1 / _LEAST_RATIO < ratio < _LEAST_RATIO

    failed = [test for test in tests if is_large(test[0][1]) and len(tests) * test[0][0] < LEVEL]
    (p, ratio, what, _), column, where = min(failed or tests, key=lambda test: test[0][0])
    finding = f"{where} {what} variance is {ratio:.2f} times the model's"
    return Finding(
        ratio, min(1.0, len(tests) * p), is_large(ratio), finding, _remedy(problem, column)
    )


def spread_by_time(result: Inference, index: Ints, residuals: Floats) -> Finding:
    problem, periods, rows = (
        result._problem,
        result._layout.periods,
        result._problem.rows.take(index),
    )
    of_cell, time = np.arange(len(periods))[:, None], problem.spec.time
    tests = _tests(residuals, rows.block, periods(rows.time), result._cells, of_cell)
    return _finding(problem, [(test, time, periods.describe(problem, test[3])) for test in tests])


def spread_by_group(result: Inference, index: Ints, residuals: Floats) -> Finding:
    problem, cells, rows = result._problem, result._cells, result._problem.rows.take(index)
    tests = [
        (test, label.column, f"for {label.describe(problem.encoder, test[3])}")
        for label, levels in zip(result._layout.labels, cells.levels, strict=True)
        for test in _tests(residuals, rows.block, label.levels(rows), cells, levels)
    ]
    if not tests:
        return Finding(np.nan, np.nan, False, "the formula has no label of a few levels", "")
    return _finding(problem, tests)
