"""The factor and the adjoint of a sum of the commonest kernels, with no return to Python.

A row of `leaves` holds a kernel's code, its first row in `points`, and its number of inputs.
`points` has the inputs in units of their lengthscales.
"""

from ggpfr_pm.compiled.dense import dot
from ggpfr_pm.compiled.jit import helper, routine
from ggpfr_pm.compiled.pivoting import absorb, next_pivot
from ggpfr_pm.compiled.simd import (
    RUN,
    WIDTH,
    Pointer,
    at,
    at_least,
    exp_run,
    load,
    load_some,
    splat,
    sqrt,
    store,
    store_some,
    total,
)
from ggpfr_pm.support.arrays import Floats, Ints

CONSTANT, WHITE, LINEAR, SQUARED_EXPONENTIAL, MATERN12, MATERN32, MATERN52 = range(7)
# The leaves, the points, each grid's first point, scratch space, and each grid's rank.
_Arrays = tuple[Ints, Floats, Ints, Floats, Ints]


@helper
def profile(code: int, n: int, value: Pointer, slope: Pointer) -> None:
    """Turn r^2 into a stationary kernel's value and -2 dk/d(r^2), in padded buffers.

    The slope of the squared exponential is its value, and is not written.
    """
    # Subnormal numbers would slow every later step.
    one, floor = splat(1.0), splat(-200.0)
    for i in range(0, n, WIDTH):
        exponent = splat(0.5) * load(value, i)
        if code > SQUARED_EXPONENTIAL:
            exponent = sqrt(splat(2.0 * (code - MATERN12) + 1.0) * load(value, i))
            store(slope, i, exponent)
        store(value, i, at_least(splat(0.0) - exponent, floor))
    for i in range(0, n, RUN):
        exp_run(value, i)
    for i in range(0, n if code > SQUARED_EXPONENTIAL else 0, WIDTH):
        s, decay = load(slope, i), load(value, i)
        if code == MATERN12:
            store(slope, i, decay / at_least(s, splat(1e-50)))
        elif code == MATERN32:
            store(value, i, (one + s) * decay)
            store(slope, i, splat(3.0) * decay)
        else:
            store(value, i, (one + s + splat(1 / 3) * s * s) * decay)
            store(slope, i, splat(5 / 3) * (one + s) * decay)


@helper
def _row(
    code: int, x: Pointer, ld: int, inputs: int, n: int, pivot: int, value: Pointer, slope: Pointer
) -> None:
    """`profile` between the pivot and each point."""
    for i in range(0, n, WIDTH):
        found = splat(1.0 * (code == CONSTANT))
        for j in range(inputs if code >= LINEAR else 0):
            point, other = load_some(at(x, j * ld), i, n), splat(x[j * ld + pivot])
            found = found + (point * other if code == LINEAR else (point - other) * (point - other))
        store(value, i, found)
    if code == WHITE:
        value[pivot] = 1.0
    if code >= SQUARED_EXPONENTIAL:
        profile(code, n, value, slope)


@routine
def factor_grids(
    arrays: _Arrays,
    variances: Floats,
    factor: Floats,
    residual: Floats,
    tolerance: Floats,
    eligible: Ints,
    pivots: Ints,
) -> bool:
    """Go on from each grid's present rank. Returns False if `factor` has too few rows."""
    leaves, points, start, scratch, rank = arrays
    ld, value, slope = factor.shape[1], at(scratch, 0), at(scratch, len(scratch) // 2)
    for grid in range(len(rank)):
        first, n = start[grid], start[grid + 1] - start[grid]
        rows, left = at(factor, first), at(residual, first)
        for k in range(rank[grid], eligible[grid]):
            pivot = next_pivot(left, eligible[grid], tolerance[grid])
            if pivot < 0:
                break
            if k == len(factor):
                return False
            row = at(rows, k * ld)
            for leaf in range(len(leaves)):
                x = at(points, leaves[leaf, 1] * ld + first)
                _row(leaves[leaf, 0], x, ld, leaves[leaf, 2], n, pivot, value, slope)
                for i in range(0, n, WIDTH):
                    earlier = load_some(row, i, n) if leaf else splat(0.0)
                    store_some(row, i, n, earlier + splat(variances[leaf]) * load(value, i))
            absorb(rows, ld, k, n, pivot, left)
            pivots[k, grid], rank[grid] = first + pivot, k + 1
    return True


@routine
def contract_grids(
    arrays: _Arrays, weights: Floats, by_variance: Floats, by_input: Floats, pivots: Ints
) -> None:
    """Add, for each grid, the weighted sums of each kernel and of its slope times each square."""
    leaves, points, start, scratch, rank = arrays
    ld, value, slope = weights.shape[1], at(scratch, 0), at(scratch, len(scratch) // 2)
    for grid in range(len(rank)):
        first, n = start[grid], start[grid + 1] - start[grid]
        for k in range(rank[grid]):
            pivot, row = pivots[k, grid] - first, at(weights, k * ld + first)
            for leaf in range(len(leaves)):
                code, place, inputs = leaves[leaf, 0], leaves[leaf, 1], leaves[leaf, 2]
                x = at(points, place * ld + first)
                _row(code, x, ld, inputs, n, pivot, value, slope)
                by_variance[leaf, grid] += dot(n, row, value)
                derivative = value if code == SQUARED_EXPONENTIAL else slope
                for j in range(inputs if code >= SQUARED_EXPONENTIAL else 0):
                    found, other = splat(0.0), splat(x[j * ld + pivot])
                    for i in range(0, n, WIDTH):
                        gap = load_some(at(x, j * ld), i, n) - other
                        found = found + load_some(row, i, n) * load(derivative, i) * (gap * gap)
                    by_input[place + j, grid] += total(found)
