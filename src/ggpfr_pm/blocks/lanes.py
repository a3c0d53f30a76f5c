"""Short curves in groups of like length, a curve in each lane of a vector."""

import numpy as np

from ggpfr_pm.compiled.simd import GROUP, RUN
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.support.arrays import Floats, Ints


def aligned(size: int) -> Floats:
    """An empty array in which no vector straddles two lines of the cache."""
    room = np.empty(size + GROUP)
    first = -room.__array_interface__["data"][0] // 8 % GROUP
    return room[first : first + size]


class Lanes:
    """The layout that `compiled.short_curves` takes, and the kernel's inputs in it."""

    def __init__(self, kernel: BoundKernel, curve_start: Ints, inputs: Floats) -> None:
        sizes = np.diff(curve_start)
        self.order = np.argsort(-sizes, kind="stable")
        # The spare lanes repeat the last curve, with no rows.
        curve = np.append(self.order, np.full(-len(sizes) % GROUP, self.order[-1]))
        size = np.where(np.arange(len(curve)) < len(sizes), sizes[curve], 0).reshape(-1, GROUP)
        self.curve, n = curve.reshape(-1, GROUP), size[:, 0]
        rows, pairs = (np.append(0, np.cumsum(counts)) for counts in (n, n * (n + 1) // 2))
        self.groups = (self.curve, curve_start[self.curve], size, rows, pairs)
        self.n_rows, self.n_pairs = GROUP * int(rows[-1]), GROUP * int(pairs[-1])
        self.scratch_size = 2 * RUN * (GROUP * (int(n[0]) + 6) ** 2 // (2 * RUN) + 1)

        group = np.repeat(np.arange(len(n)), n)
        within = np.minimum((np.arange(rows[-1]) - rows[group])[:, None], size[group] - 1)
        index = (self.groups[1][group] + np.maximum(within, 0)).ravel()
        points = kernel.prepare(inputs[:, index])
        self.points = np.ascontiguousarray(np.vstack([*points, inputs[:0, index]]))
        counts = [*map(len, points)]
        codes = [leaf.kernel._compiled_code for leaf in kernel.leaves]
        self.leaves = np.column_stack([codes, np.cumsum(counts) - counts, counts]).astype(np.int64)

    def first_entries(self) -> Ints:
        """Where each curve's triangle begins. Its further entries lie a vector apart."""
        found, lane = np.empty(len(self.order), dtype=np.int64), np.arange(len(self.order))
        found[self.order] = GROUP * self.groups[4][lane // GROUP] + lane % GROUP
        return found

    def by_curve(self, by_lane: Floats) -> Floats:
        """From an array of group, entry and lane to one of entry and curve."""
        flat = by_lane.swapaxes(0, 1).reshape(by_lane.shape[1], -1)
        found = np.empty((len(flat), len(self.order)))
        found[:, self.order] = flat[:, : len(self.order)]
        return found
