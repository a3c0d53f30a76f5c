"""Population averages over time, as quantities and as a table."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ggpfr_pm.data.columns import Levels, factorize, sort_key
from ggpfr_pm.data.visits import Visits
from ggpfr_pm.latents.expectation import is_probability
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.correction import link_of_averages
from ggpfr_pm.results.dropout.assumption import Dropout
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.results.effects.corrected_population import CorrectedPopulation
from ggpfr_pm.results.effects.courses import MOST_LEVELS
from ggpfr_pm.results.effects.curves import read_times
from ggpfr_pm.results.effects.population import Population, populations
from ggpfr_pm.results.effects.rare_events import with_unseen_events
from ggpfr_pm.results.effects.times import period_nodes, time_grid
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataWarning, unknown, warn
from ggpfr_pm.support.names import quoted
from ggpfr_pm.terms.classes import CLASS
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.links import IDENTITY

# This many times stand for the whole range in a simultaneous band.
_COARSE_GRID = 41


def levels_of(problem: Problem, column: Hashable, values: Any) -> list[Any]:
    """The settings of a covariate: those given, or else all that the model has seen."""
    if column == CLASS and problem.spec.classes:
        return list(range(problem.spec.classes))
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
    if not 1 < len(seen) <= MOST_LEVELS:
        raise ValueError(
            f"Column {column!r} has {'many values' if len(seen) > 1 else 'one value'}. Choose "
            f"two, as in contrast({column!r}, values=(low, high)); for an average, set it in data."
        )
    return sorted(seen, key=sort_key)


def unshared_effect(problem: Problem, column: Hashable) -> str | None:
    """Why levels of this column cannot be compared, if the mean does not read it."""
    spec = problem.spec
    if column not in spec.effect_columns or column in spec.mean_columns:
        return None
    name, where = quoted(column), "the variances"
    if column in spec.class_by:
        where = "the shares of classes, of which there is only one"
    if column in spec.inputs:
        where = "the GP, which is independent for each curve"
    term = f"s({name})" if column in spec.numeric_columns else f"varying({name})"
    return (
        f"{column!r} enters only {where}. So the model assumes that it has no effect on the mean, "
        f"and the data have no say in how its averages differ. Add {term} to the formula, or "
        f"{name} alone for a constant effect."
    )


def warn_of_unshared_effects(problem: Problem, columns: Sequence[Hashable]) -> None:
    for message in filter(None, (unshared_effect(problem, column) for column in columns)):
        warn(message, DataWarning)


def _few_values(frame: pd.DataFrame, column: Hashable, response: Hashable) -> list[Any]:
    return factorize(frame[column][frame[response].notna()])[1][: MOST_LEVELS + 1]


@dataclass(frozen=True)
class Averages:
    quantities: Floats
    """For each setting and category."""
    uncertainty: Uncertainty
    margins: Floats
    """Of the scale of each one's intervals: see `rare_events.py`."""


def averages_of(
    result: Inference,
    cohort: Cohort,
    settings: Sequence[Mapping[Hashable, Any]],
    times: Floats,
    population: str,
    weights: Floats | None = None,
    draws: int | None = None,
    dropout: Dropout | None = None,
) -> Averages:
    """At these times; or with `weights`, each column's weighted sum of them. A posterior takes
    the number of `draws`."""
    corrections = None
    if population == "curves":
        corrections = result._corrections_of(settings, draws, dropout)
    if corrections:
        uncertainty = corrections[0].uncertainty
    else:
        result._warn_of_rare_categories()
        uncertainty = result._uncertainty_at(draws)
    found, one_event = [], []
    for place, setting in enumerate(settings):
        kind: Callable[..., Population] = Population
        if corrections:
            kind = functools.partial(CorrectedPopulation, uncertain=corrections[place])
        parts, events = [], []
        for slab, members in populations(result._problem, cohort, setting, times, kind):
            quantity = quietly(members.averages, uncertainty)
            parts.append(quantity if weights is None else quantity @ weights[slab])
            events.append(members.one_event)
        found.append(np.concatenate(parts, axis=2) if weights is None else np.sum(parts, axis=0))
        one_event.append(np.hstack(events))
    quantities, link = np.swapaxes(found, 1, 2), link_of_averages(result._problem.spec.family)
    if not np.any(one_event):
        return Averages(quantities, uncertainty, np.zeros(quantities[:, :, 0].shape))
    sizes = np.array(one_event)
    if weights is not None:
        overall = sizes[:, 1] @ weights
        sizes = np.stack([np.maximum(sizes[:, 0] @ weights**2, overall), overall], axis=1)
    quantities, margins = with_unseen_events(quantities, sizes, link, uncertainty)
    return Averages(quantities, uncertainty, margins)


def times_and_grid(problem: Problem, times: Any) -> tuple[Floats, slice]:
    """Those asked for, and then a grid, so that the simultaneous band covers the whole range."""
    asked = read_times(problem, times)
    grid = np.zeros(0) if times is None else time_grid(problem, _COARSE_GRID)
    return np.append(asked, grid), slice(len(asked))


def read_baseline(problem: Problem, baseline: Any) -> Floats:
    """Its one time, or none."""
    if np.iterable(baseline) and not isinstance(baseline, str):
        raise ValueError(
            f"baseline takes one time, such as that of the first visit, not {baseline!r}."
        )
    return np.zeros(0) if baseline is None else read_times(problem, [baseline])


def _period(problem: Problem, over: Any, cohort: Cohort) -> tuple[Floats, Floats, Any]:
    """Its nodes, their weights, and what the column `time` shows."""
    spec, coding = problem.spec, problem.encoder.time
    is_pair = np.iterable(over) and not isinstance(over, str)
    ends = read_times(problem, over) if is_pair else np.zeros(0)
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError(f"over takes the start and the later end of a period, not {over!r}.")
    follows_rows = bool(cohort.courses) or spec.time in spec.formula.sources(
        spec.formula.expressions
    )
    shown = coding.restore(ends.mean(keepdims=True))
    if isinstance(coding, Visits):
        shown = pd.Index([" to ".join(map(coding.describe, ends))])
    return *period_nodes(problem, ends[0], ends[1], follows_rows), shown


@dataclass(frozen=True)
class AskedTimes:
    """The arguments `times` or `over`, and `baseline`."""

    nodes: Floats
    """Where the averages are computed. Any baseline comes last."""
    weights: Floats | None
    """What turns those into the period's mean, and the baseline's value."""
    shown: slice
    labels: Any
    """What the column `time` shows."""
    used: Floats
    """The nodes on which the shown rows rest."""
    baseline: Floats

    @classmethod
    def read(cls, problem: Problem, cohort: Cohort, times: Any, over: Any, baseline: Any) -> Self:
        if times is not None and over is not None:
            raise ValueError("Give times or over, not both.")
        start = read_baseline(problem, baseline)
        if over is None:
            time, shown = times_and_grid(problem, times)
            used, weights, labels = time[shown], None, problem.encoder.time.restore(time[shown])
        else:
            time, of_nodes, labels = _period(problem, over, cohort)
            used, shown, weights = time, slice(1), block_diag(of_nodes[:, None], np.eye(len(start)))
        return cls(np.append(time, start), weights, shown, labels, np.append(used, start), start)


def bounded(bands: dict[str, Floats], largest: float) -> dict[str, Floats]:
    """A difference of probabilities has limits, which a normal band may cross."""
    return {name: x if name == "sd" else np.clip(x, -largest, largest) for name, x in bands.items()}


def labelled(
    problem: Problem, keys: Mapping[Hashable, Any], time: Any, categories: list[dict[str, Floats]]
) -> pd.DataFrame:
    """The columns of each category, after the `keys`. A covariate that has the name of one of the
    other columns gets a final underscore."""
    tables, taken = [], {"time", "category", *categories[0]}
    first = {f"{k}_" if k in taken else k: [value] * len(time) for k, value in keys.items()}
    for label, columns in zip(problem.encoder.labels or [None], categories, strict=False):
        category = {"category": [label] * len(time)} if len(categories) > 1 else {}
        tables.append(pd.DataFrame(first | category | {"time": time} | columns))
    return pd.concat(tables, ignore_index=True)


def average(
    self: Inference,
    by: Hashable = None,
    *,
    times: Any = None,
    over: Any = None,
    data: Any = None,
    baseline: Any = None,
    population: str | None = None,
    dropout: Dropout | None = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """The population's expected response over time.

    Its band is the uncertainty of the average, and not the spread of individuals. A binomial
    model gives the probability in one trial, and an ordinal one that of each `category`.

    Parameters
    ----------
    by : str, optional
        A covariate, or ``"class"``. Every curve is set to each of its levels in turn.
    times : sequence, optional
        By default 101 over the fitted range, or the visits if the time is labels or a factor.
    over : pair, optional
        Give the mean over this period, in one row whose `time` is its middle. Where the curves
        share a few visits, those are joined by straight lines: the trapezoid rule.
    data : table, optional
        The covariates to average over; by default the model's. Each curve counts once, with its
        covariates as they are at each time. Without curve labels, each row counts once. If it
        has the column of the model's weights, they apply.
    baseline : time, optional
        Give the change since this time.
    population : {"curves", "model"}, optional
        With ``"curves"`` the average rests on the table's curves, completed where they were not
        seen, and its interval on their spread. With ``"model"`` new curves are integrated out
        under the model's normal law. The default is ``"curves"`` for `fit` and `from_formula`,
        unless you gave a prior for the effect of `by`, and ``"model"`` for ``GGPFR(...)``.
    dropout : Dropout, optional
        What becomes of a curve after its last response. By default it is missing at random.
    ci_prob : float

    Returns
    -------
    pandas.DataFrame
        The column `by`, and those of `coefficients`.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("albumin ~ varying(trt)", pbc, time="day", curve="id", family="gaussian")
    >>> fit.average("trt", times=[1825])[["trt", "mean", "lower", "upper"]].round(1)
                   trt  mean  lower  upper
    0  D-penicillamine   3.2    3.1    3.3
    1          placebo   3.2    3.1    3.3
    """
    problem, family = self._problem, self._problem.spec.family
    settings = [{}] if by is None else [{by: level} for level in levels_of(problem, by, None)]
    warn_of_unshared_effects(problem, [by])
    cohort = Cohort.of(problem, data, [by])
    asked = AskedTimes.read(problem, cohort, times, over, baseline)
    population = self._population_under(dropout, population, [by], data)
    averages = averages_of(
        self, cohort, settings, asked.nodes, population, asked.weights, dropout=dropout
    )
    self._warn_if_contradicted(population, [by], asked.used)
    largest = 1.0 if is_probability(family) else np.inf

    def columns(quantity: Floats, margin: Floats) -> dict[str, Floats]:
        link = replace(link_of_averages(family), margin=margin)
        if len(asked.baseline):
            link, quantity = IDENTITY, quantity[:, :-1] - quantity[:, -1:]
        return bounded(averages.uncertainty.bands(quantity, ci_prob, link, asked.shown), largest)

    tables = (
        labelled(problem, setting, asked.labels, list(map(columns, quantities, margins)))
        for setting, quantities, margins in zip(
            settings, averages.quantities, averages.margins, strict=True
        )
    )
    return pd.concat(tables, ignore_index=True)
