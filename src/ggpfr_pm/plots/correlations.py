"""The correlations between responses, with their intervals."""

import numpy as np
import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes

# Of the distance between two pairs.
_GROUP_HEIGHT = 0.6


def plot_correlations(table: pd.DataFrame, ci_prob: float, ax: Axes) -> Axes:
    (panel,), pairs = canvas.panels(ax, 1), table[["first", "second"]].drop_duplicates()
    parts = table.groupby("part", sort=False)
    shifts = _GROUP_HEIGHT * (np.arange(len(parts)) - (len(parts) - 1) / 2) / len(parts)
    for i, ((part, rows), shift) in enumerate(zip(parts, shifts, strict=True)):
        y, colour = np.arange(len(rows)) + shift, canvas.ink() if part == "total" else f"C{i}"
        panel.hlines(y, rows["lower"], rows["upper"], color=colour)
        panel.plot(rows["mean"], y, "o", color=colour, label=canvas.text(part))
    labels = [f"{canvas.text(first)}, {canvas.text(second)}" for first, second in pairs.to_numpy()]
    panel.set_yticks(range(len(pairs)), labels)
    panel.set(xlim=(-1.03, 1.03), ylim=(len(pairs) - 0.5, -0.5))
    panel.set_xlabel(f"correlation ({ci_prob:.0%} interval)")
    if ax is None:
        width, height = panel.figure.get_size_inches()
        panel.figure.set_size_inches(width, max(height, 1.2 + 0.15 * len(table)))
    canvas.guide_line(panel, x=0.0)
    canvas.legend([panel])
    return panel
