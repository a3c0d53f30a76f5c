"""A row for each term of the mean: its average effect, its flexibility, and two tests."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from ggpfr_pm.results.result import Result
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.quantities import ParameterSets


def _wald(sets: ParameterSets, quantity: Floats, posterior: Floats, sampling: Floats) -> float:
    """The p-value of b'V⁻¹b, where V is the posterior covariance.

    A penalty shrinks b, so under the null this is a sum of chi-squares weighted by the eigenvalues
    of V⁻¹ times b's sampling covariance. A scaled chi-square with its two moments stands for that.
    V takes the other parameters as known, so the statistic is cut back by what they add to it.
    """
    if not len(posterior):
        return np.nan
    shrinkage = solve_positive(posterior, sampling)
    first, second = np.trace(shrinkage), np.sum(shrinkage * shrinkage.T)
    if not second > 1e-12:
        return 1.0
    weights = solve_positive(posterior, sets.moments(quantity)[0])
    statistic, sd = sets.moments(quantity @ weights)
    statistic *= min(1.0, statistic / (sd**2 + 1e-300))
    return float(chdtrc(first**2 / second, statistic * first / second))


def term_table(result: Result, ci_prob: float) -> pd.DataFrame:
    problem, sets = result._problem, result._parameter_sets(mean_only=True)
    structure, space = problem.structure, result._space
    flat = np.array(
        [np.hstack([np.ravel(own[n]) for n in structure.coefficient_names]) for own in sets.values]
    )
    found = [
        term.effects(problem.schedule.times, problem.schedule.shares) for term in structure.terms
    ]
    ends = np.cumsum([0, *(np.prod(term.coefficients.shape) for term in structure.terms)])

    def widened(part: str) -> list[Floats]:
        """Each effect's weights, as rows over all the coefficients."""
        pads = ([(0, 0), (a, ends[-1] - b)] for a, b in itertools.pairwise(ends))
        pairs = zip(found, pads, strict=True)
        return [
            np.pad(np.atleast_2d(getattr(x, part)), p) for own, p in pairs for x in own.values()
        ]

    names, averaging = [name for own in found for name in own], np.vstack(widened("average"))
    effects = flat @ averaging.T
    table = pd.DataFrame({"term": names} | sets.bands(effects, ci_prob), index=names).iloc[:, :5]

    free, centre = space.free_columns, result._predictor.centre
    information = result._scores.information[np.ix_(free, free)]
    posterior, sampling, shares = np.zeros((3, flat.shape[1], flat.shape[1]))
    point = space.point(centre)
    slope = np.diag(space.jacobian(point))[: len(free)]
    precision = space.coefficient_precision(point, result._has_prior) / np.outer(slope, slope)
    inverse = solve_positive(information + precision, np.eye(len(free)))
    block = np.ix_(free, free)
    posterior[block], shares[block] = inverse, inverse @ information
    sampling[block] = shares[block] @ inverse
    rows = []
    columns = table["mean"], table["sd"], widened("whole"), widened("change")
    for mean, sd, whole, change in zip(*columns, strict=True):
        tests = [
            _wald(sets, flat @ c.T, c @ posterior @ c.T, c @ sampling @ c.T) if sd > 0 else np.nan
            for c in (whole, change)
        ]
        if len(whole) == 1 and sd > 0:
            tests[0] = 2 * ndtr(-abs(mean) / sd)
        rows.append([np.diag(shares) @ whole.sum(axis=0), *tests])
    table[["edf", "p_zero", "p_constant"]] = rows
    return table
