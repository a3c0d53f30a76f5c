"""The Gaussian posteriors of short curves under sites, eight curves at a time.

Each lane of a vector belongs to one curve, so the smallest matrices still fill the vectors. A group
is padded to its longest curve with rows that have no site.

The recursions are those of `kalman`, with every later row as the state. Row i and column t of the
factor hold k, the covariance of those two rows given the sites before t; on the diagonal it is s.
Triangles are packed by rows. As there, c = 1 / (1 + W s) and w = W c.
"""

import math

from ggpfr_pm.compiled.jit import helper, inlined, routine
from ggpfr_pm.compiled.simd import GROUP, Pointer, at, get, larger, put, same
from ggpfr_pm.support.arrays import Flags, Floats, Ints

Groups = tuple[Ints, Ints, Ints, Ints, Ints]
"""Each lane's curve, first row and length; then, in vectors, where each group's rows and its
triangle begin."""

# Below this share of the prior variance, s is rounding.
_ROUNDING = 1e-15
# Columns that are handled together, so that a number is loaded once for several products.
_PANEL = 4


@inlined
def line(triangle: Pointer, i: int) -> Pointer:
    return at(triangle, GROUP * (i * (i + 1) >> 1))


@inlined
def dot(n: int, a: Pointer, b: Pointer) -> Pointer:
    even, odd, i = same(0.0), same(0.0), 0
    while i + 1 < n:
        even, odd = even + get(a, i) * get(b, i), odd + get(a, i + 1) * get(b, i + 1)
        i += 2
    return even + odd + get(a, i) * get(b, i) if i < n else even + odd


@inlined
def _times_panel(n: int, a: Pointer, b: Pointer, panel: Pointer, out: Pointer) -> None:
    """Two rows of n entries, times a panel of n rows."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = same(0.0)
    for j in range(n):
        x, y, panel_row = get(a, j), get(b, j), at(panel, GROUP * _PANEL * j)
        a0, b0 = a0 + x * get(panel_row, 0), b0 + y * get(panel_row, 0)
        a1, b1 = a1 + x * get(panel_row, 1), b1 + y * get(panel_row, 1)
        a2, b2 = a2 + x * get(panel_row, 2), b2 + y * get(panel_row, 2)
        a3, b3 = a3 + x * get(panel_row, 3), b3 + y * get(panel_row, 3)
    put(out, 0, a0)
    put(out, 1, a1)
    put(out, 2, a2)
    put(out, 3, a3)
    put(out, 4, b0)
    put(out, 5, b1)
    put(out, 6, b2)
    put(out, 7, b3)


@inlined
def _fill_panel(factor: Pointer, w: Pointer, first: int, n: int, panel: Pointer) -> None:
    """The first columns of the factor's next rows, times w, transposed."""
    for q in range(_PANEL):
        row = line(factor, min(first + q, n - 1))
        for j in range(first):
            put(panel, _PANEL * j + q, get(row, j) * get(w, j))


@helper
def gather(groups: Groups, g: int, by_row: Pointer, out: Pointer) -> None:
    for lane in range(GROUP):
        source, size = at(by_row, groups[1][g, lane]), groups[2][g, lane]
        for i in range(groups[2][g, 0]):
            out[i * GROUP + lane] = source[i] if i < size else 0.0


@helper
def scatter(groups: Groups, g: int, source: Pointer, by_row: Pointer) -> None:
    for lane in range(GROUP):
        out = at(by_row, groups[1][g, lane])
        for i in range(groups[2][g, lane]):
            out[i] = source[i * GROUP + lane]


@helper
def _is_active(groups: Groups, g: int, active: Flags) -> bool:
    found = False
    for lane in range(GROUP):
        found |= active[groups[0][g, lane]]
    return found


@inlined
def lowered(floor: Pointer, c: Pointer) -> Pointer:
    """The floor of a variance is lifted away once a posterior has been improper."""
    return floor - same(1e200) * larger(same(0.0) - c, same(0.0))


@helper
def factor_group(n: int, prior: Pointer, lower: Pointer, w: Pointer, panel: Pointer) -> None:
    """Fill the factor `lower`. `w` comes with W, and leaves with w and then c."""
    c = at(w, GROUP * n)
    sums, lowest = at(panel, GROUP * _PANEL * n), same(0.0)
    for first in range(0, n, _PANEL):
        _fill_panel(lower, w, first, n, panel)
        for i in range(first, n, 2):
            below = line(lower, min(i + 1, n - 1))
            _times_panel(first, line(lower, i), below, panel, at(sums, GROUP * _PANEL * i))
        for i in range(first, n):
            row, before = line(lower, i), line(prior, i)
            for t in range(first, min(first + _PANEL, i + 1)):
                found = get(before, t) - get(sums, _PANEL * i + t - first)
                for j in range(first, t):
                    found = found - get(row, j) * (get(line(lower, t), j) * get(w, j))
                put(row, t, found)
            if i < first + _PANEL:
                put(row, i, larger(get(row, i), same(_ROUNDING) * get(before, i) + lowest))
                put(c, i, same(1.0) / (same(1.0) + get(w, i) * get(row, i)))
                put(w, i, get(w, i) * get(c, i))
                lowest = lowered(lowest, get(c, i))


@helper
def note_logdet(groups: Groups, g: int, w: Pointer, half_logdet: Floats) -> None:
    c = at(w, GROUP * groups[2][g, 0])
    for lane in range(GROUP):
        logdet, product, improper = 0.0, 1.0, 0
        for t in range(groups[2][g, lane]):
            improper += (c[t * GROUP + lane] < 0) * (1 if w[t * GROUP + lane] > 0 else -1)
            product *= abs(c[t * GROUP + lane])
            if not 1e-100 < product < 1e100:
                logdet, product = logdet - math.log(product), 1.0
        if groups[2][g, lane]:
            logdet -= math.log(product)
            half_logdet[groups[0][g, lane]] = math.nan if improper else 0.5 * logdet


@helper
def solve_group(n: int, lower: Pointer, w: Pointer, a: Pointer) -> None:
    """`a` comes with the location, and leaves with the dual and then the shift."""
    c, mean, ahead = at(w, GROUP * n), at(a, GROUP * n), at(a, 2 * GROUP * n)
    for t in range(n):
        put(mean, t, dot(t, line(lower, t), a))
        put(a, t, get(c, t) * get(a, t) - get(w, t) * get(mean, t))
        put(ahead, t, same(0.0))
    for t in range(n - 1, -1, -1):
        k, found = line(lower, t), get(a, t) - get(w, t) * get(ahead, t)
        put(a, t, found)
        put(mean, t, get(mean, t) + get(ahead, t) + get(k, t) * found)
        for j in range(t):
            put(ahead, j, get(ahead, j) + get(k, j) * found)


@routine
def factorize(
    groups: Groups,
    active: Flags,
    precision: Floats,
    covariance: Floats,
    factor: Floats,
    weights: Floats,
    half_logdet: Floats,
    scratch: Floats,
) -> None:
    """Fill `factor`, w and c in `weights`, and each curve's log|I + W C| / 2."""
    for g in range(len(groups[0])):
        if not _is_active(groups, g, active):
            continue
        n, place, panel = groups[2][g, 0], GROUP * groups[4][g], at(scratch, 0)
        prior, lower = at(covariance, place), at(factor, place)
        w = at(weights, 2 * GROUP * groups[3][g])
        gather(groups, g, at(precision, 0), w)
        factor_group(n, prior, lower, w, panel)
        note_logdet(groups, g, w, half_logdet)


@routine
def solve(
    groups: Groups,
    active: Flags,
    locations: Floats,
    factor: Floats,
    weights: Floats,
    dual: Floats,
    shift: Floats,
    scratch: Floats,
) -> None:
    """For each row of `locations`: `dual` gets (I + W C)⁻¹ times it, and `shift` C times that."""
    for g in range(len(groups[0])):
        if not _is_active(groups, g, active):
            continue
        n, lower = groups[2][g, 0], at(factor, GROUP * groups[4][g])
        w, a = at(weights, 2 * GROUP * groups[3][g]), at(scratch, 0)
        for row in range(len(locations)):
            first = row * locations.shape[1]
            gather(groups, g, at(locations, first), a)
            solve_group(n, lower, w, a)
            scatter(groups, g, a, at(dual, first))
            scatter(groups, g, at(a, GROUP * n), at(shift, first))


@routine
def invert(
    groups: Groups, factor: Floats, weights: Floats, variance: Floats, out: Floats, scratch: Floats
) -> None:
    """Fill in each row's posterior variance, and `out` with Z = (C + W⁻¹)⁻¹, from the last row up.

    Column t of Z is -w Z k, its diagonal is w + w² k'Z k, and the variance is c s - c² k'Z k.
    """
    for g in range(len(groups[0])):
        n, place, k = groups[2][g, 0], GROUP * groups[4][g], at(scratch, 0)
        lower, z, w = at(factor, place), at(out, place), at(weights, 2 * GROUP * groups[3][g])
        c, found, panel = at(w, GROUP * n), at(k, GROUP * n), at(k, 2 * GROUP * n)
        sums, square = at(k, 6 * GROUP * n), at(k, GROUP * (10 * n + _PANEL))
        for last in range(n, 0, -_PANEL):
            for j in range(last, n):
                for q in range(_PANEL):
                    put(panel, _PANEL * (j - last) + q, get(line(lower, j), max(last - 1 - q, 0)))
            for i in range(last, n, 2):
                a, b = at(square, GROUP * (i * n + last)), min(i + 1, n - 1) * n + last
                _times_panel(
                    n - last, a, at(square, GROUP * b), panel, at(sums, GROUP * _PANEL * i)
                )
            for t in range(last - 1, max(last - _PANEL, 0) - 1, -1):
                for i in range(t + 1, n):
                    put(k, i, get(line(lower, i), t))
                known = same(0.0)
                for i in range(t + 1, n):
                    ahead = get(sums, _PANEL * i + last - 1 - t) if i >= last else same(0.0)
                    for j in range(t + 1, last if i >= last else n):
                        ahead = ahead + get(square, i * n + j) * get(k, j)
                    known, entry = known + get(k, i) * ahead, same(0.0) - get(w, t) * ahead
                    put(square, i * n + t, entry)
                    put(square, t * n + i, entry)
                    put(line(z, i), t, entry)
                put(square, t * n + t, get(w, t) + get(w, t) * get(w, t) * known)
                put(line(z, t), t, get(square, t * n + t))
                left = get(c, t) * (get(line(lower, t), t) - get(c, t) * known)
                put(found, t, larger(left, same(0.0)))
        scatter(groups, g, found, at(variance, 0))
