"""Blocks with the same covariates and responses, as abound in a binary panel.

Weighing a few of each kind for them all nearly halves the importance posterior's time there.
"""

import itertools

import numpy as np

from ggpfr_pm.blocks.chunks import sort_order
from ggpfr_pm.blocks.runs import run_starts
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows

# A block that stands for k has its Monte Carlo error counted k times, so k is limited.
_MOST_WEIGHT = 8


def thin_duplicates(rows: Rows) -> tuple[Rows, Floats]:
    """A few blocks of each kind, and by a block's number, how many it stands for."""
    ordered = rows.take(sort_order(rows))
    edges = run_starts(ordered.block)
    is_first = np.zeros(len(rows))
    is_first[run_starts(ordered.curve)[:-1]] = 1
    content = np.column_stack([is_first, *ordered.content()])
    kinds: dict[bytes, list[int]] = {}
    for first, last in itertools.pairwise(edges):
        kinds.setdefault(content[first:last].tobytes(), []).append(ordered.block[first])
    weights = np.zeros(rows.block.max() + 1)
    for alike in kinds.values():
        kept = alike[::_MOST_WEIGHT]
        weights[kept] = len(alike) / len(kept)
    return rows.take(weights[rows.block] > 0), weights
