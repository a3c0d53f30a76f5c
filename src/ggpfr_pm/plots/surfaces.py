"""An effect of two variables, as a map of its size and of where it is clear."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes


def draw_surface(
    ax: Axes, title: str, table: pd.DataFrame, names: Sequence[str], unit: str, ci_prob: float
) -> None:
    """`table` has the columns of `smooths`, on a grid along which `second_value` runs fastest."""
    shape = table["value"].nunique(), table["second_value"].nunique()

    def on_grid(column: pd.Series) -> np.ndarray:
        return column.to_numpy().reshape(shape)

    x, y = (on_grid(canvas.time_values(table[key])) for key in ("value", "second_value"))
    is_far = ~on_grid(table["near_data"])
    mean = np.ma.array(on_grid(table["mean"]), mask=is_far)
    largest = float(np.abs(mean).max()) or 1.0
    colours = ax.contourf(x, y, mean, 14, cmap="RdBu_r", vmin=-largest, vmax=largest)
    ax.figure.colorbar(colours, ax=ax, label=canvas.text(unit))
    # The margin is negative where the band holds zero.
    margin = np.ma.array(on_grid(np.maximum(table["lower"], -table["upper"])), mask=is_far)
    hatched = ax.contourf(x, y, margin, [-np.inf, 0], colors="none", hatches=["//"])
    hatched.set(edgecolor="0.45", linewidth=0)
    label = f"{ci_prob:.0%} band holds zero"
    ax.fill([], [], facecolor="none", edgecolor="0.45", hatch="///", label=label)
    canvas.label_time(ax, table["value"].rename(names[0]))
    canvas.label_time(ax, table["second_value"].rename(names[1]), ax.yaxis)
    ax.set_title(canvas.text(title))
