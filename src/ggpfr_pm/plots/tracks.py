"""The rows at which chosen curves are drawn."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import unknown
from ggpfr_pm.support.rows import Rows, join

if TYPE_CHECKING:
    from ggpfr_pm.results.result import Result

_DEFAULT_CURVES = 6
_GRID_SIZE = 80
_MOST_POINTS = 1500


@dataclass(frozen=True)
class Track:
    label: Any
    curve: int
    data: Rows
    """The curve's observations."""
    line: Rows
    prediction: pd.DataFrame
    is_dense: bool
    """Whether the line is predicted between the rows too."""


def _choose(labels: list[Any], curves: Any, candidates: Floats) -> list[int]:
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


def _dense(result: "Result", frame: pd.DataFrame, time: Floats) -> tuple[pd.DataFrame, bool]:
    """A curve whose other covariates never change can be drawn between its rows too."""
    spec, coding = result._problem.spec, result._problem.encoder.time
    frame = frame.copy()
    if spec.trials not in (None, *spec.inputs, *spec.varying, *spec.linear, *spec.random):
        # The plot is of each trial.
        frame[spec.trials] = 1
    is_dense = len(frame.drop(columns=spec.time).drop_duplicates()) == 1
    if is_dense:
        grid = np.linspace(time.min(), time.max(), _GRID_SIZE)
        time = np.union1d(grid, time[:: 1 + len(time) // _MOST_POINTS])
        frame = frame.iloc[np.zeros(len(time), dtype=int)].copy()
    frame[spec.time] = coding.restore(time)
    return frame, is_dense


def find_tracks(
    result: "Result", curves: Any, new: Any, observed: Any, ci_prob: float
) -> list[Track]:
    request, spec = result._request("Plotting curves", new, observed), result._problem.spec
    encoder, targets = request.encoder, request.targets
    labels = encoder.groups.curve_labels
    chosen = _choose(labels, curves, np.unique(targets.rows.curve))
    tables = [request.own] + ([] if request.new is None else [request.new])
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
    prediction = result.predict(frame, observed=observed, ci_prob=ci_prob)
    line = encoder.encode(frame, with_response=False).rows
    data = request.own.rows.take(
        np.isin(request.own.rows.curve, chosen) & request.own.rows.observed
    )
    data = data if request.further is None else join([data, request.further])
    tracks = []
    for curve, (_, is_dense) in zip(chosen, pieces, strict=True):
        own = np.flatnonzero(line.curve == curve)
        own = own[np.argsort(line.time[own], kind="stable")]
        tracks.append(
            Track(
                labels[curve],
                curve,
                data.take(data.curve == curve),
                line.take(own),
                prediction.iloc[own],
                is_dense,
            )
        )
    return tracks
