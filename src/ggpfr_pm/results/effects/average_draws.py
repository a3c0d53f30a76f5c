"""Draws of the population averages, from which any other question gets its interval."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.results.completion.correction import as_shares, link_of_averages
from ggpfr_pm.results.dropout.assumption import Dropout
from ggpfr_pm.results.effects.averages import (
    averages_of,
    levels_of,
    warn_of_unshared_effects,
)
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.results.effects.curves import read_times
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.errors import ApproximationWarning, check_columns, check_count, warn
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.probability import Seed
from ggpfr_pm.uncertainty.linear import LinearUncertainty

_DIMENSIONS = "chain", "draw", "time", "category"
# About one event gives an average's log or logit this sd.
_WIDEST_LOG_SD = 1.0


def average_draws(
    self: Inference,
    by: Hashable | Sequence[Hashable] = None,
    *,
    times: Any = None,
    data: Any = None,
    population: str | None = None,
    dropout: Dropout | None = None,
    draws: int = 1000,
    random_seed: Seed = None,
) -> xr.DataArray:
    """Joint draws of `average`, for a question that it and `contrast` do not answer.

    A `Posterior` gives the averages at its draws. A `Fit` draws them with the errors and the
    degrees of freedom of its intervals, robust ones included.

    Parameters
    ----------
    by : str or list of str, optional
        Covariates. Every curve is set to each combination of their levels in turn.
    times, data, population, dropout
        As for `average`.
    draws : int
        In all chains together. A `Posterior` gives no more than it has.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataArray
        Over `chain`, `draw`, `time`, each column of `by`, and for an ordinal model `category`.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("albumin ~ varying(trt)", pbc, time="day", curve="id", family="gaussian")
    >>> draws = fit.average_draws(times=[0, 1825], random_seed=0)
    >>> fall = draws.sel(time=0) - draws.sel(time=1825)
    >>> round(float(fall.mean()), 1)
    0.4
    """
    problem, columns, time = (
        self._problem,
        check_columns("by", by),
        read_times(self._problem, times),
    )
    levels = {column: levels_of(problem, column, None) for column in columns}
    warn_of_unshared_effects(problem, columns)
    settings = [dict(zip(levels, x, strict=True)) for x in itertools.product(*levels.values())]
    cells = len(time) * len(settings) * max(len(problem.encoder.labels), 1)
    draws = check_count("draws", draws)
    require_memory(4 * draws * cells, f"{draws:,} draws of {cells:,} averages", "Ask for fewer.")
    chains, cohort = self._n_chains, Cohort.of(problem, data, columns)
    population, count = (
        self._population_under(dropout, population, columns, data),
        max(draws // chains, 1) * chains,
    )
    averages = averages_of(self, cohort, settings, time, population, draws=count, dropout=dropout)
    self._warn_if_contradicted(population, columns, time)
    uncertainty, by_time = averages.uncertainty, averages.quantities.transpose(2, 3, 0, 1)
    margins = averages.margins.transpose(2, 0, 1).ravel()
    link = replace(link_of_averages(problem.spec.family), margin=margins)
    quantity = link(by_time.reshape(len(by_time), -1))
    if (
        isinstance(uncertainty, LinearUncertainty)
        and link.is_bounded
        and uncertainty.moments(quantity)[1].max() > _WIDEST_LOG_SD
    ):
        warn(
            "Some of these averages rest on next to no events. A fit's draws of those have tails "
            "that are too long, and so have their differences. Leave those times or categories "
            "out, or take the draws from fit.posterior(parameters='importance').",
            ApproximationWarning,
        )
    drawn = link.inverse(uncertainty.draws(quantity, draws, np.random.default_rng(random_seed)))
    coords: dict[Hashable, Any] = {"chain": range(chains), "draw": range(len(drawn) // chains)}
    coords["time"] = np.asarray(problem.encoder.time.restore(time))
    coords |= {f"{c}_" if c in _DIMENSIONS else c: x for c, x in levels.items()}
    if (n_categories := by_time.shape[-1]) > 1:
        coords["category"] = list(problem.encoder.labels)
        drawn = as_shares(drawn.reshape(-1, n_categories), axis=1)
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(drawn.reshape(shape), coords, list(coords), name="average")
