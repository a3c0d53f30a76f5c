"""Derivatives by the settings of `kalman`, a row for each curve.

T = exp((N - I) rate gap), so a derivative G by T counts as gap (N - I) ∘ (G T') toward the rates.
The derivatives by each row's h are added to `by_row`, unless that is empty.
"""

import numpy as np

from ggpfr_pm.compiled import small
from ggpfr_pm.compiled.jit import inlined, routine
from ggpfr_pm.compiled.kalman import Chain, absorb, longest, read
from ggpfr_pm.compiled.simd import Pointer, at
from ggpfr_pm.compiled.small import States
from ggpfr_pm.support.arrays import Floats


@inlined
def replay(states: States, chain: Chain, first: int, last: int, history: Floats) -> None:
    """Store D as it was before each row of a curve."""
    d, explained, h = len(states), small.zeros(states), small.zeros(states)
    for row in range(first, last):
        move, gain, _ = read(states, chain, row, h)
        small.sandwich(states, move, False, explained)
        for i in range(d * d):
            history[row - first, i] = explained[i]
        small.add_outer(states, gain[d + 1], gain, gain, explained)


@inlined
def collect(
    states: States, nilpotent: Floats, by_scale: Pointer, by_move: Pointer, out: Pointer
) -> None:
    d = len(states)
    for i in range(d):
        out[i] += by_scale[i]
        for j in range(d):
            if small.are_linked(states, i, j):
                out[d + i] += nilpotent[i, j] * by_move[i * d + j]
        out[d + i] -= by_move[i * d + i]


@routine
def logdet(
    states: States, chain: Chain, nilpotent: Floats, variance: Floats, out: Floats, by_row: Floats
) -> None:
    """Add the derivative of -log|I + W C| / 2, and fill in the variances as `marginals` does."""
    d, (edges, step, gaps) = len(states), chain[:3]
    history = np.empty((longest(edges), d * d))
    for curve in range(len(edges) - 1):
        first = edges[curve]
        replay(states, chain, first, edges[curve + 1], history)
        later, h, ahead = small.zeros(states), small.zeros(states), small.zeros(states)
        by_scale, by_move, seen = small.zeros(states), small.zeros(states), small.zeros(states)
        by_white = 0.0
        for row in range(edges[curve + 1] - 1, first - 1, -1):
            move, gain, loading = read(states, chain, row, h)
            known, w, c = absorb(states, h, gain, later, ahead), gain[d + 1], gain[d + 2]
            variance[row] = max(c * (gain[d] - c * known), 0.0)
            explained, inverse = at(history, (row - first) * d * d), w * (1 + w * known)
            small.times(states, explained, ahead, seen)
            for i in range(d):
                by_h = w * (ahead[i] - seen[i]) - inverse * gain[i]
                by_scale[i] += loading[i] * by_h
                if len(by_row):
                    by_row[row, i] += by_h
            by_white -= 0.5 * inverse
            small.add_product(states, gaps[step[row]], later, explained, by_move)
            small.sandwich(states, move, True, later)
        collect(states, nilpotent, by_scale, by_move, at(out, curve * (2 * d + 1)))
        out[curve, 2 * d] += by_white


@routine
def bilinear(
    states: States,
    chain: Chain,
    nilpotent: Floats,
    a: Floats,
    b: Floats,
    out: Floats,
    by_row: Floats,
) -> None:
    """Add the derivative of a'C b."""
    d, (edges, step, gaps) = len(states), chain[:3]
    history = np.empty((longest(edges), 2 * d))
    for curve in range(len(edges) - 1):
        first, h = edges[curve], small.zeros(states)
        earlier_a, earlier_b = small.zeros(states), small.zeros(states)
        for row in range(first, edges[curve + 1]):
            move = read(states, chain, row, h)[0]
            small.move(states, move, False, earlier_a)
            small.move(states, move, False, earlier_b)
            small.copy(states, earlier_a, at(history, (row - first) * 2 * d))
            small.copy(states, earlier_b, at(history, (row - first) * 2 * d + d))
            small.add(states, a[row], h, earlier_a)
            small.add(states, b[row], h, earlier_b)
        later_a, later_b = small.zeros(states), small.zeros(states)
        by_scale, by_move, by_white = small.zeros(states), small.zeros(states), 0.0
        for row in range(edges[curve + 1] - 1, first - 1, -1):
            move, _, loading = read(states, chain, row, h)
            kept, gap = at(history, (row - first) * 2 * d), gaps[step[row]]
            small.add(states, a[row], h, later_a)
            small.add(states, b[row], h, later_b)
            for i in range(d):
                by_h = b[row] * (kept[i] + later_a[i]) + a[row] * (kept[d + i] + later_b[i])
                by_scale[i] += loading[i] * by_h
                if len(by_row):
                    by_row[row, i] += by_h
            by_white += a[row] * b[row]
            small.add_outer(states, gap, later_b, kept, by_move)
            small.add_outer(states, gap, later_a, at(kept, d), by_move)
            small.move(states, move, True, later_a)
            small.move(states, move, True, later_b)
        collect(states, nilpotent, by_scale, by_move, at(out, curve * (2 * d + 1)))
        out[curve, 2 * d] += by_white
