"""The error of an approximation: against importance sampling, and against a reference."""

import itertools

import numpy as np
import pandas as pd

from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.canvas import Axes

_MOST_POINTS = 3000


def plot_check(table: pd.DataFrame, limit: float, ax: Axes) -> Axes:
    axes = canvas.panels(ax, 2)
    # Curves of one length are spread sideways, or they would hide each other.
    length = table["n"] + 0.6 * (np.arange(len(table)) * 0.618 % 1 - 0.5)
    columns = {"mean_error": "error of the latent mean, in sd", "sd_ratio": "latent sd / exact sd"}
    for own, (column, name), best in zip(axes, columns.items(), (0, 1), strict=True):
        own.axhspan(
            max(best - limit, 0), best + limit, color="C2", alpha=0.15, lw=0, label="accurate"
        )
        for trusted, style, label in ((True, ".C0", "curve"), (False, "xC3", "unreliable weights")):
            if (chosen := table["trusted"] == trusted).any():
                own.plot(length[chosen], table[column][chosen], style, markersize=4, label=label)
        own.set(xlabel="observations in the curve", ylabel=name)
        own.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    canvas.legend(axes)
    return canvas.returned(axes)


def plot_comparison(details: pd.DataFrame, reference: str, ax: Axes) -> Axes:
    parameters, curves, latents = axes = canvas.panels(ax, 3)
    shift = f"shift in sd of {canvas.text(reference)}"
    names = list(details.loc[details["kind"] == "parameter", "quantity"].unique())
    terms = details.loc[details["kind"] == "curve", "quantity"].unique()
    dashes = dict(zip(terms, itertools.cycle(["-", "--", ":", "-."])))
    for term in terms if len(terms) > 1 else ():
        curves.plot([], linestyle=dashes[term], color=canvas.ink(), label=canvas.text(term))
    results = list(details.groupby("result", sort=False))
    for i, (name, rows) in enumerate(results):
        style, kinds = {"color": f"C{i}"}, dict(list(rows.groupby("kind")))
        own = kinds.get("parameter", rows[:0])
        places = (
            own["quantity"].map(names.index).astype(float) + 0.5 * (i + 0.5) / len(results) - 0.25
        )
        parameters.plot(own["shift"], places, "o", markersize=4, label=canvas.text(name), **style)
        for term, own in kinds.get("curve", rows[:0]).groupby("quantity"):
            time = canvas.time_values(own["time"])
            curves.plot(time, own["shift"], linestyle=dashes[term], **style)
            canvas.label_time(curves, own["time"].rename(own["time_name"].iloc[0]))
        own = kinds.get("eta", rows[:0])
        own = own.iloc[:: max(1, len(own) // _MOST_POINTS)]
        latents.plot(own["reference_mean"], own["shift"], ".", markersize=2, alpha=0.5, **style)
    noise = 2 * details.groupby("quantity")["mcse"].first()[names].to_numpy()
    if noise.any():
        style = {"color": canvas.ink(), "label": "2 Monte Carlo errors"}
        parameters.barh(range(len(names)), 2 * noise, left=-noise, alpha=0.15, **style)
    parameters.set_yticks(range(len(names)), [canvas.text(name) for name in names])
    parameters.set(title="parameters", xlabel=shift, ylim=(max(len(names), 1) - 0.5, -0.5))
    curves.set(title="over time", ylabel=shift)
    latents.set(
        title="latent values", xlabel=f"mean of eta by {canvas.text(reference)}", ylabel=shift
    )
    canvas.guide_line(parameters, x=0)
    canvas.guide_line(curves, y=0)
    canvas.guide_line(latents, y=0)
    canvas.legend(axes)
    return canvas.returned(axes)
