"""Axes, colours and labels, as every plot uses them."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Axes: TypeAlias = Any
"""One Matplotlib Axes, or an array of them. Matplotlib is imported only to draw."""
MOST_PANELS = 36
# An axis shows about `_MOST_TICKS` labels of visits at most, slanted past `_MOST_LEVEL_TICKS`.
_MOST_TICKS, _MOST_LEVEL_TICKS = 12, 3


def plain_text(label: Hashable) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    # One missing value turns a column of whole numbers into floats.
    return ", ".join(str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in parts)


def text(label: Hashable) -> str:
    """A user's label, which Matplotlib must not read as mathematics or hide from a legend."""
    shown = plain_text(label)
    return ("\u200b" if shown.startswith("_") else "") + shown.replace("$", r"\$")


def panels(ax: Axes, count: int, share_y: bool = False) -> list[Axes]:
    """The user's axes, or a new grid of them."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) < count:
            raise ValueError(
                f"This plot has {count} panels, but ax has {len(given)}. Pass more axes."
            )
        return given[:count]
    if count > MOST_PANELS:
        raise ValueError(f"{count} panels are too many to read. Choose at most {MOST_PANELS}.")
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows, (width, height) = -(-count // columns), plt.rcParams["figure.figsize"]
    size = (width * (0.4 + 0.42 * columns), height * (0.15 + 0.5 * rows))
    _, grid = plt.subplots(
        rows, columns, figsize=size, sharey=share_y, layout="constrained", squeeze=False
    )
    for spare in grid.ravel()[count:]:
        spare.remove()
    return list(grid.ravel()[:count])


def returned(axes: list[Axes]) -> Axes:
    """As plt.subplots does: one Axes, or an array."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def ink() -> str:
    import matplotlib as mpl

    return str(mpl.rcParams["text.color"])


def guide_line(ax: Axes, y: float | None = None, x: float | None = None) -> None:
    style = {"color": ink(), "linewidth": 0.7, "alpha": 0.4, "zorder": 0}
    if y is not None:
        ax.axhline(y, **style)
    if x is not None:
        ax.axvline(x, **style)


def log_axis(ax: Axes) -> None:
    """A logarithmic y axis with plain numbers, as suits a ratio."""
    from matplotlib import ticker

    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.yaxis.set_minor_formatter(ticker.FuncFormatter(lambda y, _: _minor_label(y, *ax.get_ylim())))


def _minor_label(y: float, low: float, high: float) -> str:
    is_round = f"{y:e}"[0] in "25" and high < 1000 * low
    return f"{y:g}" if is_round or high < 6 * low else ""


def legend(axes: list[Axes]) -> None:
    """One legend for all panels, below a figure that they have to themselves."""
    entries: dict[str, Axes] = {}
    for ax in axes:
        entries |= {label: h for h, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure = axes[0].figure
    style = {"frameon": False, "fontsize": "small", "columnspacing": 1.0, "handlelength": 1.6}
    n_panels = sum(ax.get_label() != "<colorbar>" for ax in figure.axes)
    if n_panels == len(axes) and figure.get_constrained_layout():
        columns = min(len(entries), 2 if len(axes) == 1 else 6)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, **style)
    else:
        axes[0].legend(entries.values(), entries, **style)


def label_left(axes: list[Axes], label: str) -> None:
    """Label the y axis of the first panel, and of each that begins a row."""
    for ax in axes:
        if ax is axes[0] or ax.get_subplotspec() is None or ax.get_subplotspec().is_first_col():
            ax.set_ylabel(label)


def time_values(values: pd.Series) -> pd.Series:
    """Matplotlib draws dates, but not durations, and would not keep the order of labels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def label_time(ax: Axes, values: pd.Series, axis: Any = None) -> None:
    """Label an axis, by default x, with the name of `values`, and tick them as they are written."""
    axis = axis or ax.xaxis
    axis.set_label_text(text(values.name) + (" (days)" if values.dtype.kind == "m" else ""))
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels, shown = values.cat.categories, np.unique(values.cat.codes)
        shown = shown[:: 1 + len(shown) // _MOST_TICKS]
        slant = {"rotation": 30, "ha": "right"} if len(shown) > _MOST_LEVEL_TICKS else {}
        axis.set_ticks(shown, [text(labels[i]) for i in shown], **slant)
    if values.dtype.kind in "iuf" and (values % 1 == 0).all():
        from matplotlib.ticker import MaxNLocator

        if isinstance(locator := axis.get_major_locator(), MaxNLocator):
            locator.set_params(integer=True)
    if values.dtype.kind == "M":
        from matplotlib import dates

        by_date = dates.AutoDateLocator(minticks=3, maxticks=6, tz=values.dt.tz)
        axis.set_major_locator(by_date)
        axis.set_major_formatter(dates.ConciseDateFormatter(by_date, tz=values.dt.tz))
