"""Draws from the posteriors of `short_curves`."""

import math

from ggpfr_pm.compiled.jit import helper, routine
from ggpfr_pm.compiled.short_curves import Groups, factor_group, gather, line, lowered
from ggpfr_pm.compiled.simd import GROUP, RUN, Pointer, at, exp_run, get, larger, log_run, put, same
from ggpfr_pm.support.arrays import Floats, Ints

# These shares of a row's variance and its prior variance keep the pivots clear of rounding.
_NUGGET, _PRIOR_NUGGET = 1e-9, 1e-13


@helper
def _root(n: int, covariance: Pointer, prior: Pointer, out: Pointer, w: Pointer) -> None:
    """Under sites of almost no variance, column t of the factor times √w is Cholesky's."""
    for i in range(n):
        pad = same(_NUGGET) * larger(get(line(covariance, i), i), same(0.0))
        put(w, i, same(1.0) / (pad + same(_PRIOR_NUGGET) * get(line(prior, i), i) + same(1e-150)))
    factor_group(n, covariance, out, w, at(w, 2 * GROUP * n))
    for i in range(GROUP * n):
        w[i] = math.sqrt(w[i])
    for i in range(n):
        for j in range(i + 1):
            put(line(out, i), j, get(line(out, i), j) * get(w, j))


@routine
def roots(
    groups: Groups,
    precision: Floats,
    covariance: Floats,
    narrow: Floats,
    wide: Floats,
    scratch: Floats,
) -> None:
    """Cholesky factors of the posterior covariance, and of the prior's."""
    for g in range(len(groups[0])):
        n, place, w = groups[2][g, 0], GROUP * groups[4][g], at(scratch, 0)
        prior, left, k = at(covariance, place), at(wide, place), at(w, GROUP * n)
        gather(groups, g, at(precision, 0), w)
        for i in range(n * (n + 1) >> 1):
            put(left, i, get(prior, i))
        lowest = same(0.0)
        for t in range(n):
            for i in range(n):
                put(k, i, get(line(left, max(i, t)), min(i, t)))
            c = same(1.0) / (same(1.0) + get(w, t) * larger(get(k, t), lowest))
            gain, lowest = get(w, t) * c, lowered(lowest, c)
            for i in range(n):
                row, weight = line(left, i), gain * get(k, i)
                for j in range(i + 1):
                    put(row, j, get(row, j) - weight * get(k, j))
        _root(n, left, prior, at(narrow, place), w)
        _root(n, prior, prior, left, w)


@routine
def propose(
    places: Ints,
    factors: tuple[Floats, Floats],
    sites: tuple[Floats, Floats, Floats, Floats, Floats],
    normals: Floats,
    shared: Floats,
    n_narrow: int,
    eta: Floats,
    sums: Floats,
) -> None:
    """Draw eta for some curves, with the draws in whole vectors. Those past `n_narrow` vectors have
    the prior's covariance.

    A row of `places` holds a curve's first row, its length, its first entry in the factors, its
    first row in `normals`, and its block's first row in `shared`. The sites are the mean, the
    score, the precision, the loadings of the cluster's variables, and the wide draws' offset: none,
    or -C score. `sums` gets minus the log of the curve's sites, and the log odds of the wide part
    up to a constant.
    """
    mean, score, precision, loadings, offset = sites
    width, done = normals.shape[1] // GROUP, 0
    for c in range(len(places)):
        first, n, q = places[c, 0], places[c, 1], len(loadings)
        z, v = at(normals, places[c, 3] * GROUP * width), at(shared, places[c, 4] * GROUP * width)
        for d in range(width):
            root = at(factors[0], places[c, 2]) if d < n_narrow else at(factors[1], places[c, 2])
            site, square = same(0.0), same(0.0)
            for i in range(n):
                row, shift, weight = line(root, i), same(0.0), same(precision[first + i])
                for j in range(i + 1):
                    shift = shift + same(row[GROUP * j]) * get(z, j * width + d)
                if len(offset):
                    shift = shift + same(offset[first + i] * (d >= n_narrow))
                    square = square + same(score[first + i]) * (
                        same(offset[first + i]) - shift - shift
                    )
                square = square + weight * shift * shift
                for j in range(q):
                    shift = shift + same(loadings[j, first + i]) * get(v, j * width + d)
                site = site + (same(0.5) * weight * shift - same(score[first + i])) * shift
                put(at(eta, 0), (done + i) * width + d, same(mean[first + i]) + shift)
            put(at(sums, 0), c * width + d, site)
            put(at(sums, 0), (len(places) + c) * width + d, same(0.5) * square)
        done += n


@routine
def add_binary(sizes: Ints, y: Floats, eta: Floats, room: Floats, by_curve: Floats) -> None:
    """Add the logit's log p: y eta, less eta's positive part and log(1 + exp(-|eta|)). That log is
    taken once a curve, of the product. `room` holds a curve's draws, and a run more."""
    width, row, odds = eta.shape[1] // GROUP, 0, at(room, 0)
    for c in range(len(sizes)):
        of_curve, total = at(eta, row * GROUP * width), at(by_curve, c * GROUP * width)
        for i in range(sizes[c] * width):
            put(odds, i, same(0.0) - larger(get(of_curve, i), same(0.0) - get(of_curve, i)))
        for i in range(0, sizes[c] * width * GROUP, RUN):
            exp_run(odds, i)
        for d in range(width):
            straight, product = get(total, d), same(1.0)
            for i in range(sizes[c]):
                value = get(of_curve, i * width + d)
                straight = straight + same(y[row + i]) * value - larger(value, same(0.0))
                product = product * (same(1.0) + get(odds, i * width + d))
            put(total, d, straight)
            put(odds, d, product)
        for i in range(0, width * GROUP, RUN):
            log_run(odds, i)
        for d in range(width):
            put(total, d, get(total, d) - get(odds, d))
        row += sizes[c]


@routine
def add_poisson(sizes: Ints, y: Floats, eta: Floats, room: Floats, by_curve: Floats) -> None:
    """Likewise y eta - exp(eta)."""
    width, row, rate = eta.shape[1] // GROUP, 0, at(room, 0)
    for c in range(len(sizes)):
        of_curve, total = at(eta, row * GROUP * width), at(by_curve, c * GROUP * width)
        for i in range(sizes[c] * width):
            put(rate, i, get(of_curve, i))
        for i in range(0, sizes[c] * width * GROUP, RUN):
            exp_run(rate, i)
        for d in range(width):
            found = get(total, d)
            for i in range(sizes[c]):
                found = (
                    found
                    + same(y[row + i]) * get(of_curve, i * width + d)
                    - get(rate, i * width + d)
                )
            put(total, d, found)
        row += sizes[c]


@routine
def add_rows(sizes: Ints, by_row: Floats, by_curve: Floats) -> None:
    width, row = by_row.shape[1] // GROUP, 0
    for c in range(len(sizes)):
        for d in range(width):
            total = get(at(by_curve, 0), c * width + d)
            for i in range(row, row + sizes[c]):
                total = total + get(at(by_row, 0), i * width + d)
            put(at(by_curve, 0), c * width + d, total)
        row += sizes[c]
