"""How well the model predicts each observation from all the others."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.support.arrays import Floats


def plot_calibration(table: pd.DataFrame, name: str, labels: Sequence[Hashable], ax: Axes) -> Axes:
    """`table` has `predicted`, `observed` and `variance`; with `labels` also `category`."""
    (ax,), name = canvas.panels(ax, 1), canvas.text(name)
    for i, label in enumerate(labels or [name]):
        rows, style = table[table["category"] == i] if labels else table, {"color": f"C{i}"}
        points = rows["predicted"], rows["observed"], 2 * np.sqrt(rows["variance"])
        ax.errorbar(*points, fmt="o", markersize=4, label=canvas.text(label), **style)
    if labels:
        ax.legend(title=name, frameon=False, fontsize="small")
        name = "share"
    ends = ax.get_xlim()
    ax.plot(ends, ends, color=canvas.ink(), linewidth=0.7, alpha=0.4, zorder=0)
    ax.set(xlabel=f"predicted {name}, left out", ylabel=f"observed {name}")
    return ax


def plot_residuals(time: pd.Series, residuals: Floats, weights: Floats, ax: Axes) -> Axes:
    """Against normal quantiles and against time. Each residual stands for `weights` rows."""
    quantiles, trend = canvas.panels(ax, 2, share_y=True)
    ranked = weights[np.argsort(residuals)]
    normal = ndtri((np.cumsum(ranked) - ranked / 2) / ranked.sum())
    quantiles.plot(normal, np.sort(residuals), ".", color="C0", markersize=3)
    quantiles.plot(normal[[0, -1]], normal[[0, -1]], color=canvas.ink(), linewidth=0.7, alpha=0.4)
    quantiles.set(xlabel="normal quantile", ylabel="quantile residual")
    trend.plot(canvas.time_values(time), residuals, ".", color="C0", markersize=3, alpha=0.4)
    tenth = (time.rank(method="min") * 10 // (len(time) + 1)).to_numpy(int)
    means = np.bincount(tenth, residuals * weights) / np.maximum(np.bincount(tenth, weights), 1)
    middle = canvas.time_values(time).groupby(tenth).mean()
    trend.plot(middle, means[middle.index], "o-", color="C1", markersize=3, label="local mean")
    canvas.guide_line(trend, y=0)
    canvas.label_time(trend, time)
    trend.legend(fontsize="small", loc="upper right")
    return canvas.returned([quantiles, trend])


def plot_diagnosis(
    residuals: tuple[pd.Series, Floats, Floats], tests: pd.DataFrame, ax: Axes
) -> Axes:
    """`plot_residuals`, and each test's `p`, in red where it is not `ok`."""
    *first, of_tests = axes = canvas.panels(ax, 3)
    plot_residuals(*residuals, first)
    tests = tests.dropna(subset="p")
    colours = np.where(tests["ok"], "C0", "C3")
    of_tests.scatter(np.maximum(tests["p"], 1e-6), range(len(tests)), c=colours)
    of_tests.set_yticks(range(len(tests)), tests.index)
    of_tests.set(
        xscale="log", xlim=(4e-7, 2.5), ylim=(len(tests) - 0.5, -0.5), xlabel="p-value; red fails"
    )
    return canvas.returned(axes)
