"""Score tests for what all curves share and the model lacks: an input's effect, or a shape.

Each offers the model some further columns, and reads the slope of the likelihood toward them in
each curve or cluster.
"""

from collections.abc import Callable, Hashable

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh
from scipy.special import gammaincc, stdtr
from scipy.stats import rankdata

from ggpfr_pm.kernels import PrincipalComponents
from ggpfr_pm.latents.conditional import solve
from ggpfr_pm.latents.information import unexplained
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import DRAW
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.results.checks.findings import Finding
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.names import quoted
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.splines import time_spline

# Of the typical change in eta. A smaller effect is not worth a term.
_LEAST_EFFECT = 0.05
# A shape is sought among so many splines, or fewer, so that there are so many curves for each.
_SHAPE_SPLINES, _CURVES_A_SPLINE = 14, 3
# The ratio of a shape's variance to the model's from which forecasts gain from a component.
_LEAST_RATIO = 2.0
# Curves beyond this quantile of the scores' size are shrunk to it, so that a few cannot decide.
_TRIMMED = 0.95
# The Tracy-Widom law is close to a gamma of this shape and scale, less this shift (Chiani, 2014).
_TRACY_WIDOM = 46.446, 0.186054, 9.84801


def _block_scores(
    warm: WarmChunk, values: Values, method: Method, further: Callable[[Rows], Floats]
) -> tuple[Floats, Floats]:
    """The information and the blocks' scores, of the mean's columns and then the further ones."""
    chunk, state = warm.chunk, solve(warm.chunk, values, method, DRAW)
    design = np.vstack([chunk.design(), further(chunk.rows)])
    information = design @ (unexplained(state, design) * state.precision).T
    return information, chunk.block_sums(design * state.score, axis=1)


def _joined(parts: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """The chunks' information summed, and their scores side by side."""
    return np.sum([own for own, _ in parts], axis=0), np.hstack([own for _, own in parts])


def _rank_polynomials(fitted: Floats, degree: int) -> Callable[[Floats], Floats]:
    """A row for each degree from 1, of a value's rank among the `fitted` ones."""
    values, first = np.unique(fitted, return_index=True)
    ranks = 2 * (rankdata(fitted)[first] - 0.5) / len(fitted) - 1
    degree = min(degree, len(values) - 1)
    return lambda x: legendre.legvander(np.interp(x, values, ranks), degree).T[1:]


def _input_test(result: Inference, place: int, column: Hashable) -> tuple[float, float, str]:
    """The p-value and the size of the clearest effect of this input, and the term that holds it."""
    problem, space, name = result._problem, result._space, quoted(column)
    of_input = _rank_polynomials(problem.rows.inputs[place], 3)
    of_time = _rank_polynomials(problem.rows.time, 2)

    def further(rows: Rows) -> Floats:
        own = of_input(rows.inputs[place])
        return np.vstack([own, own[:1] * of_time(rows.time)])

    with result._workers() as workers:
        parts = workers.run(
            _block_scores, result._predictor.centre, result._gaussian_method, further
        )
    information, scores = _joined(parts)
    columns = further(problem.rows)
    # Any crossed effects come last, and are taken as known.
    added = np.arange(len(information) - len(columns), len(information))
    free = space.free_columns[space.free_columns < added[0]]
    prior = result._coefficient_prior[: len(free), : len(free)]
    between = information[np.ix_(free, added)]
    absorbed = solve_positive(information[np.ix_(free, free)] + prior, between)
    left = np.diag(information)[added] - np.sum(between * absorbed, axis=0)
    # At the peak the prior balances the sum of the other scores.
    by_block = scores[added] - absorbed.T @ (scores[free] - scores[free].mean(axis=1)[:, None])
    total, count = by_block.sum(axis=1), by_block.shape[1]
    t = total / np.sqrt(count * by_block.var(axis=1) * count / max(count - 1, 1) + 1e-300)
    p = (
        np.minimum(2 * len(t) * stdtr(max(count - 1, 1), -np.abs(t)), 1.0)
        if count > 1
        else 1 + 0 * t
    )
    sizes = np.abs(total) / np.maximum(left, 1e-300) * columns.std(axis=1) / problem.structure.scale
    best, n_plain = int(p.argmin()), len(of_input(problem.rows.inputs[place, :1]))
    plain, changing = f"s({name})", f"s({name}, {quoted(problem.spec.time)})"
    if n_plain == 1:
        plain, changing = name, f"varying({name})"
    return p[best], sizes[best], plain if best < n_plain else changing


def shared_effect_of_inputs(result: Inference) -> Finding:
    spec = result._problem.spec
    tests = [
        (*_input_test(result, place, column), column)
        for place, column in enumerate(spec.inputs)
        if column not in spec.mean_columns and np.ptp(result._problem.rows.inputs[place])
    ]
    if not tests:
        return Finding(np.nan, np.nan, False, "no column enters only the GP", "")
    p, size, term, column = min(tests, key=lambda test: (test[1] < _LEAST_EFFECT, test[0]))
    finding = f"the curves share an effect of {column!r} of about {size:.2f} times eta's scale"
    remedy = (
        f"The GP is independent for each curve, so it carries that to no new one: add {term} to "
        "the formula."
    )
    return Finding(size, min(1.0, len(tests) * p), size > _LEAST_EFFECT, finding, remedy)


def _curve_scores(
    warm: WarmChunk, values: Values, method: Method, shapes: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """The sum of the curves' information about adding these shapes to each, and their scores."""
    chunk, state = warm.chunk, solve(warm.chunk, values, method, DRAW)
    design = shapes(chunk.rows.time).T
    # Random signs cancel what the curves of one cluster say of each other.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(chunk.curve_size))
    signed = design * np.repeat(signs, chunk.curve_size)
    information = signed @ (unexplained(state, signed) * state.precision).T
    return information, np.add.reduceat(design * state.score, chunk.curve_start[:-1], axis=1)


def _p_of_largest_ratio(ratio: float, n_shapes: int, n_curves: int) -> float:
    """Of the largest eigenvalue of a covariance of standard normals (Johnstone, 2001)."""
    roots = np.sqrt([n_curves - 0.5, n_shapes - 0.5])
    z = (n_curves * ratio - roots.sum() ** 2) / (roots.sum() * np.sum(1 / roots) ** (1 / 3))
    shape, scale, shift = _TRACY_WIDOM
    return float(gammaincc(shape, max(z + shift, 0.0) / scale))


def _shape_remedy(result: Inference) -> str:
    problem = result._problem
    kernels = [leaf.kernel for leaf in problem.structure.kernel.leaves]
    if any(isinstance(kernel, PrincipalComponents) for kernel in kernels):
        return "Raise the n of PrincipalComponents, or add gg.kernels.Matern12() to it."
    kept = f", variance_by={problem.variance_by!r}" * bool(problem.variance_by)
    given = "fit.model.kernel + " * bool(kernels)
    return (
        "Forecasts of a curve, and components(), gain from learning it: use "
        f"kernel={given}gg.kernels.PrincipalComponents(3){kept}."
    )


def missed_shape(result: Inference) -> Finding:
    """Along each shape the scores' variance is the information, if the kernel is right."""
    problem, schedule = result._problem, result._problem.schedule
    size = min(_SHAPE_SPLINES, len(problem.summary.times), problem.n_curves // _CURVES_A_SPLINE)
    if size < 4 or problem.spec.time not in problem.spec.inputs:
        return Finding(np.nan, np.nan, False, "there are too few curves or times to tell", "")
    spline = time_spline(problem.structure.spline, schedule, size)
    with result._workers() as workers:
        parts = workers.run(
            _curve_scores, result._predictor.centre, result._gaussian_method, spline
        )
    information, scores = _joined(parts)
    sizes, axes = eigh((information + information.T) / (2 * scores.shape[1]))
    is_seen = sizes > 1e-6 * sizes.max()
    whitening = axes[:, is_seen] / np.sqrt(sizes[is_seen])
    white = whitening.T @ scores
    white -= white.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(white, axis=0) + 1e-300
    white *= np.minimum(np.quantile(lengths, _TRIMMED) / lengths, 1.0)
    # A wrong size of all the variation is no shape, and has its own tests.
    ratios = np.linalg.eigvalsh(white @ white.T / white.shape[1])
    ratio = float(ratios[-1] / max(np.median(ratios), 1.0))
    p = _p_of_largest_ratio(ratio, *white.shape)
    finding = (
        f"along one shape over time, curves vary {ratio:.2f} times as much as the kernel implies"
    )
    return Finding(ratio, p, ratio > _LEAST_RATIO, finding, _shape_remedy(result))
