"""Gaussian posteriors of many blocks at once.

A curve's latent values are A'x with x ~ N(0, I). A stacks the r rows of its factor F over the q
rows of its cluster's effects Z, and the last q entries of x are shared by the cluster. Each curve
keeps the Cholesky factor of the marginal precision of its x, so cost is linear in the curves.

A row of `curves` holds: first row, rows, first column of F, r, first entry of x, first entry of U.
"""

from ggpfr_pm.compiled import dense
from ggpfr_pm.compiled.jit import helper, routine
from ggpfr_pm.compiled.simd import Pointer, at, gemm
from ggpfr_pm.support.arrays import Flags, Floats, Ints

# A solver's curves, first curve of each block, F, Z, scratch space and Cholesky factors.
_Arrays = tuple[Ints, Ints, Floats, Floats, Floats, Floats]


@helper
def _layout(curves: Ints, c: int) -> tuple[int, int, int, int, int, int]:
    return curves[c, 0], curves[c, 1], curves[c, 2], curves[c, 3], curves[c, 4], curves[c, 5]


@helper
def _row_of(factor: Floats, effects: Floats, k: int, r: int, column: int, row: int) -> Pointer:
    if k < r:
        return at(factor, k * factor.shape[1] + column)
    return at(effects, (k - r) * effects.shape[1] + row)


@routine
def factorize(arrays: _Arrays, active: Flags, precision: Floats, half_logdet: Floats) -> None:
    """Factor I + A diag(precision) A' for the active blocks."""
    curves, blocks, factor, effects, scratch, cholesky = arrays
    q, schur = effects.shape[0], at(scratch, 0)
    for block in range(len(active)):
        if not active[block]:
            continue
        for i in range(q * q):
            schur[i] = 1.0 if i % (q + 1) == 0 else 0.0
        logdet = 0.0
        for c in range(blocks[block], blocks[block + 1]):
            row, n, column, r, _, place = _layout(curves, c)
            m, u = r + q, at(cholesky, place)
            weighted, plain, ld = at(schur, q * q), at(factor, column), factor.shape[1]
            if q:
                plain, ld = at(weighted, m * n), n
            for k in range(m):
                source = _row_of(factor, effects, k, r, column, row)
                dense.multiply(n, source, at(precision, row), at(weighted, k * n))
                if q:
                    dense.scale(n, 1.0, source, at(plain, k * n))
            dense.cross(u, m, m, n, weighted, n, plain, ld, True)
            for k in range(r):
                u[k * m + k] += 1.0
            logdet += dense.eliminate(u, m, m, r)
            for i in range(q):
                for j in range(i, q):
                    schur[i * q + j] += u[(r + i) * m + r + j]
        half_logdet[block] = logdet + dense.eliminate(schur, q, q, q)
        for c in range(blocks[block], blocks[block + 1]):
            r, u = curves[c, 3], at(cholesky, curves[c, 5])
            for i in range(q):
                dense.scale(q, 1.0, at(schur, i * q), at(u, (r + i) * (r + q) + r))


@routine
def solve(
    arrays: _Arrays, active: Flags, score: Floats, x: Floats, out: tuple[Floats, ...]
) -> None:
    """Fill `out` with step = H⁻¹(A score - x), shift = A'step, and each block's largest |shift|."""
    curves, blocks, factor, effects, scratch, cholesky = arrays
    step, shift, largest = out
    q, shared = effects.shape[0], at(scratch, 0)
    for block in range(len(active)):
        if not active[block]:
            continue
        _, _, _, r, entry, place = _layout(curves, blocks[block])
        corner, stride = at(cholesky, place + r * (r + q) + r), r + q
        dense.scale(q, -1.0, at(x, entry + r), shared)
        for c in range(blocks[block], blocks[block + 1]):
            row, n, column, r, entry, place = _layout(curves, c)
            of_curve = at(step, entry)
            dense.project(of_curve, r, n, at(score, row), at(factor, column), factor.shape[1])
            dense.project(at(of_curve, r), q, n, at(score, row), at(effects, row), effects.shape[1])
            for k in range(r):
                of_curve[k] -= x[entry + k]
            dense.forward(at(cholesky, place), r + q, r + q, r, of_curve)
            for i in range(q):
                shared[i] += of_curve[r + i]
        dense.forward(corner, stride, q, q, shared)
        size = 0.0
        for c in range(blocks[block], blocks[block + 1]):
            row, n, column, r, entry, place = _layout(curves, c)
            of_curve, moved = at(step, entry), at(shift, row)
            dense.scale(q, 1.0, shared, at(of_curve, r))
            dense.backward(at(cholesky, place), r + q, of_curve)
            dense.clear(n, moved)
            dense.combine(moved, n, r, of_curve, 1, at(factor, column), factor.shape[1], 1.0, 1.0)
            if q:
                z = at(effects, row)
                dense.combine(moved, n, q, at(of_curve, r), 1, z, effects.shape[1], 1.0, 1.0)
            for i in range(n):
                if abs(moved[i]) > size:
                    size = abs(moved[i])
        largest[block] = size


@routine
def marginals(
    arrays: _Arrays, precision: Floats, variance: Floats, adjoints: tuple[Floats, Floats]
) -> None:
    """Add each row's posterior variance to `variance`.

    Unless `precision` is empty, add the derivatives of -log|H| / 2 by F and Z to `adjoints`.
    """
    curves, _, factor, effects, scratch, cholesky = arrays
    q, work = effects.shape[0], at(scratch, 0)
    for c in range(len(curves)):
        row, n, column, r, _, place = _layout(curves, c)
        m, u = r + q, at(cholesky, place)
        for k in range(m):
            dense.scale(n, 1.0, _row_of(factor, effects, k, r, column, row), at(work, k * n))
        dense.forward_rows(u, m, work, n, n)
        for k in range(m):
            dense.add_product(n, 1.0, at(work, k * n), at(work, k * n), at(variance, row))
        if len(precision):
            dense.backward_rows(u, m, work, n, n)
            for k in range(m):
                out = _row_of(adjoints[0], adjoints[1], k, r, column, row)
                dense.add_product(n, -1.0, at(work, k * n), at(precision, row), out)


@routine
def add_pairs(
    curves: Ints, factor_adjoint: Floats, effects_adjoint: Floats, x: Floats, by_row: Floats
) -> None:
    """Add x' by_row to the derivative by A. Each pair of vectors is a row of both."""
    for c in range(len(curves)):
        row, n, column, r, entry, _ = _layout(curves, c)
        for k in range(r + effects_adjoint.shape[0]):
            out = _row_of(factor_adjoint, effects_adjoint, k, r, column, row)
            coef, weights = at(x, entry + k), at(by_row, row)
            dense.combine(out, n, len(x), coef, x.shape[1], weights, by_row.shape[1], 1.0, 1.0)


@routine
def add_draws(
    curves: Ints, factor_adjoint: Floats, effects_adjoint: Floats, x: Floats, by_row: Floats
) -> None:
    """Add x by_row' to the derivative by A. Both have a column a draw."""
    q, draws = effects_adjoint.shape[0], x.shape[1]
    for c in range(len(curves)):
        row, n, column, r, entry, _ = _layout(curves, c)
        right = at(by_row, row * draws)
        for k, count, ld in ((0, r, factor_adjoint.shape[1]), (r, q, effects_adjoint.shape[1])):
            if count:
                out = _row_of(factor_adjoint, effects_adjoint, k, r, column, row)
                pointers = (at(x, (entry + k) * draws), right, out)
                gemm((False, True), (count, n, draws), (1.0, 1.0), pointers, (draws, draws, ld))


@routine
def spread(arrays: _Arrays, x: Floats, n_posterior: int, shift: Floats) -> None:
    """Give the first columns of standard normal x the posterior covariance; add A'x to shift."""
    curves, _, factor, effects, _, cholesky = arrays
    q, draws = effects.shape[0], x.shape[1]
    for c in range(len(curves)):
        row, n, column, r, entry, place = _layout(curves, c)
        if n_posterior:
            u = at(cholesky, place)
            dense.backward_rows(u, r + q, at(x, entry * draws), n_posterior, draws)
        for k, count, ld in ((0, r, factor.shape[1]), (r, q, effects.shape[1])):
            if count:
                left = _row_of(factor, effects, k, r, column, row)
                pointers = (left, at(x, (entry + k) * draws), at(shift, row * draws))
                gemm((True, False), (n, draws, count), (1.0, 1.0), pointers, (ld, draws, draws))


@routine
def whiten(arrays: _Arrays, by_row: Floats, x: Floats) -> None:
    """Fill x with U⁻ᵀA by_row, for each column. Each curve gets its part of the shared entries."""
    curves, _, factor, effects, _, cholesky = arrays
    q, draws = effects.shape[0], x.shape[1]
    for c in range(len(curves)):
        row, n, column, r, entry, place = _layout(curves, c)
        for k, count, ld in ((0, r, factor.shape[1]), (r, q, effects.shape[1])):
            if count:
                left = _row_of(factor, effects, k, r, column, row)
                pointers = (left, at(by_row, row * draws), at(x, (entry + k) * draws))
                gemm((False, False), (count, draws, n), (1.0, 0.0), pointers, (ld, draws, draws))
        dense.forward_rows(at(cholesky, place), r + q, at(x, entry * draws), draws, draws)


@routine
def look_up(quantiles: Floats, points: Ints, dimension: Ints, shift: Ints, out: Floats) -> None:
    """Give each entry of x the quantiles at its dimension's points, after a digital shift."""
    for entry in range(len(out)):
        row, scramble = dimension[entry], shift[entry]
        for i in range(out.shape[1]):
            out[entry, i] = quantiles[points[row, i] ^ scramble]


@routine
def sum_curves(
    edges: Ints,
    log_p: Floats,
    shift: Floats,
    score: Floats,
    precision: Floats,
    log_ratio: Floats,
    quadratic: Floats,
) -> None:
    """Add, for each curve and draw, log(likelihood / site) and the sites' quadratic form.

    `log_p` holds the rows of these curves only.
    """
    draws = shift.shape[1]
    for c in range(len(edges) - 1):
        ratio, square = at(log_ratio, c * draws), at(quadratic, c * draws)
        for row in range(edges[c], edges[c + 1]):
            moved, density = at(shift, row * draws), at(log_p, (row - edges[0]) * draws)
            for i in range(draws):
                weighted = precision[row] * moved[i]
                square[i] += weighted * moved[i]
                ratio[i] += density[i] + (0.5 * weighted - score[row]) * moved[i]
