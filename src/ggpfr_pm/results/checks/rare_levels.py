"""The levels of a label that rest on very few independent curves or clusters."""

import numpy as np

from ggpfr_pm.problem.labels import estimated_labels
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.uncertainty.score_test import FEWEST_BLOCKS

_MOST_NAMED = 3


def rare_levels(problem: Problem) -> str:
    """The rarest by name, as printed; nothing if there are none, or if the table is Dask's."""
    if problem.is_distributed:
        return ""
    rows, found = problem.rows, []
    for label in estimated_labels(problem.encoder, problem.summary, problem.prior_space.n_columns):
        n_levels = len(label.places) + 1
        pairs = np.unique(rows.block.astype(np.int64) * n_levels + label.levels(rows))
        counts = np.bincount(pairs % n_levels, minlength=n_levels)
        # A level that every block has is as well known as the table allows.
        rare = np.flatnonzero(counts < min(FEWEST_BLOCKS, problem.n_blocks)).tolist()
        found += [(counts[level], label.describe(problem.encoder, level)) for level in rare]
    unit = "cluster" if problem.spec.cluster else "curve"
    named = [f"{name} has {n} {unit}{'s' * int(n != 1)}" for n, name in sorted(found)[:_MOST_NAMED]]
    further = len(found) - len(named)
    return "; ".join(named) + f"; and {further} more have under {FEWEST_BLOCKS}" * bool(further)
