"""Plots of chosen curves, and the tables from which they are drawn."""

import contextlib
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.class_chunks import in_class
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.tables import column_names, read_table
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.latents.new_curves import expectation_of, prior_of
from ggpfr_pm.plots import canvas
from ggpfr_pm.plots import curves as curve_plots
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.plots.curves import Panel
from ggpfr_pm.results.effects.times import has_only_visits, time_grid
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.labels import category_labels, response_name
from ggpfr_pm.results.predictions import methods
from ggpfr_pm.results.predictions.predicting import Options, predict
from ggpfr_pm.results.predictions.requests import Request
from ggpfr_pm.results.predictions.table import likelihood_of
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError, DataWarning, check_choice, unknown
from ggpfr_pm.support.probability import tail_shares
from ggpfr_pm.support.rows import Rows, join

_DEFAULT_CURVES = 6
_GRID_SIZE = 80
# So many of a posterior's draws tell a curve's likeliest class.
_CLASS_DRAWS = 200
_MOST_POINTS = 1500


def _choose(labels: list[Hashable], curves: Any, candidates: Ints) -> list[int]:
    if curves is None:
        spaced = np.linspace(0, len(candidates) - 1, min(_DEFAULT_CURVES, len(candidates)))
        return candidates[spaced.round().astype(int)].tolist()
    places = {label: i for i, label in enumerate(labels)}
    is_one = isinstance(curves, str) or not np.iterable(curves)
    chosen = (
        [curves] if is_one or (isinstance(curves, tuple) and curves in places) else list(curves)
    )
    for label in chosen:
        if label not in places:
            raise ValueError(unknown("curve", label, labels))
    if not chosen:
        raise ValueError("curves is empty. List some labels, or leave it out.")
    return [places[label] for label in chosen]


def _dense(result: Inference, frame: pd.DataFrame, time: Floats) -> tuple[pd.DataFrame, bool]:
    """A curve whose other covariates never change can be drawn between its rows too."""
    spec, coding = result._problem.spec, result._problem.encoder.time
    frame = frame.copy()
    for needed, column in spec.family_columns.items():
        if column not in spec.effect_columns:
            # The plot is of each trial.
            frame[column] = needed.neutral
    is_dense = len(frame.drop(columns=spec.time).drop_duplicates()) == 1
    is_dense &= spec.time not in spec.coded_as("groups") and not spec.coded_as("curves")
    if is_dense:
        grid = np.linspace(time.min(), time.max(), _GRID_SIZE)
        if has_only_visits(result._problem):
            grid = np.clip(time_grid(result._problem, _GRID_SIZE), time.min(), time.max())
        time = np.union1d(grid, time[:: 1 + len(time) // _MOST_POINTS])
        frame = frame.iloc[np.zeros(len(time), dtype=int)].copy()
    frame[spec.time] = coding.restore(time)
    return frame, is_dense


def _on_scale(
    result: Inference, rows: Rows, prediction: pd.DataFrame, scale: str, ci_prob: float
) -> pd.DataFrame:
    """With `mean`, `lower` and `upper` for one trial, or of eta."""
    ends = prediction[
        ["mean", "lower", "upper"]
    ].to_numpy().T / result._problem.spec.family._unit_of(rows)
    if scale == "latent":
        mean, sd = prediction[["latent_mean", "latent_sd"]].to_numpy().T
        ends = mean + ndtri([0.5, *tail_shares(ci_prob)])[:, None] * sd
    return prediction.assign(mean=ends[0], lower=ends[1], upper=ends[2])


def _without_random_effects(result: Inference, rows: Rows, scale: str) -> Floats:
    problem, values = result._problem, result._predictor.centre
    if isinstance(problem.spec.family, Hurdle):
        eta = prior_of(problem.structure, rows).mean(values)
        return (
            eta[1]
            if scale == "latent"
            else expectation_of(problem.structure, rows)(eta, 0 * eta, values)[0]
        )
    eta = Chunk(problem.structure, rows, np.arange(len(rows))).mean(values)
    mean = likelihood_of(problem.encoder, problem.structure, rows, values).mean(eta)
    mean = mean / problem.spec.family._unit_of(rows)
    return eta if scale == "latent" else mean


def _of_cluster(result: Inference, request: Request, scale: str) -> Floats:
    """The curve of a sibling whose GP is zero."""
    encoder, targets, rows = request.encoder, request.targets, request.targets.rows
    groups, count = encoder.groups, len(encoder.groups.curves)
    siblings = replace(targets, rows=replace(rows, curve=rows.curve + count))
    doubled = replace(groups, curves=groups.curves | {(None, i): count + i for i in range(count)})
    request = replace(request, encoder=replace(encoder, groups=doubled), new=siblings)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        shared = predict(result._predictor, request, Options("mean"))
    return _on_scale(result, rows, shared, scale, 0.5)["mean"].to_numpy()


def _responses(encoder: Encoder, rows: Rows, scale: str) -> pd.Series:
    """On the scale of the predicted mean. The latent scale has none."""
    is_ordinal = isinstance(encoder.spec.family, Ordinal)
    y = encoder.scores[np.nan_to_num(rows.y).astype(int)] if is_ordinal else rows.y
    return pd.Series(y / encoder.spec.family._unit_of(rows) if scale == "response" else y * np.nan)


def curve_panels(
    result: Any,
    curves: Any,
    new: Any,
    observed: Any,
    ci_prob: float,
    scale: str,
    left_out: bool,
) -> list[Panel]:
    request, spec = result._request("Plotting curves", new, observed), result._problem.spec
    encoder, targets = request.encoder, request.targets
    labels = encoder.groups.curve_labels
    chosen = _choose(labels, curves, np.unique(targets.rows.curve))
    tables = [request.table] + ([] if request.new is None else [request.new])
    pieces = []
    for curve in chosen:
        index = [np.flatnonzero(table.rows.curve == curve) for table in tables]
        pairs = list(zip(tables, index, strict=True))
        frames = [t.frame.iloc[t.positions(i)][spec.covariates] for t, i in pairs if len(i)]
        if not frames:
            raise ValueError(f"Curve {labels[curve]!r} has no rows to predict. Pass them as new=.")
        time = np.concatenate([table.rows.time[i] for table, i in pairs])
        pieces.append(_dense(result, pd.concat(frames), time))
    frame = pd.concat([piece for piece, _ in pieces], ignore_index=True)
    drawn = replace(request, new=encoder.encode(frame, with_response=False))
    options = methods.for_new_curves(result, drawn, Options(ci_prob=ci_prob))
    predictor = result._predictor_for("gaussian", ci_prob)
    prediction = predict(predictor, drawn, options)
    line, fitted_table = drawn.targets.rows, request.table
    prediction = _on_scale(result, line, prediction, scale, ci_prob)
    typical = line
    if spec.has_classes:
        by_class = result._memberships_in(drawn.rows(), result._predictor.thinned(_CLASS_DRAWS))
        typical = in_class(line, by_class.argmax(axis=0)[line.curve])
    prediction["typical"] = _without_random_effects(result, typical, scale)
    if spec.cluster_kernel:
        prediction["cluster"] = _of_cluster(result, drawn, scale)
    data = (
        fitted_table.rows if request.further is None else join([fitted_table.rows, request.further])
    )
    y, held = _responses(encoder, data, scale), None
    if scale == "response" and new is not None and spec.response in (column_names(new) or ()):
        with contextlib.suppress(DataError):
            # A column of placeholders is no reason to refuse the plot.
            held = encoder.encode(read_table(new, spec.observed_columns), with_response=True).rows
    if left_out:
        others = result.predict_left_out().iloc[
            fitted_table.positions(np.arange(len(fitted_table.rows)))
        ]
        others = _on_scale(result, fitted_table.rows, others, scale, ci_prob)["mean"]

    def over_time(table: Any, rows: Rows, chosen: Flags) -> Any:
        index = np.flatnonzero(chosen)[np.argsort(rows.time[chosen], kind="stable")]
        time = pd.Index(encoder.time.restore(rows.time[index]), name=spec.time)
        return table.iloc[index].set_axis(time)

    panels = []
    for curve, (_, is_dense) in zip(chosen, pieces, strict=True):
        parts = zip(spec.curve, list(encoder.groups.curves)[curve], strict=True)
        title = ", ".join(f"{canvas.text(column)} {canvas.text(label)}" for column, label in parts)
        seen = over_time(y, data, (data.curve == curve) & data.observed)
        side = over_time(pd.Series(data.censored), data, (data.curve == curve) & data.observed)
        shown = over_time(prediction, line, line.curve == curve)
        panel = Panel(title, shown, is_dense, seen, side=side.to_numpy())
        if left_out:
            fitted = (fitted_table.rows.curve == curve) & fitted_table.rows.observed
            panel = replace(panel, left_out=over_time(others, fitted_table.rows, fitted))
        if held is not None:
            ahead = (held.curve == curve) & held.observed
            ahead &= ~np.isin(held.time, data.time[(data.curve == curve) & data.observed])
            panel = replace(
                panel, held_out=over_time(_responses(encoder, held, scale), held, ahead)
            )
        panels.append(panel)
    return panels


def plot_curves(
    self: Inference,
    curves: Sequence[Hashable] | Hashable = None,
    *,
    new: Any = None,
    observed: Any = None,
    scale: str = "response",
    left_out: bool = False,
    ci_prob: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """A panel a curve: its observations, prediction, band, and the typical curve, without a GP.
    With classes that is of its likeliest class.

    That last curve has no GP and no cluster effects. Under a link it is not the population's
    average. Where a covariate changes within a curve, the band is drawn at the rows only.
    With a `cluster_kernel`, a further line is the curve that the cluster's curves share.

    Parameters
    ----------
    curves : list, optional
        The curves' labels. By default six, of `new` if that is given.
    new, observed : table, optional
        Further rows to draw, and to condition on, as for `predict`. Past a curve's last
        observation the line is a dashed forecast. Responses in `new` are marked as held out.
    scale : {"response", "latent"}
    left_out : bool
        Mark what each observation is predicted to be from all the others.
    ci_prob : float
    ax : axes, optional
    """
    check_choice("scale", scale, ("response", "latent"))
    panels = curve_panels(self, curves, new, observed, ci_prob, scale, left_out)
    family = self._problem.spec.family
    if scale == "latent":
        return curve_plots.plot_curves(panels, f"eta ({family.link} scale)", {}, True, ci_prob, ax)
    axis = response_name(self._problem), category_labels(self._problem), family.response != "number"
    return curve_plots.plot_curves(panels, *axis, ci_prob, ax)


def plot_probabilities(
    self: Inference,
    curves: Sequence[Hashable] | Hashable = None,
    *,
    new: Any = None,
    observed: Any = None,
    ax: Axes = None,
) -> Axes:
    """An ordinal model's category probabilities, stacked, with the observed categories above.

    The arguments are those of `plot_curves`.
    """
    if not category_labels(self._problem):
        raise ValueError("Only an ordinal model has categories to stack. Use plot_curves.")
    panels = curve_panels(self, curves, new, observed, 0.95, "response", left_out=False)
    return curve_plots.plot_probabilities(
        panels, f"P({response_name(self._problem)})", category_labels(self._problem), ax
    )
