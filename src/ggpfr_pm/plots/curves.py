"""Chosen curves, a panel each, with their predictions."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.support.arrays import Floats

_FINE_STEPS = 60
_FEW_POINTS = 80
_OBSERVATIONS = {0: ("o", 3, "observed"), -1: ("v", 5, "below this"), 1: ("^", 5, "above this")}


@dataclass(frozen=True)
class Panel:
    """One curve. Each table is indexed by time, in order."""

    title: str
    line: pd.DataFrame
    """`mean`, `lower`, `upper`, `typical`, which has no GP, any `cluster` and ``p_<label>``."""
    is_dense: bool
    """Whether the line was predicted between the rows too."""
    observed: pd.Series
    left_out: pd.Series | None = None
    held_out: pd.Series | None = None
    side: Floats | float = 0.0
    """For each observation, -1 if the response lies below it, 1 if above, and otherwise 0."""


def _time(table: pd.DataFrame | pd.Series) -> pd.Series:
    return canvas.time_values(table.index.to_series())


def _draw_band(ax: Axes, panel: Panel, label: str) -> None:
    """Between distant rows the covariates are unknown, so each of those rows gets a bar."""
    time = pd.Index(_time(panel.line))
    joined = (time[1:] - time[:-1] <= (time[-1] - time[0]) / _FINE_STEPS) | panel.is_dense
    for _, run in panel.line.groupby(np.append(0, np.cumsum(~joined))):
        band = _time(run), run["lower"], run["upper"]
        if run.index[-1] != run.index[0]:
            ax.fill_between(*band, color="C0", alpha=0.2, lw=0, label=label)
        else:
            ax.vlines(*band, color="C0", alpha=0.3, lw=4, label=label)


def _draw_lines(ax: Axes, panel: Panel) -> None:
    line = panel.line
    # The two lines share the last point before the forecast, so that they join.
    seen = int(np.sum(line.index <= panel.observed.index.max())) if len(panel.observed) else 0
    if seen:
        style = {"marker": "_" if line.index[0] == line.index[-1] else "", "label": "prediction"}
        ax.plot(_time(line.iloc[:seen]), line["mean"].iloc[:seen], color="C0", **style)
    if seen < len(line):
        ahead = line.iloc[max(seen - 1, 0) :]
        ax.plot(_time(ahead), ahead["mean"], color="C0", linestyle="--", label="forecast")
    if "cluster" in line:
        ax.plot(_time(line), line["cluster"], color="C2", lw=1.2, label="cluster's curve")
    ax.plot(_time(line), line["typical"], ":", color=canvas.ink(), lw=1, label="typical curve")


def _draw_points(ax: Axes, y: pd.Series, marker: str, size: float, **style: Any) -> None:
    """Many points shrink and fade, and all lie under the line."""
    share = min(1.0, (_FEW_POINTS / len(y)) ** 0.3)
    ax.plot(_time(y), y, marker, ms=size * share, mew=share, alpha=share, zorder=1.5, **style)


def _label(axes: list[Axes], panels: list[Panel], name: str) -> Axes:
    for ax, panel in zip(axes, panels, strict=True):
        ax.set_title(panel.title, fontsize="medium")
        canvas.label_time(ax, panel.line.index.to_series())
    canvas.label_left(axes, canvas.text(name))
    canvas.legend(axes)
    return canvas.returned(axes)


def plot_curves(
    panels: list[Panel],
    name: str,
    ticks: dict[float, Hashable],
    share_y: bool,
    ci_prob: float,
    ax: Axes,
) -> Axes:
    """Observations that are NaN only mark where the forecast begins."""
    axes = canvas.panels(ax, len(panels), share_y)
    for ax, panel in zip(axes, panels, strict=True):
        _draw_band(ax, panel, f"{ci_prob:.0%} band")
        _draw_lines(ax, panel)
        for side, (marker, size, label) in _OBSERVATIONS.items():
            if len(y := panel.observed[panel.observed.notna() & (panel.side == side)]):
                _draw_points(ax, y, marker, size, color=canvas.ink(), label=label)
        if (y := panel.left_out) is not None and len(y):
            _draw_points(ax, y, "x", 4, color="C1", label="left out")
        if (y := panel.held_out) is not None and len(y):
            _draw_points(ax, y, "o", 4, color="C3", mfc="none", label="held out")
        if ticks:
            ax.set_yticks(list(ticks), [canvas.text(label) for label in ticks.values()])
    return _label(axes, panels, name)


def plot_probabilities(
    panels: list[Panel], name: str, labels: dict[float, Hashable], ax: Axes
) -> Axes:
    """`labels` maps each category's score to its label."""
    import matplotlib as mpl

    colours = mpl.colormaps[mpl.rcParams["image.cmap"]](np.linspace(0.1, 0.9, len(labels)))
    axes, names = canvas.panels(ax, len(panels), True), [*map(canvas.text, labels.values())]
    for ax, panel in zip(axes, panels, strict=True):
        mass = panel.line[[f"p_{label}" for label in labels.values()]].to_numpy().T
        ax.stackplot(_time(panel.line), mass, colors=colours, labels=names, linewidth=0)
        seen = colours[np.searchsorted(list(labels), panel.observed)]
        ax.scatter(_time(panel.observed), np.full(len(seen), 1.06), c=seen, s=16, marker="s", lw=0)
        ax.set_ylim(0, 1.12)
        ax.set_yticks([0, 0.25, 0.5, 0.75, 1.06], ["0", "0.25", "0.5", "0.75", "observed"])
    return _label(axes, panels, name)
