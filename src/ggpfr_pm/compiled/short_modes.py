"""Newton's method for the modes of `short_curves`, under the logit or the Poisson likelihood.

A group stays in the cache from its first step to its last, and no step returns to Python. Both
likelihoods have |W'| <= W, so a step that would shift eta by s gains for certain if it is cut to
log(1 + s) (Bach, 2010). That takes the place of a line search.
"""

import math

from ggpfr_pm.compiled.jit import helper, routine
from ggpfr_pm.compiled.short_curves import (
    Groups,
    factor_group,
    gather,
    note_logdet,
    scatter,
    solve_group,
)
from ggpfr_pm.compiled.simd import GROUP, RUN, Pointer, at, exp_run, get, larger, put, same
from ggpfr_pm.support.arrays import Floats

LOGIT, POISSON = 1, 2


@helper
def _derivatives(code: int, n: int, rows: Pointer, f: Pointer, score: Pointer, w: Pointer) -> None:
    """`rows` holds y, the trials and the mean."""
    sign = same(-1.0 if code == LOGIT else 1.0)
    for i in range(n):
        put(score, i, sign * larger(get(rows, 2 * n + i) + get(f, i), same(-700.0)))
    for i in range(0, GROUP * n, RUN):
        exp_run(score, i)
    for i in range(n):
        odds, trials = get(score, i), get(rows, n + i)
        p = same(1.0) / (same(1.0) + odds) if code == LOGIT else odds
        put(w, i, trials * p * (odds * p) if code == LOGIT else trials * p)
        put(score, i, get(rows, i) - trials * p)


@routine
def newton(
    groups: Groups,
    code: int,
    given: Floats,
    tolerance: float,
    most_steps: int,
    solver: tuple[Floats, Floats, Floats, Floats, Floats],
    room: Floats,
    out: Floats,
) -> bool:
    """From rows of y, trials, the mean, and the sites' precision and location to start from.

    `out` gets x and the last step, each as dual and shift, and then the score and the curvature at
    x. The factor is left at that curvature. Returns whether every curve converged.
    `room` has six rows of zeros, each for three vectors a point and a run of `exp_run`.
    """
    covariance, factor, weights, half_logdet, scratch = solver
    stretch = room.shape[1]
    rows, x, step, score = (
        at(room, 0),
        at(room, stretch),
        at(room, 2 * stretch),
        at(room, 3 * stretch),
    )
    curvature, length, size = at(room, 4 * stretch), at(room, 5 * stretch), given.shape[1]
    for g in range(len(groups[0])):
        n, w = groups[2][g, 0], at(weights, 2 * GROUP * groups[3][g])
        prior, lower = at(covariance, GROUP * groups[4][g]), at(factor, GROUP * groups[4][g])
        for part in range(3):
            gather(groups, g, at(given, part * size), at(rows, part * GROUP * n))
        gather(groups, g, at(given, 3 * size), w)
        gather(groups, g, at(given, 4 * size), step)
        for i in range(n):
            put(step, i, get(step, i) - get(w, i) * get(rows, 2 * n + i))
            put(x, i, same(0.0))
            put(x, n + i, same(0.0))
        for count in range(most_steps + 1):
            factor_group(n, prior, lower, w, at(scratch, 0))
            solve_group(n, lower, w, step)
            largest = same(0.0)
            for i in range(n, 2 * n):
                largest = larger(larger(get(step, i), same(0.0) - get(step, i)), largest)
            put(length, 0, largest)
            going = count == 0
            for lane in range(GROUP):
                s = length[lane] if count else 1.0
                going |= not s <= tolerance
                length[lane] = (
                    0.0 if count and s <= tolerance else math.log1p(s) / s if s > 1 else 1
                )
            if not going:
                break
            if count == most_steps:
                return False
            for i in range(2 * n):
                put(x, i, get(x, i) + get(length, 0) * get(step, i))
            _derivatives(code, n, rows, at(x, GROUP * n), score, curvature)
            for i in range(n):
                put(w, i, get(curvature, i))
                put(step, i, get(score, i) - get(x, i))
        note_logdet(groups, g, w, half_logdet)
        for part in range(6):
            source = at(x if part < 2 else step, part % 2 * GROUP * n)
            source = source if part < 4 else score if part == 4 else curvature
            scatter(groups, g, source, at(out, part * size))
    return True
