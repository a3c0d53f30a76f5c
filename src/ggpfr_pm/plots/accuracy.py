"""The error of an approximation: against importance sampling, and against a reference."""

import numpy as np
import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes

_MOST_POINTS = 3000
# More rows than these cannot be labelled, and more curves cannot be told apart.
_MOST_QUANTITIES, _DASHES = 14, ("-", "--", ":")
# A 95% interval reaches this number of sds to each side.
_REACH = 1.96


def plot_check(table: pd.DataFrame, limit: float, ax: Axes) -> Axes:
    axes = canvas.panels(ax, 2)
    # Curves of one length are spread sideways, or they would hide each other.
    length = table["n"] + 0.6 * (np.arange(len(table)) * 0.618 % 1 - 0.5)
    columns = {"mean_error": "error of the latent mean, in sd", "sd_ratio": "latent sd / exact sd"}
    for panel, (column, name), best in zip(axes, columns.items(), (0, 1), strict=True):
        panel.axhspan(
            max(best - limit, 0), best + limit, color="C2", alpha=0.15, lw=0, label="accurate"
        )
        for trusted, style, label in ((True, ".C0", "curve"), (False, "xC3", "unreliable weights")):
            if (chosen := table["trusted"] == trusted).any():
                panel.plot(length[chosen], table[column][chosen], style, markersize=4, label=label)
        panel.set(xlabel="observations in the curve", ylabel=name)
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    canvas.legend(axes)
    return canvas.returned(axes)


def _plot_intervals(summary: pd.DataFrame, colours: dict[str, str], ax: Axes) -> None:
    """What analysts report, and then the parameters that differ most."""
    by_quantity = summary.groupby("quantity", sort=False).agg({"kind": "first", "excess": "max"})
    rank = by_quantity["excess"].fillna(0) + 1e6 * by_quantity["kind"].isin(["effect", "curve"])
    names = [name for name in by_quantity.index if name in rank.nlargest(_MOST_QUANTITIES).index]
    for i, (result, colour) in enumerate(colours.items()):
        rows = summary[(summary["result"] == result) & summary["quantity"].isin(names)]
        places = rows["quantity"].map(names.index) + 0.7 * ((i + 0.5) / len(colours) - 0.5)
        style = {"fmt": "o", "markersize": 3, "linewidth": 1, "color": colour}
        reach = _REACH * rows["width_ratio"].to_numpy()
        ax.errorbar(rows["shift"].to_numpy(), places.to_numpy(float), xerr=reach, **style)
    ax.set_yticks(range(len(names)), [canvas.text(name) for name in names], fontsize="small")
    ax.set(title="95% intervals", ylim=(max(len(names), 1) - 0.5, -0.5))


def _plot_shifts(details: pd.DataFrame, colours: dict[str, str], ax: Axes) -> None:
    curves = details[details["kind"] == "curve"]
    largest = curves["shift"].abs().groupby(curves["quantity"]).max().nlargest(len(_DASHES))
    for quantity, dashes in zip(largest.index, _DASHES, strict=False):
        ax.plot([], linestyle=dashes, color=canvas.ink(), label=canvas.text(quantity))
        for result, rows in curves[curves["quantity"] == quantity].groupby("result"):
            time = canvas.time_values(rows["time"])
            ax.plot(time, rows["shift"], linestyle=dashes, color=colours[result])
            canvas.label_time(ax, rows["time"].rename(rows["time_name"].iloc[0]))
    ax.set_title("largest shifts over time")


def plot_comparison(summary: pd.DataFrame, details: pd.DataFrame, reference: str, ax: Axes) -> Axes:
    """`summary` has a row for each result and quantity, and `details` for each place along it."""
    intervals, curves, latents = axes = canvas.panels(ax, 3)
    colours = {name: f"C{i}" for i, name in enumerate(summary["result"].unique())}
    shown = canvas.text(reference)
    intervals.axvspan(-_REACH, _REACH, color=canvas.ink(), alpha=0.1, lw=0, label=shown)
    for name, colour in colours.items():
        intervals.plot([], "o-", markersize=3, color=colour, label=canvas.text(name))
        rows = details[(details["kind"] == "eta") & (details["result"] == name)]
        rows = rows.iloc[:: max(1, len(rows) // _MOST_POINTS)]
        latents.plot(rows["reference_mean"], rows["shift"], ".", ms=2, alpha=0.5, color=colour)
    _plot_intervals(summary, colours, intervals)
    _plot_shifts(details, colours, curves)
    shift = f"shift in sd of {shown}"
    intervals.set_xlabel(shift)
    curves.set_ylabel(shift)
    latents.set(title="latent values", xlabel=f"mean of eta by {shown}", ylabel=shift)
    canvas.guide_line(intervals, x=0)
    canvas.guide_line(curves, y=0)
    canvas.guide_line(latents, y=0)
    canvas.legend(axes)
    return canvas.returned(axes)
