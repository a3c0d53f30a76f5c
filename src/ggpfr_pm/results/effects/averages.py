"""Tables of population averages, and of contrasts between them."""

import contextlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Levels, factorize, sort_key
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.plots.canvas import plain_text
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.curves import read_times
from ggpfr_pm.results.effects.population import Population, covariate_profiles, is_probability
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import check_choice, unknown
from ggpfr_pm.uncertainty.base import LINKS, Scale

# A column of numbers with more values than this is a measurement, and not a set of groups.
_MOST_LEVELS = 12
# So many times stand for the whole range in a simultaneous band.
_COARSE_GRID = 41
# A comparison of posteriors reports so many factors with so many levels, as each costs a pass.
_MOST_USUAL_FACTORS, _MOST_USUAL_LEVELS = 3, 4
_COMPARISONS = {"difference": "{} - {}", "ratio": "{} / {}", "odds_ratio": "odds {} / odds {}"}


def levels_of(problem: Problem, column: Hashable, values: Any) -> list[Any]:
    """The settings of a covariate: those given, or else all that the model has seen."""
    known = [name for name in problem.spec.effect_columns if name != problem.spec.time]
    if column not in known:
        hint = "" if known else " This model has no covariates."
        raise ValueError(unknown("covariate", column, known) + hint)
    if values is not None:
        if isinstance(values, str) or not np.iterable(values) or len(values := list(values)) < 2:
            raise ValueError(f"values takes two settings of {column!r}, the reference first.")
        return list(values)
    for name, coding in problem.encoder.codings.items():
        call = problem.spec.formula.expressions.get(name)
        is_made_factor = call and call.operation == "C" and call.arguments[0].text == column
        if (name == column or is_made_factor) and isinstance(coding, Levels):
            return list(coding.levels)
    seen = set().union(*problem.source.gather(_few_values, column, problem.spec.response))
    if not 1 < len(seen) <= _MOST_LEVELS:
        raise ValueError(
            f"Column {column!r} has {'many values' if len(seen) > 1 else 'one value'}. Choose "
            f"two, as in contrast({column!r}, values=(low, high)); for an average, set it in data."
        )
    return sorted(seen, key=sort_key)


def _few_values(frame: pd.DataFrame, column: Hashable, response: Hashable) -> list[Any]:
    return factorize(frame[column][frame[response].notna()])[1][: _MOST_LEVELS + 1]


def _averages(
    result: Inference, column: Hashable, levels: list[Any], times: Floats, data: Any
) -> Floats:
    """For each level and category, the quantity of the averages at these times."""
    result._warn_of_rare_categories()
    uncertainty, profiles = result._uncertainty, covariate_profiles(result._problem, data, column)
    settings = [{}] if column is None else [{column: level} for level in levels]
    populations = [Population(result, *profiles, setting, times) for setting in settings]
    return np.swapaxes([quietly(uncertainty.of, population) for population in populations], 1, 2)


def _times(problem: Problem, times: Any) -> tuple[Floats, slice]:
    """Those asked for, and then a grid, so that the simultaneous band covers the whole range."""
    asked = read_times(problem, times)
    grid = np.linspace(*problem.structure.spline.span, 0 if times is None else _COARSE_GRID)
    return np.append(asked, grid), slice(len(asked))


def _table(
    problem: Problem, parts: dict[Any, list[dict[str, Floats]]], key: Hashable, time: Floats
) -> pd.DataFrame:
    """`parts` holds, for each value of the column `key`, the columns of each category."""
    tables, labels = [], problem.encoder.labels
    for name, categories in parts.items():
        for label, columns in zip(labels or [None], categories, strict=False):
            keys: dict[Hashable, Any] = {} if key is None else {key: [name] * len(time)}
            keys |= {"category": [label] * len(time)} if len(categories) > 1 else {}
            tables.append(
                pd.DataFrame(keys | {"time": problem.encoder.time.restore(time)} | columns)
            )
    return pd.concat(tables, ignore_index=True)


def average(
    self: Inference,
    by: Hashable = None,
    *,
    times: Any = None,
    data: Any = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """The population's expected response over time, with new curves integrated out.

    Its band is the uncertainty of the average, and not the spread of individuals. A binomial
    model gives the probability in one trial, and an ordinal one that of each `category`.

    Parameters
    ----------
    by : str, optional
        A covariate. Every curve is set to each of its levels in turn.
    times : sequence, optional
        By default 101 over the fitted range.
    data : table, optional
        The covariates to average over; by default the model's. Each curve counts once, or each
        row if the table has no curve labels. Only the time and `by` are changed.
    ci_prob : float

    Returns
    -------
    pandas.DataFrame
        The column `by`, and those of `coefficients`.
    """
    problem, family = self._problem, self._problem.spec.family
    levels = [None] if by is None else levels_of(problem, by, None)
    time, shown = _times(problem, times)
    uncertainty, averages = self._uncertainty, _averages(self, by, levels, time, data)
    self._warn_if_contradicted([by], time[shown])
    scale: Scale = (
        "logit"
        if is_probability(family)
        else "log"
        if family.link in ("log", "softplus")
        else "identity"
    )
    parts = {
        level: [uncertainty.bands(quantity, ci_prob, scale, shown) for quantity in categories]
        for level, categories in zip(levels, averages, strict=True)
    }
    taken = {"time", "category", *parts[levels[0]][0]}
    return _table(problem, parts, f"{by}_" if by in taken else by, time[shown])


def _period(problem: Problem, over: Any, times: Any) -> Floats:
    if times is not None:
        raise ValueError("Give times or over, not both.")
    ends = (
        read_times(problem, over)
        if np.iterable(over) and not isinstance(over, str)
        else np.zeros(0)
    )
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError(f"over takes the start and the later end of a period, not {over!r}.")
    return ends[0] + (np.arange(100) + 0.5) / 100 * (ends[1] - ends[0])


def contrast(
    self: Inference,
    column: Hashable,
    values: Sequence[Any] | None = None,
    *,
    comparison: str = "difference",
    times: Any = None,
    over: Any = None,
    data: Any = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """Compare the population averages at each level of a covariate with those at the first.

    Parameters
    ----------
    column : str
    values : pair, optional
        Compare the second with the first. A column of many numbers needs them.
    comparison : {"difference", "ratio", "odds_ratio"}
    times, data, ci_prob
        As for `average`.
    over : pair, optional
        Compare the averages over this period, in one row whose `time` is its middle.

    Returns
    -------
    pandas.DataFrame
        `contrast`, the columns of `coefficients`, and `p_positive`: the probability that the
        difference is above 0, or the ratio above 1.
    """
    problem = self._problem
    check_choice("comparison", comparison, _COMPARISONS)
    if comparison == "odds_ratio" and not is_probability(problem.spec.family):
        raise ValueError("Only probabilities have odds. Use comparison='ratio' or 'difference'.")
    levels = levels_of(problem, column, values)
    time, shown = (
        _times(problem, times) if over is None else (_period(problem, over, times), slice(1))
    )
    uncertainty, averages = self._uncertainty, _averages(self, column, levels, time, data)
    self._warn_if_contradicted([column], time[shown] if over is None else time)
    if over is not None:
        time, averages = time.mean(keepdims=True), averages.mean(axis=-1, keepdims=True)
    if comparison == "ratio" and averages.min() < 0:
        raise ValueError("Some averages are negative, so use comparison='difference'.")
    scale: Scale = "identity" if comparison == "difference" else "log"
    link = LINKS["logit" if comparison == "odds_ratio" else scale][0]
    largest = 1.0 if comparison == "difference" and is_probability(problem.spec.family) else np.inf

    def bounded(bands: dict[str, Floats]) -> dict[str, Floats]:
        return {name: np.clip(x, -largest, largest) for name, x in bands.items()} | {
            "sd": bands["sd"]
        }

    parts = {}
    for level, gaps in zip(levels[1:], link(averages[1:]) - link(averages[0]), strict=True):
        parts[_COMPARISONS[comparison].format(plain_text(level), plain_text(levels[0]))] = [
            bounded(uncertainty.bands(LINKS[scale][1](gap), ci_prob, scale, shown))
            | {"p_positive": uncertainty.p_positive(gap)[shown]}
            for gap in gaps
        ]
    return _table(problem, parts, "contrast", time[shown])


def usual_reports(result: Inference, time: Floats) -> dict[str, Floats]:
    """The quantities of the contrasts of the first few factors, and of the average.

    An ordinal model gives those of its top category.
    """
    problem, factors, reports = result._problem, {}, {}
    for column in problem.spec.effect_columns:
        with contextlib.suppress(ValueError):
            if len(levels := levels_of(problem, column, None)) <= _MOST_USUAL_LEVELS:
                factors[column] = levels
    for column, levels in list(factors.items())[:_MOST_USUAL_FACTORS]:
        averages = _averages(result, column, levels, time, None)[:, -1]
        for level, at_level in zip(levels[1:], averages[1:], strict=True):
            name = f"{column}: {plain_text(level)} - {plain_text(levels[0])}"
            reports[f"contrast {name}"] = at_level - averages[0]
    return reports | {"average": _averages(result, None, [None], time, None)[0, -1]}
