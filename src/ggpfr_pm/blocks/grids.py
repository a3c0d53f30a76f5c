"""The points at which a chunk's kernels are needed."""

from typing import Protocol

import numpy as np

from ggpfr_pm.blocks.cluster_points import ClusterPoints
from ggpfr_pm.blocks.runs import ranges, starts
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.rows import Rows


class Curves(Protocol):
    """A `Chunk`, which keeps these."""

    rows: Rows
    curve_start: Ints
    curve_size: Ints

    @property
    def structure(self) -> Structure: ...

    @property
    def eligible(self) -> Flags: ...

    def __len__(self) -> int: ...


class Grids:
    """The distinct sets of inputs among a chunk's curves. Curves on one grid share a factor."""

    def __init__(self, chunk: Curves, share: bool) -> None:
        first, sizes, inputs = chunk.curve_start[:-1], chunk.curve_size, chunk.rows.inputs
        eligible = np.add.reduceat(chunk.eligible.astype(np.int64), first)
        owner = np.arange(len(sizes))
        if share and len(sizes) > 1:
            # Equal sums are cheap to find, and only those curves are compared in full.
            sums = np.add.reduceat(inputs.sum(axis=0), first)
            _, group, counts = np.unique(sums, return_inverse=True, return_counts=True)
            seen: dict[tuple[int, bytes], int] = {}
            for c in np.flatnonzero(counts[group] > 1).tolist():
                key = (eligible[c], inputs[:, first[c] : first[c] + sizes[c]].tobytes())
                owner[c] = seen.setdefault(key, c)
        kept, self.of_curve = np.unique(owner, return_inverse=True)
        self.size, self.eligible = sizes[kept], eligible[kept]
        self.start = starts(self.size)
        shared = len(kept) < len(sizes)
        self.inputs = inputs[:, ranges(first[kept], self.size)] if shared else inputs
        self.points = chunk.structure.kernel.prepare(self.inputs)


class Gaps:
    """A chunk's rows along the input of a Markov kernel, and the distances between them."""

    def __init__(self, chunk: Curves) -> None:
        form, inputs = chunk.structure.kernel.markov, chunk.rows.inputs
        assert form is not None
        x = np.zeros(len(chunk)) if form.column is None else inputs[form.column]

        def gaps(x: Floats) -> Floats:
            found = np.diff(x, prepend=0.0)
            found[chunk.curve_start[:-1]] = 0.0
            return found

        self.order: Ints | None = None
        """None if the rows are in order already."""
        if (distance := gaps(x)).min() < 0:
            self.order = np.lexsort((x, np.repeat(chunk.curve_start[:-1], chunk.curve_size)))
            distance, inputs = gaps(x[self.order]), inputs[:, self.order]
        # Regular times share a few transitions.
        if len(np.unique(distance[:64])) < 48:
            self.distinct, step = np.unique(distance, return_inverse=True)
        else:
            self.distinct, step = distance, np.arange(len(distance))
        self.step, self.loadings = step.astype(np.int32), form.loadings(inputs)
        self.shapes = [leaf.points(inputs) for leaf, _, _ in form.components]


class ClusterGrids:
    """The distinct points of each cluster, those that may be pivots first."""

    def __init__(self, chunk: Curves, block: Ints) -> None:
        knots = chunk.structure.cluster_knots
        layout = ClusterPoints.of(block, chunk.rows.inputs, knots)
        # Knots are few, and what a factor left out of two of them would not simply add up.
        is_eligible = (layout.sums(1.0 * chunk.eligible) > 0) | (knots is not None)
        self.size = np.bincount(block[layout.row])
        self.eligible = np.bincount(block[layout.row], is_eligible).astype(np.int64)
        self.layout = layout.reordered(np.lexsort((~is_eligible, block[layout.row])))
        self.start = starts(self.size)
        self.points = chunk.structure.cluster_kernel.prepare(self.layout.inputs)
