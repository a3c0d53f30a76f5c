"""Quantiles of a mixture of Poisson distributions, by p(k + 1) = p(k) rate / (k + 1)."""

import numpy as np

from ggpfr_pm.compiled.jit import routine
from ggpfr_pm.compiled.simd import GROUP, at, get, put, same
from ggpfr_pm.support.arrays import Floats


@routine
def quantiles(mass: Floats, rate: Floats, shares: Floats, most: int, out: Floats) -> None:
    """Walk up from p(0), a mixture's `mass`, which is overwritten. A quantile past `most` is NaN.

    The arrays have a row for each component, and whole groups of columns.
    """
    nodes, size = mass.shape
    reached = np.empty(GROUP)
    for first in range(0, size, GROUP):
        masses, rates, below = at(mass, first), at(rate, first), same(0.0)
        for count in range(most + 1):
            inverse = same(1.0 / (count + 1))
            for i in range(0, nodes * size // GROUP, size // GROUP):
                below = below + get(masses, i)
                put(masses, i, get(masses, i) * get(rates, i) * inverse)
            put(at(reached, 0), 0, below)
            going = False
            for i in range(len(shares)):
                for lane in range(GROUP):
                    is_short = not reached[lane] >= shares[i]
                    out[i, first + lane] += is_short if count < most or not is_short else np.nan
                    going |= is_short
            if not going:
                break
