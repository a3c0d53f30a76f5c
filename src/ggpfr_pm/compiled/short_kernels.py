"""The covariance matrices of `short_curves`, for a sum of `common_kernels`, and their adjoint.

A row of `leaves` holds a kernel's code, its first row in `points`, and its number of inputs. The
points lie in the groups' layout. `settings` has, for each group or for all, a vector for each
kernel's variance and then one for each row of `points`: the inverse square of its lengthscale.
"""

from ggpfr_pm.compiled.common_kernels import CONSTANT, LINEAR, SQUARED_EXPONENTIAL, WHITE, profile
from ggpfr_pm.compiled.jit import helper, routine
from ggpfr_pm.compiled.short_curves import Groups, dot, gather, line
from ggpfr_pm.compiled.simd import GROUP, Pointer, at, get, put, same
from ggpfr_pm.support.arrays import Floats, Ints


@helper
def triangle(
    leaves: Ints,
    leaf: int,
    x: Pointer,
    ld: int,
    scales: Pointer,
    n: int,
    value: Pointer,
    slope: Pointer,
) -> Pointer:
    """One kernel's `profile` at every pair of a group's points. Returns the one of the two that
    holds its derivative."""
    code, size = leaves[leaf, 0], n * (n + 1) >> 1
    for i in range(size):
        put(value, i, same(1.0 * (code == CONSTANT)))
    for i in range(n if code == WHITE else 0):
        put(line(value, i), i, same(1.0))
    for column in range(leaves[leaf, 1], leaves[leaf, 1] + leaves[leaf, 2] * (code >= LINEAR)):
        inputs, scale = at(x, column * ld), get(scales, column)
        for i in range(n):
            row, here = line(value, i), get(inputs, i)
            for j in range(i + 1):
                gap = here - get(inputs, j)
                term = here * get(inputs, j) if code == LINEAR else scale * gap * gap
                put(row, j, get(row, j) + term)
    if code >= SQUARED_EXPONENTIAL:
        profile(code, GROUP * size, value, slope)
    return value if code == SQUARED_EXPONENTIAL else slope


@routine
def covariances(
    groups: Groups, leaves: Ints, points: Floats, settings: Floats, out: Floats, scratch: Floats
) -> None:
    value, slope = at(scratch, 0), at(scratch, scratch.size // 2)
    for g in range(len(groups[0])):
        n, setting = groups[2][g, 0], at(settings, g * settings.shape[1] * (len(settings) > 1))
        x, total = at(points, GROUP * groups[3][g]), at(out, GROUP * groups[4][g])
        for leaf in range(len(leaves)):
            triangle(
                leaves, leaf, x, points.shape[1], at(setting, GROUP * len(leaves)), n, value, slope
            )
            for i in range(n * (n + 1) >> 1):
                term = get(setting, leaf) * get(value, i)
                put(total, i, get(total, i) + term if leaf else term)


@routine
def rescale(groups: Groups, scale: Floats, triangles: Floats, scratch: Floats) -> None:
    """Multiply each entry by the scales of its two rows."""
    scales = at(scratch, 0)
    for g in range(len(groups[0])):
        matrix = at(triangles, GROUP * groups[4][g])
        gather(groups, g, at(scale, 0), scales)
        for i in range(groups[2][g, 0]):
            row, here = line(matrix, i), get(scales, i)
            for j in range(i + 1):
                put(row, j, get(row, j) * here * get(scales, j))


@helper
def minus_weights(
    groups: Groups, g: int, pairs: Floats, inverse: Pointer, a: Pointer, b: Pointer
) -> None:
    """Turn a group's Z into minus the derivative by C, with both triangles in one."""
    n = groups[2][g, 0]
    for pair in range(0, len(pairs), 2):
        gather(groups, g, at(pairs, pair * pairs.shape[1]), a)
        gather(groups, g, at(pairs, (pair + 1) * pairs.shape[1]), b)
        for i in range(n):
            row, a_i, b_i = line(inverse, i), get(a, i), get(b, i)
            for j in range(i + 1):
                put(row, j, get(row, j) - a_i * get(b, j) - b_i * get(a, j))
    for i in range(n):
        put(line(inverse, i), i, same(0.5) * get(line(inverse, i), i))


@helper
def by_lengthscales(
    leaves: Ints,
    leaf: int,
    x: Pointer,
    ld: int,
    n: int,
    weights: Pointer,
    slope: Pointer,
    out: Pointer,
) -> None:
    code, first = leaves[leaf, 0], leaves[leaf, 1]
    for column in range(first, first + leaves[leaf, 2] * (code >= SQUARED_EXPONENTIAL)):
        total, inputs = same(0.0), at(x, column * ld)
        for i in range(n):
            row, slopes, part = line(weights, i), line(slope, i), same(0.0)
            for j in range(i):
                gap = get(inputs, i) - get(inputs, j)
                part = part + get(row, j) * get(slopes, j) * gap * gap
            total = total - part
        put(out, len(leaves) + column, total)


@routine
def contract(
    groups: Groups,
    leaves: Ints,
    points: Floats,
    settings: Floats,
    inverse: Floats,
    pairs: Floats,
    out: Floats,
    scratch: Floats,
) -> None:
    """The derivatives of Σ a'C b - tr(Z C) / 2, over the pairs of rows (a, b) of `pairs`.

    `out` is laid out like the settings of each group. It gets the derivative by each variance, and
    for each input the sum of the weights times the slope times the squared distance. Z is used up.
    """
    value, slope = at(scratch, 0), at(scratch, scratch.size // 2)
    for g in range(len(groups[0])):
        n, setting = groups[2][g, 0], at(settings, g * settings.shape[1] * (len(settings) > 1))
        x, weights = at(points, GROUP * groups[3][g]), at(inverse, GROUP * groups[4][g])
        found, size = at(out, g * out.shape[1]), n * (n + 1) >> 1
        scales = at(setting, GROUP * len(leaves))
        minus_weights(groups, g, pairs, weights, value, slope)
        for leaf in range(len(leaves)):
            derivative = triangle(leaves, leaf, x, points.shape[1], scales, n, value, slope)
            put(found, leaf, same(0.0) - dot(size, weights, value))
            by_lengthscales(leaves, leaf, x, points.shape[1], n, weights, derivative, found)
