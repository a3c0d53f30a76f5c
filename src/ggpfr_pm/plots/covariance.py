"""What the fitted kernel says about each input."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ggpfr_pm.plots import canvas
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import check_probability

if TYPE_CHECKING:
    from ggpfr_pm.results.result import Result

_DRAWS = 300


def _inputs(result: "Result") -> list[int]:
    leaves = result._problem.structure.kernel.leaves
    if not leaves:
        raise ValueError("This model has no GP (kernel=None), so it has no inputs to plot.")
    return sorted({column for leaf in leaves for column in leaf.columns})


def _along(result: "Result", column: int, distances: Floats, draws: dict[str, Floats]) -> Floats:
    """The covariance and both variances (first axis) of points this far apart about the mean.

    The second axis holds the estimate and then the draws.
    """
    kernel, count = result._problem.structure.kernel, len(distances)
    points = np.tile(result._problem.summary.moments["inputs"].mean[:, None], 2 * count)
    points[column] += np.append(-distances, distances) / 2
    first, second = np.arange(count), count + np.arange(count)
    left, right = np.concatenate([first, first, second]), np.concatenate([second, first, second])
    pairs = kernel.pairs(kernel.prepare(points), left[None], right)
    values = [{name: own[i] for name, own in draws.items()} for i in range(len(draws["beta"]))]
    found = [
        kernel.evaluate(pairs, own).reshape(3, count) for own in [result._predictor.centre, *values]
    ]
    return np.stack(found, axis=1)


def _shares(ci_prob: float) -> Floats:
    return np.array([1 - check_probability("ci_prob", ci_prob), 1 + ci_prob]) / 2


def plot_relevance(self: "Result", *, ci_prob: float = 0.95, ax: Any = None) -> Any:
    """How much a curve's GP typically changes when one input moves by one sd about its mean."""
    columns, draws, problem = _inputs(self), self._parameter_draws(_DRAWS), self._problem
    sd, changes = problem.summary.moments["inputs"].sd, []
    for column in columns:
        between, first, second = _along(self, column, sd[[column]], draws)[..., 0]
        changes.append(np.sqrt(np.maximum(first + second - 2 * between, 0.0)))
    order = np.argsort([change[0] for change in changes])
    table, (own,) = np.array(changes)[order], canvas.panels(ax, 1)
    places = np.arange(len(columns))
    own.hlines(places, *np.quantile(table[:, 1:], _shares(ci_prob), axis=1), color="C0")
    own.plot(table[:, 0], places, "o", color="C0")
    own.set_yticks(places, [canvas.text(problem.spec.inputs[columns[i]]) for i in order])
    own.set(xlim=(0, None), ylim=(-0.6, len(columns) - 0.4))
    own.set_xlabel(f"sd of the change in eta per sd of the input, with {ci_prob:.0%} interval")
    return own


def plot_correlation(self: "Result", *, ci_prob: float = 0.95, ax: Any = None) -> Any:
    """The GP's correlation against distance, a panel an input, the others held at their means."""
    columns, draws, problem = _inputs(self), self._parameter_draws(_DRAWS), self._problem
    axes, inputs = canvas.panels(ax, len(columns), share_y=True), problem.summary.moments["inputs"]
    for own, column in zip(axes, columns, strict=True):
        reach = min(inputs.high[column] - inputs.low[column], 4 * inputs.sd[column]) or 1.0
        distances = np.linspace(1e-6, 1, 100) * reach
        between, first, second = _along(self, column, distances, draws)
        correlation = between / np.maximum(np.sqrt(first * second), 1e-300)
        band = np.quantile(correlation[1:], _shares(ci_prob), axis=0)
        own.fill_between(distances, *band, color="C0", alpha=0.2, linewidth=0)
        own.plot(distances, correlation[0], color="C0")
        canvas.guide_line(own, y=0)
        coding: Any = problem.encoder.codings[problem.spec.inputs[column]]
        own.set(xlabel=f"distance in {canvas.unit_label(coding)}", ylabel="correlation")
    return canvas.returned(axes)
