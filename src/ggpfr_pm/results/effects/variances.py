"""How much curves differ over time, part by part, and how much is noise."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.plots import covariance
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.results.effects.averages import levels_of
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.results.effects.curves import read_times
from ggpfr_pm.results.effects.population import Population, populations
from ggpfr_pm.results.effects.times import plotted_times
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import DataWarning, warn
from ggpfr_pm.uncertainty.links import LOG

_COLUMNS = ("time", "part", "mean", "lower", "upper", "share")


def _all_parts(population: Population, values: Values) -> Floats:
    return np.concatenate(list(population.variances(values).values()))


def _table(
    result: Inference, cohort: Cohort, setting: dict[Hashable, Any], time: Floats, ci_prob: float
) -> pd.DataFrame:
    uncertainty, slabs = result._uncertainty, []
    for _, population in populations(result._problem, cohort, setting, time):
        if not (names := list(population.variances(result._predictor.centre))):
            raise ValueError(
                "This model has no GP, clusters, crossed effects or dispersion, so it has no "
                "variances."
            )
        slab = quietly(uncertainty.of, functools.partial(_all_parts, population))
        slabs.append(slab.reshape(len(slab), len(names), -1))
    quantity = np.concatenate(slabs, axis=2).reshape(len(slab), -1)
    mean = uncertainty.moments(quantity)[0].reshape(len(names), -1)
    lower, upper = np.where(
        mean.ravel() > 0, np.exp(uncertainty.interval(LOG(quantity), ci_prob)), 0.0
    )
    times = result._problem.encoder.time.restore(np.tile(time, len(names)))
    share = mean / np.maximum(mean.sum(axis=0), 1e-300)
    columns = times, np.repeat(names, len(time)), mean.ravel(), lower, upper, share.ravel()
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))


def variances(
    self: Inference,
    by: Hashable = None,
    *,
    times: Any = None,
    data: Any = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """The variance of each part of the model over time, on the link's scale.

    The parts are those of the kernel, ``cluster``, ``crossed``, ``classes``, and ``noise`` if the
    family has a parameter for it. The noise is carried to the link's scale at the mean curve. Each
    part is averaged over the table's covariates, as in `average`.

    Parameters
    ----------
    by : str, optional
        A covariate. Every curve is set to each of its levels in turn.
    times, data, ci_prob
        As for `average`.

    Returns
    -------
    pandas.DataFrame
        The column `by`, and a row for each `time` and `part`: its `mean`, the interval `lower`,
        `upper`, and its `share` of all the parts.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("albumin ~ varying(trt)", pbc, time="day", curve="id", family="gaussian")
    >>> fit.variances(times=[1825])["part"].tolist()
    ['constant', 'matern32', 'matern12', 'noise']
    """
    problem, tables = self._problem, []
    levels, time = (
        [None] if by is None else levels_of(problem, by, None),
        read_times(problem, times),
    )
    if by is not None and by not in problem.spec.formula.sources(problem.variance_by):
        warn(
            f"This model's variances do not change with {by!r}, so these say nothing of how its "
            f"levels differ in spread. Pass variance_by={[*problem.variance_by, by]!r}.",
            DataWarning,
        )
    cohort = Cohort.of(problem, data, [by])
    for level in levels:
        table = _table(self, cohort, {} if by is None else {by: level}, time, ci_prob)
        tables.append(table)
        if by is not None:
            table.insert(0, f"{by}_" if by in _COLUMNS else by, [level] * len(table))
    return pd.concat(tables, ignore_index=True)


def plot_variances(
    self: Inference,
    by: Hashable = None,
    *,
    times: Any = None,
    data: Any = None,
    ci_prob: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """`variances`, stacked so that their top is the total. A panel for each level of `by`."""
    times = plotted_times(self._problem, times)
    table, spec = variances(self, by, times=times, data=data, ci_prob=ci_prob), self._problem.spec
    table = table.assign(level=None if by is None else table.iloc[:, 0])
    return covariance.plot_variances(
        table, by, spec.time, f"variance, {spec.family.link} scale", ax
    )
