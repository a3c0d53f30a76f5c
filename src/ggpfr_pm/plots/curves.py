"""Chosen curves with their predictions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.plots import canvas
from ggpfr_pm.plots.tracks import Track, find_tracks
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import check_choice
from ggpfr_pm.support.rows import Rows

if TYPE_CHECKING:
    from ggpfr_pm.results.result import Result

_FINE_STEPS = 60


def _time(result: "Result", rows: Rows) -> Any:
    return canvas.time_values(result._problem.encoder.time.restore(rows.time))


def _per_trial(rows: Rows, values: Any) -> Floats:
    return np.asarray(values) / (np.maximum(rows.trials[0], 1) if len(rows.trials) else 1)


def _without_random_effects(result: "Result", rows: Rows, scale: str) -> Floats:
    problem, values = result._problem, result._predictor.centre
    eta = Chunk(problem.structure, rows, np.arange(len(rows))).mean(values)
    if scale == "latent":
        return eta
    keywords = problem.structure.family_values(values)
    keywords |= (
        {"scores": problem.encoder.scores} if isinstance(problem.spec.family, Ordinal) else {}
    )
    return _per_trial(rows, problem.spec.family.mean(eta, **keywords, **rows.family_data))


def _shown(rows: Rows, prediction: pd.DataFrame, scale: str, ci_prob: float) -> list[Floats]:
    if scale == "response":
        return [_per_trial(rows, prediction[name]) for name in ("mean", "lower", "upper")]
    mean, reach = prediction["latent_mean"].to_numpy(), prediction["latent_sd"].to_numpy()
    reach = reach * ndtri((1 + ci_prob) / 2)
    return [mean, mean - reach, mean + reach]


def _draw_band(ax: Any, track: Track, time: Any, ends: tuple[Floats, Floats], label: str) -> None:
    """Between distant rows the covariates are unknown, so each of those rows gets a bar."""
    steps = np.diff(track.line.time)
    joined = (steps <= np.ptp(track.line.time) / _FINE_STEPS) | track.is_dense
    for run in np.split(np.arange(len(time)), np.flatnonzero(~joined) + 1):
        own, (lower, upper) = time.iloc[run], (end[run] for end in ends)
        if np.ptp(track.line.time[run]) > 0:
            ax.fill_between(own, lower, upper, color="C0", alpha=0.2, lw=0, label=label)
        else:
            ax.vlines(own, lower, upper, color="C0", alpha=0.3, lw=4, label=label)


def _draw_track(result: "Result", ax: Any, track: Track, scale: str, ci_prob: float) -> None:
    time = _time(result, track.line)
    mean, lower, upper = _shown(track.line, track.prediction, scale, ci_prob)
    _draw_band(ax, track, time, (lower, upper), f"{ci_prob:.0%} band")
    # The two lines share the last point before the forecast, so that they join.
    seen = int(np.sum(track.line.time <= track.data.time.max(initial=-np.inf) + 1e-9))
    if seen:
        marker = "_" if np.ptp(track.line.time) == 0 else ""
        ax.plot(time[:seen], mean[:seen], color="C0", marker=marker, label="prediction")
    if seen < len(time):
        ahead = slice(max(seen - 1, 0), None)
        ax.plot(time[ahead], mean[ahead], color="C0", linestyle="--", label="forecast")
    typical = _without_random_effects(result, track.line, scale)
    ax.plot(time, typical, color=canvas.ink(), linestyle=":", linewidth=1, label="curve at τ = 0")
    if scale == "response":
        encoder, y = result._problem.encoder, track.data.y
        y = encoder.scores[y.astype(int)] if isinstance(encoder.spec.family, Ordinal) else y
        points = _time(result, track.data), _per_trial(track.data, y)
        ax.plot(*points, "o", color=canvas.ink(), markersize=3, label="observed")


def _label(result: "Result", ax: Any, track: Track) -> None:
    encoder = result._problem.encoder
    columns = encoder.spec.curve
    parts = zip(columns, track.label if len(columns) > 1 else [track.label], strict=True)
    title = ", ".join(f"{canvas.text(column)} {canvas.text(label)}" for column, label in parts)
    ax.set_title(title, fontsize="medium")
    canvas.label_time(ax, encoder.spec.time, encoder.time.restore(track.line.time))


def _label_response(result: "Result", axes: list[Any], scale: str) -> None:
    spec, encoder = result._problem.spec, result._problem.encoder
    name = canvas.text(spec.response)
    if scale == "latent":
        name = f"eta ({spec.family.link} scale)"
    elif spec.family.response == "binary":
        name = f"P({name} = {canvas.text(encoder.labels[1])})"
    elif encoder.labels:
        for ax in axes:
            ax.set_yticks(encoder.scores, [canvas.text(label) for label in encoder.labels])
    elif spec.trials is not None:
        name += f" / {canvas.text(spec.trials)}"
    canvas.label_left(axes, name)


def plot_curves(
    self: "Result",
    curves: Sequence[Any] | Any = None,
    *,
    new: Any = None,
    observed: Any = None,
    scale: str = "response",
    left_out: bool = False,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Any:
    """A panel a curve: its observations, prediction, band, and the curve at τ = 0.

    That last curve has no GP and no cluster effects. Under a link it is not the population's
    average. Where a covariate changes within a curve, the band is drawn at the rows only.

    Parameters
    ----------
    curves : list, optional
        The curves' labels. By default six, of `new` if that is given.
    new, observed : table, optional
        Further rows to draw, and to condition on, as for `predict`. Past a curve's last
        observation the line is a dashed forecast.
    scale : {"response", "latent"}
    left_out : bool
        Mark what each observation is predicted to be from all the others.
    ci_prob : float
    ax : axes, optional
    """
    check_choice("scale", scale, ("response", "latent"))
    tracks = find_tracks(self, curves, new, observed, ci_prob)
    bounded = self._problem.spec.family.response != "number" or scale == "latent"
    axes, table = canvas.panels(ax, len(tracks), share_y=bounded), self._problem.table
    others = self.predict_left_out() if left_out else None
    for own, track in zip(axes, tracks, strict=True):
        _draw_track(self, own, track, scale, ci_prob)
        if others is not None:
            index = np.flatnonzero((table.rows.curve == track.curve) & table.rows.observed)
            rows = table.rows.take(index)
            mean = _shown(rows, others.iloc[table.positions(index)], scale, ci_prob)[0]
            own.plot(_time(self, rows), mean, "x", color="C1", markersize=4, label="left out")
        _label(self, own, track)
    _label_response(self, axes, scale)
    canvas.legend(axes)
    return canvas.returned(axes)


def plot_probabilities(
    self: "Result",
    curves: Sequence[Any] | Any = None,
    *,
    new: Any = None,
    observed: Any = None,
    ax: Any = None,
) -> Any:
    """An ordinal model's category probabilities, stacked, with the observed categories above.

    The arguments are those of `plot_curves`.
    """
    spec, labels = self._problem.spec, self._problem.encoder.labels
    if not isinstance(spec.family, Ordinal):
        raise ValueError("Only an ordinal model has categories to stack. Use plot_curves.")
    import matplotlib as mpl

    colours = mpl.colormaps[mpl.rcParams["image.cmap"]](np.linspace(0.1, 0.9, len(labels)))
    tracks = find_tracks(self, curves, new, observed, 0.95)
    axes = canvas.panels(ax, len(tracks), share_y=True)
    for own, track in zip(axes, tracks, strict=True):
        mass = track.prediction[[f"p_{label}" for label in labels]].to_numpy().T
        names = [canvas.text(label) for label in labels]
        own.stackplot(_time(self, track.line), mass, colors=colours, labels=names, linewidth=0)
        height, seen = np.full(len(track.data), 1.06), colours[track.data.y.astype(int)]
        own.scatter(_time(self, track.data), height, c=seen, s=16, marker="s", linewidths=0)
        own.set_ylim(0, 1.12)
        own.set_yticks([0, 0.25, 0.5, 0.75, 1.06], ["0", "0.25", "0.5", "0.75", "observed"])
        _label(self, own, track)
    canvas.label_left(axes, f"P({canvas.text(spec.response)})")
    canvas.legend(axes)
    return canvas.returned(axes)
