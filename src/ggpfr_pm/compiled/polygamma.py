"""The first three derivatives of log Γ. SciPy takes ten times as long for the last two."""

import math

import numpy as np

from ggpfr_pm.compiled.jit import routine
from ggpfr_pm.support.arrays import Floats

# The Bernoulli numbers B₂, B₄, ... of the asymptotic series, which has 13 digits past _LARGE.
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6])
_LARGE = 10.0


@routine
def _fill(x: Floats, out: Floats) -> None:
    for i in range(len(x)):
        z, first, second, third = x[i] if x[i] > 0 else math.nan, 0.0, 0.0, 0.0
        while z < _LARGE:
            r = 1 / z
            z, first, second, third = z + 1, first - r, second + r * r, third - 2 * r * r * r
        r, power = 1 / z, 1.0
        first += math.log(z) - r / 2
        second += r + r * r / 2
        third -= r * r * (1 + r)
        for k in range(len(_BERNOULLI)):
            power *= r * r
            term = _BERNOULLI[k] * power
            first -= term * (1 / (2 * k + 2))
            second += term * r
            third -= term * r * r * (2 * k + 3)
        out[0, i], out[1, i], out[2, i] = first, second, third


def polygammas(x: Floats) -> Floats:
    """ψ, ψ' and ψ'' of positive numbers, along a new first axis."""
    _fill(np.array(x, dtype=float).ravel(), found := np.empty((3, np.size(x))))
    return found.reshape(3, *np.shape(x))
