"""Sampling weights, one for each curve or cluster."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Numbers, rows_do, where
from ggpfr_pm.data.grouping import Key, row_keys
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError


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


def blocks_by_weight(
    frame: pd.DataFrame, column: Hashable, labels: Sequence[Hashable]
) -> tuple[set[Key], set[Key]]:
    """The blocks with a row of weight 0, and those with a row of any other weight."""
    weights, (codes, keys) = Numbers(column).read(frame[column]), row_keys(frame, labels)
    rows = weights == 0, (weights != 0) & ~np.isnan(weights)
    zero, other = ({keys[i] for i in np.unique(codes[kind]) if i >= 0} for kind in rows)
    return zero, other


def outside_blocks(
    frame: pd.DataFrame, labels: Sequence[Hashable], blocks: Collection[Key]
) -> Flags:
    """The rows that belong to none of these blocks."""
    codes, keys = row_keys(frame, labels)
    return np.array([*(key not in blocks for key in keys), True])[codes]


def weight_sums(frame: pd.DataFrame, column: object, response: object) -> Floats:
    """Over the rows that count: their number, and the sum of their weights."""
    has_response = frame[response].notna().to_numpy()
    weights = read_weights(frame[column], has_response)
    weights = weights[has_response & (weights > 0)]
    return np.array([len(weights), weights.sum()])


def mean_weight(column: object, sums: Sequence[Floats]) -> float:
    """What the weights are divided by. Their sum is the size of the table in the eyes of the priors
    and penalties, so it must not depend on their scale."""
    count, total = np.sum(sums, axis=0)
    if not count:
        raise DataError(
            f"Every weight in column {column!r} is 0, or no row has a response, so there is "
            "nothing to fit. Check any filter that made this table."
        )
    return float(total / count)
