"""`short_kernels` for several responses: each kernel's entry is times the product of two rows'
loadings. Those have the axes kernel, independent GP and row, and the kernels have unit variances.

`room` holds two sets of one kernel's loadings for a group.
"""

from ggpfr_pm.compiled.jit import helper, inlined, routine
from ggpfr_pm.compiled.short_curves import Groups, gather, line, scatter
from ggpfr_pm.compiled.short_kernels import by_lengthscales, minus_weights, triangle
from ggpfr_pm.compiled.simd import GROUP, Pointer, at, get, put, same
from ggpfr_pm.support.arrays import Floats, Ints


@helper
def _gather_loadings(groups: Groups, g: int, loadings: Floats, leaf: int, out: Pointer) -> None:
    (_, count, size), n = loadings.shape, groups[2][g, 0]
    for m in range(count):
        gather(groups, g, at(loadings, (leaf * count + m) * size), at(out, GROUP * m * n))


@inlined
def _product(h: Pointer, count: int, n: int, i: int, j: int) -> Pointer:
    total = get(h, i) * get(h, j)
    for m in range(1, count):
        total = total + get(h, m * n + i) * get(h, m * n + j)
    return total


@routine
def covariances(
    groups: Groups,
    leaves: Ints,
    points: Floats,
    settings: Floats,
    loadings: Floats,
    out: Floats,
    scratch: Floats,
    room: Floats,
) -> None:
    value, slope, h = at(scratch, 0), at(scratch, scratch.size // 2), at(room, 0)
    for g in range(len(groups[0])):
        n, setting = groups[2][g, 0], at(settings, g * settings.shape[1] * (len(settings) > 1))
        x, total = at(points, GROUP * groups[3][g]), at(out, GROUP * groups[4][g])
        scales = at(setting, GROUP * len(leaves))
        for leaf in range(len(leaves)):
            triangle(leaves, leaf, x, points.shape[1], scales, n, value, slope)
            _gather_loadings(groups, g, loadings, leaf, h)
            for i in range(n):
                row, values = line(total, i), line(value, i)
                for j in range(i + 1):
                    term = _product(h, loadings.shape[1], n, i, j) * get(values, j)
                    put(row, j, get(row, j) + term if leaf else term)


@routine
def contract(
    groups: Groups,
    leaves: Ints,
    points: Floats,
    settings: Floats,
    loadings: Floats,
    inverse: Floats,
    pairs: Floats,
    out: Floats,
    by_loadings: Floats,
    scratch: Floats,
    room: Floats,
) -> None:
    """As `short_kernels.contract`, with the derivatives by the loadings for those by variances."""
    value, slope = at(scratch, 0), at(scratch, scratch.size // 2)
    h, by_h, (_, count, size) = at(room, 0), at(room, room.size // 2), loadings.shape
    for g in range(len(groups[0])):
        n, setting = groups[2][g, 0], at(settings, g * settings.shape[1] * (len(settings) > 1))
        x, weights = at(points, GROUP * groups[3][g]), at(inverse, GROUP * groups[4][g])
        scales, found = at(setting, GROUP * len(leaves)), at(out, g * out.shape[1])
        minus_weights(groups, g, pairs, weights, value, slope)
        for leaf in range(len(leaves)):
            derivative = triangle(leaves, leaf, x, points.shape[1], scales, n, value, slope)
            _gather_loadings(groups, g, loadings, leaf, h)
            for m in range(count):
                own = at(h, GROUP * m * n)
                for i in range(n):
                    row, values, total = line(weights, i), line(value, i), same(0.0)
                    put(by_h, i, same(0.0))
                    for j in range(i + 1):
                        term = get(row, j) * get(values, j)
                        total = total + term * get(own, j)
                        put(by_h, j, get(by_h, j) - term * get(own, i))
                    put(by_h, i, get(by_h, i) - total)
                scatter(groups, g, by_h, at(by_loadings, (leaf * count + m) * size))
            for i in range(n):
                slopes = line(derivative, i)
                for j in range(i):
                    put(slopes, j, get(slopes, j) * _product(h, count, n, i, j))
            by_lengthscales(leaves, leaf, x, points.shape[1], n, weights, derivative, found)
