"""Survival curves over Kaplan and Meier's, and subjects' risks."""

import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.support.arrays import Floats

# More bands would hide each other, and more labels than colours would be of no use.
_MOST_BANDS, _MOST_LABELS = 4, 10


def _finish(ax: Axes, time: pd.Series, name: str, band: str | None) -> Axes:
    if band:
        ax.fill_between([], [], color=canvas.ink(), alpha=0.2, lw=0, label=band)
    ax.set(ylabel=name, ylim=(-0.02, 1.02))
    canvas.label_time(ax, time)
    if ax.get_legend_handles_labels()[0]:
        canvas.legend([ax])
    return ax


def plot_survival(
    curves: dict[str, tuple[pd.DataFrame, pd.Series, Floats]], ci_prob: float, ax: Axes
) -> Axes:
    """For each label: the rows of `average`, and the times and heights of the raw steps."""
    (ax,) = canvas.panels(ax, 1)
    for i, (label, (rows, steps, heights)) in enumerate(curves.items()):
        rows, colour = rows.sort_values("time"), f"C{i}"
        time = canvas.time_values(rows["time"])
        ax.plot(time, rows["mean"], color=colour, label=canvas.text(label))
        ax.fill_between(time, rows["lower"], rows["upper"], color=colour, alpha=0.2, lw=0)
        ax.step(canvas.time_values(steps), heights, where="post", color=colour, lw=0.8, ls="--")
    ax.plot([], color=canvas.ink(), lw=0.8, ls="--", label="Kaplan and Meier")
    return _finish(ax, steps, "chance of no event", f"{ci_prob:.0%} band")


def plot_risks(curves: pd.Index, time: pd.Series, bands: Floats, ci_prob: float, ax: Axes) -> Axes:
    """`bands` has the mean and the two limits, by curve and time."""
    (ax,), x, has_bands = canvas.panels(ax, 1), canvas.time_values(time), len(curves) <= _MOST_BANDS
    for i, (curve, mean, lower, upper) in enumerate(zip(curves, *bands, strict=True)):
        if len(curves) > _MOST_LABELS:
            ax.plot(x, mean, color="C0", alpha=0.4, lw=0.8)
            continue
        ax.plot(x, mean, color=f"C{i}", label=canvas.text(curve))
        if has_bands:
            ax.fill_between(x, lower, upper, color=f"C{i}", alpha=0.2, lw=0)
    return _finish(ax, time, "risk of the event", f"{ci_prob:.0%} band" if has_bands else None)
