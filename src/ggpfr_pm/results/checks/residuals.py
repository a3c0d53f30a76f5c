"""Each response held against its leave-one-out prediction, and the plots of that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.families.quantiles import bracketing_shares, has_distribution_function
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.plots import diagnostics
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.labels import category_labels, response_name
from ggpfr_pm.results.predictions.methods import predict
from ggpfr_pm.results.predictions.predicting import left_out_moments
from ggpfr_pm.results.predictions.predictors import PointPredictor
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.errors import check_count
from ggpfr_pm.support.probability import Seed
from ggpfr_pm.support.rows import Rows

# Ranks among this many replicates reach 3.3 sd. A response that is further out than the second
# number gets its deviance residual.
_REPLICATES, _RANKS_END = 999, 3.5
# A plot shows no more points than the first number, and the second are the farthest.
_MOST_POINTS, _FARTHEST = 5000, 200
_BISECTIONS = 40


def _deviance_residuals(problem: Problem, values: Values, mean: Floats, sd: Floats) -> Floats:
    """The signed root of twice the log-likelihood that is lost between a free eta and its prior.

    Far out in a tail, where ranks among replicates end, it is nearly the quantile residual.
    """
    likelihood = Likelihood.at(problem.structure, problem.rows, values)
    rough, reach = likelihood.initial_eta(), 20 * problem.structure.scale

    def peak(precision: Floats) -> tuple[Floats, Floats]:
        """Where the likelihood times a normal prior of eta is highest, and the log of that."""
        low, high = np.minimum(rough - reach, mean), np.maximum(rough + reach, mean)
        eta, step = (low + high) / 2, (high - low) / 4
        if likelihood.is_gaussian:
            score, curvature, _ = likelihood.derivatives(mean)
            eta = mean + score / (curvature + precision)
        for _ in range(0 if likelihood.is_gaussian else _BISECTIONS):
            rising = likelihood.derivatives(eta)[0] > precision * (eta - mean)
            eta, step = eta + step * (2.0 * rising - 1), step / 2
        return eta, likelihood.log_density(eta) - precision * (eta - mean) ** 2 / 2

    with np.errstate(all="ignore"):
        free_eta, free = peak(0 * sd)
        held = peak(np.maximum(sd, 1e-8 * reach) ** -2.0)[1]
    power = likelihood.family._tail_power(**likelihood.keywords(ndim=1))
    return np.sign(free_eta - mean) * np.sqrt(2 * np.maximum(free - held, 0.0) * power)


def _counts(
    problem: Problem, rows: Rows, values: Values, mean: Floats, sd: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Of each row's replicates: those below its response, and those equal to it.

    Where the family has a distribution function, their expected numbers spare the drawing.
    """
    likelihood = Likelihood.at(problem.structure, rows, values)
    if has_distribution_function(likelihood.family):
        eta = mean[:, None], sd[:, None]
        shares = bracketing_shares(likelihood.family, rows.y[:, None], *eta, likelihood.keywords())
        below, up_to = np.round(_REPLICATES * shares)
        return below, up_to - below
    normals = ndtri((np.arange(_REPLICATES) + 0.5) / _REPLICATES)
    replicates, y = likelihood.draw(rng, mean[:, None] + sd[:, None] * normals), rows.y[:, None]
    return np.count_nonzero(replicates < y, axis=1), np.count_nonzero(replicates == y, axis=1)


def _sample(far: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Rows to show, the farthest among them, and the number of rows that each stands for."""
    order = np.argsort(-np.abs(far))
    kept, rest = order[:_FARTHEST], rng.permutation(order[_FARTHEST:])
    index = np.sort(np.append(kept, rest[: _MOST_POINTS - _FARTHEST]))
    return index, np.where(
        np.isin(index, kept), 1.0, max(len(rest) / (_MOST_POINTS - _FARTHEST), 1.0)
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
    def of_all(cls, problem: Problem, residuals: Floats, rng: np.random.Generator) -> "Residuals":
        """From those of every row, where no single eta belongs to a response."""
        (index, weights), unknown = _sample(residuals, rng), np.full(len(residuals), np.nan)
        time = pd.Series(
            problem.encoder.time.restore(problem.rows.time[index]), name=problem.spec.time
        )
        return cls(index, time, residuals[index], weights, residuals, unknown, unknown)

    @classmethod
    def of(cls, result: Inference, rng: np.random.Generator) -> "Residuals":
        problem, values = result._problem, result._predictor.centre
        request, predictor = result._request("residuals"), result._predictor_for("gaussian")
        if isinstance(predictor, PointPredictor):
            error = predictor.error and predictor.error.without_tails()
            predictor = replace(predictor, sites=result._ep_sites, error=error)
        mean, sd = left_out_moments(predictor, request)
        far = _deviance_residuals(problem, values, mean, sd)
        index, weights = _sample(far, rng)
        rows, deviance, far = problem.rows.take(index), far, far[index]
        below, tied = _counts(problem, rows, values, mean[index], sd[index], rng)
        # A censored response ties with every replicate beyond its limit.
        tied = np.select([rows.censored < 0, rows.censored > 0], [below, _REPLICATES - below], tied)
        below = np.where(rows.censored < 0, 0, below)
        ranks = ndtri((below + rng.random(len(rows)) * (tied + 1)) / (_REPLICATES + 1))
        is_beyond = ((below + tied == 0) | (below == _REPLICATES)) & (np.abs(far) > _RANKS_END)
        time = pd.Series(problem.encoder.time.restore(rows.time), name=problem.spec.time)
        return cls(index, time, np.where(is_beyond, far, ranks), weights, deviance, mean, sd)


def completed_responses(result: Inference) -> Floats:
    """Those of the fitted rows, a censored one by its expectation given all the data."""
    problem = result._problem
    if not problem.rows.is_censored:
        return problem.rows.y
    table = predict(result)
    mean, sd = table.iloc[problem.obs][["latent_mean", "latent_sd"]].to_numpy().T
    return Likelihood.at(problem.structure, problem.rows, result._predictor.centre).completed(
        mean, sd**2
    )


def calibration_table(result: Any, bins: int) -> pd.DataFrame:
    """In bins of equal size: the `predicted` and `observed` mean, and the `variance` of that.

    An ordinal model has a `category` column.
    """
    problem = result._problem
    table, rows = result.predict_left_out().iloc[problem.obs], problem.rows

    def binned(predicted: Floats, variance: Floats, y: Floats) -> pd.DataFrame:
        groups = np.array_split(np.argsort(predicted, kind="stable"), min(bins, len(y)))
        means = [(predicted[g].mean(), y[g].mean(), variance[g].mean() / len(g)) for g in groups]
        return pd.DataFrame(means, columns=["predicted", "observed", "variance"])

    if isinstance(problem.spec.family, Ordinal):
        mass = enumerate(table[[f"p_{label}" for label in problem.encoder.labels]].to_numpy().T)
        return pd.concat(binned(p, p * (1 - p), rows.y == i).assign(category=i) for i, p in mass)
    mean, variance = table[["mean", "variance"]].to_numpy().T
    trials = problem.spec.family._unit_of(rows)
    return binned(mean / trials, variance / trials**2, completed_responses(result) / trials)


def plot_calibration(self: Inference, *, bins: int = 10, ax: Axes = None) -> Axes:
    """Observed against leave-one-out predicted means, in bins of equal size.

    The bars are two standard errors under the model. An ordinal model shows each category.
    """
    table = calibration_table(self, check_count("bins", bins))
    labels = list(category_labels(self._problem).values())
    return diagnostics.plot_calibration(table, response_name(self._problem), labels, ax)


def plot_residuals(self: Any, *, random_seed: Seed = 0, ax: Axes = None) -> Axes:
    """Randomised quantile residuals of the leave-one-out predictions, on two axes.

    Under the model they are standard normal even for discrete data. At most 5,000 are shown,
    the farthest among them.
    """
    points = self._residuals(np.random.default_rng(random_seed))
    return diagnostics.plot_residuals(points.time, points.residuals, points.weights, ax)
