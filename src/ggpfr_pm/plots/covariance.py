"""The kernel's reach along each input. Tables have the columns `estimate`, `lower`, `upper`."""

from collections.abc import Hashable

import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes


def plot_relevance(tables: dict[str, pd.DataFrame], ci_prob: float, ax: Axes) -> Axes:
    """A panel for each table, whose key says what it measures."""
    axes = canvas.panels(ax, len(tables))
    for panel, (measure, unsorted) in zip(axes, tables.items(), strict=True):
        table, places = unsorted.sort_values("estimate"), range(len(unsorted))
        panel.hlines(places, table["lower"], table["upper"], color="C0")
        panel.plot(table["estimate"], places, "o", color="C0")
        panel.set_yticks(places, [canvas.text(name) for name in table.index])
        panel.set(xlim=(0, None), ylim=(-0.6, len(table) - 0.4))
        panel.set_xlabel(f"{measure}, with {ci_prob:.0%} interval")
    return canvas.returned(axes)


def plot_correlation(tables: dict[str, pd.DataFrame], ax: Axes) -> Axes:
    axes = canvas.panels(ax, len(tables), share_y=True)
    for panel, (name, table) in zip(axes, tables.items(), strict=True):
        panel.fill_between(table.index, table["lower"], table["upper"], color="C0", alpha=0.2, lw=0)
        panel.plot(table.index, table["estimate"], color="C0")
        canvas.guide_line(panel, y=0)
        panel.set(xlabel=f"distance in {canvas.text(name)}", ylabel="correlation")
    return canvas.returned(axes)


def plot_variances(table: pd.DataFrame, by: Hashable, time: Hashable, unit: str, ax: Axes) -> Axes:
    """`table` has the columns of `variances`, and a `level` of `by`."""
    levels = table["level"].unique()
    axes = canvas.panels(ax, len(levels), share_y=True)
    for panel, level in zip(axes, levels, strict=True):
        rows = table if by is None else table[table["level"] == level]
        parts = rows.pivot_table("mean", "time", "part", sort=False, observed=True).sort_index()
        times, labels = parts.index.to_series().rename(time), map(canvas.text, parts.columns)
        panel.stackplot(canvas.time_values(times), parts.to_numpy().T, labels=labels, alpha=0.8)
        panel.set_title("" if by is None else f"{canvas.text(by)} = {canvas.text(level)}")
        canvas.label_time(panel, times)
    canvas.label_left(axes, unit)
    canvas.legend(axes)
    return canvas.returned(axes)
