"""Small dense algebra on row-major pointers. A Cholesky factor U is upper: H = U'U."""

import math

from ggpfr_pm.compiled.jit import helper
from ggpfr_pm.compiled.simd import (
    WIDTH,
    Pointer,
    at,
    gemm,
    load,
    load_some,
    splat,
    store,
    store_some,
    total,
    totals,
)

# Rows that are handled here between two calls of BLAS.
PANEL = 32
# Below this many multiplications, a call of BLAS costs more than it saves.
_BLAS_WORK = 60_000


@helper
def dot(n: int, x: Pointer, y: Pointer) -> float:
    lanes, i = splat(0.0), 0
    while n - i > WIDTH:
        lanes = lanes + load(x, i) * load(y, i)
        i += WIDTH
    return total(lanes + load_some(x, i, n) * load_some(y, i, n))


@helper
def multiply(n: int, x: Pointer, y: Pointer, out: Pointer) -> None:
    i = 0
    while n - i >= WIDTH:
        store(out, i, load(x, i) * load(y, i))
        i += WIDTH
    if i < n:
        store_some(out, i, n, load_some(x, i, n) * load_some(y, i, n))


@helper
def add_product(n: int, weight: float, x: Pointer, y: Pointer, out: Pointer) -> None:
    i, w = 0, splat(weight)
    while n - i >= WIDTH:
        store(out, i, load(out, i) + w * load(x, i) * load(y, i))
        i += WIDTH
    if i < n:
        store_some(out, i, n, load_some(out, i, n) + w * load_some(x, i, n) * load_some(y, i, n))


@helper
def scale(n: int, weight: float, x: Pointer, out: Pointer) -> None:
    i = 0
    while n - i >= WIDTH:
        store(out, i, splat(weight) * load(x, i))
        i += WIDTH
    if i < n:
        store_some(out, i, n, splat(weight) * load_some(x, i, n))


@helper
def clear(n: int, out: Pointer) -> None:
    for i in range(0, n, WIDTH):
        store_some(out, i, n, splat(0.0))


@helper
def combine(
    out: Pointer,
    n: int,
    k: int,
    coef: Pointer,
    step: int,
    rows: Pointer,
    ld: int,
    old: float,
    new: float,
) -> None:
    """out[:n] = old * out[:n] + new * the sum of coef[j * step] * rows[j, :n] over j < k."""
    i, keep, add, zero = 0, splat(old), splat(new), splat(0.0)
    while n - i >= 5 * WIDTH:
        # Five sums at once hide the latency of the multiply-add.
        a, b, c, d, e, target = zero, zero, zero, zero, zero, at(out, i)
        for j in range(k):
            weight, row = splat(coef[j * step]), at(rows, j * ld + i)
            a, b = a + weight * load(row, 0), b + weight * load(row, 4)
            c, d = c + weight * load(row, 8), d + weight * load(row, 12)
            e = e + weight * load(row, 16)
        store(target, 0, keep * load(target, 0) + add * a)
        store(target, 4, keep * load(target, 4) + add * b)
        store(target, 8, keep * load(target, 8) + add * c)
        store(target, 12, keep * load(target, 12) + add * d)
        store(target, 16, keep * load(target, 16) + add * e)
        i += 5 * WIDTH
    while n - i >= 2 * WIDTH:
        a, b, target = zero, zero, at(out, i)
        for j in range(k):
            weight, row = splat(coef[j * step]), at(rows, j * ld + i)
            a, b = a + weight * load(row, 0), b + weight * load(row, 4)
        store(target, 0, keep * load(target, 0) + add * a)
        store(target, 4, keep * load(target, 4) + add * b)
        i += 2 * WIDTH
    while i < n:
        a = zero
        for j in range(k):
            a = a + splat(coef[j * step]) * load_some(at(rows, j * ld), i, n)
        store_some(out, i, n, keep * load_some(out, i, n) + add * a)
        i += WIDTH


@helper
def project(out: Pointer, k: int, n: int, x: Pointer, rows: Pointer, ld: int) -> None:
    """out[j] = x[:n] . rows[j, :n] for j < k."""
    for first in range(0, k, WIDTH):
        # Past the last row, that row is read again and the result is dropped.
        p, q = at(rows, first * ld), at(rows, min(first + 1, k - 1) * ld)
        r, s = at(rows, min(first + 2, k - 1) * ld), at(rows, min(first + 3, k - 1) * ld)
        a, b, c, d, i = splat(0.0), splat(0.0), splat(0.0), splat(0.0), 0
        while n - i >= WIDTH:
            of_x = load(x, i)
            a, b = a + of_x * load(p, i), b + of_x * load(q, i)
            c, d = c + of_x * load(r, i), d + of_x * load(s, i)
            i += WIDTH
        if i < n:
            of_x = load_some(x, i, n)
            a, b = a + of_x * load_some(p, i, n), b + of_x * load_some(q, i, n)
            c, d = c + of_x * load_some(r, i, n), d + of_x * load_some(s, i, n)
        store_some(out, first, k, totals(a, b, c, d))


@helper
def cross(
    out: Pointer, ld: int, m: int, n: int, a: Pointer, lda: int, b: Pointer, ldb: int, upper: bool
) -> None:
    """out = A B' for m rows of n columns each. With `upper`, the rest of out is left undefined."""
    if m * m * n > _BLAS_WORK:
        for k in range(0, m, PANEL):
            first = k if upper else 0
            pointers = (at(a, k * lda), at(b, first * ldb), at(out, k * ld + first))
            sizes = (min(PANEL, m - k), m - first, n)
            gemm((False, True), sizes, (1.0, 0.0), pointers, (lda, ldb, ld))
        return
    for k in range(m):
        first = k if upper else 0
        project(at(out, k * ld + first), m - first, n, at(a, k * lda), at(b, first * ldb), ldb)


@helper
def eliminate(u: Pointer, ld: int, m: int, r: int) -> float:
    """Factor the first r of m rows, and leave the Schur complement in the rest.

    Returns half the log-determinant of those rows, or NaN if they are not positive definite.
    The lower triangle is overwritten.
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
            # Starting a little left of the diagonal makes the row a whole number of vectors.
            left = max(k - (k - m) % WIDTH, 0)
            row, above, count = at(u, k * ld + left), at(u, done * ld), min(k, r) - done
            combine(row, m - left, count, at(above, k), ld, at(above, left), ld, 1.0, -1.0)
            if k < r:
                root = math.sqrt(row[k - left])
                scale(m - left, 1.0 / root, row, row)
                product *= root
        half_logdet += math.log(product)
    return half_logdet


@helper
def forward(u: Pointer, ld: int, m: int, r: int, x: Pointer) -> None:
    """Take the first r steps of solving U'y = x in place."""
    for k in range(m):
        value = x[k]
        for j in range(min(k, r)):
            value -= x[j] * u[j * ld + k]
        x[k] = value * (1.0 / u[k * ld + k]) if k < r else value


@helper
def backward(u: Pointer, m: int, x: Pointer) -> None:
    """Solve Uy = x in place."""
    for k in range(m - 1, -1, -1):
        value = x[k] * (1.0 / u[k * m + k])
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
            inverse, coef = 1.0 / u[k * m + k], at(u, first * m + k)
            combine(at(b, k * ld), n, k - first, coef, m, panel, ld, inverse, -inverse)


@helper
def backward_rows(u: Pointer, m: int, b: Pointer, n: int, ld: int) -> None:
    """Solve UY = B in place, for B of m rows and n columns."""
    for last in range(m, 0, -PANEL):
        first = max(last - PANEL, 0)
        if last < m:
            pointers = (at(u, first * m + last), at(b, last * ld), at(b, first * ld))
            gemm((False, False), (last - first, n, m - last), (-1.0, 1.0), pointers, (m, ld, ld))
        for k in range(last - 1, first - 1, -1):
            row, inverse, coef = at(b, k * ld), 1.0 / u[k * m + k], at(u, k * m + k + 1)
            combine(row, n, last - k - 1, coef, 1, at(row, ld), ld, inverse, -inverse)
