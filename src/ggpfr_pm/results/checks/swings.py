"""Whether a penalised curve swings between the few values at which it has data, or at lag 0."""

from collections.abc import Hashable, Iterator

import numpy as np

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Values
from ggpfr_pm.support.names import quoted
from ggpfr_pm.terms.splines import steady_size

# A curve may leave its range at the data by this multiple of that range. A spline of a
# `steady_size` stays within it.
_LARGEST_SWING = 2.0
# With more distinct values no spline of a usual size comes near to interpolating them.
_MOST_VALUES = 100
# An effect at lag 0 is a spike if it is this many times its largest mean over a step.
_LARGEST_SPIKE = 2.5


def _remedy_in_time(problem: Problem) -> str:
    least = problem.structure.spline.size + 1
    sizes = range(least, least + 2 * _MOST_VALUES, 2)
    if problem.structure.spline.period is None and (size := steady_size(problem.schedule, sizes)):
        return f"Use basis=gg.PSpline({size})."
    return "Give it a knot at every visit, with basis=gg.BSpline(degree=1, knots=[...])."


def _spikes(problem: Problem, values: Values) -> Iterator[tuple[Hashable, str]]:
    """An integral over the lags holds an immediate effect as a spike of arbitrary height."""
    windows = {w.name: w for w in problem.encoder.windows if w.is_lagged and not w.is_sum}
    for term in problem.structure.terms:
        for curve in (curve for curve in term.curves() if curve.name in windows):
            window, name = windows[curve.name], quoted(curve.column)
            effect = curve.weights(window.nodes) @ np.ravel(values[term.coefficients.name])
            n_steps = np.clip(window.nodes[-1] // window.sampling.step, 2, len(effect))
            means = [abs(part.mean()) for part in np.array_split(effect, int(n_steps))]
            if abs(effect[0]) > _LARGEST_SPIKE * max(means):
                yield (
                    curve.column,
                    f"The times are irregular, so {curve.name} is an integral, and its effect has "
                    "a spike at lag 0 whose height means little. Its total holds. To measure "
                    f"the immediate effect, add {name} to the formula beside it.",
                )


def swings(problem: Problem, values: Values) -> Iterator[tuple[Hashable, str]]:
    """For each such curve, the column along which it runs, and a warning."""
    yield from _spikes(problem, values)
    for term in problem.structure.terms:
        for curve in term.curves():
            is_of_time = term is problem.structure.curves and problem.resolved.is_penalised
            seen = problem.schedule.times if is_of_time else curve.quantiles
            if seen is None or not 2 < len(seen := np.unique(seen)) <= _MOST_VALUES:
                continue
            coefficients = np.ravel(values[term.coefficients.name])
            at_data = curve.weights(seen) @ coefficients
            between = curve.weights((seen[1:] + seen[:-1]) / 2) @ coefficients
            swing = max(between.max() - at_data.max(), at_data.min() - between.min())
            if swing > _LARGEST_SWING * np.ptp(at_data) + 1e-9 * np.abs(at_data).max():
                as_levels = f"Write C({quoted(curve.column)})."
                remedy = _remedy_in_time(problem) if is_of_time else as_levels
                yield (
                    curve.column,
                    (
                        f"The curve of {curve.name} swings wildly between the observed values of "
                        f"{curve.column!r}, so it holds only at those. {remedy}"
                    ),
                )
