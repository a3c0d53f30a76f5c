"""The non-centred GP of NUTS, tau = R'z with C = R'R, for curves of unequal length.

`packed` holds the upper triangle of each grid's C, row by row. A row of `grids` holds its points,
its number of curves, and its first entry in z, in `packed` and in the Cholesky factors. Every
forward routine ends its results with the factors, which its adjoint takes first.
"""

import numpy as np

from ggpfr_pm.compiled import dense
from ggpfr_pm.compiled.jit import helper, routine
from ggpfr_pm.compiled.simd import Pointer, at, gemm
from ggpfr_pm.support.arrays import Floats, Ints


@helper
def _layout(grids: Ints, g: int) -> tuple[int, int, int, int, int]:
    return grids[g, 0], grids[g, 1], grids[g, 2], grids[g, 3], grids[g, 4]


@helper
def _sizes(grids: Ints) -> tuple[int, int, int, int]:
    """The longest grid, and the entries of `packed`, of the grids' factors and of the curves'."""
    longest, packed, by_grid, by_curve = 0, 0, 0, 0
    for g in range(len(grids)):
        n = grids[g, 0]
        longest, packed = max(longest, n), packed + n * (n + 1) // 2
        by_grid, by_curve = by_grid + n * n, by_curve + grids[g, 1] * n * n
    return longest, packed, by_grid, by_curve


@helper
def _factor(packed: Pointer, n: int, r: Pointer) -> None:
    entry = 0
    for i in range(n):
        dense.scale(n - i, 1.0, at(packed, entry), at(r, i * n + i))
        entry += n - i
    dense.eliminate(r, n, n, n)
    for i in range(n):
        dense.clear(i, at(r, i * n))


@helper
def _through_factor(r: Pointer, n: int, work: Pointer, by_packed: Pointer) -> None:
    """Murray (2016): from the lower triangle of R (by R)' to the derivative by C."""
    for i in range(n):
        work[i * n + i] *= 0.5
        dense.clear(n - i - 1, at(work, i * n + i + 1))
    dense.backward_rows(r, n, work, n, n)
    for i in range(n):
        for j in range(i):
            work[i * n + j], work[j * n + i] = work[j * n + i], work[i * n + j]
    dense.backward_rows(r, n, work, n, n)
    entry = 0
    for i in range(n):
        by_packed[entry] = work[i * n + i]
        for j in range(i + 1, n):
            by_packed[entry + j - i] = work[i * n + j] + work[j * n + i]
        entry += n - i


@routine
def correlate(packed: Floats, z: Floats, grids: Ints) -> tuple[Floats, Floats]:
    """tau = R'z for each curve, and each grid's Cholesky factor R."""
    tau, factors = np.zeros(len(z)), np.zeros(_sizes(grids)[2])
    for g in range(len(grids)):
        n, count, first, entry, place = _layout(grids, g)
        _factor(at(packed, entry), n, at(factors, place))
        for row in range(first, first + count * n, n):
            dense.combine(at(tau, row), n, n, at(z, row), 1, at(factors, place), n, 1.0, 1.0)
    return tau, factors


@routine
def decorrelate(packed: Floats, tau: Floats, grids: Ints) -> Floats:
    """The inverse of `correlate`, for any number of draws of tau laid end to end."""
    z, r = tau.copy(), np.zeros(_sizes(grids)[0] ** 2)
    n, count, first, _, _ = _layout(grids, len(grids) - 1)
    size = first + count * n
    for g in range(len(grids)):
        n, count, first, entry, _ = _layout(grids, g)
        _factor(at(packed, entry), n, at(r, 0))
        for start in range(first, len(z), size):
            for row in range(start, start + count * n, n):
                dense.forward(at(r, 0), n, n, n, at(z, row))
    return z


@routine
def correlate_adjoint(
    factors: Floats, by_tau: Floats, z: Floats, grids: Ints
) -> tuple[Floats, Floats]:
    """The derivatives by `packed` and by z."""
    longest, n_packed, _, _ = _sizes(grids)
    by_packed, by_z, work = np.zeros(n_packed), np.zeros(len(z)), np.zeros(longest * longest)
    for g in range(len(grids)):
        n, count, first, entry, place = _layout(grids, g)
        for row in range(first, first + count * n, n):
            dense.project(at(by_z, row), n, n, at(by_tau, row), at(factors, place), n)
        dense.clear(n * n, at(work, 0))
        for i in range(n):
            dense.combine(
                at(work, i * n), i + 1, count, at(by_z, first + i), n, at(z, first), n, 1.0, 1.0
            )
        _through_factor(at(factors, place), n, at(work, 0), at(by_packed, entry))
    return by_packed, by_z


@helper
def _solve_z(
    r: Pointer, u: Pointer, n: int, location: Pointer, noise: Pointer, v: Pointer, z: Pointer
) -> None:
    """v = U^-T R location, and z = U^-1 (v + noise)."""
    dense.project(v, n, n, location, r, n)
    dense.forward(u, n, n, n, v)
    for i in range(n):
        z[i] = v[i] + noise[i]
    dense.backward(u, n, z)


@routine
def guide(
    packed: Floats, noise: Floats, location: Floats, precision: Floats, grids: Ints
) -> tuple[Floats, Floats, Floats]:
    """Let standard normal `noise` give z its posterior under Gaussian sites on tau.

    The sites are exp(location * tau - precision * tau^2 / 2), and U'U = I + R diag(precision) R'.
    Returns tau, and what turns the log density of `noise` into that of z.
    """
    longest, _, by_grid, by_curve = _sizes(grids)
    tau, correction, factors = np.zeros(len(noise)), np.zeros(1), np.zeros(by_grid + by_curve)
    work, u = np.zeros(longest * (longest + 2)), at(factors, by_grid)
    for g in range(len(grids)):
        n, count, first, entry, place = _layout(grids, g)
        r, v, z, weighted = at(factors, place), at(work, 0), at(work, n), at(work, 2 * n)
        _factor(at(packed, entry), n, r)
        for row in range(first, first + count * n, n):
            for i in range(n):
                dense.multiply(n, at(r, i * n), at(precision, row), at(weighted, i * n))
            dense.cross(u, n, n, n, weighted, n, r, n, True)
            for i in range(n):
                u[i * n + i] += 1.0
            half_logdet, eps = dense.eliminate(u, n, n, n), at(noise, row)
            _solve_z(r, u, n, at(location, row), eps, v, z)
            dense.combine(at(tau, row), n, n, z, 1, r, n, 1.0, 1.0)
            correction[0] += 0.5 * (dense.dot(n, eps, eps) - dense.dot(n, z, z)) - half_logdet
            u = at(u, n * n)
    return tau, correction, factors


@routine
def guide_adjoint(
    factors: Floats,
    by_tau: Floats,
    by_correction: Floats,
    noise: Floats,
    location: Floats,
    precision: Floats,
    grids: Ints,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The derivatives by `packed`, `noise`, `location` and any `precision` above zero."""
    longest, n_packed, by_grid, _ = _sizes(grids)
    by_packed, by_precision = np.zeros(n_packed), np.zeros(len(noise))
    by_noise, by_location = np.zeros(len(noise)), np.zeros(len(noise))
    work, u, weight = np.zeros(4 * longest * (longest + 1)), at(factors, by_grid), by_correction[0]
    for g in range(len(grids)):
        n, count, first, entry, place = _layout(grids, g)
        v, z, by_w, by_b = at(work, 0), at(work, n), at(work, 2 * n), at(work, 3 * n)
        r, by_r = at(factors, place), at(work, 4 * n)
        middle, right, product = at(by_r, n * n), at(by_r, 2 * n * n), at(by_r, 3 * n * n)
        dense.clear(n * n, by_r)
        for row in range(first, first + count * n, n):
            eps = at(noise, row)
            _solve_z(r, u, n, at(location, row), eps, v, z)
            dense.project(by_w, n, n, at(by_tau, row), r, n)
            for i in range(n):
                by_w[i] -= weight * z[i]
            dense.forward(u, n, n, n, by_w)
            for i in range(n):
                by_noise[row + i], by_b[i] = by_w[i] + weight * eps[i], by_w[i]
                dense.multiply(n, at(r, i * n), at(precision, row), at(right, i * n))
                for j in range(i, n):
                    value = -by_w[i] * (v[j] + eps[j]) - v[i] * by_w[j]
                    middle[i * n + j] = middle[j * n + i] = value
                middle[i * n + i] -= weight
            dense.backward(u, n, by_b)
            dense.combine(at(by_location, row), n, n, by_b, 1, r, n, 1.0, 1.0)
            dense.forward_rows(u, n, right, n, n)
            gemm((False, False), (n, n, n), (1.0, 0.0), (middle, right, product), (n, n, n))
            dense.backward_rows(u, n, product, n, n)
            for i in range(n):
                for j in range(i, n):
                    direct = z[i] * by_tau[row + j] + by_b[i] * location[row + j]
                    by_r[i * n + j] += product[i * n + j] + direct
                    if precision[row + j] > 0:
                        through_u = 0.5 * r[i * n + j] * product[i * n + j]
                        by_precision[row + j] += through_u / precision[row + j]
            u = at(u, n * n)
        dense.cross(product, n, n, n, r, n, by_r, n, False)
        _through_factor(r, n, product, at(by_packed, entry))
    return by_packed, by_noise, by_location, by_precision
