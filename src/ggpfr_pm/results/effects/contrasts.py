"""Contrasts between population averages: at each time or over a period, and in subgroups."""

import contextlib
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.latents.expectation import is_probability
from ggpfr_pm.plots.canvas import plain_text
from ggpfr_pm.problem.labels import modifiers_of
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.dropout.assumption import Dropout
from ggpfr_pm.results.effects.averages import (
    AskedTimes,
    averages_of,
    bounded,
    labelled,
    levels_of,
    unshared_effect,
)
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataWarning, check_choice, warn
from ggpfr_pm.terms.classes import CLASS
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.links import IDENTITY, LOG, LOGIT

# A comparison of posteriors reports only a few factors with few levels, as each costs a pass.
_MOST_USUAL_FACTORS, _MOST_USUAL_LEVELS = 3, 4
_COMPARISONS = {"difference": "{} - {}", "ratio": "{} / {}", "odds_ratio": "odds {} / odds {}"}


def warn_if_assumed_alike(
    problem: Problem, column: Hashable, by: Hashable, moving: Collection[Hashable]
) -> None:
    """A contrast between subgroups or times says nothing if the model assumes that it is nil."""
    modifiers, time = modifiers_of(problem.spec, column), problem.spec.time
    if by == time and not modifiers & {time, *moving}:
        warn(
            f"The model assumes that the effect of {column!r} is the same at all times, so the "
            f"data have no say in its change from baseline. Write varying({column}).",
            DataWarning,
        )
    elif by != time and by not in modifiers:
        warn(
            f"The model assumes that the effect of {column!r} is the same for each {by!r}, so the "
            f"data have no say in how these subgroups differ. Write varying({column} * {by}), or "
            f"{column} * {by}.",
            DataWarning,
        )


def contrast(
    self: Inference,
    column: Hashable,
    values: Sequence[Any] | None = None,
    *,
    comparison: str = "difference",
    times: Any = None,
    over: Any = None,
    by: Hashable = None,
    baseline: Any = None,
    data: Any = None,
    population: str | None = None,
    dropout: Dropout | None = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """Compare the population averages at each level of a covariate with those at the first.

    Parameters
    ----------
    column : str
    values : pair, optional
        Compare the second with the first. A column of many numbers needs them. If it is the
        input of ``lagged`` or ``ff``, all its curves are shifted, until their mean is each value.
    comparison : {"difference", "ratio", "odds_ratio"}
        An ordinal model compares each category's probability, so its odds ratios are of one
        category against all the others. For cumulative ones, or a mean score, use `average_draws`.
    times, over, data, population, dropout, ci_prob
        As for `average`.
    by : str, optional
        Another covariate. Every curve is set to each of its levels in turn, as in `average`.
    baseline : time, optional
        Compare the changes since this time: a difference of differences, or a ratio of ratios.

    Returns
    -------
    pandas.DataFrame
        The column `by`, `contrast`, the columns of `coefficients`, `p_positive`, which is the
        probability that the difference is above 0 or the ratio above 1, and a two-sided `p_value`.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("albumin ~ varying(trt)", pbc, time="day", curve="id", family="gaussian")
    >>> fit.contrast("trt", over=(0, 1825))[["contrast", "mean", "lower", "upper"]].round(2)
                        contrast  mean  lower  upper
    0  placebo - D-penicillamine -0.01   -0.1   0.09
    """
    problem, is_share = self._problem, is_probability(self._problem.spec.family)
    check_choice("comparison", comparison, _COMPARISONS)
    if comparison == "odds_ratio" and not is_share:
        raise ValueError("Only probabilities have odds. Use comparison='ratio' or 'difference'.")
    if by == column:
        raise ValueError(f"by takes another covariate than {column!r}, whose levels are compared.")
    if problem.spec.classes and CLASS in (column, by):
        raise ValueError(
            "contrast compares populations, and the classes are none: they were chosen to differ, "
            "so a test between them means nothing. Use average('class'), or for the size of a "
            "difference average_draws('class')."
        )
    if blind := unshared_effect(problem, column):
        raise ValueError(blind)
    levels = levels_of(problem, column, values)
    subgroups = [{}] if by is None else [{by: level} for level in levels_of(problem, by, None)]
    cohort = Cohort.of(problem, data, [column, by])
    asked = AskedTimes.read(problem, cohort, times, over, baseline)
    shown, start = asked.shown, asked.baseline
    for modifier in [*subgroups[0], *[problem.spec.time] * len(start)]:
        warn_if_assumed_alike(problem, column, modifier, cohort.courses)
    population = self._population_under(dropout, population, [column, by], data)
    scale = IDENTITY if comparison == "difference" else LOG
    link = LOGIT if comparison == "odds_ratio" else scale
    largest = 1.0 + len(start) if comparison == "difference" and is_share else np.inf

    def columns(uncertainty: Uncertainty, gap: Floats) -> dict[str, Floats]:
        tests = {"p_positive": uncertainty.p_positive, "p_value": uncertainty.tail_p_value}
        # At the baseline itself there is nothing to test.
        is_tested = gap[:, shown].any(axis=0) | (not len(start))
        bands = bounded(uncertainty.bands(scale.inverse(gap), ci_prob, scale, shown), largest)
        return bands | {k: np.where(is_tested, p(gap)[shown], np.nan) for k, p in tests.items()}

    tables = []
    for subgroup in subgroups:
        settings = [subgroup | {column: level} for level in levels]
        averages = averages_of(
            self, cohort, settings, asked.nodes, population, asked.weights, dropout=dropout
        )
        if comparison == "ratio" and averages.quantities.min() < 0:
            raise ValueError("Some averages are negative, so use comparison='difference'.")
        # A third of the margin is half an event, with which Haldane keeps a ratio finite.
        linked = replace(link, margin=averages.margins[:, :, None] / 3)(averages.quantities)
        gaps = linked[1:] - linked[0]
        gaps = gaps[..., :-1] - gaps[..., -1:] if len(start) else gaps
        for level, categories in zip(levels[1:], gaps, strict=True):
            name = _COMPARISONS[comparison].format(plain_text(level), plain_text(levels[0]))
            keys = {f"{k}_" if k == "contrast" else k: v for k, v in subgroup.items()}
            parts = [columns(averages.uncertainty, gap) for gap in categories]
            tables.append(labelled(problem, keys | {"contrast": name}, asked.labels, parts))
    self._warn_if_contradicted(population, [column, by], asked.used, {column: levels})
    return pd.concat(tables, ignore_index=True)


def usual_factors(problem: Problem) -> dict[Hashable, list[Any]]:
    """The first few covariates that have few levels, with those."""
    factors = {}
    for column in problem.spec.mean_columns:
        with contextlib.suppress(ValueError):
            if len(levels := levels_of(problem, column, None)) <= _MOST_USUAL_LEVELS:
                factors[column] = levels
    return dict(list(factors.items())[:_MOST_USUAL_FACTORS])


def usual_reports(
    result: Inference, factors: Mapping[Hashable, list[Any]], time: Floats, population: str
) -> dict[str, tuple[Uncertainty, Floats]]:
    """The quantities of the contrasts of these factors, and of the average.

    An ordinal model gives those of its top category.
    """
    problem, reports = result._problem, {}
    for column, levels in factors.items():
        settings = [{column: level} for level in levels]
        found = averages_of(result, Cohort.of(problem, None, [column]), settings, time, population)
        reference, *others = found.quantities[:, -1]
        for level, at_level in zip(levels[1:], others, strict=True):
            name = f"{column}: {plain_text(level)} - {plain_text(levels[0])}"
            reports[f"contrast {name}"] = found.uncertainty, at_level - reference
    found = averages_of(result, Cohort.of(problem, None, []), [{}], time, population)
    return reports | {"average": (found.uncertainty, found.quantities[0, -1])}
