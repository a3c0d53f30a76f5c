"""Plots of population averages over the observed means, and of contrasts."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from ggpfr_pm.families import Ordinal
from ggpfr_pm.plots import mean as mean_plots
from ggpfr_pm.plots.canvas import Axes, plain_text
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.residuals import completed_responses
from ggpfr_pm.results.dropout.assumption import Dropout
from ggpfr_pm.results.effects.averages import average
from ggpfr_pm.results.effects.contrasts import contrast
from ggpfr_pm.results.effects.times import plotted_times, shared_visits
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.labels import category_labels, response_name, time_axis
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.terms.classes import CLASS


def observed_means(result: Inference, by: Hashable, bins: int = 12) -> pd.DataFrame:
    """The mean response, or each category's share, at each time or in bins of equal size."""
    problem, responses = result._problem, completed_responses(result)
    rows, frame = problem.rows, problem.table.frame.iloc[problem.obs]
    time = pd.Series(problem.structure.spline.fold(rows.time))
    is_scheduled = time.nunique() <= min(4 * bins, len(time) / 10)
    is_scheduled |= shared_visits(problem) is not None
    keys = [time if is_scheduled else time.rank(method="min") * bins // (len(time) + 1)]
    if by == CLASS and problem.spec.classes:
        each = (rows.weights * of_class[rows.curve] for of_class in result._memberships)
        tables = (_means(problem, responses, time, keys, weights) for weights in each)
        return pd.concat([x.assign(level=k) for k, x in enumerate(tables)], ignore_index=True)
    keys += [] if by is None else [pd.Series(frame[by].to_numpy(object), name="level")]
    return _means(problem, responses, time, keys, rows.weights)


def _means(
    problem: Problem, responses: Floats, time: pd.Series, keys: list[pd.Series], weights: Floats
) -> pd.DataFrame:
    """The keys are the time's bin, and any level."""
    rows = problem.rows
    is_ordinal, tables = isinstance(problem.spec.family, Ordinal), []
    for code, label in enumerate(problem.encoder.labels if is_ordinal else [None]):
        y = 1.0 * (rows.y == code) if is_ordinal else responses / problem.spec.family._unit_of(rows)
        columns = pd.DataFrame({"time": time, "mean": y, "weight": 1.0})
        sums = columns.mul(weights, axis=0).groupby(keys).sum()
        # A class has a trace of a weight in bins that none of its curves reach.
        sums = sums[sums["weight"] >= rows.weights.min() / 2]
        means = sums[["time", "mean"]].div(sums["weight"], axis=0)
        level = means.index.get_level_values(-1) if keys[1:] else None
        tables.append(
            means.reset_index(drop=True).assign(level=level, category=[label] * len(means))
        )
    table = pd.concat(tables, ignore_index=True)
    return table.assign(time=problem.encoder.time.restore(table["time"].to_numpy()))


def _response_label(problem: Problem, baseline: Any) -> str:
    name = "probability" if category_labels(problem) else response_name(problem)
    return name if baseline is None else f"change of {name}"


def plot_average(
    self: Inference,
    by: Hashable = None,
    *,
    times: Any = None,
    data: Any = None,
    baseline: Any = None,
    population: str | None = None,
    dropout: Dropout | None = None,
    ci_prob: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """`average` with its pointwise band, over the observed means. A panel for each category.

    The observed means are of whoever was seen then, so dropout or other covariates can set
    them apart from the average. With `data` or `baseline` they are left out. Where the curves
    share a few visits, it is drawn at those.
    """
    problem, times = self._problem, plotted_times(self._problem, times)
    table = average(
        self,
        by,
        times=times,
        data=data,
        baseline=baseline,
        population=population,
        dropout=dropout,
        ci_prob=ci_prob,
    )
    table = table.assign(level=None if by is None else table.iloc[:, 0])
    is_comparable = data is None and baseline is None and not problem.is_distributed
    seen = observed_means(self, by) if is_comparable else None
    name = _response_label(problem, baseline) + ", if nobody had the event" * bool(
        problem.whole.grid
    )
    return mean_plots.plot_averages(table, seen, by, time_axis(self._problem), name, ci_prob, ax)


def plot_contrast(
    self: Inference,
    column: Hashable,
    values: Sequence[Any] | None = None,
    *,
    comparison: str = "difference",
    times: Any = None,
    by: Hashable = None,
    baseline: Any = None,
    data: Any = None,
    population: str | None = None,
    dropout: Dropout | None = None,
    ci_prob: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """`contrast` with its bands, a panel for each level, subgroup and category."""
    problem, is_ordinal = self._problem, bool(category_labels(self._problem))
    given = {"times": plotted_times(problem, times), "by": by, "baseline": baseline, "data": data}
    table = contrast(
        self,
        column,
        values,
        comparison=comparison,
        population=population,
        dropout=dropout,
        ci_prob=ci_prob,
        **given,
    )
    titles = f"{column}: " + table["contrast"]
    if by is not None:
        titles += f", {by} = " + table.iloc[:, 0].map(plain_text)
    if is_ordinal:
        titles += f", {response_name(problem)} = " + table["category"].map(plain_text)
    unit, no_effect = f"difference in {_response_label(problem, baseline)}", 0.0
    if comparison != "difference":
        unit, no_effect = (
            comparison.replace("_", " ") + ", against baseline" * (baseline is not None),
            1.0,
        )
    tables = dict(list(table.groupby(titles, sort=False)))
    return mean_plots.plot_bands(tables, time_axis(problem), unit, no_effect, ci_prob, ax)
