"""The kernel's reach along each input. Tables have the columns `estimate`, `lower`, `upper`."""

import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes


def plot_relevance(table: pd.DataFrame, ci_prob: float, ax: Axes) -> Axes:
    table, (own,), places = table.sort_values("estimate"), canvas.panels(ax, 1), range(len(table))
    own.hlines(places, table["lower"], table["upper"], color="C0")
    own.plot(table["estimate"], places, "o", color="C0")
    own.set_yticks(places, [canvas.text(name) for name in table.index])
    own.set(xlim=(0, None), ylim=(-0.6, len(table) - 0.4))
    own.set_xlabel(f"sd of the change in eta per sd of the input, with {ci_prob:.0%} interval")
    return own


def plot_correlation(tables: dict[str, pd.DataFrame], ax: Axes) -> Axes:
    axes = canvas.panels(ax, len(tables), share_y=True)
    for own, (name, table) in zip(axes, tables.items(), strict=True):
        own.fill_between(table.index, table["lower"], table["upper"], color="C0", alpha=0.2, lw=0)
        own.plot(table.index, table["estimate"], color="C0")
        canvas.guide_line(own, y=0)
        own.set(xlabel=f"distance in {canvas.text(name)}", ylabel="correlation")
    return canvas.returned(axes)
