"""Draws of the population averages, from which any other question gets its interval."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.results.effects.averages import (
    average_scale,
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
from ggpfr_pm.uncertainty.base import LINKS
from ggpfr_pm.uncertainty.linear import LinearUncertainty

_OWN_DIMENSIONS = "chain", "draw", "time", "category"
# Of an average's log or logit. About one event gives this.
_WIDEST_LOG_SD = 1.0


def average_draws(
    self: Inference,
    by: Hashable | Sequence[Hashable] = None,
    *,
    times: Any = None,
    data: Any = None,
    draws: int = 1000,
    random_seed: Seed = None,
) -> xr.DataArray:
    """Joint draws of `average`, for a question that it and `contrast` do not answer.

    A `Posterior` gives the averages at its own draws. A `Fit` draws them with the errors and the
    degrees of freedom of its intervals, robust ones included.

    Parameters
    ----------
    by : str or list of str, optional
        Covariates. Every curve is set to each combination of their levels in turn.
    times, data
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
    uncertainty, chains = self._uncertainty_for_draws(draws)
    cohort = Cohort.of(problem, data, columns)
    averages = averages_of(self, cohort, settings, time, uncertainty=uncertainty)
    self._warn_if_contradicted(columns, time)
    link, undo = LINKS[average_scale(problem.spec.family)]
    quantity = link(averages.transpose(2, 3, 0, 1).reshape(averages.shape[2], -1))
    is_bounded = average_scale(problem.spec.family) != "identity"
    if (
        isinstance(uncertainty, LinearUncertainty)
        and is_bounded
        and uncertainty.moments(quantity)[1].max() > _WIDEST_LOG_SD
    ):
        warn(
            "Some of these averages rest on next to no events. A fit's draws of those have tails "
            "that are too long, and so have their differences. Leave those times or categories "
            "out, or take the draws from fit.posterior(parameters='importance').",
            ApproximationWarning,
        )
    drawn = undo(uncertainty.draws(quantity, draws, np.random.default_rng(random_seed)))
    coords: dict[Hashable, Any] = {"chain": range(chains), "draw": range(len(drawn) // chains)}
    coords["time"] = np.asarray(problem.encoder.time.restore(time))
    coords |= {f"{c}_" if c in _OWN_DIMENSIONS else c: own for c, own in levels.items()}
    if (n_categories := averages.shape[1]) > 1:
        coords["category"], drawn = list(problem.encoder.labels), drawn.reshape(-1, n_categories)
        drawn /= drawn.sum(axis=1, keepdims=True)
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(drawn.reshape(shape), coords, list(coords), name="average")
