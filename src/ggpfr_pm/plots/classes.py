"""Classes of curves, side by side."""

import numpy as np
import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.plots.mean import TimeAxis

# The y axis leaves out this share of the responses at each end, so that the averages stay legible.
_TAIL = 0.01


def _line(ax: Axes, rows: pd.DataFrame, column: str, *marks: str, **style: object) -> None:
    ax.plot(canvas.time_values(rows["time"]), rows[column], *marks, **style)


def plot_classes(
    averages: pd.DataFrame,
    observed: pd.DataFrame,
    members: pd.DataFrame,
    shares: pd.DataFrame,
    axis: TimeAxis,
    name: str,
    ci_prob: float,
    ax: Axes,
) -> Axes:
    """The first three tables have the class as their `level`."""
    axes, ink = canvas.panels(ax, len(shares), share_y=True), canvas.ink()
    for k, panel in enumerate(axes):
        for _, curve in members[members["level"] == k].groupby("curve"):
            _line(panel, curve, "y", ".-", color=ink, alpha=0.15, lw=0.7, ms=1.5, label="a curve")
        for level, rows in averages.groupby("level"):
            _line(panel, rows, "mean", "-" if level == k else ":", color=f"C{level}", zorder=3)
        rows = averages[averages["level"] == k]
        band = canvas.time_values(rows["time"]), rows["lower"], rows["upper"]
        panel.fill_between(*band, color=f"C{k}", alpha=0.25, lw=0, zorder=2)
        _line(panel, observed[observed["level"] == k], "mean", "o", color=f"C{k}", ms=4, zorder=3)
        panel.set_title(f"class {k}: {shares['share'][k]:.0%} of the curves", fontsize="medium")
        canvas.label_time(panel, rows["time"].rename(axis.name))
    axes[0].plot([], color=ink, label="average")
    axes[0].fill_between([], [], color=ink, alpha=0.25, lw=0, label=f"{ci_prob:.0%} band")
    axes[0].plot([], "o", color=ink, ms=4, label="observed mean")
    if len(members):
        shown = np.r_[members["y"].quantile([_TAIL, 1 - _TAIL]), observed["mean"]]
        low, high = np.nanmin(shown), np.nanmax(shown)
        for panel in axes if low < high else ():
            panel.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    canvas.label_left(axes, canvas.text(name))
    canvas.legend(axes)
    return canvas.returned(axes)
