"""The pivoted Cholesky factor C = F'F of many grids at once, and its adjoint.

Row k of `factor` holds the k-th basis function of every grid, side by side. Only a grid's first
`eligible` points can be pivots; F is evaluated at the others too.
"""

import math

from ggpfr_pm.compiled.dense import add_product, backward_rows, combine, cross
from ggpfr_pm.compiled.jit import helper, routine
from ggpfr_pm.compiled.simd import Pointer, at
from ggpfr_pm.support.arrays import Floats, Ints


@helper
def absorb(rows: Pointer, ld: int, k: int, n: int, pivot: int, residual: Pointer) -> None:
    """Turn a grid's row k from the kernel's values at its pivot into a basis function."""
    row, inverse = at(rows, k * ld), 1.0 / math.sqrt(residual[pivot])
    combine(row, n, k, at(rows, pivot), ld, rows, ld, inverse, -inverse)
    add_product(n, -1.0, row, row, residual)
    residual[pivot] = 0.0


@helper
def next_pivot(residual: Pointer, eligible: int, tolerance: float) -> int:
    best, largest = -1, tolerance
    for i in range(eligible):
        # The margin keeps rounding from breaking the ties of an even grid.
        if residual[i] > largest:
            best, largest = i, residual[i] * 1.001
    return best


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
    """Absorb row k - 1 and choose pivot k. Returns the grids up to the last that goes on."""
    going = 0
    for grid in range(len(rank)):
        first, left = start[grid], at(residual, start[grid])
        if rank[grid] < k:
            continue
        if k:
            n = start[grid + 1] - first
            absorb(at(factor, first), factor.shape[1], k - 1, n, pivot[grid] - first, left)
        best = next_pivot(left, eligible[grid], tolerance[grid])
        if best >= 0:
            pivot[grid], rank[grid], going = first + best, k + 1, grid + 1
    return going


@routine
def to_kernel_weights(
    factor: Floats, adjoint: Floats, start: Ints, rank: Ints, pivots: Ints, scratch: Floats
) -> None:
    """Turn derivatives by F, in place, into derivatives by the kernel values that made F."""
    ld = factor.shape[1]
    for grid in range(len(rank)):
        r, first = rank[grid], start[grid]
        n, weights = start[grid + 1] - first, at(adjoint, first)
        u, square = at(scratch, 0), at(scratch, r * r)
        for k in range(r):
            column = at(factor, pivots[k, grid])
            for j in range(k + 1):
                u[j * r + k] = column[j * ld]
        backward_rows(u, r, weights, n, ld)
        cross(square, r, r, n, at(factor, first), ld, weights, ld, False)
        backward_rows(u, r, square, r, r)
        for k in range(r):
            column = at(adjoint, pivots[k, grid])
            for j in range(r):
                column[j * ld] -= 0.5 * square[j * r + k]
