"""Cut a table's rows into chunks that are solved independently.

The cuts depend on the data alone, so the number of threads cannot change a result.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ggpfr_pm.blocks.chunks import (
    LONGEST_FACTOR,
    LONGEST_MATRIX,
    LONGEST_SHARED_MATRIX,
    Chunk,
    sort_order,
)
from ggpfr_pm.blocks.class_chunks import ClassChunk, has_unseen_classes
from ggpfr_pm.blocks.cluster_points import ClusterPoints
from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.blocks.runs import ranges, run_starts
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.compiled.simd import GROUP
from ggpfr_pm.support.arrays import Ints
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.rows import Rows

# A chunk's rows times its expected rank should pay for its Python calls, yet nearly fit the cache.
_CHUNK_ENTRIES = 500_000
_LEAST_ENTRIES_TO_SPLIT = 150_000
_SMOOTH_RANK = 32


def chunk_of(structure: Structure, rows: Rows, position: Ints, joint: bool = False) -> Chunk:
    """Of one response, of one with unseen classes, or of the stacked rows of several."""
    if has_unseen_classes(structure, rows):
        return ClassChunk(structure, rows, position, joint)
    if isinstance(structure, JointStructure):
        return JointChunk(structure, rows, position, joint)
    return Chunk(structure, rows, position, joint)


def _shared_entries(
    structure: Structure, rows: Rows, order: Ints, edges: Ints, curves: Ints, width: int
) -> Ints:
    """What each cluster's curve adds, by its expected rank."""
    block = np.repeat(np.arange(len(curves)), np.diff(edges))
    points = ClusterPoints.of(block, rows.inputs[:, order], structure.cluster_knots)
    rank = np.bincount(block[points.row])
    rank = np.minimum(rank, _SMOOTH_RANK) if structure.cluster_kernel.smooth else rank
    return rank * (np.diff(edges) + curves * (rank + width) // 4)


def plan(
    structure: Structure, rows: Rows, width: int = 0, joint: bool = False, threaded: bool = True
) -> list[Ints]:
    """The positions of each chunk's rows. `width` is the number of draws kept for each row."""
    if len(rows) == 0:
        return []
    order = sort_order(rows)
    curve_start = run_starts(rows.curve[order])
    block_start = run_starts(rows.block[order[curve_start[:-1]]])
    block_rows = curve_start[block_start]
    sizes, pivots = np.diff(block_rows), np.diff(curve_start)
    if not joint:
        pivots = np.add.reduceat(rows.observed[order], curve_start[:-1], dtype=np.int64)
    longest = np.maximum.reduceat(pivots, block_start[:-1])
    rank = np.minimum(longest, _SMOOTH_RANK) if structure.kernel.smooth else longest
    if structure.kernel.markov is not None:
        rank = np.minimum(rank, LONGEST_FACTOR)
    if structure.crossed:
        # A chunk returns a matrix over all the levels, and a prediction forms their columns.
        width += len(structure.crossed.penalty.group) // 40
    # Each response brings its own states, and its own columns of the mean.
    entries = sizes * (np.maximum(rank, 8) * len(structure.responses) + width) * structure.n_classes
    if structure.cluster_kernel.leaves:
        entries += _shared_entries(structure, rows, order, block_rows, np.diff(block_start), width)
    require_memory(
        4 * entries.max(),
        f"The largest block (a curve or a cluster, of {sizes[entries.argmax()]:,} rows)",
        "Use a smooth kernel or a Matérn of one input, bin the rows, or ask for fewer draws.",
    )
    # Curves of like length go together, as a chunk's factor is as deep as its deepest curve.
    by_length = np.argsort(-longest, kind="stable")
    reached = np.cumsum(entries[by_length])
    count = 1
    if reached[-1] > (_LEAST_ENTRIES_TO_SPLIT if threaded else _CHUNK_ENTRIES):
        count = 2 * int(np.ceil(reached[-1] / (2 * _CHUNK_ENTRIES)))
    is_matrix = structure.kernel.markov is None and rank.max() > LONGEST_MATRIX
    if is_matrix and rank.max() <= LONGEST_SHARED_MATRIX and not width:
        # A chunk of fewer curves would leave lanes empty.
        count = min(count, -(-len(pivots) // GROUP))
    by_size = (reached - entries[by_length] / 2) * count // reached[-1]
    # Nor may one long curve make a chunk of short ones deep.
    deep = np.maximum(rank[by_length], _SMOOTH_RANK)
    cuts = np.union1d(run_starts(by_size), run_starts(np.log(deep[0] / deep) // np.log(4)))
    chosen = (by_length[a:b] for a, b in itertools.pairwise(cuts))
    kind = np.int32 if len(rows) < 2**31 else np.int64
    return [order[ranges(block_rows[blocks], sizes[blocks])].astype(kind) for blocks in chosen]


def make_chunks(structure: Structure, rows: Rows, width: int = 0) -> Iterator[Chunk]:
    """For work that is serial, or parallel over draws, and so gains nothing from small chunks."""
    positions = plan(structure, rows, width, threaded=False)
    return (chunk_of(structure, rows, position) for position in positions)
