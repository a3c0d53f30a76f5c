"""Curves over time with their bands: coefficients, averages and contrasts."""

import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes

# Up to this number of times are marked as visits, since the lines between only guide the eye.
_MOST_MARKED = 24
# Titles wrap at this number of characters, or those of neighbouring panels would collide.
_PANEL_TITLE_WIDTH = 32


@dataclass(frozen=True)
class TimeAxis:
    name: Hashable
    quantiles: pd.Series | None
    """Evenly spaced quantiles of the rows' times. None if every row informs every point."""
    rug_label: str = "observed times"


def _show_data(
    ax: Axes, table: pd.DataFrame, ends: list[str], axis: TimeAxis, keep: Sequence[float]
) -> None:
    """Draw a rug of the data, and scale the y axis to the bands where most of them lie.

    Elsewhere the bands stay in view too, unless they are too wide to say anything.
    """
    canvas.label_time(ax, table["time"].rename(axis.name))
    if axis.quantiles is None:
        return
    rug, thin = axis.quantiles, len(axis.quantiles) // 20
    style = {"color": canvas.ink(), "alpha": 0.25, "markersize": 7, "label": axis.rug_label}
    shown = canvas.time_values(rug[rug.between(table["time"].min(), table["time"].max())])
    ax.plot(shown, np.full(len(shown), 0.02), "|", transform=ax.get_xaxis_transform(), **style)
    bulk = table[table["time"].between(rug.iloc[thin], rug.iloc[-1 - thin])]
    is_log = ax.get_yscale() == "log"
    scaled = np.log if is_log else np.asarray
    values = scaled(np.append((bulk if len(bulk) > 2 else table)[ends], keep))
    bands = scaled(table[ends].to_numpy())
    values = np.append(values, bands[np.ptp(bands, axis=1) < 2 * np.ptp(values)])
    low, high = values.min(), values.max()
    limits = np.array([low - 0.18 * (high - low), high + 0.12 * (high - low)])
    if np.isfinite(limits).all() and low < high:
        ax.set_ylim(np.exp(limits) if is_log else limits)


def draw_bands(
    ax: Axes, title: str, rows: pd.DataFrame, axis: TimeAxis, unit: str, null: float, ci_prob: float
) -> None:
    """`rows` has the columns of `coefficients`. `null` is no effect."""
    rows = rows.sort_values("time")
    time, guides = canvas.time_values(rows["time"]), [null] * (title != "Intercept")
    for prefix, name, alpha in (("simultaneous_", "simultaneous", 0.15), ("", "pointwise", 0.3)):
        band, label = (rows[f"{prefix}lower"], rows[f"{prefix}upper"]), f"{ci_prob:.0%} {name}"
        ax.fill_between(time, *band, color="C0", alpha=alpha, lw=0, label=label)
    marker = "o" if len(time) <= _MOST_MARKED else ""
    ax.plot(time, rows["mean"], color="C0", marker=marker, markersize=4, label="estimate")
    if guides:
        canvas.guide_line(ax, y=null)
    if null == 1:
        canvas.log_axis(ax)
    ax.set(title=canvas.text(title), ylabel=canvas.text(unit))
    _show_data(ax, rows, ["simultaneous_lower", "simultaneous_upper"], axis, guides)


def draw_levels(
    ax: Axes, title: str, rows: pd.DataFrame, column: Hashable, unit: str, ci_prob: float
) -> None:
    """The like of `draw_bands` for a few levels, which are in the column `value`."""
    places, label = np.arange(len(rows)), f"{ci_prob:.0%} pointwise"
    ax.vlines(places, rows["lower"], rows["upper"], color="C0", alpha=0.45, lw=6, label=label)
    ax.plot(places, rows["mean"], "o", color="C0")
    canvas.guide_line(ax, y=0)
    ax.set_xticks(
        places, [canvas.text(f"{x:g}" if isinstance(x, float) else x) for x in rows["value"]]
    )
    labels = {"title": title, "xlabel": column, "ylabel": unit}
    ax.set(xlim=(-0.5, len(rows) - 0.5), **{key: canvas.text(x) for key, x in labels.items()})


def plot_bands(
    tables: dict[str, pd.DataFrame],
    axis: TimeAxis,
    unit: str,
    null: float,
    ci_prob: float,
    ax: Axes,
) -> Axes:
    """A panel for each table."""
    axes = canvas.panels(ax, len(tables))
    for panel, (title, rows) in zip(axes, tables.items(), strict=True):
        shown = textwrap.fill(title, _PANEL_TITLE_WIDTH) if len(axes) > 1 else title
        draw_bands(panel, shown, rows, axis, unit, null, ci_prob)
    canvas.legend(axes)
    return canvas.returned(axes)


def plot_averages(
    table: pd.DataFrame,
    observed: pd.DataFrame | None,
    by: Hashable,
    axis: TimeAxis,
    name: str,
    ci_prob: float,
    ax: Axes,
) -> Axes:
    """Both tables have a `level`, and for an ordinal model a `category`."""
    categories = list(table["category"].unique()) if "category" in table else [None]
    axes = canvas.panels(ax, len(categories))
    for ax, category in zip(axes, categories, strict=True):
        panel = table if category is None else table[table["category"] == category]
        points: list[float] = []
        for i, level in enumerate(panel["level"].unique()):
            rows = (panel if by is None else panel[panel["level"] == level]).sort_values("time")
            time, style = canvas.time_values(rows["time"]), {"color": f"C{i}"}
            label = "average" if by is None else f"{canvas.text(by)} = {canvas.text(level)}"
            ax.plot(time, rows["mean"], label=label, **style)
            ax.fill_between(time, rows["lower"], rows["upper"], alpha=0.2, lw=0, **style)
            if observed is not None:
                seen = observed if by is None else observed[observed["level"] == level]
                seen = seen if category is None else seen[seen["category"] == category]
                ax.plot(canvas.time_values(seen["time"]), seen["mean"], "o", markersize=4, **style)
                points += list(seen["mean"])
        ax.fill_between([], [], color=canvas.ink(), alpha=0.2, lw=0, label=f"{ci_prob:.0%} band")
        if points:
            ax.plot([], "o", color=canvas.ink(), markersize=4, label="observed mean")
        title = "" if category is None else f"category {canvas.text(category)}"
        ax.set(title=title, ylabel=canvas.text(name))
        _show_data(ax, panel, ["lower", "upper"], axis, [*points, *panel["mean"]])
    canvas.legend(axes)
    return canvas.returned(axes)
