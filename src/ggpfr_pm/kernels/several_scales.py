"""The kernel that a formula gets: a level, a slow part and a fast, rough part.

One lengthscale would collapse onto the fastest variation, and the standard errors would then miss
what is slow.
"""

from collections.abc import Hashable, Sequence

from ggpfr_pm.kernels.base import Kernel
from ggpfr_pm.kernels.simple import Constant
from ggpfr_pm.kernels.stationary import Matern12, Matern32


def several_scales(time: Hashable, inputs: Sequence[Hashable]) -> Kernel:
    """The slow part runs over all inputs, and the fast part over the time if that is one."""
    slow, fast = Matern32(), Matern12([time] if time in inputs and len(inputs) > 1 else None)
    slow._pace, fast._pace = "slow", "fast"
    return Constant() + slow + fast


def prints_as_several_scales(kernel: object, time: Hashable, inputs: Sequence[Hashable]) -> bool:
    """Whether a user would take the kernel for the default. Random slopes remove its level."""
    default = repr(several_scales(time, inputs))
    return repr(kernel) in (default, default.partition(" + ")[2])
