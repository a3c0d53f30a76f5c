"""Small dense algebra on row-major pointers. A Cholesky factor U is upper: H = U'U."""

import math

from ggpfr_pm.inference.compiled.jit import helper
from ggpfr_pm.inference.compiled.machine import (
    WIDTH,
    Pointer,
    at,
    fma,
    gemm,
    load,
    splat,
    store,
    times,
    total,
)

# Rows that are handled here between two calls of BLAS.
PANEL = 24


@helper
def dot(n: int, x: Pointer, y: Pointer) -> float:
    lanes, i = splat(0.0), 0
    while n - i > WIDTH:
        lanes = fma(load(x, i, WIDTH), load(y, i, WIDTH), lanes)
        i += WIDTH
    return total(fma(load(x, i, n - i), load(y, i, n - i), lanes))


@helper
def multiply(n: int, x: Pointer, y: Pointer, out: Pointer) -> None:
    for i in range(0, n, WIDTH):
        store(out, i, n - i, times(load(x, i, n - i), load(y, i, n - i)))


@helper
def add_product(n: int, weight: float, x: Pointer, y: Pointer, out: Pointer) -> None:
    for i in range(0, n, WIDTH):
        product = times(load(x, i, n - i), load(y, i, n - i))
        store(out, i, n - i, fma(splat(weight), product, load(out, i, n - i)))


@helper
def scale(n: int, weight: float, x: Pointer, out: Pointer) -> None:
    for i in range(0, n, WIDTH):
        store(out, i, n - i, times(splat(weight), load(x, i, n - i)))


@helper
def combine(
    out: Pointer, n: int, k: int, coef: Pointer, step: int, rows: Pointer, ld: int, sign: float
) -> None:
    """out[:n] += sign * sum of coef[j * step] * rows[j, :n] over j < k."""
    i = 0
    while n - i >= 3 * WIDTH:
        # Four sums at once hide the latency of the multiply-add.
        rest = n - i - 3 * WIDTH
        a, b = load(out, i, WIDTH), load(out, i + WIDTH, WIDTH)
        c, d = load(out, i + 2 * WIDTH, WIDTH), load(out, i + 3 * WIDTH, rest)
        for j in range(k):
            weight, row = splat(sign * coef[j * step]), at(rows, j * ld + i)
            a = fma(weight, load(row, 0, WIDTH), a)
            b = fma(weight, load(row, WIDTH, WIDTH), b)
            c = fma(weight, load(row, 2 * WIDTH, WIDTH), c)
            d = fma(weight, load(row, 3 * WIDTH, rest), d)
        store(out, i, WIDTH, a)
        store(out, i + WIDTH, WIDTH, b)
        store(out, i + 2 * WIDTH, WIDTH, c)
        store(out, i + 3 * WIDTH, rest, d)
        i += 4 * WIDTH
    while i < n:
        a = load(out, i, n - i)
        for j in range(k):
            a = fma(splat(sign * coef[j * step]), load(rows, j * ld + i, n - i), a)
        store(out, i, n - i, a)
        i += WIDTH


@helper
def eliminate(u: Pointer, ld: int, m: int, r: int) -> float:
    """Factor the first r of m rows, and leave the Schur complement in the rest.

    Returns half the log-determinant of those rows, or NaN if they are not positive definite.
    """
    half_logdet = 0.0
    for first in range(0, m, PANEL):
        last, done = min(first + PANEL, m), min(first, r)
        if done:
            above, corner = at(u, first), at(u, first * ld + first)
            sizes = (last - first, m - first, done)
            gemm((True, False), sizes, (-1.0, 1.0), (above, above, corner), (ld, ld, ld))
        product = 1.0
        for k in range(first, last):
            row, above = at(u, k * ld + k), at(u, done * ld + k)
            combine(row, m - k, min(k, r) - done, above, ld, above, ld, -1.0)
            if k < r:
                root = math.sqrt(row[0])
                scale(m - k, 1.0 / root, row, row)
                product *= root
        half_logdet += math.log(product)
    return half_logdet


@helper
def forward(u: Pointer, ld: int, m: int, r: int, x: Pointer) -> None:
    """Take the first r steps of solving U'y = x in place."""
    for k in range(r):
        value = x[k] / u[k * ld + k]
        x[k] = value
        for j in range(k + 1, m):
            x[j] -= value * u[k * ld + j]


@helper
def backward(u: Pointer, m: int, x: Pointer) -> None:
    """Solve Uy = x in place."""
    for k in range(m - 1, -1, -1):
        value = x[k] / u[k * m + k]
        x[k] = value
        for j in range(k):
            x[j] -= value * u[j * m + k]


@helper
def forward_rows(u: Pointer, m: int, b: Pointer, n: int, ld: int) -> None:
    """Solve U'Y = B in place, for B of m rows and n columns."""
    for first in range(0, m, PANEL):
        last, panel = min(first + PANEL, m), at(b, first * ld)
        if first:
            sizes = (last - first, n, first)
            gemm((True, False), sizes, (-1.0, 1.0), (at(u, first), b, panel), (m, ld, ld))
        for k in range(first, last):
            row = at(b, k * ld)
            combine(row, n, k - first, at(u, first * m + k), m, panel, ld, -1.0)
            scale(n, 1.0 / u[k * m + k], row, row)


@helper
def backward_rows(u: Pointer, m: int, b: Pointer, n: int, ld: int) -> None:
    """Solve UY = B in place, for B of m rows and n columns."""
    for last in range(m, 0, -PANEL):
        first = max(last - PANEL, 0)
        if last < m:
            pointers = (at(u, first * m + last), at(b, last * ld), at(b, first * ld))
            gemm((False, False), (last - first, n, m - last), (-1.0, 1.0), pointers, (m, ld, ld))
        for k in range(last - 1, first - 1, -1):
            row = at(b, k * ld)
            combine(row, n, last - k - 1, at(u, k * m + k + 1), 1, at(row, ld), ld, -1.0)
            scale(n, 1.0 / u[k * m + k], row, row)
