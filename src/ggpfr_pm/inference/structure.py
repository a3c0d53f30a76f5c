"""The model as the solvers see it."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from ggpfr_pm.arrays import Floats
from ggpfr_pm.families.base import Family
from ggpfr_pm.kernels.bound import BoundKernel


@dataclass(frozen=True)
class Spline:
    """A B-spline basis with all its knots, the repeated outer ones included."""

    knots: Floats
    degree: int

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    def __call__(self, time: Floats) -> Floats:
        """A row for each time. Outside the knots the basis keeps its end values."""
        if self.size == 1 or len(time) == 0:
            return np.ones((len(time), self.size))
        inside = np.clip(time, self.knots[0], self.knots[-1])
        return BSpline(self.knots, np.eye(self.size), self.degree)(inside)


@dataclass(frozen=True)
class Structure:
    family: Family
    family_parameters: tuple[str, ...]
    kernel: BoundKernel
    spline: Spline
    scale: float
    """The typical size of a change in eta."""
