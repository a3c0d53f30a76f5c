"""The mean curve, moved up and down along each principal component."""

from dataclasses import dataclass

import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes


@dataclass(frozen=True)
class MovedMeans:
    """All are indexed by the time. The tables have a column for each component."""

    response: str
    mean: pd.Series
    above: pd.DataFrame
    below: pd.DataFrame


def plot_components(moved: MovedMeans, shares: pd.Series, n_sds: int, ax: Axes) -> Axes:
    axes, times = canvas.panels(ax, len(shares), share_y=True), moved.mean.index.to_series()
    time = canvas.time_values(times)
    for panel, (name, share) in zip(axes, shares.items(), strict=True):
        panel.plot(time, moved.mean, color=canvas.ink(), label="score of 0")
        panel.plot(time, moved.above[name], color="C1", label=f"+{n_sds} sd")
        panel.plot(time, moved.below[name], "--", color="C0", label=f"-{n_sds} sd")
        panel.set_title(f"{name}: {share:.0%}" if share >= 0.01 else f"{name}: under 1%")
        canvas.label_time(panel, times)
    canvas.label_left(axes, canvas.text(moved.response))
    canvas.legend(axes)
    return canvas.returned(axes)
