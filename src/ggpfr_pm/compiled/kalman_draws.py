"""Draws from the smoothed distribution of `kalman`, row by row and one normal number a row.

The posterior covariance of rows i > j is u' T L ... L T v, with u = c (h - L'N k) in row i and
v = c k in row j. Its Cholesky factor has the same form, so a short memory of the earlier numbers
carries a draw on.
"""

import numpy as np

from ggpfr_pm.compiled import small
from ggpfr_pm.compiled.jit import routine
from ggpfr_pm.compiled.kalman import Chain, read
from ggpfr_pm.compiled.simd import at
from ggpfr_pm.compiled.small import States
from ggpfr_pm.support.arrays import Floats

# Shares of a row's posterior and prior variance that keep the pivots clear of rounding.
_NUGGET, _PRIOR_NUGGET = 1e-10, 1e-13


@routine
def recursion(states: States, chain: Chain, variance: Floats, lookahead: Floats) -> Floats:
    """For each row, the matrix from (memory, normal number) to (new memory, latent value).

    A curve's first row takes nothing from the memory.
    """
    d, edges = len(states), chain[0]
    found = np.empty((len(variance), d + 1, d + 1))
    for curve in range(len(edges) - 1):
        held, h, u = small.zeros(states), small.zeros(states), small.zeros(states)
        onward, g = small.zeros(states), small.zeros(states)
        for row in range(edges[curve], edges[curve + 1]):
            move, gain, _ = read(states, chain, row, h)
            w, c, ahead = gain[d + 1], gain[d + 2], at(lookahead, row * d)
            nugget = _NUGGET * variance[row] + _PRIOR_NUGGET * small.dot(states, h, h)
            known, keep = small.dot(states, gain, ahead), 1.0 * (row > edges[curve])
            for i in range(d):
                u[i] = keep * c * ((1 + w * known) * h[i] - ahead[i])
            small.move(states, move, True, u)
            small.move(states, move, True, h)
            for i in range(d):
                for j in range(d):
                    onward[i * d + j] = keep * (move[i * d + j] - w * gain[i] * h[j])
            small.times(states, held, u, g)
            left = variance[row] + nugget - small.dot(states, u, g)
            sd = np.sqrt(left) if left > 0.5 * nugget else 0.0
            small.times(states, onward, g, g)
            for i in range(d):
                g[i] = (c * gain[i] - g[i]) / sd if sd > 0 else 0.0
                found[row, i, d], found[row, d, i] = g[i], u[i]
                for j in range(d):
                    found[row, i, j] = onward[i * d + j]
            found[row, d, d] = sd
            small.sandwich(states, onward, False, held, True)
            small.add_outer(states, 1.0, g, g, held)
    return found


@routine
def advance(states: States, steps: Floats, memory: Floats, normals: Floats) -> None:
    """Turn rows of normal numbers into latent values, in place. A column is a draw."""
    d, count, source = len(states), normals.shape[1], small.zeros(states)
    for row in range(len(steps)):
        step, of_row, kept = at(steps, row * (d + 1) ** 2), at(normals, row * count), at(memory, 0)
        for draw in range(count):
            z = of_row[draw]
            for j in range(d):
                source[j] = kept[j * count + draw]
            for i in range(d):
                line = at(step, i * (d + 1))
                kept[i * count + draw] = small.dot(states, line, source) + line[d] * z
            line = at(step, d * (d + 1))
            of_row[draw] = small.dot(states, line, source) + line[d] * z
