"""The default sizes of effects, in units of the typical change in eta.

docs/defaults.md gives their reasons.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ggpfr_pm.parameters.space import COEFFICIENT_SPREAD
from ggpfr_pm.support.arrays import Floats, Ints

EFFECT_SD = 2.5
"""The prior sd of an effect over one sd of its column."""
BEND_SD = 0.15
"""The median size of a penalised curve's departure from a straight line."""
SMOOTHING_SPREAD = 3.0
"""The prior sd of the log of a smoothing variance."""
# The prior sd of the step between two levels, if the response is discrete.
_STEP_SD = 1.5


def effect_size(is_step: bool, is_vague: bool, is_discrete: bool) -> float:
    """The prior sd of the step between two levels, or of the effect over one sd of a number."""
    if is_step and is_discrete and not is_vague:
        return _STEP_SD
    # Two equally common levels are two sds apart.
    return (COEFFICIENT_SPREAD if is_vague else EFFECT_SD) * (2 if is_step else 1)


@dataclass(frozen=True)
class EffectPriors:
    """The joint prior of the effects b = mixing @ u, with independent u. They are in the order of
    the design: the curves over time, of which the intercept is the first, then the constants."""

    mixing: Floats
    """An upper triangular matrix."""
    sd: Floats
    """The sd of each u. For a penalised curve it is that of the level."""
    unpenalised_sd: Floats | None
    """For curves without a penalty, the sd of u for each of their coefficients. With None, as in
    formats 1 to 3, the coefficients themselves are independent."""
    spread: Floats
    """The `Parameter.spread` of each b."""
    ties: Ints
    """For each curve, the number of its smoothing variance."""

    @property
    def n_curves(self) -> int:
        return len(self.ties)

    @property
    def unmixing(self) -> Floats:
        return solve_triangular(self.mixing, np.eye(len(self.mixing)))
