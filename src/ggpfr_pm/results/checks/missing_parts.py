"""Score tests for what all curves share and the model lacks: a covariate's effect, or a shape."""

from collections.abc import Callable, Hashable

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh
from scipy.special import gammaincc

from ggpfr_pm.kernels import PrincipalComponents
from ggpfr_pm.results.checks.between_curves import BETWEEN_LEVEL, between_curves
from ggpfr_pm.results.checks.findings import Finding
from ggpfr_pm.results.curve_covariates import MEAN_PARTS, coded_covariates
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.names import quoted
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.splines import Spline, time_spline
from ggpfr_pm.uncertainty.scores import AddedColumns

# An effect below this share of the typical change in eta is not worth a term.
_LEAST_EFFECT = 0.05
# A bend is of an effect that the model has already, so a larger one can be borne.
_LEAST_BEND = 0.1
# A shape is sought among at most 14 splines, with at least 3 curves for each.
_SHAPE_SPLINES, _CURVES_A_SPLINE = 14, 3
# The ratio of a shape's variance to the model's from which forecasts gain from a component.
_LEAST_RATIO = 2.0
# Among few curves chance alone gives large ratios, and heavy tails up to this multiple of those.
_LEAST_OVER_CHANCE = 1.5
# Curves beyond this quantile of the scores' size are shrunk to it, so that a few cannot decide.
_TRIMMED = 0.95
# The Tracy-Widom law is close to a gamma of this shape and scale, less this shift (Chiani, 2014).
_TRACY_WIDOM = 46.446, 0.186054, 9.84801


def _rank_polynomials(fitted: Floats, degree: int) -> Callable[[Floats], Floats]:
    """A row for each degree from 1, of a value's rank among the `fitted` ones."""
    values, counts = np.unique(fitted, return_counts=True)
    ranks = (2 * np.cumsum(counts) - counts) / len(fitted) - 1
    degree = min(degree, len(values) - 1)
    return lambda x: legendre.legvander(np.interp(x, values, ranks), degree).T[1:]


def _tests_of_columns(result: Inference, added: AddedColumns) -> tuple[Floats, Floats]:
    """For each alone: a p-value that allows for all, and the sd of its effect over eta's scale."""
    spreads = added(result._problem.rows).std(axis=1)
    test = result._score_test(added, len(spreads))
    sums = [test.of_column(i) for i in range(len(spreads))]
    effects = np.array([x.total for x in sums]) / np.maximum(np.diag(test.information), 1e-300)
    sizes = np.abs(effects) * spreads / result._problem.structure.scale
    return np.minimum(len(sums) * np.array([x.p for x in sums]), 1.0), sizes


def _input_test(result: Inference, place: int, column: Hashable) -> tuple[float, float, str]:
    """The p-value and the size of the clearest effect of this input, and the term that holds it."""
    problem, name = result._problem, quoted(column)
    of_input = _rank_polynomials(problem.rows.inputs[place], 3)
    of_time = _rank_polynomials(problem.rows.time, 2)

    def added(rows: Rows) -> Floats:
        polynomials = of_input(rows.inputs[place])
        return np.vstack([polynomials, polynomials[:1] * of_time(rows.time)])

    p, sizes = _tests_of_columns(result, added)
    best, n_plain = int(p.argmin()), len(of_input(problem.rows.inputs[place, :1]))
    plain, changing = f"s({name})", f"s({name}, {quoted(problem.spec.time)})"
    if n_plain == 1:
        plain, changing = name, f"varying({name})"
    return p[best], sizes[best], plain if best < n_plain else changing


def _bend_test(result: Inference, place: int, x: Floats) -> tuple[float, float]:
    """The p-value and the size of the clearest bend in the effect of this coded covariate."""
    polynomials, line = _rank_polynomials(x, 3), np.column_stack([np.ones(len(x)), x - x.mean()])
    slopes = np.linalg.lstsq(line, polynomials(x).T)[0]

    def bends(rows: Rows) -> Floats:
        values = coded_covariates(rows)[place]
        return polynomials(values) - slopes[0, :, None] - np.outer(slopes[1], values - x.mean())

    p, sizes = _tests_of_columns(result, bends)
    return p.min(), sizes[p.argmin()]


def bent_covariates(result: Inference) -> Finding:
    """Residuals would not show the bend of a whole curve's covariate, since the GP absorbs it."""
    in_mean = coded_covariates(result._problem.rows, MEAN_PARTS)
    covariates = zip(result._curve_covariates.names, in_mean, strict=False)
    tests = [
        (*_bend_test(result, place, x), name)
        for place, (name, x) in enumerate(covariates)
        if len(np.unique(x)) > 3 and ":" not in name
    ]
    if not tests:
        return Finding(np.nan, np.nan, False, "the formula has no plain numeric covariate", "")
    p, size, name = min(tests, key=lambda test: (test[1] < _LEAST_BEND, test[0]))
    finding = f"the effect of {name!r} bends by about {size:.2f} times eta's scale"
    remedy = f"It is not straight: use s({name}) in the formula, or smooth=."
    return Finding(size, np.minimum(len(tests) * p, 1.0), size > _LEAST_BEND, finding, remedy)


def shared_effect_of_inputs(result: Inference) -> Finding:
    spec = result._problem.spec
    tests = [
        (*_input_test(result, place, column), column)
        for place, column in enumerate(spec.inputs)
        if column not in spec.mean_columns and np.ptp(result._problem.rows.inputs[place])
    ]
    unshared = [column for *_, column in tests]
    for blend in between_curves(result._problem, unshared, lambda: result._cells):
        term = "s({0}), or if it acts with a delay ff({0}),".format(quoted(blend.column))
        tests.append((blend.p, blend.size, term, blend.column))
    if not tests:
        return Finding(np.nan, np.nan, False, "no column enters only the GP", "")
    p, size, term, column = min(tests, key=lambda test: (test[1] < _LEAST_EFFECT, test[0]))
    finding = f"the curves share an effect of {column!r} of about {size:.2f} times eta's scale"
    remedy = (
        f"The GP is independent for each curve, so it carries that to no new one: add {term} to "
        "the formula."
    )
    return Finding(size, np.minimum(len(tests) * p, 1.0), size > _LEAST_EFFECT, finding, remedy)


def effect_between_curves(result: Inference) -> Finding:
    if not result._between_curves:
        return Finding(
            np.nan, np.nan, False, "no covariate differs both within and between curves", ""
        )
    blend = result._between_curves[0]
    return Finding(blend.size, blend.p, blend.is_large, blend.finding, blend.remedy, BETWEEN_LEVEL)


def _shape_scores(result: Inference, shapes: Spline) -> tuple[Floats, Floats]:
    """The sum of the curves' information about adding these shapes to each, and their scores."""
    # Random signs cancel what the curves of one cluster say of each other.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(result._problem.summary.rows_of_curve))
    scores = result._gather_scores(added=lambda rows: shapes(rows.time).T * signs[rows.curve])
    # Some curves may have only other responses.
    added, own = slice(-shapes.size, None), result._problem.summary.rows_of_curve[scores.curves] > 0
    return scores.information[added, added], (scores.by_curve[added] * signs[scores.curves])[:, own]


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
    information, scores = _shape_scores(result, spline)
    sizes, axes = eigh((information + information.T) / (2 * scores.shape[1]))
    is_seen = sizes > 1e-6 * sizes.max()
    whitening = axes[:, is_seen] / np.sqrt(sizes[is_seen])
    white = whitening.T @ scores
    white -= white.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(white, axis=0) + 1e-300
    white *= np.minimum(np.quantile(lengths, _TRIMMED) / lengths, 1.0)
    # A wrong size of all the variation is no shape, and other tests find it.
    ratios = np.linalg.eigvalsh(white @ white.T / white.shape[1])
    ratio = float(ratios[-1] / max(np.median(ratios), 1.0))
    p = _p_of_largest_ratio(ratio, *white.shape)
    finding = (
        f"along one shape over time, curves vary {ratio:.2f} times as much as the kernel implies"
    )
    by_chance = (1 + np.sqrt(len(white) / white.shape[1])) ** 2
    is_large = ratio > max(_LEAST_RATIO, _LEAST_OVER_CHANCE * by_chance)
    return Finding(ratio, p, is_large, finding, _shape_remedy(result))
