"""A row for each term of the mean: its average effect, its flexibility, and two tests."""

import numpy as np
import pandas as pd

from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.wald import wald_p_value

# A joint test of a whole curve is weak against a plain shift. So the averaged effect is tested too,
# at this share of the level. By Bonferroni's inequality, a test at 5% then has at most 5.25%.
_LEVEL_FOR_AVERAGE = 0.05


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


def terms(self: Inference, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """A row for each `term` of the mean, on the link's scale.

    `mean`, `sd`, `lower` and `upper` are of its effect, averaged over the observed times, and
    `edf` is its effective degrees of freedom. `p_zero` and `p_constant` are approximate
    p-values: a small one is evidence that the effect is not zero, or not constant in time.
    For a smooth effect they are of its slope, so `p_constant` tests a straight line. `p_positive`
    is the probability that the averaged effect is above zero.
    """
    structure, schedule, uncertainty = (
        self._problem.structure,
        self._problem.schedule,
        self._effect_uncertainty,
    )
    self._warn_of_changing_effect()
    posterior, sampling, edf = _given_other_parameters(self)
    rows = []
    for term in structure.terms:
        for name, effect in term.effects(schedule.times, schedule.shares).items():
            parts = effect.average, effect.whole, effect.change
            average, whole, change = (structure.on_all_coefficients(term, part) for part in parts)
            quantity = uncertainty.of_coefficients(average)
            row = {key: value[0] for key, value in uncertainty.pointwise(quantity, ci_prob).items()}
            row |= {"edf": edf @ whole.sum(axis=0), "p_zero": np.nan, "p_constant": np.nan}
            row["p_positive"] = uncertainty.p_positive(quantity)[0] if row["sd"] > 0 else np.nan
            if row["sd"] > 0:
                row["p_constant"] = wald_p_value(uncertainty, change, posterior, sampling)
                # One number has the test that agrees with its interval.
                row["p_zero"] = uncertainty.p_value(quantity)[0]
                if len(whole) > 1:
                    joint = wald_p_value(uncertainty, whole, posterior, sampling)
                    row["p_zero"] = min(joint, row["p_zero"] / _LEVEL_FOR_AVERAGE)
            rows.append({"term": name} | row)
    return pd.DataFrame(rows, [row["term"] for row in rows])


def largest_widening(result: Inference, by_model: Uncertainty) -> tuple[float, str]:
    """The largest ratio of the result's sd to that one's, over the terms' effects and a few points
    of their curves; and the term that has it."""
    structure, schedule = result._problem.structure, result._problem.schedule
    names, weights = [], []
    for term in structure.terms:
        rows = [
            (name, e.average) for name, e in term.effects(schedule.times, schedule.shares).items()
        ]
        for curve in term.curves():
            rows += [(curve.name, row) for row in curve.weights(np.linspace(*curve.spline.span, 7))]
        names += [name for name, _ in rows]
        weights += [structure.on_all_coefficients(term, row) for _, row in rows]
    sds = [
        u.moments(u.of_coefficients(np.vstack(weights)))[1] for u in (result._uncertainty, by_model)
    ]
    ratios = sds[0] / np.maximum(sds[1], 1e-300)
    return float(ratios.max()), names[ratios.argmax()]
