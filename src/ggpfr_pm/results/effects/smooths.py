"""The smooth effects, lags and surfaces of the mean with their bands, and their plots."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Levels, Numbers
from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.plots.mean import TimeAxis, draw_bands, draw_levels
from ggpfr_pm.plots.surfaces import draw_surface
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.curves import bands_of, read_points
from ggpfr_pm.results.effects.times import has_only_visits, time_grid
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import TooLargeError, check_choice
from ggpfr_pm.terms.base import Axis, EffectCurve, EffectSurface, Term

_CURVE_POINTS, _SURFACE_POINTS, _MOST_SURFACE_POINTS = 101, 25, 100_000
Smooth = EffectCurve | EffectSurface


def _chosen(problem: Problem, column: Hashable) -> list[tuple[Term, Smooth]]:
    """The smooths of every term but β(t): all of them, or those with this column or name."""
    smooths: list[tuple[Term, Smooth]] = []
    for term in problem.structure.terms[1:]:
        smooths += [(term, curve) for curve in term.curves()]
        smooths += [(term, surface) for surface in term.surfaces()]
    if not smooths:
        raise ValueError("This model has no smooth effect. Add s(x) to its formula, or smooth=.")
    if column is not None:
        keys = (key for _, smooth in smooths for key in (smooth.column, smooth.name))
        check_choice("smooth column", column, list(dict.fromkeys(keys)))
    return [(term, x) for term, x in smooths if column in (None, x.column, x.name)]


def _coding(problem: Problem, column: Hashable) -> Numbers | Levels:
    return problem.encoder.codings[problem.spec.time if column is None else column]


def _curve_table(
    result: Inference, term: Term, curve: EffectCurve, values: Any, ci_prob: float
) -> pd.DataFrame:
    problem, function = result._problem, "f(x)" if curve.holds_ends else None
    grid = np.linspace(*curve.spline.span, 2 if curve.is_two_valued else _CURVE_POINTS)
    coding, noun = _coding(problem, curve.column), "value"
    if curve.lags is not None:
        coding, noun, function = Numbers("lag"), "lag", "the effect"
        grid = np.linspace(curve.lags[0], curve.lags[-1], min(len(curve.lags), _CURVE_POINTS))
    points = grid
    if values is not None:
        points = read_points(problem, coding, curve.spline, values, noun, function)
    slack = 1e-9 * grid[-1]
    if curve.lags is not None and (
        points.min() < grid[0] - slack or points.max() > grid[-1] + slack
    ):
        held = f", as another term of {curve.column!r} holds lag 0" if grid[0] else ""
        raise ValueError(
            f"The lags of {curve.name} run from {grid[0]:.6g} to {grid[-1]:.6g}{held}. "
            "Ask for those."
        )
    on_grid = curve.weights(grid)
    asked = on_grid if values is None else curve.weights(points)
    bands = bands_of(result, term, asked, on_grid, ci_prob)
    return pd.DataFrame({"term": curve.name, "value": coding.restore(points)} | bands)


def _axis_grid(problem: Problem, axis: Axis) -> Floats:
    if axis.column in (None, problem.spec.time) and has_only_visits(problem):
        return time_grid(problem, _SURFACE_POINTS)
    return np.linspace(*axis.spline.span, _SURFACE_POINTS)


def _crossed(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    return np.repeat(first, len(second)), np.tile(second, len(first))


def _surface_table(
    result: Inference, term: Term, surface: EffectSurface, values: Any, ci_prob: float
) -> pd.DataFrame:
    problem = result._problem
    codings = [_coding(problem, axis.column) for axis in surface.axes]
    points = grids = [_axis_grid(problem, axis) for axis in surface.axes]
    if values is not None:
        is_pair = isinstance(values, tuple | list) and len(values) == 2
        if not (is_pair and all(np.ndim(x) == 1 for x in values)):
            raise ValueError(
                f"{surface.name} is a surface, so values takes a list for each of its two axes, "
                "as in values=([1, 2], [0, 5, 10])."
            )
        if len(values[0]) * len(values[1]) > _MOST_SURFACE_POINTS:
            raise TooLargeError(f"A surface takes {_MOST_SURFACE_POINTS:,} points. Ask for fewer.")
        points = [
            read_points(problem, coding, axis.spline, given, "value", "the surface")
            for coding, axis, given in zip(codings, surface.axes, values, strict=True)
        ]
    (first, second), grid = _crossed(*points), surface.weights(*_crossed(*grids))
    asked = surface.weights(first, second)
    keys = {"value": codings[0].restore(first), "second_value": codings[1].restore(second)}
    bands = bands_of(result, term, asked, grid[: 0 if values is None else None], ci_prob)
    near = surface.is_near_data(first, second) if surface.is_near_data else True
    return pd.DataFrame({"term": surface.name} | keys | bands | {"near_data": near})


def _table(
    result: Inference, term: Term, smooth: Smooth, values: Any, ci_prob: float
) -> pd.DataFrame:
    if isinstance(smooth, EffectCurve):
        return _curve_table(result, term, smooth, values, ci_prob)
    return _surface_table(result, term, smooth, values, ci_prob)


def smooths(
    self: Inference, column: Hashable = None, *, values: Any = None, ci_prob: float = 0.95
) -> pd.DataFrame:
    """Each smooth effect, lag or surface, on the link's scale.

    ``s(x)`` and ``s(x, z)`` are centred over the fitted rows. So is ``gp(x)``, a column's partial
    effect: the mean of the ``gp()`` over the rows, with that column set to each value. For
    ``lagged(x, window)`` the `value` is the lag, and the effect is that of a unit of x for one unit
    of time. For ``ff(x)`` it is β(s, t): the `value` is the input's time s, and the `second_value`
    the response's time t.

    Parameters
    ----------
    column : str, optional
        A term's first column, or its name as in `terms`. By default all of them.
    values : sequence, optional
        For a surface, a pair of sequences, which are crossed. By default a grid.
    ci_prob : float

    Returns
    -------
    pandas.DataFrame
        A row for each `term` and `value`, with the bands of `coefficients`. A surface adds
        `second_value`, and `near_data`, which is False where no row lies near.
    """
    chosen = _chosen(self._problem, column)
    self._warn_of_blended_effects([smooth.column for _, smooth in chosen])
    if values is not None and len(chosen) > 1:
        raise ValueError("Name the column or the term that these values belong to.")
    return pd.concat([_table(self, *pair, values, ci_prob) for pair in chosen], ignore_index=True)


def _axis_of(problem: Problem, curve: EffectCurve) -> TimeAxis:
    if curve.lags is not None:
        is_days = problem.encoder.time.kind.startswith(("dates", "durations"))
        return TimeAxis(f"lag in {'days' if is_days else problem.spec.time}", None)
    rug = np.array(curve.spline.span) if curve.quantiles is None else curve.quantiles
    values = pd.Series(_coding(problem, curve.column).restore(rug))
    return TimeAxis(curve.column, values, "observed values")


def plot_smooths(
    self: Inference, column: Hashable = None, *, ci_prob: float = 0.95, ax: Axes = None
) -> Axes:
    """`smooths`, a panel each. A curve has its bands, and a rug where the data are.

    A surface is hatched where its pointwise band holds zero, and blank where no row lies near.
    """
    problem, chosen = self._problem, _chosen(self._problem, column)
    self._warn_of_blended_effects([smooth.column for _, smooth in chosen])
    axes, scale = canvas.panels(ax, len(chosen)), f"{problem.spec.family.link} scale"
    for panel, (term, smooth) in zip(axes, chosen, strict=True):
        table = _table(self, term, smooth, None, ci_prob)
        if isinstance(smooth, EffectSurface):
            names = [f"{_coding(problem, x.column).column} {x.note}".strip() for x in smooth.axes]
            draw_surface(panel, smooth.name, table, names, scale, ci_prob)
        elif smooth.is_two_valued:
            draw_levels(panel, smooth.name, table, smooth.column, f"f(x), {scale}", ci_prob)
        else:
            unit = f"{'f(x)' if smooth.lags is None else 'effect'}, {scale}"
            table = table.rename(columns={"value": "time"})
            draw_bands(panel, smooth.name, table, _axis_of(problem, smooth), unit, 0, ci_prob)
    canvas.legend(axes)
    return canvas.returned(axes)
