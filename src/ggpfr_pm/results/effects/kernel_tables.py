"""What the fitted kernel says about each input, with intervals, and the plots of that."""

import numpy as np
import pandas as pd

from ggpfr_pm.plots import covariance
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.probability import tail_shares
from ggpfr_pm.terms.shared_gp.term import SharedGPTerm

# These draws are enough for a band that is only looked at.
_DRAWS = 300


def _inputs(result: Inference) -> list[int]:
    leaves = result._problem.structure.kernel.leaves
    if not leaves:
        raise ValueError("This model has no GP (kernel=None), so it has no inputs to plot.")
    return sorted({column for leaf in leaves for column in leaf.columns})


def _along(result: Inference, column: int, distances: Floats, draws: dict[str, Floats]) -> Floats:
    """The covariance and both variances (first axis) of points this far apart about the mean.

    The second axis holds the estimate and then the draws.
    """
    kernel, count = result._problem.structure.kernel, len(distances)
    points = np.tile(result._problem.summary.moments["inputs"].mean[:, None], 2 * count)
    points[column] += np.append(-distances, distances) / 2
    first, second = np.arange(count), count + np.arange(count)
    left, right = np.concatenate([first, first, second]), np.concatenate([second, first, second])
    pairs = kernel.pairs(kernel.prepare(points), left[None], right)
    drawn = (dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True))
    sets = [result._predictor.centre, *drawn]
    return np.stack([kernel.evaluate(pairs, values).reshape(3, count) for values in sets], axis=1)


def _with_interval(values: Floats, ci_prob: float) -> dict[str, Floats]:
    lower, upper = np.quantile(values[1:], tail_shares(ci_prob), axis=0)
    return {"estimate": values[0], "lower": lower, "upper": upper}


def relevance_table(result: Inference, ci_prob: float) -> pd.DataFrame:
    """For each input, the sd of the GP's change over one sd of it: sqrt(k11 + k22 - 2 k12)."""
    columns, problem = _inputs(result), result._problem
    draws = result._uncertainty.parameter_draws(_DRAWS)
    sd = problem.summary.moments["inputs"].sd
    between, first, second = np.concatenate([_along(result, c, sd[[c]], draws) for c in columns], 2)
    changes = np.sqrt(np.maximum(first + second - 2 * between, 0.0))
    return pd.DataFrame(_with_interval(changes, ci_prob), [problem.spec.inputs[c] for c in columns])


def shared_relevance_table(result: Inference, term: SharedGPTerm, ci_prob: float) -> pd.DataFrame:
    """For each column, the root of its total Sobol variance. Its estimate is the draws' median."""
    draws, weights = result._uncertainty.parameter_draws(_DRAWS), term.exchanges()
    coefficients = draws[term.coefficients.name]
    sds = np.transpose([np.linalg.norm(x @ coefficients.T, axis=0) for x in weights.values()])
    return pd.DataFrame(_with_interval(np.vstack([np.median(sds, 0), sds]), ci_prob), list(weights))


def correlation_tables(result: Inference, ci_prob: float) -> dict[str, pd.DataFrame]:
    """For each input's name and unit, the correlation over an index of distances."""
    columns, problem = _inputs(result), result._problem
    draws = result._uncertainty.parameter_draws(_DRAWS)
    inputs, tables = problem.summary.moments["inputs"], {}
    for column in columns:
        reach = min(inputs.high[column] - inputs.low[column], 4 * inputs.sd[column]) or 1.0
        distances, name = np.linspace(1e-6, 1, 100) * reach, problem.spec.inputs[column]
        between, first, second = _along(result, column, distances, draws)
        correlation = between / np.maximum(np.sqrt(first * second), 1e-300)
        unit = {"numbers": "", "visits": " (visits)"}.get(
            getattr(problem.encoder.codings[name], "kind", ""), " (days)"
        )
        tables[f"{name}{unit}"] = pd.DataFrame(_with_interval(correlation, ci_prob), distances)
    return tables


def plot_relevance(self: Inference, *, ci_prob: float = 0.95, ax: Axes = None) -> Axes:
    """How much each column of a ``gp()``, and each input of the curves' own GPs, moves eta.

    For a column it is the sd of eta that is due to it, alone or jointly. For an input it is the
    typical change of a curve's GP when that moves by one sd about its mean. Beside a ``gp()``, the
    inputs are shown only if the time is not the only one.
    """
    problem, tables = self._problem, {}
    for term in (term for term in problem.structure.terms if isinstance(term, SharedGPTerm)):
        tables["sd of eta due to the column"] = shared_relevance_table(self, term, ci_prob)
    if not tables or (problem.spec.kernel and set(problem.spec.inputs) != {problem.spec.time}):
        tables["sd of the change in eta per sd of the input"] = relevance_table(self, ci_prob)
    return covariance.plot_relevance(tables, ci_prob, ax)


def plot_correlation(self: Inference, *, ci_prob: float = 0.95, ax: Axes = None) -> Axes:
    """The GP's correlation against distance, for each input at the others' means."""
    return covariance.plot_correlation(correlation_tables(self, ci_prob), ax)
