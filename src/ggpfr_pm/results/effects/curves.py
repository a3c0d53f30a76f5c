"""The coefficient curves β(t) with their bands, and their plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Levels, Numbers
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.plots.mean import plot_bands
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.times import plotted_times, time_grid
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.labels import time_axis
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError, DataWarning, TooLargeError, check_choice, warn
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.splines import Spline

_GRID_SIZE, _MOST_POINTS = 101, 100_000


def read_points(
    problem: Problem,
    coding: Numbers | Levels,
    spline: Spline,
    given: Any,
    noun: str,
    function: str | None,
) -> Floats:
    """A user's values of a column. The last two arguments are for messages: a `function` holds
    its end values beyond the range."""
    low, high = spline.span
    if (count := len(given) if isinstance(given, range) else np.size(given)) > _MOST_POINTS:
        raise TooLargeError(
            f"{count:,} {noun}s were asked for, and the limit is {_MOST_POINTS:,}. The curves are "
            "smooth, so ask for fewer, and interpolate."
        )
    size = problem.prior_space.n_columns
    require_memory(
        8 * count * size, f"{count:,} {noun}s of {size:,} coefficients", "Ask for fewer."
    )
    points = coding.read(pd.Series(given, name=coding.column))
    if not (len(points) and np.isfinite(points).all()):
        raise DataError(f"{noun}s must hold one {noun} or more, and no missing or infinite one.")
    if function and spline.period is None and (points.min() < low or points.max() > high):
        asked, end = (points.min(), low) if points.min() < low else (points.max(), high)
        warn(
            f"{coding.column} = {coding.describe(asked)} lies outside the fitted range. There "
            f"{function} holds its end value, which is that at {coding.describe(end)}.",
            DataWarning,
        )
    return points


def read_times(problem: Problem, times: Any) -> Floats:
    if times is None:
        return time_grid(problem, _GRID_SIZE)
    return read_points(
        problem, problem.encoder.time, problem.structure.spline, times, "time", "β(t)"
    )


def bands_of(
    result: Inference, term: Term, asked: Floats, grid: Floats, ci_prob: float
) -> dict[str, Floats]:
    """At the points that have the weights `asked`. The simultaneous band covers the `grid` too."""
    result._warn_of_swings()
    weights = result._problem.structure.on_all_coefficients(term, np.vstack([asked, grid]))
    uncertainty = result._effect_uncertainty
    return uncertainty.bands(uncertainty.of_coefficients(weights), ci_prob, shown=slice(len(asked)))


def coefficients(self: Inference, times: Any = None, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Each coefficient curve β(t) with its bands.

    Parameters
    ----------
    times : sequence, optional
        In the type of the time column. By default 101 over the fitted range.
    ci_prob : float

    Returns
    -------
    pandas.DataFrame
        A row for each `term` and `time`: `mean`, `sd`, the pointwise band `lower`, `upper`,
        and `simultaneous_lower`, `simultaneous_upper`, which cover the whole curve.
    """
    term, time = self._problem.structure.curves, read_times(self._problem, times)
    grid, tables = time_grid(self._problem, _GRID_SIZE), []
    for curve in term.curves():
        keys = {"term": curve.name, "time": self._problem.encoder.time.restore(time)}
        bands = bands_of(self, term, curve.weights(time), curve.weights(grid), ci_prob)
        tables.append(pd.DataFrame(keys | bands))
    return pd.concat(tables, ignore_index=True)


def plot_coefficients(
    self: Inference,
    terms: str | Sequence[str] | None = None,
    *,
    ci_prob: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """Each β(t) with its pointwise and simultaneous bands, a panel for each of `terms`.

    A rug shows where the data are. Where they are few, the y axis leaves out a very wide band.
    """
    table = coefficients(self, plotted_times(self._problem, None), ci_prob=ci_prob)
    tables = dict(list(table.groupby("term", sort=False)))
    chosen = list(tables) if terms is None else [terms] if isinstance(terms, str) else terms
    for term in chosen:
        check_choice("term", term, tables)
    tables = {term: tables[term] for term in chosen}
    unit = f"β(t), {self._problem.spec.family.link} scale"
    return plot_bands(tables, time_axis(self._problem), unit, 0, ci_prob, ax)
