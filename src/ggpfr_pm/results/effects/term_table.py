"""A row for each term of the mean: its average effect, its flexibility, and two tests."""

from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.classes.members import share_effects
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.terms.base import Term
from ggpfr_pm.uncertainty.wald import wald_p_value

# A joint test of a whole curve is weak against a plain shift. So the averaged effect is tested too,
# at this share of the level. By Bonferroni's inequality, a test at 5% then has at most 5.25%.
_LEVEL_FOR_AVERAGE = 0.05
_TESTS = "p_zero", "p_constant", "p_positive"


def _given_other_parameters(result: Inference) -> tuple[Floats, Floats, Floats]:
    """Over all the mean's coefficients: their posterior covariance V = (I + S)⁻¹, their sampling
    covariance V I V, and each one's effective degrees of freedom, the diagonal of V I."""
    space, prior = result._space, result._coefficient_prior
    free = np.ix_(space.free_columns, space.free_columns)
    information = result._scores.information[free]
    posterior, sampling, shares = np.zeros((3, space.n_columns, space.n_columns))
    posterior[free] = solve_positive(information + prior, np.eye(len(prior)))
    shares[free] = posterior[free] @ information
    sampling[free] = shares[free] @ posterior[free]
    return posterior, sampling, np.diag(shares)


def _factors(problem: Problem, term: Term) -> list[list[str]]:
    """The names of the effects of each entry that has several, as a factor of three levels does."""
    entries = problem.spec.terms[term.argument] if term.coding == "effects" else ()
    return [names for entry in entries if len(names := problem.encoder.names([entry])) > 1]


def terms(self: Inference, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """A row for each `term` of the mean, on the link's scale.

    `mean`, `sd`, `lower` and `upper` are of its effect, averaged over the observed times, and
    `edf` is its effective degrees of freedom. `p_zero` and `p_constant` are approximate
    p-values: a small one is evidence that the effect is not zero, or not constant in time.
    For a smooth effect they are of its slope, so `p_constant` tests a straight line. `p_positive`
    is the probability that the averaged effect is above zero. If a factor or an interaction has
    several rows, a further column `p_joint` holds in each of them the one test that all are zero.

    A row ``class[k]`` is the difference from class 0, and has no tests. The effects of `class_by`
    come last, as log odds of each class against class 0.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("albumin ~ varying(trt)", pbc, time="day", curve="id", family="gaussian")
    >>> fit.terms()[["mean", "lower", "upper"]].round(1)
                  mean  lower  upper
    Intercept      3.3    3.3    3.4
    trt[placebo]  -0.0   -0.1    0.1
    """
    problem, uncertainty = self._problem, self._effect_uncertainty
    self._warn_of_swings()
    self._warn_of_changing_effect()
    self._warn_of_blended_effects()
    posterior, sampling, edf = _given_other_parameters(self)

    def p_value(weights: Floats) -> float:
        return wald_p_value(uncertainty, weights, posterior, sampling)

    def p_zero(average: Floats, whole: Floats) -> float:
        # One number has the test that agrees with its interval.
        quantity = uncertainty.of_coefficients(average)
        p = uncertainty.p_value(quantity)[0] if len(average) == 1 else p_value(average)
        return p if len(whole) == len(average) else min(p_value(whole), p / _LEVEL_FOR_AVERAGE)

    tables: list[dict[str, Any]] = []
    for term in problem.structure.terms:
        rows, weights = dict[str, dict[str, Any]](), {}
        for name, effect in term.effects(problem.phases.times, problem.phases.shares).items():
            parts = effect.average, effect.whole, effect.change
            average, whole, change = (problem.structure.on_all_coefficients(term, x) for x in parts)
            quantity, weights[name] = uncertainty.of_coefficients(average), (average, whole)
            row = {key: value[0] for key, value in uncertainty.pointwise(quantity, ci_prob).items()}
            row |= {"edf": edf @ (whole**2).sum(axis=0)} | dict.fromkeys(_TESTS, np.nan)
            # The classes were chosen to differ, so no test of that is valid.
            if row["sd"] > 0 and name not in problem.structure.curves.class_names:
                tests = p_zero(average, whole), p_value(change), uncertainty.p_positive(quantity)[0]
                row |= dict(zip(_TESTS, tests, strict=True))
            rows[name] = {"term": name} | row
        for names in _factors(problem, term):
            together = map(np.vstack, zip(*(weights[name] for name in names), strict=True))
            p = p_zero(*together) if all(rows[name]["sd"] > 0 for name in names) else np.nan
            rows |= {name: rows[name] | {"p_joint": p} for name in names}
        tables += rows.values()
    tables += share_effects(self, ci_prob)
    return pd.DataFrame(tables, [row["term"] for row in tables])
