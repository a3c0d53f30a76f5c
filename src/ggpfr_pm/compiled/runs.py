"""Reductions over runs of rows, such as blocks. NumPy's reduceat is slow on short runs."""

from ggpfr_pm.compiled.dense import dot
from ggpfr_pm.compiled.jit import routine
from ggpfr_pm.compiled.simd import at, gemm
from ggpfr_pm.support.arrays import Flags, Floats, Ints


@routine
def inner(edges: Ints, left: Floats, right: Floats, out: Floats) -> None:
    for run in range(len(out)):
        first = edges[run]
        out[run] = dot(edges[run + 1] - first, at(left, first), at(right, first))


@routine
def cross(edges: Ints, left: Floats, right: Floats, out: Floats) -> None:
    """out[run] = left right', over the run's columns."""
    q, n = left.shape
    for run in range(len(out)):
        first = edges[run]
        pointers = (at(left, first), at(right, first), at(out, run * q * q))
        gemm((False, True), (q, q, edges[run + 1] - first), (1.0, 0.0), pointers, (n, n, q))


@routine
def mix(edges: Ints, matrices: Floats, rows: Floats, out: Floats) -> None:
    """In each run's columns, out = matrices[run] rows."""
    (m, n), q = out.shape, len(rows)
    for run in range(len(matrices)):
        first = edges[run]
        pointers = (at(matrices, run * m * q), at(rows, first), at(out, first))
        gemm((False, False), (m, edges[run + 1] - first, q), (1.0, 0.0), pointers, (q, n, n))


@routine
def expand(matrices: Floats, source: Ints, multiples: Floats, out: Floats) -> None:
    """out[i, j] = Σ multiples[i] multiples[j] matrices[source[i], source[j]], over the runs."""
    for run in range(len(matrices)):
        for i in range(len(source)):
            multiple, row = multiples[run, i], source[i]
            for j in range(i + 1 if multiple != 0 else 0):
                out[i, j] += multiple * multiples[run, j] * matrices[run, row, source[j]]
    for i in range(len(source)):
        for j in range(i):
            out[j, i] = out[i, j]


@routine
def keep_active(
    edges: Ints, active: Flags, found: Floats, step: Floats, shift: Floats, largest: Floats
) -> None:
    """Copy the active runs of two rows into `step`, and of the second into `shift` too, whose
    largest size in each run is noted."""
    for run in range(len(active)):
        size = 0.0
        for i in range(edges[run], edges[run + 1] if active[run] else 0):
            step[i], step[len(shift) + i], shift[i] = found[0, i], found[1, i], found[1, i]
            size = max(size, abs(found[1, i]))
        largest[run] = size


@routine
def reweigh(
    log_p: Floats, shift: Floats, score: Floats, precision: Floats, log_weights: Floats
) -> float:
    """Add log(likelihood / site) of some rows to each draw's log weight. Returns the largest."""
    for row in range(len(shift)):
        for i in range(len(log_weights)):
            moved = shift[row, i]
            log_weights[i] += log_p[row, i] + (0.5 * precision[row] * moved - score[row]) * moved
    top = -1e300
    for i in range(len(log_weights)):
        # Written so that NaN counts as no weight.
        log_weights[i] = log_weights[i] if log_weights[i] > -1e300 else -1e300
        top = max(top, log_weights[i])
    return top
