"""Score tests for what all curves share and the model lacks: a covariate's effect, or a shape."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh
from scipy.special import gammaincc, stdtr

from ggpfr_pm.kernels import PrincipalComponents
from ggpfr_pm.latents.conditional import solve
from ggpfr_pm.latents.information import unexplained
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import DRAW
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.results.checks.between_curves import BETWEEN_LEVEL, between_curves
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
# Among few curves chance alone gives large ratios, and heavy tails up to so many times those.
_LEAST_OVER_CHANCE = 1.5
# Curves beyond this quantile of the scores' size are shrunk to it, so that a few cannot decide.
_TRIMMED = 0.95
# The Tracy-Widom law is close to a gamma of this shape and scale, less this shift (Chiani, 2014).
_TRACY_WIDOM = 46.446, 0.186054, 9.84801


def _block_scores(
    warm: WarmChunk, values: Values, method: Method, added: Callable[[Rows], Floats]
) -> tuple[Floats, Floats]:
    """The information and the blocks' scores, of the mean's columns and then the added ones."""
    chunk, state = warm.chunk, solve(warm.chunk, values, method, DRAW, warm.sites)
    design = np.vstack([chunk.design(), added(chunk.rows)])
    information = design @ (unexplained(state, design) * state.precision).T
    return information, chunk.block_sums(design * state.score, axis=1)


def _gathered(result: Inference, task: Callable[..., Any], columns: Any) -> tuple[Floats, Floats]:
    """The chunks' information summed, and their scores side by side."""
    with result._workers() as workers:
        parts = workers.run(task, result._predictor.centre, result._gaussian_method, columns)
    return np.sum([own for own, _ in parts], axis=0), np.hstack([own for _, own in parts])


def _score_test(result: Inference, added: Callable[[Rows], Floats]) -> tuple[Floats, Floats]:
    """For each added column alone, a p-value and the sd of its effect over eta's scale."""
    problem, columns = result._problem, added(result._problem.rows)
    information, scores = _gathered(result, _block_scores, added)
    new = np.arange(len(information) - len(columns), len(information))
    # Any crossed effects come last, and are taken as known.
    free = result._space.free_columns[result._space.free_columns < new[0]]
    prior, mixed = (
        result._coefficient_prior[: len(free), : len(free)],
        information[np.ix_(free, new)],
    )
    absorbed = solve_positive(information[np.ix_(free, free)] + prior, mixed)
    left = np.maximum(np.diag(information)[new] - np.sum(mixed * absorbed, axis=0), 1e-300)
    # At the peak the prior balances the sum of the other scores.
    by_block = scores[new] - absorbed.T @ (scores[free] - scores[free].mean(axis=1)[:, None])
    total, count = by_block.sum(axis=1), by_block.shape[1]
    if count < 2:
        return np.ones(len(new)), np.zeros(len(new))
    # A column that the mean holds already has no spread left, but the prior's pull on it.
    t = total / np.sqrt(np.maximum(count * by_block.var(axis=1, ddof=1), left))
    sizes = np.abs(total) / left * columns.std(axis=1) / problem.structure.scale
    return 2 * stdtr(count - 1, -np.abs(t)), sizes


def _rank_polynomials(fitted: Floats, degree: int) -> Callable[[Floats], Floats]:
    """A row for each degree from 1, of a value's rank among the `fitted` ones."""
    values, counts = np.unique(fitted, return_counts=True)
    ranks = (2 * np.cumsum(counts) - counts) / len(fitted) - 1
    degree = min(degree, len(values) - 1)
    return lambda x: legendre.legvander(np.interp(x, values, ranks), degree).T[1:]


def _input_test(result: Inference, place: int, column: Hashable) -> tuple[float, float, str]:
    """The p-value and the size of the clearest effect of this input, and the term that holds it."""
    problem, name = result._problem, quoted(column)
    of_input = _rank_polynomials(problem.rows.inputs[place], 3)
    of_time = _rank_polynomials(problem.rows.time, 2)

    def further(rows: Rows) -> Floats:
        own = of_input(rows.inputs[place])
        return np.vstack([own, own[:1] * of_time(rows.time)])

    p, sizes = _score_test(result, further)
    p = np.minimum(len(p) * p, 1.0)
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
    unshared = [column for *_, column in tests]
    for own in between_curves(result._problem, unshared, lambda: result._own_curves):
        name = quoted(own.column)
        tests.append(
            (own.p, own.size, f"s({name}), or if it acts with a delay ff({name}),", own.column)
        )
    if not tests:
        return Finding(np.nan, np.nan, False, "no column enters only the GP", "")
    p, size, term, column = min(tests, key=lambda test: (test[1] < _LEAST_EFFECT, test[0]))
    finding = f"the curves share an effect of {column!r} of about {size:.2f} times eta's scale"
    remedy = (
        f"The GP is independent for each curve, so it carries that to no new one: add {term} to "
        "the formula."
    )
    return Finding(size, min(1.0, len(tests) * p), size > _LEAST_EFFECT, finding, remedy)


def effect_between_curves(result: Inference) -> Finding:
    if not result._between_curves:
        return Finding(
            np.nan, np.nan, False, "no covariate differs both within and between curves", ""
        )
    own = result._between_curves[0]
    return Finding(own.size, own.p, own.is_large, own.finding, own.remedy, BETWEEN_LEVEL)


def _curve_scores(
    warm: WarmChunk, values: Values, method: Method, shapes: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """The sum of the curves' information about adding these shapes to each, and their scores."""
    chunk, state = warm.chunk, solve(warm.chunk, values, method, DRAW, warm.sites)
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
        rough = ", or add gg.kernels.Matern12() to it" * (len(kernels) == 1)
        return f"Raise the n of PrincipalComponents{rough}."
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
        return Finding(np.nan, np.nan, False, "it needs 4 times, 12 curves and a GP over time", "")
    spline = time_spline(problem.structure.spline, schedule, size)
    information, scores = _gathered(result, _curve_scores, spline)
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
    by_chance = (1 + np.sqrt(len(white) / white.shape[1])) ** 2
    is_large = ratio > max(_LEAST_RATIO, _LEAST_OVER_CHANCE * by_chance)
    return Finding(ratio, p, is_large, finding, _shape_remedy(result))
