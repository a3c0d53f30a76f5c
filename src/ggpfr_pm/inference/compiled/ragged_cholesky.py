"""tau = chol(C) z for curves of unequal length, and its adjoint: the non-centred GP of NUTS.

`packed` holds the upper triangle of each grid's C, row by row. A row of `grids` holds its points,
its number of curves, and its first entry in z, in `packed` and in the Cholesky factors.
"""

import numpy as np

from ggpfr_pm.arrays import Floats, Ints
from ggpfr_pm.inference.compiled.dense import backward_rows, combine, dot, eliminate, scale
from ggpfr_pm.inference.compiled.jit import helper, routine
from ggpfr_pm.inference.compiled.machine import at


@helper
def _layout(grids: Ints, g: int) -> tuple[int, int, int, int, int]:
    return grids[g, 0], grids[g, 1], grids[g, 2], grids[g, 3], grids[g, 4]


def correlate_curves(packed: Floats, z: Floats, grids: Ints) -> tuple[Floats, Floats]:
    """Return tau and the Cholesky factors."""
    tau, cholesky = np.zeros(len(z)), np.zeros(grids[-1, 4] + grids[-1, 0] ** 2)
    for g in range(len(grids)):
        n, count, first, entry, place = _layout(grids, g)
        u = at(cholesky, place)
        for i in range(n):
            scale(n - i, 1.0, at(packed, entry), at(u, i * n + i))
            entry += n - i
        eliminate(u, n, n, n)
        for i in range(n):
            for j in range(i):
                u[i * n + j] = 0.0
        for row in range(first, first + count * n, n):
            combine(at(tau, row), n, n, at(z, row), 1, u, n, 1.0)
    return tau, cholesky


def pull_back_curves(
    cholesky: Floats, z: Floats, by_tau: Floats, grids: Ints
) -> tuple[Floats, Floats]:
    """Return the derivatives by `packed` and by z."""
    last = grids[-1, 0]
    by_packed, by_z = np.zeros(grids[-1, 3] + last * (last + 1) // 2), np.zeros(len(z))
    longest = 0
    for g in range(len(grids)):
        longest = max(longest, grids[g, 0])
    work = np.zeros(longest * longest)
    for g in range(len(grids)):
        n, count, first, entry, place = _layout(grids, g)
        u = at(cholesky, place)
        for i in range(n * n):
            work[i] = 0.0
        for row in range(first, first + count * n, n):
            for i in range(n):
                by_z[row + i] = dot(n - i, at(u, i * n + i), at(by_tau, row + i))
        # Murray (2016): the derivative by C is U^-1 P U^-T, with P the lower triangle of
        # by_z z' and its diagonal halved.
        for i in range(n):
            combine(at(work, i * n), i + 1, count, at(by_z, first + i), n, at(z, first), n, 1.0)
            work[i * n + i] *= 0.5
        backward_rows(u, n, at(work, 0), n, n)
        for i in range(n):
            for j in range(i):
                work[i * n + j], work[j * n + i] = work[j * n + i], work[i * n + j]
        backward_rows(u, n, at(work, 0), n, n)
        for i in range(n):
            by_packed[entry] = work[i * n + i]
            for j in range(i + 1, n):
                by_packed[entry + j - i] = work[i * n + j] + work[j * n + i]
            entry += n - i
    return by_packed, by_z


correlate = routine(correlate_curves)
pull_back = routine(pull_back_curves)
