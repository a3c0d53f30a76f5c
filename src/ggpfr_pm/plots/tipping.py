"""A contrast against the shift of those who left."""

import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes


def plot_tipping(
    tables: dict[str, pd.DataFrame],
    points: list[float],
    labels: tuple[str, str],
    ci_prob: float,
    ax: Axes,
) -> Axes:
    """A panel for each table, with its tipping point. `labels` are those of the two axes."""
    axes = canvas.panels(ax, len(tables))
    for panel, (title, rows), tipping in zip(axes, tables.items(), points, strict=True):
        rows = rows.sort_values("delta")
        band, label = (rows["lower"], rows["upper"]), f"{ci_prob:.0%} interval"
        panel.fill_between(rows["delta"], *band, color="C0", alpha=0.3, lw=0, label=label)
        panel.plot(rows["delta"], rows["mean"], color="C0", label="estimate")
        canvas.guide_line(panel, y=0)
        if rows["delta"].min() <= tipping <= rows["delta"].max():
            panel.axvline(tipping, color="C3", ls="--", lw=1, label=f"tipping point, {tipping:.3g}")
        panel.set(title=canvas.text(title), xlabel=canvas.text(labels[0]))
    canvas.label_left(axes, canvas.text(labels[1]))
    canvas.legend(axes)
    return canvas.returned(axes)
