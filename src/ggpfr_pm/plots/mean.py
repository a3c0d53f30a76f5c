"""Curves over time with their bands, such as the coefficient curves."""

from collections.abc import Hashable

import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes


def plot_bands(
    tables: dict[str, pd.DataFrame], time_name: Hashable, unit: str, ci_prob: float, ax: Axes
) -> Axes:
    """A panel for each table, which has the columns of `coefficients`."""
    axes = canvas.panels(ax, len(tables))
    for own, (term, rows) in zip(axes, tables.items(), strict=True):
        time = canvas.time_values(rows["time"])
        for prefix, name, alpha in (
            ("simultaneous_", "simultaneous", 0.15),
            ("", "pointwise", 0.3),
        ):
            band = rows[f"{prefix}lower"], rows[f"{prefix}upper"]
            own.fill_between(
                time, *band, color="C0", alpha=alpha, lw=0, label=f"{ci_prob:.0%} {name}"
            )
        own.plot(time, rows["mean"], color="C0", label="estimate")
        if term != "Intercept":
            canvas.guide_line(own, y=0)
        own.set(title=canvas.text(term), ylabel=unit)
        canvas.label_time(own, rows["time"].rename(time_name))
    canvas.legend(axes)
    return canvas.returned(axes)
