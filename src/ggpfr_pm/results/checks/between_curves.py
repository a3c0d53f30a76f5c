"""Whether a covariate that moves has another effect between curves than within them.

The curves' departures from the mean are regressed on their means of the covariate. A score test
would be blind here, since the likelihood hardly minds what the GP can absorb.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from ggpfr_pm.data.columns import plain
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.names import quoted
from ggpfr_pm.uncertainty.score_test import BlockSum

# With a smaller share of its variance within curves, or between them, a covariate has one effect.
_LEAST_SHARE = 0.01
# Two effects differ if the p-value is below the first number, and the curves' levels are off by
# the second times eta's scale. Every table of effects takes this test, so it is strict.
BETWEEN_LEVEL, _LEAST_GAP = 0.002, 0.15
# Each level of a label takes a test, so a label with more is not tested.
_MOST_LEVELS = 12


@dataclass(frozen=True)
class BetweenCurves:
    """What the curves' means of a covariate explain, beyond its values in the rows.

    The GP can absorb the differences between curves, so a term is fitted mostly to the changes
    within them (Mundlak, 1978).
    """

    column: Hashable
    level: Hashable
    """Of a label, the one whose indicator is tested."""
    p: float
    size: float

    @property
    def is_large(self) -> bool:
        return self.size > _LEAST_GAP

    @property
    def is_clear(self) -> bool:
        return self.is_large and self.p < BETWEEN_LEVEL

    @property
    def finding(self) -> str:
        return (
            f"the effect of {self.column!r} between curves differs from that within them, by about "
            f"{self.size:.2f} times eta's scale"
        )

    @property
    def remedy(self) -> str:
        name = quoted(self.column)
        remedy = (
            f"The model blends the two. Add curve_mean({name}) to the formula, which leaves "
            f"{name} the effect within curves; but not if it follows a curve's earlier "
            "responses, as a treatment after a bad reading does. For that, keep this model."
        )
        delayed = (
            f" If it acts with a delay or builds up, add ff({name}) or a long lagged() instead."
        )
        return remedy + delayed * (self.level is None)


def _as_numbers(problem: Problem, column: Hashable) -> Iterator[tuple[Hashable, Floats]]:
    """A numeric column as it is, and a label as the indicator of each of its levels."""
    if is_numeric_dtype(series := problem.table.frame[column]):
        yield None, series.to_numpy(float, na_value=np.nan)[problem.obs]
        return
    codes, levels = pd.factorize(series.iloc[problem.obs])
    if len(levels) <= _MOST_LEVELS:
        # With two levels, the second's indicator determines the first's.
        for code in range(int(len(levels) == 2), len(levels)):
            yield plain(levels[code]), 1.0 * (codes == code)


def _means_of_moving_covariates(
    problem: Problem, columns: Sequence[Hashable]
) -> dict[tuple[Hashable, Hashable], Floats]:
    """For each covariate or level that varies both within and between curves, each curve's mean.

    The course that all curves share is taken out first, so that dropout does not pass for a level.
    """
    spec, curve = problem.spec, problem.rows.curve
    skipped = [spec.time, *spec.formula.sources([*spec.terms["ff"], *filter(None, [spec.offset])])]
    skipped += spec.formula.averaged_columns
    counts, found = np.maximum(np.bincount(curve), 1), {}
    candidates = (
        ((column, level), x)
        for column in columns
        if column not in skipped
        for level, x in _as_numbers(problem, column)
    )
    for key, x in candidates:
        if not np.isfinite(x).all() or not (least := _LEAST_SHARE * x.var()):
            continue
        if np.var(x - (np.bincount(curve, x) / counts)[curve]) < least:
            continue
        basis = problem.structure.spline(problem.rows.time)
        x = x - basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ x)[0]
        means = np.bincount(curve, x) / counts
        if min(means[curve].var(), np.var(x - means[curve])) > least:
            found[key] = means
    return found


def between_curves(
    problem: Problem, columns: Sequence[Hashable], completed: Callable[[], Cells]
) -> list[BetweenCurves]:
    """For each of these columns that moves, the clearest first. Only those need the cells."""
    if problem.is_distributed or not (means := _means_of_moving_covariates(problem, columns)):
        return []
    cells, found = completed(), []
    seen = np.nonzero(cells.is_seen)[1]
    weight, departure = (
        cells.weight[seen] / cells.weight[seen].mean(),
        cells.departure[cells.is_seen],
    )
    departure = departure - np.average(departure, weights=weight)
    for key, by_curve in means.items():
        level = by_curve[cells.curve[seen]]
        level = level - np.average(level, weights=weight)
        products = weight * departure * level / np.sqrt(np.mean(weight * level**2) + 1e-300)
        p = np.minimum(len(means) * BlockSum.of(products, cells.block[seen]).p, 1.0)
        found.append(BetweenCurves(*key, p, abs(products.mean()) / problem.structure.scale))
    return sorted(found, key=lambda blend: (not blend.is_large, blend.p))
