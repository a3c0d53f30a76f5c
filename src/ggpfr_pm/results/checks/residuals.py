"""Each response held against its leave-one-out prediction."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.result import Result
from ggpfr_pm.support.arrays import Floats, Ints, Values

_REPLICATES = 999
_RANKS_END = 3.5
_MOST_POINTS, _FARTHEST = 5000, 200


def _deviance_residuals(problem: Problem, values: Values, mean: Floats, sd: Floats) -> Floats:
    """The signed root of twice the log-likelihood that is lost between a free eta and its prior.

    Far out in a tail, where ranks among replicates end, it is nearly the quantile residual.
    """
    rows, family = problem.rows, problem.spec.family
    keywords = problem.structure.family_values(values)
    keywords |= rows.family_data
    rough, reach = family.initial_eta(rows.y, **rows.family_data), 20 * problem.structure.scale
    precision = np.array([0 * sd, np.maximum(sd, 1e-8 * reach) ** -2.0])
    low, high = np.minimum(rough - reach, mean), np.maximum(rough + reach, mean)
    with np.errstate(all="ignore"):
        for _ in range(40):
            eta = np.broadcast_to((low + high) / 2, precision.shape)
            rising = family.derivatives(rows.y, eta, **keywords)[0] > precision * (eta - mean)
            low, high = np.where(rising, eta, low), np.where(rising, high, eta)
        free, held = family.log_density(rows.y, eta, **keywords) - precision * (eta - mean) ** 2 / 2
    return np.sign(eta[0] - mean) * np.sqrt(
        2 * np.maximum(free - held, 0.0) * family._tail_power(**keywords)
    )


@dataclass(frozen=True)
class Residuals:
    """Randomised quantile residuals: each response's rank among its replicates, as a normal score.

    A large table has them for a sample that keeps the farthest rows.
    """

    index: Ints
    time: pd.Series
    residuals: Floats
    weights: Floats
    """The number of rows that each stands for."""
    deviance: Floats
    """Of every fitted row, as are the `mean` and `sd` of its left-out eta."""
    mean: Floats
    sd: Floats

    @classmethod
    def of(cls, result: Result, rng: np.random.Generator) -> "Residuals":
        problem, values = result._problem, result._predictor.centre
        table = result.predict_left_out().iloc[problem.obs]
        mean, sd = table[["latent_mean", "latent_sd"]].to_numpy().T
        far = _deviance_residuals(problem, values, mean, sd)
        order = np.argsort(-np.abs(far))
        kept, rest = order[:_FARTHEST], rng.permutation(order[_FARTHEST:])
        index = np.sort(np.append(kept, rest[: _MOST_POINTS - _FARTHEST]))
        weights = np.where(
            np.isin(index, kept), 1.0, max(len(rest) / (_MOST_POINTS - _FARTHEST), 1.0)
        )
        rows, deviance, far = problem.rows.take(index), far, far[index]
        eta = mean[index] + sd[index] * rng.standard_normal((_REPLICATES, len(rows)))
        keywords = problem.structure.family_values(values)
        replicates = problem.spec.family.draw(rng, eta, **keywords, **rows.family_data)
        below, tied = np.sum(replicates < rows.y, axis=0), np.sum(replicates == rows.y, axis=0)
        ranks = ndtri((below + rng.random(len(rows)) * (tied + 1)) / (_REPLICATES + 1))
        is_beyond = ((below + tied == 0) | (below == _REPLICATES)) & (np.abs(far) > _RANKS_END)
        time = pd.Series(problem.encoder.time.restore(rows.time), name=problem.spec.time)
        return cls(index, time, np.where(is_beyond, far, ranks), weights, deviance, mean, sd)


def calibration_table(result: Result, bins: int) -> pd.DataFrame:
    """In bins of equal size: the `predicted` and `observed` mean, and the `variance` of that.

    An ordinal model has a `category` column.
    """
    problem = result._problem
    table, rows = result.predict_left_out().iloc[problem.obs], problem.rows

    def binned(predicted: Floats, variance: Floats, y: Floats) -> pd.DataFrame:
        groups = np.array_split(np.argsort(predicted, kind="stable"), min(bins, len(y)))
        found = [(predicted[g].mean(), y[g].mean(), variance[g].mean() / len(g)) for g in groups]
        return pd.DataFrame(found, columns=["predicted", "observed", "variance"])

    if isinstance(problem.spec.family, Ordinal):
        mass = enumerate(table[[f"p_{label}" for label in problem.encoder.labels]].to_numpy().T)
        return pd.concat(binned(p, p * (1 - p), rows.y == i).assign(category=i) for i, p in mass)
    mean, variance = table[["mean", "variance"]].to_numpy().T
    return binned(mean / rows.n_trials, variance / rows.n_trials**2, rows.y / rows.n_trials)
