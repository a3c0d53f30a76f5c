"""Sampling weights, one for each curve or cluster."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Numbers, rows_do, where
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError, DataWarning, warn

# Whole weights with a larger mean count a population, and not repeated curves.
_MOST_REPEATS = 100
# Past this mean, whole weights may count either.
_MANY_REPEATS = 10


def read_weights(column: pd.Series, needed: Flags) -> Floats:
    """They are 0 in the rows that need none and have none."""
    weights = Numbers(column.name).read(column)
    is_valid = np.isfinite(weights) & (weights >= 0)
    if (bad := needed & ~is_valid).any():
        raise DataError(
            f"Column {column.name!r} must hold weights of zero or more, but {rows_do(bad)} not "
            f"({where(column, bad)}). Correct those rows, or give them 0 to leave their curves out."
        )
    return np.where(is_valid, weights, 0.0)


def check_constant(column: pd.Series, weights: Floats, block: Ints, used: Flags, unit: str) -> None:
    """`unit` is what a block is called."""
    by_block = pd.Series(weights[used]).groupby(block[used])
    bad = np.zeros(len(weights), dtype=bool)
    bad[used] = ~np.isclose(weights[used], by_block.transform("median"), rtol=1e-6, atol=0)
    if bad.any():
        raise DataError(
            f"Column {column.name!r} must hold one weight for each {unit}, but {rows_do(bad)} not "
            f"have that of the other rows ({where(column, bad)}). Give every row its {unit}'s "
            "weight. Weights that change from visit to visit are not supported."
        )


def weight_sums(frame: pd.DataFrame, column: object, response: object) -> Floats:
    """Over the rows that count: their number, their weights' sum, and how many are not whole."""
    has_response = frame[response].notna().to_numpy()
    weights = read_weights(frame[column], has_response)
    weights = weights[has_response & (weights > 0)]
    return np.array([len(weights), weights.sum(), np.count_nonzero(weights % 1)])


def weight_unit(column: object, sums: Sequence[Floats]) -> float:
    """What the weights are divided by. Their sum is the size of the table in the eyes of the priors
    and penalties, so unless they count repeated curves, they get a mean of 1."""
    count, total, n_fractions = np.sum(sums, axis=0)
    if not count:
        raise DataError(f"Every weight in column {column!r} is 0, so there is nothing to fit.")
    if n_fractions or total > _MOST_REPEATS * count:
        return float(total / count)
    if total > _MANY_REPEATS * count:
        warn(
            f"The weights in {column!r} are whole numbers with a mean of {total / count:.3g}, so "
            "each curve counts as that many, and the priors and penalties have little say. If they "
            "are sampling weights and not counts of like curves, divide them by their mean.",
            DataWarning,
        )
    return 1.0
