"""Each curve of a term of the mean with its bands, β(t) and f(x) alike, and their plots."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Numbers
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.plots.mean import TimeAxis, plot_bands
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.times import plotted_times, time_grid
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.labels import time_axis
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError, DataWarning, TooLargeError, check_choice, warn
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.terms.base import EffectCurve, Term
from ggpfr_pm.terms.splines import Spline

_GRID_SIZE, _MOST_POINTS = 101, 100_000


def _coding(problem: Problem, column: Hashable) -> Numbers:
    coding = problem.encoder.codings[column]
    assert isinstance(coding, Numbers)
    return coding


def _grid(problem: Problem, column: Hashable, spline: Spline) -> Floats:
    if column == problem.spec.time:
        return time_grid(problem, _GRID_SIZE)
    return np.linspace(*spline.span, _GRID_SIZE)


def _read_points(
    problem: Problem, column: Hashable, spline: Spline, given: Any, noun: str, function: str
) -> Floats:
    """A user's values of a column, or a grid over its range. The last two are for messages."""
    low, high = spline.span
    if given is None:
        return _grid(problem, column, spline)
    if (count := len(given) if isinstance(given, range) else np.size(given)) > _MOST_POINTS:
        raise TooLargeError(
            f"{count:,} {noun}s were asked for, and the limit is {_MOST_POINTS:,}. The curves are "
            "smooth, so ask for fewer, and interpolate."
        )
    size = problem.prior_space.n_columns
    require_memory(
        8 * count * size, f"{count:,} {noun}s of {size:,} coefficients", "Ask for fewer."
    )
    points = _coding(problem, column).read(pd.Series(given, name=column))
    if not (len(points) and np.isfinite(points).all()):
        raise DataError(f"{noun}s must hold one {noun} or more, and no missing or infinite one.")
    if spline.period is None and (points.min() < low or points.max() > high):
        warn(
            f"Some {noun}s lie outside the fitted range, where {function} holds its end value.",
            DataWarning,
        )
    return points


def read_times(problem: Problem, times: Any) -> Floats:
    spline = problem.structure.spline
    return _read_points(problem, problem.spec.time, spline, times, "time", "β(t)")


def _curve_table(
    result: Inference, term: Term, curve: EffectCurve, points: Floats, key: str, ci_prob: float
) -> pd.DataFrame:
    problem, uncertainty = result._problem, result._effect_uncertainty
    # The simultaneous band covers the whole range, whichever points are asked for.
    weights = curve.weights(np.append(points, _grid(problem, curve.column, curve.spline)))
    quantity = uncertainty.of_coefficients(problem.structure.on_all_coefficients(term, weights))
    keys = {"term": curve.name, key: _coding(problem, curve.column).restore(points)}
    return pd.DataFrame(keys | uncertainty.bands(quantity, ci_prob, shown=slice(len(points))))


def coefficients(self: Inference, times: Any = None, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Each coefficient curve β(t) with its bands.

    Parameters
    ----------
    times : sequence, optional
        In the time column's own type. By default 101 over the fitted range.
    ci_prob : float

    Returns
    -------
    pandas.DataFrame
        A row for each `term` and `time`: `mean`, `sd`, the pointwise band `lower`, `upper`,
        and `simultaneous_lower`, `simultaneous_upper`, which cover the whole curve.
    """
    term, time = self._problem.structure.curves, read_times(self._problem, times)
    tables = [_curve_table(self, term, curve, time, "time", ci_prob) for curve in term.curves()]
    return pd.concat(tables, ignore_index=True)


def plot_coefficients(
    self: Inference,
    terms: str | Sequence[str] | None = None,
    *,
    ci_prob: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """Each β(t) with its pointwise and simultaneous bands, a panel for each of `terms`.

    A rug shows where the data are. The y axis fits the bands over the middle 90% of them.
    """
    table = coefficients(self, plotted_times(self._problem, None), ci_prob=ci_prob)
    tables = dict(list(table.groupby("term", sort=False)))
    chosen = list(tables) if terms is None else [terms] if isinstance(terms, str) else terms
    for term in chosen:
        check_choice("term", term, tables)
    tables = {term: tables[term] for term in chosen}
    unit = f"β(t), {self._problem.spec.family.link} scale"
    return plot_bands(tables, [time_axis(self._problem)] * len(tables), unit, 0, ci_prob, ax)


def _smooth_curves(problem: Problem, column: Hashable) -> list[tuple[Term, EffectCurve]]:
    """Those of every term but β(t): of one column, or of all."""
    curves = [(term, curve) for term in problem.structure.terms[1:] for curve in term.curves()]
    if not curves:
        raise ValueError("This model has no smooth effect. Add s(x) to its formula, or smooth=.")
    if column is not None:
        check_choice("smooth column", column, [curve.column for _, curve in curves])
    return [(term, curve) for term, curve in curves if column in (None, curve.column)]


def smooths(
    self: Inference, column: Hashable = None, *, values: Any = None, ci_prob: float = 0.95
) -> pd.DataFrame:
    """Each smooth effect f(x) on the link's scale, centred over the fitted rows.

    Parameters
    ----------
    column : str, optional
        By default all of them.
    values : sequence, optional
        By default 101 over the fitted range.
    ci_prob : float

    Returns
    -------
    pandas.DataFrame
        A row for each `term` and `value`, with the bands of `coefficients`.
    """
    problem, tables = self._problem, []
    curves = _smooth_curves(problem, column)
    if values is not None and len({curve.column for _, curve in curves}) > 1:
        raise ValueError("Name the column that these values belong to.")
    for term, curve in curves:
        points = _read_points(problem, curve.column, curve.spline, values, "value", "f(x)")
        tables.append(_curve_table(self, term, curve, points, "value", ci_prob))
    return pd.concat(tables, ignore_index=True)


def plot_smooths(
    self: Inference, column: Hashable = None, *, ci_prob: float = 0.95, ax: Axes = None
) -> Axes:
    """`smooths` with their bands, a panel each. A rug shows where the data are."""
    problem, table = self._problem, smooths(self, column, ci_prob=ci_prob)
    tables = dict(list(table.rename(columns={"value": "time"}).groupby("term", sort=False)))
    axes = []
    for _, curve in _smooth_curves(problem, column):
        rug = np.array(curve.spline.span) if curve.quantiles is None else curve.quantiles
        axes.append(TimeAxis(curve.column, pd.Series(_coding(problem, curve.column).restore(rug))))
    return plot_bands(tables, axes, f"f(x), {problem.spec.family.link} scale", 0, ci_prob, ax)
