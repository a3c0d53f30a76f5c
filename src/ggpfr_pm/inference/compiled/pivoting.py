"""The pivoted Cholesky factor C = F'F of many grids at once, and its adjoint.

Row k of `factor` holds the k-th basis function of every grid, side by side.
"""

import math

from ggpfr_pm.arrays import Floats, Ints
from ggpfr_pm.inference.compiled.dense import add_product, backward_rows, combine, scale
from ggpfr_pm.inference.compiled.jit import routine
from ggpfr_pm.inference.compiled.machine import at, gemm


@routine
def advance(
    k: int,
    factor: Floats,
    residual: Floats,
    tolerance: Floats,
    start: Ints,
    eligible: Ints,
    rank: Ints,
    pivot: Ints,
) -> int:
    """Turn row k - 1 from kernel values into a basis function, and choose each grid's pivot k.

    Only a grid's first `eligible` points can be pivots; the others ride along. Returns the number
    of grids up to the last that goes on.
    """
    ld, going = factor.shape[1], 0
    for grid in range(len(rank)):
        first = start[grid]
        if rank[grid] < k:
            continue
        n, left = start[grid + 1] - first, at(residual, first)
        if k:
            row, p = at(factor, (k - 1) * ld + first), pivot[grid]
            combine(row, n, k - 1, at(factor, p), ld, at(factor, first), ld, -1.0)
            scale(n, 1.0 / math.sqrt(residual[p]), row, row)
            add_product(n, -1.0, row, row, left)
            residual[p] = 0.0
        best, largest = -1, tolerance[grid]
        for i in range(eligible[grid]):
            # The margin keeps rounding from breaking the ties of an even grid.
            if left[i] > largest:
                best, largest = i, left[i] * 1.001
        if best >= 0:
            pivot[grid] = first + best
            rank[grid] = k + 1
            going = grid + 1
    return going


@routine
def to_kernel_weights(
    factor: Floats, adjoint: Floats, start: Ints, rank: Ints, pivots: Ints, scratch: Floats
) -> None:
    """Turn derivatives by F, in place, into derivatives by the kernel values that made F."""
    ld = factor.shape[1]
    for grid in range(len(rank)):
        r, first = rank[grid], start[grid]
        if r == 0:
            continue
        n, weights = start[grid + 1] - first, at(adjoint, first)
        u, square = at(scratch, 0), at(scratch, r * r)
        for k in range(r):
            column = at(factor, pivots[k, grid])
            for j in range(k + 1):
                u[j * r + k] = column[j * ld]
        backward_rows(u, r, weights, n, ld)
        pointers = (at(factor, first), weights, square)
        gemm((False, True), (r, r, n), (0.5, 0.0), pointers, (ld, ld, r))
        backward_rows(u, r, square, r, r)
        for k in range(r):
            column = at(adjoint, pivots[k, grid])
            for j in range(r):
                column[j * ld] -= square[j * r + k]
