"""The completed curves at finer times, as the share who have left can change within a period."""

from dataclasses import replace

import numpy as np

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells
from ggpfr_pm.results.completion.correction import UncertainCorrection
from ggpfr_pm.results.completion.equations import Taming
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.limits import require_memory

# The further times: where the rows are, and evenly for where they are few.
_QUANTILES, _EVEN = 81, 13


def refined(
    problem: Problem, cells: Cells, uncertain: UncertainCorrection, of_fitted: Floats
) -> tuple[Cells, UncertainCorrection, Floats]:
    """All that a sensitivity analysis reads of them, joined by straight lines between periods."""
    solution, time = uncertain.solution, problem.rows.time
    correction, equations = solution.correction, solution.equations
    coarse = correction.layout.periods
    further = (
        np.quantile(time, np.linspace(0, 1, _QUANTILES)),
        np.linspace(*coarse.spline.span, _EVEN),
    )
    fine = replace(coarse, centres=np.unique(np.concatenate([coarse.centres, *further])))
    require_memory(
        4 * of_fitted.size * len(fine) / len(coarse),
        "This sensitivity analysis",
        "Use a Fit, or a Posterior with fewer draws.",
    )
    between, nearest = coarse.interpolation(fine.centres), coarse(fine.centres)
    means = {
        x: between @ getattr(cells, x) for x in ("expected", "fitted", "departure", "latent_ratio")
    }
    cells = replace(cells, is_seen=cells.is_seen[nearest], **means)
    solution = replace(
        solution,
        correction=replace(
            correction,
            layout=replace(correction.layout, periods=fine),
            gamma=between @ correction.gamma,
        ),
        equations=replace(
            equations, is_seen=cells.is_seen, period_weights=equations.period_weights[:, nearest]
        ),
        taming=Taming(between @ solution.taming.unknown, between @ solution.taming.adjustment),
        tamed=between @ solution.tamed,
        corrected=between @ solution.corrected,
    )
    uncertain = replace(uncertain, solution=solution, gamma=between @ uncertain.gamma)
    return cells, uncertain, between.astype(np.float32) @ of_fitted
