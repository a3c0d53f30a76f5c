"""Tables of population averages, and of contrasts between them."""

import contextlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Levels, factorize, sort_key
from ggpfr_pm.families import Ordinal
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.plots.canvas import plain_text
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.coefficients import read_times
from ggpfr_pm.results.effects.population import Population, covariate_profiles, is_probability
from ggpfr_pm.results.result import Result
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import check_choice, unknown
from ggpfr_pm.uncertainty.quantities import LINKS, ParameterSets, Scale

_MOST_LEVELS = 12
_COARSE_GRID = 41
_MOST_USUAL_FACTORS, _MOST_USUAL_LEVELS = 3, 4
_COMPARISONS = {"difference": "{} - {}", "ratio": "{} / {}", "odds_ratio": "odds {} / odds {}"}


def levels_of(problem: Problem, column: Hashable, values: Any) -> list[Any]:
    """The settings of a covariate: those given, or else all that the model has seen."""
    known = [own for own in problem.spec.effect_columns if own != problem.spec.time]
    if column not in known:
        hint = "" if known else " This model has no covariates."
        raise ValueError(unknown("covariate", column, known) + hint)
    if values is not None:
        if isinstance(values, str) or not np.iterable(values) or len(values := list(values)) < 2:
            raise ValueError(f"values takes two settings of {column!r}, the reference first.")
        return list(values)
    for name in problem.encoder.codings:
        coding, own = problem.encoder.codings[name], problem.spec.formula.expressions.get(name)
        is_same = name == column or (
            own and own.operation == "C" and own.arguments[0].text == column
        )
        if is_same and isinstance(coding, Levels):
            return list(coding.levels)
    found = set().union(*problem.source.gather(_few_values, column, problem.spec.response))
    if not 1 < len(found) <= _MOST_LEVELS:
        raise ValueError(
            f"Column {column!r} has {'many values' if len(found) > 1 else 'one value'}. Choose "
            f"two, as in contrast({column!r}, values=(low, high)); for an average, set it in data."
        )
    return sorted(found, key=sort_key)


def _few_values(frame: pd.DataFrame, column: Hashable, response: Hashable) -> list[Any]:
    return factorize(frame[column][frame[response].notna()])[1][: _MOST_LEVELS + 1]


def _averages(
    result: Result, column: Hashable, levels: list[Any], times: Floats, data: Any
) -> tuple[ParameterSets, Floats]:
    """An array of level, category, parameter set and time."""
    sets, profiles = result._parameter_sets(), covariate_profiles(result._problem, data, column)
    settings = [{}] if column is None else [{column: level} for level in levels]
    populations = [Population(result, *profiles, setting, times) for setting in settings]
    found = [[quietly(own, values) for values in sets.values] for own in populations]
    return sets, np.swapaxes(found, 1, 2)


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


def average_table(
    result: Result, by: Hashable, times: Any, data: Any, ci_prob: float
) -> pd.DataFrame:
    problem, family = result._problem, result._problem.spec.family
    levels = [None] if by is None else levels_of(problem, by, None)
    time, shown = _times(problem, times)
    sets, averages = _averages(result, by, levels, time, data)
    scale: Scale = (
        "logit" if is_probability(family) else "log" if family.link == "log" else "identity"
    )
    parts = {
        level: [sets.bands(own, ci_prob, scale, shown) for own in categories]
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


def contrast_table(
    result: Result,
    column: Hashable,
    values: Any,
    comparison: str,
    times: Any,
    over: Any,
    data: Any,
    ci_prob: float,
) -> pd.DataFrame:
    problem = result._problem
    check_choice("comparison", comparison, _COMPARISONS)
    if comparison == "odds_ratio" and not is_probability(problem.spec.family):
        raise ValueError("Only probabilities have odds. Use comparison='ratio' or 'difference'.")
    levels = levels_of(problem, column, values)
    time, shown = (
        _times(problem, times) if over is None else (_period(problem, over, times), slice(1))
    )
    sets, averages = _averages(result, column, levels, time, data)
    if over is not None:
        time, averages = time.mean(keepdims=True), averages.mean(axis=-1, keepdims=True)
    if comparison == "ratio" and averages.min() < 0:
        raise ValueError("Some averages are negative, so use comparison='difference'.")
    scale: Scale = "identity" if comparison == "difference" else "log"
    link = LINKS["logit" if comparison == "odds_ratio" else scale][0]
    parts = {}
    for level, gaps in zip(levels[1:], link(averages[1:]) - link(averages[0]), strict=True):
        parts[_COMPARISONS[comparison].format(plain_text(level), plain_text(levels[0]))] = [
            sets.bands(LINKS[scale][1](gap), ci_prob, scale, shown)
            | {"p_positive": sets.above_zero(gap)[shown]}
            for gap in gaps
        ]
    return _table(problem, parts, "contrast", time[shown])


def usual_reports(result: Result, time: Floats) -> dict[str, dict[str, Floats]]:
    """The 95% bands of the average, and of the contrasts of the first few factors.

    An ordinal model gives those of its top category.
    """
    problem, factors = result._problem, {}
    for column in problem.spec.effect_columns:
        with contextlib.suppress(ValueError):
            if len(levels := levels_of(problem, column, None)) <= _MOST_USUAL_LEVELS:
                factors[column] = levels
    sets, overall = _averages(result, None, [None], time, None)
    found = {"average": sets.bands(overall[0, -1], 0.95)}
    for column, levels in list(factors.items())[:_MOST_USUAL_FACTORS]:
        averages = _averages(result, column, levels, time, None)[1][:, -1]
        for level, own in zip(levels[1:], averages[1:], strict=True):
            name = f"{column}: {plain_text(level)} - {plain_text(levels[0])}"
            found[f"contrast {name}"] = sets.bands(own - averages[0], 0.95)
    return found


def observed_means(problem: Problem, by: Hashable, bins: int = 12) -> pd.DataFrame:
    """The mean response, or each category's share, at each time or in bins of equal size."""
    rows, frame = problem.rows, problem.table.frame.iloc[problem.obs]
    time = pd.Series(rows.time)
    is_scheduled = time.nunique() <= min(4 * bins, len(time) / 10)
    keys = [time if is_scheduled else time.rank(method="min") * bins // (len(time) + 1)]
    keys += [] if by is None else [pd.Series(frame[by].to_numpy(object), name="level")]
    is_ordinal, tables = isinstance(problem.spec.family, Ordinal), []
    for code, label in enumerate(problem.encoder.labels if is_ordinal else [None]):
        y = 1.0 * (rows.y == code) if is_ordinal else rows.y / rows.n_trials
        means = pd.DataFrame({"time": time, "mean": y}).groupby(keys).mean()
        level = means.index.get_level_values(-1) if by is not None else None
        tables.append(
            means.reset_index(drop=True).assign(level=level, category=[label] * len(means))
        )
    table = pd.concat(tables, ignore_index=True)
    return table.assign(time=problem.encoder.time.restore(table["time"].to_numpy()))
