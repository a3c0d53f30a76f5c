"""Each class's average, over the curves that belong to it."""

from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.plots import classes as class_plots
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.results.classes.members import classes
from ggpfr_pm.results.effects.average_plots import observed_means, plot_average
from ggpfr_pm.results.effects.averages import average
from ggpfr_pm.results.effects.times import plotted_times
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.labels import category_labels, response_name, time_axis
from ggpfr_pm.terms.classes import CLASS

_MOST_CURVES = 60


def _members(result: Inference) -> pd.DataFrame:
    """The responses of some curves of each class, unless they are zeros and ones."""
    problem, rows = result._problem, result._problem.rows
    y = rows.y / problem.spec.family._unit_of(rows)
    level = result._memberships.argmax(axis=0)[rows.curve]
    time = problem.encoder.time.restore(rows.time)
    table = pd.DataFrame({"level": level, "curve": rows.curve, "time": time, "y": y})
    curves = table.drop_duplicates("curve").sample(frac=1, random_state=0)
    shown = curves.groupby("level").head(_MOST_CURVES * (problem.spec.family.response == "number"))
    order = np.argsort(rows.time, kind="stable")
    return table.iloc[order][np.isin(rows.curve[order], shown["curve"])]


def _own_averages(result: Inference, **arguments: Any) -> pd.DataFrame:
    """Each class's, over the covariates and offsets of the curves that are likeliest in it."""
    problem, tables = result._problem, []
    likeliest = result._memberships.argmax(axis=0)[problem.rows.curve]
    if not set(problem.spec.effect_columns) - {problem.spec.time}:
        return average(result, CLASS, **arguments)
    for k in range(len(result._memberships)):
        own = problem.table.frame.iloc[problem.obs[likeliest == k]]
        table = average(result, CLASS, data=own if len(own) else None, **arguments)
        tables.append(table[table[CLASS] == k])
    return pd.concat(tables)


def plot_classes(
    self: Inference, *, population: str | None = None, ci_prob: float = 0.95, ax: Axes = None
) -> Axes:
    """A panel for each class: its `average` with the band, over up to 60 of its curves.

    The average is over the class's own covariates and offsets. The points are the observed means,
    in which each curve counts by its probability. The other classes' averages are dotted. An
    ordinal response has a panel for each category instead.
    """
    problem, shares = self._problem, classes(self, ci_prob=ci_prob)
    if category_labels(problem):
        return plot_average(self, CLASS, population=population, ci_prob=ci_prob, ax=ax)
    times = plotted_times(problem, None)
    table = _own_averages(self, times=times, population=population, ci_prob=ci_prob)
    tables = table.rename(columns={CLASS: "level"}), observed_means(self, CLASS), _members(self)
    labels = time_axis(problem), response_name(problem)
    return class_plots.plot_classes(*tables, shares, *labels, ci_prob, ax)
