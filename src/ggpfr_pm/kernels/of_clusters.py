"""The kernel of ``cluster_kernel="auto"``: a smooth shape, and a drift from the first time on."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ggpfr_pm.kernels.base import InputSummary, Kernel, Pairs
from ggpfr_pm.kernels.stationary import Matern32
from ggpfr_pm.support.arrays import Floats


class _RandomWalk(Kernel):
    """It starts from zero at the first time, and has the variance 1 at the last."""

    default_name = "walk"

    def __init__(self, time: Hashable, first: float, last: float) -> None:
        super().__init__([time])
        self._first, self._last = first, last

    def _frame(self, inputs: InputSummary) -> tuple[Any, Any]:
        return self._first, self._last - self._first

    def evaluate(self, pairs: Pairs, **_: Any) -> Floats:
        return np.minimum(pairs.left, pairs.right)[0]


def automatic_cluster_kernel(time: Hashable, knots: Floats, is_cyclic: bool) -> Kernel:
    """Sites that start alike often drift apart. Under one variance for all times, a baseline's
    interval would be far too wide. A cycle has no first time to drift from."""
    shape = Matern32([time])
    return shape if is_cyclic or len(knots) < 2 else shape + _RandomWalk(time, knots[0], knots[-1])
