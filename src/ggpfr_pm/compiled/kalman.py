"""The Kalman filter and smoother of many curves under Gaussian sites (Durbin and Koopman, 2012).

A curve's state has the covariance I in every row, and its mean moves on by the transition T. The
latent value is h'state plus white noise. The filter keeps D, the part of I that earlier rows
explain, so it needs no covariance of the innovations, which is singular at repeated times.

With the site's precision W, a row of `gains` holds k = (I - D) h, the predictive variance s,
w = W / (1 + W s) and c = 1 / (1 + W s).

A negative W can leave the posterior improper until later rows mend it. Each row with c < 0 loses a
direction if its W is negative, and wins one back otherwise. If any stays lost, the result is NaN.
"""

import numpy as np

from ggpfr_pm.compiled import small
from ggpfr_pm.compiled.jit import inlined, routine
from ggpfr_pm.compiled.simd import GROUP, Pointer, at, get, put, same
from ggpfr_pm.compiled.small import States
from ggpfr_pm.support.arrays import Flags, Floats, Ints

Chain = tuple[Ints, Ints, Floats, Floats, Floats, Floats, Floats]
"""Each curve's first row; each row's place among the gaps; the distinct gaps; the loadings, in one
row or in all; the settings; each gap's T; and the gains.

The settings are each state's scale, each state's rate, and the white variance. h is scale times
loading."""

# Below this share of the prior variance, s is rounding.
_ROUNDING = 1e-15
_FORGOTTEN = 100.0


@routine
def transitions(states: States, nilpotent: Floats, settings: Floats, gaps: Floats) -> Floats:
    """T = exp((N - I) u) = exp(-u) (I + N u + N² u² / 2) for each gap, where u = rate * gap."""
    d, found = len(states), np.empty((len(gaps), len(states) ** 2))
    first, second = at(nilpotent, 0), small.zeros(states)
    small.add_product(states, 0.5, first, first, second)
    for g in range(len(gaps)):
        last, decay = 0.0, 1.0
        for i in range(d):
            u = min(settings[d + i] * gaps[g], _FORGOTTEN)
            if u != last:
                last, decay = u, np.exp(-u) if u < _FORGOTTEN else 0.0
            for j in range(d):
                found[g, i * d + j] = decay * (
                    (i == j) + u * (first[i * d + j] + u * second[i * d + j])
                )
    return found


@inlined
def read(states: States, chain: Chain, row: int, h: Pointer) -> tuple[Pointer, Pointer, Pointer]:
    """Fill h, and return the row's T, its gains and its loadings."""
    _, step, _, loadings, settings, moves, gains = chain
    d = len(states)
    loading = at(loadings, row * d * (len(loadings) > 1))
    for i in range(d):
        h[i] = settings[i] * loading[i]
    return at(moves, step[row] * d * d), at(gains, row * (d + 3)), loading


@routine
def factorize(states: States, chain: Chain, active: Flags, precision: Floats, out: Floats) -> None:
    """Fill the gains of the active curves, and `out` with Σ log(1 + W s) / 2."""
    d, edges, white = len(states), chain[0], chain[4][-1]
    for curve in range(len(active)):
        if not active[curve]:
            continue
        explained, h, k = small.zeros(states), small.zeros(states), small.zeros(states)
        logdet, product, improper = 0.0, 1.0, 0
        for row in range(edges[curve], edges[curve + 1]):
            move, gain, _ = read(states, chain, row, h)
            small.sandwich(states, move, False, explained)
            small.times(states, explained, h, k)
            for i in range(d):
                k[i] = h[i] - k[i]
            s = small.dot(states, h, k)
            s = (s if improper else max(s, _ROUNDING * small.dot(states, h, h))) + white
            c = 1 / (1 + precision[row] * s)
            w = precision[row] * c
            small.add_outer(states, w, k, k, explained)
            small.copy(states, k, gain)
            gain[d], gain[d + 1], gain[d + 2] = s, w, c
            improper += (c < 0) * (1 if w > 0 else -1)
            product *= abs(c)
            if not 1e-100 < product < 1e100:
                logdet, product = logdet - np.log(product), 1.0
        out[curve] = np.nan if improper else 0.5 * (logdet - np.log(product))


@routine
def solve(
    states: States, chain: Chain, active: Flags, location: Floats, dual: Floats, shift: Floats
) -> None:
    """Fill `dual` with (I + W C)⁻¹ location, and `shift` with C times that: the smoothed mean."""
    d, edges = len(states), chain[0]
    for curve in range(len(active)):
        if not active[curve]:
            continue
        mean, later, h = small.zeros(states), small.zeros(states), small.zeros(states)
        for row in range(edges[curve], edges[curve + 1]):
            move, gain, _ = read(states, chain, row, h)
            small.move(states, move, False, mean)
            predicted = small.dot(states, h, mean)
            innovation = gain[d + 2] * location[row] - gain[d + 1] * predicted
            small.add(states, innovation, gain, mean)
            dual[row], shift[row] = innovation, predicted
        for row in range(edges[curve + 1] - 1, edges[curve] - 1, -1):
            move, gain, _ = read(states, chain, row, h)
            ahead = small.dot(states, gain, later)
            adjusted = dual[row] - gain[d + 1] * ahead
            dual[row] = adjusted
            shift[row] += ahead + gain[d] * adjusted
            small.add(states, adjusted, h, later)
            small.move(states, move, True, later)


@inlined
def _move_columns(
    states: States, move: Pointer, is_transposed: bool, vectors: Pointer, room: Pointer
) -> None:
    """Multiply a state of long vectors by T or its transpose."""
    d = len(states)
    for i in range(d):
        total = same(-0.0)
        for j in range(d):
            if small.are_linked(states, i, j):
                entry = move[j * d + i if is_transposed else i * d + j]
                total = total + same(entry) * get(vectors, j)
        put(room, i, total)
    for i in range(d):
        put(vectors, i, get(room, i))


@inlined
def longest(edges: Ints) -> int:
    found = 0
    for curve in range(len(edges) - 1):
        found = max(found, edges[curve + 1] - edges[curve])
    return found


@inlined
def _smooth_group(
    states: States, chain: Chain, first: int, last: int, lanes: Pointer, room: Pointer
) -> None:
    """A curve's long vectors of locations, at the even places, give their shifts at the odd."""
    d, h = len(states), small.zeros(states)
    state, spare = room, at(room, GROUP * d)
    for i in range(d):
        put(state, i, same(0.0))
    for row in range(first, last):
        move, gain, _ = read(states, chain, row, h)
        _move_columns(states, move, False, state, spare)
        place, predicted = 2 * (row - first), same(-0.0)
        for i in range(d):
            predicted = predicted + same(h[i]) * get(state, i)
        innovation = same(gain[d + 2]) * get(lanes, place) - same(gain[d + 1]) * predicted
        for i in range(d):
            put(state, i, get(state, i) + same(gain[i]) * innovation)
        put(lanes, place, innovation)
        put(lanes, place + 1, predicted)
    for i in range(d):
        put(state, i, same(0.0))
    for row in range(last - 1, first - 1, -1):
        move, gain, _ = read(states, chain, row, h)
        place, ahead = 2 * (row - first), same(-0.0)
        for i in range(d):
            ahead = ahead + same(gain[i]) * get(state, i)
        dual = get(lanes, place) - same(gain[d + 1]) * ahead
        put(lanes, place + 1, get(lanes, place + 1) + ahead + same(gain[d]) * dual)
        for i in range(d):
            put(state, i, get(state, i) + same(h[i]) * dual)
        _move_columns(states, move, True, state, spare)


@routine
def smooth_many(
    states: States, chain: Chain, scale: Floats, locations: Floats, shifts: Floats
) -> None:
    """The `shift` of `solve` for each of the `locations`, with both times the rows' `scale`.

    It takes eight at a time, where one alone would wait for its last step.
    """
    edges, count = chain[0], len(locations)
    room, lanes = np.empty(2 * GROUP * len(states)), np.zeros(2 * GROUP * longest(edges))
    for curve in range(len(edges) - 1):
        first, size = edges[curve], edges[curve + 1] - edges[curve]
        own_scale, buffer = at(scale, first), at(lanes, 0)
        for group in range(0, count, GROUP):
            for lane in range(GROUP):
                given = at(locations, min(group + lane, count - 1) * len(scale) + first)
                for i in range(size):
                    buffer[2 * GROUP * i + lane] = given[i] * own_scale[i]
            _smooth_group(states, chain, first, first + size, buffer, at(room, 0))
            for lane in range(min(GROUP, count - group)):
                out = at(shifts, (group + lane) * len(scale) + first)
                for i in range(size):
                    out[i] = buffer[2 * GROUP * i + GROUP + lane] * own_scale[i]


@inlined
def absorb(states: States, h: Pointer, gain: Pointer, later: Pointer, ahead: Pointer) -> float:
    """Add a row to N, the information of the rows after it: N becomes w h h' + L'N L, where
    L = I - w k h'. Before that, fill `ahead` with N k. Returns k'N k."""
    w = gain[len(states) + 1]
    small.times(states, later, gain, ahead)
    known, half = small.dot(states, gain, ahead), small.zeros(states)
    small.add(states, 0.5 * w * (1 + w * known), h, half)
    small.add(states, -w, ahead, half)
    small.add_outer(states, 1.0, half, h, later)
    small.add_outer(states, 1.0, h, half, later)
    return known


@routine
def marginals(states: States, chain: Chain, variance: Floats, lookahead: Floats) -> None:
    """Each row's smoothed variance c s - c² k'N k; and N k, unless `lookahead` is empty."""
    d, edges = len(states), chain[0]
    for curve in range(len(edges) - 1):
        later, h, ahead = small.zeros(states), small.zeros(states), small.zeros(states)
        for row in range(edges[curve + 1] - 1, edges[curve] - 1, -1):
            move, gain, _ = read(states, chain, row, h)
            known, c = absorb(states, h, gain, later, ahead), gain[d + 2]
            variance[row] = max(c * (gain[d] - c * known), 0.0)
            if len(lookahead):
                small.copy(states, ahead, at(lookahead, row * d))
            small.sandwich(states, move, True, later)
