"""A subject's chance of the event, given its responses so far and that it has had none."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from ggpfr_pm.blocks.stacking import stack
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.events import Visited, needed_columns
from ggpfr_pm.data.grouping import Groups
from ggpfr_pm.data.tables import column_names, read_table
from ggpfr_pm.families.hazard import hazard_at
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.plots import survival as survival_plots
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.problem.event import hazard_rows
from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.results.event.associations import with_event
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.predictions.predictors import PredictionRows
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.errors import DataError, DataWarning, check_probability, listing, warn
from ggpfr_pm.support.probability import tail_shares
from ggpfr_pm.support.rows import Rows, join

# These put a risk's Monte Carlo error below 0.005.
_DRAWS, _STEPS = 2000, 16
_CURVES_AT_ONCE = 200


def _period(problem: JointProblem, start: Any, horizon: Any) -> Floats:
    clock, last = problem.encoder.time, problem.parts[-1].problem.structure.spline.span[1]
    if np.ndim(start) or np.ndim(horizon):
        raise ValueError("start and horizon take one time each. For a course, use plot_risk().")
    given = {"start": start, "horizon": horizon}
    begin, end = (
        replace(clock, column=k).read(pd.Series([x], name=k))[0] for k, x in given.items()
    )
    assert problem.grid is not None
    if not problem.grid.start <= begin < end < np.inf:
        raise ValueError(
            f"start and horizon are times on the curves' clock, from "
            f"{clock.describe(problem.grid.start)} on, with the horizon later than the start. They "
            f"cannot be {start!r} and {horizon!r}."
        )
    if end > last:
        warn(
            f"Nobody was followed beyond {problem.spec.time} = {clock.describe(last)}. From there "
            "to the horizon the baseline hazard holds its last value, which the data cannot check.",
            DataWarning,
        )
    return np.linspace(begin, end, _STEPS + 1)


def _so_far(problem: JointProblem, observed: Any, start: float) -> tuple[Visited, list[Encoder]]:
    """The rows up to `start`, as those of new curves. A curve that has none keeps its first row,
    without the responses."""
    specs, present = [table.spec for table in problem.tables], column_names(observed) or ()
    responses = [spec.response for spec in specs[:-1]]
    if not (shown := [spec for spec in specs[:-1] if spec.response in present]):
        raise DataError(f"`observed` has none of the responses, {listing(responses)}. Add one.")
    columns = [*problem.spec.curve, *needed_columns(specs)]
    columns += [column for spec in shown for column in spec.observed_columns]
    frame = read_table(observed, list(dict.fromkeys(columns)), "`observed`")
    fresh = Groups.empty(problem.spec.curve).with_table(frame)
    table = Visited.of(frame, replace(problem.encoder, groups=fresh))
    if not len(table.frame):
        raise DataError("`observed` has no row with a curve's label and a time.")
    is_early = table.time <= start
    kept = is_early | (np.diff(table.curve, prepend=-1) != 0)
    frame = table.frame[kept].copy()
    for spec in shown:
        frame[spec.response] = frame[spec.response].where(is_early[kept])
    encoders = [replace(x.problem.encoder, groups=fresh).knowing(frame) for x in problem.parts]
    table = Visited.of(frame, encoders[0])
    for column in needed_columns(specs):
        if (is_missing := table.filled[column].isna().to_numpy()).any():
            table.refuse(is_missing, f"has no value in column {column!r} by the start. Fill it.")
    return table, encoders


def _responses(problem: JointProblem, table: Visited, encoders: list[Encoder]) -> Rows:
    found = []
    for part, encoder in zip(problem.parts, encoders, strict=True):
        is_shown = encoder.spec.response in table.frame
        none = part.problem.rows.take(np.zeros(0, int))
        found.append(encoder.encode(table.frame, with_response=True).fitted if is_shown else none)
    return stack(found)


def _at_risk(
    table: Visited, encoders: list[Encoder], curve: Ints, time: Floats, exposure: Floats
) -> Rows:
    """Rows without an event."""
    frame, event = table.at(curve, time), encoders[-1]
    frame[event.spec.response], frame[event.spec.trials] = 0.0, exposure
    return hazard_rows(frame, event.encode(frame, with_response=True).rows, encoders[:-1])


def _course(
    result: Inference, observed: Any, start: Any, horizon: Any, ci_prob: float
) -> tuple[pd.Index, Floats, Floats]:
    """The curves; the times; and the mean and the limits, by curve and time."""
    problem, shares = with_event(result, "risk"), tail_shares(check_probability("ci_prob", ci_prob))
    times = _period(problem, start, horizon)
    table, encoders = _so_far(problem, observed, times[0])
    assert problem.grid is not None
    curves, predictor, found = np.unique(table.curve), result._predictor_for("gaussian"), []
    responses = _responses(problem, table, encoders)
    if unseen := len(np.setdiff1d(curves, responses.curve)):
        warn(
            f"{unseen:,} of the curves have no response by the start, so their risks rest on their "
            "covariates alone.",
            DataWarning,
        )
    for some in np.array_split(curves, -(-len(curves) // _CURVES_AT_ONCE)):
        owner, time, exposure = problem.grid.nodes(np.full(len(some), times[0]))
        ahead = np.repeat(some, len(times)), np.tile(times, len(some))
        targets = _at_risk(table, encoders, *ahead, np.ones(len(ahead[0]))).without_responses()
        known = responses.take(np.isin(responses.curve, some))
        rows = join([known, _at_risk(table, encoders, some[owner], time, exposure), targets])
        places = np.maximum(np.arange(len(targets) - len(rows), len(targets)), -1)
        eta = np.empty((len(targets), _DRAWS))
        with Threads() as threads:
            predictor.draw(threads, PredictionRows(rows, places, np.full(len(rows), -1)), 0, eta)
        hazard = hazard_at(eta).reshape(len(some), len(times), -1)
        risks = -np.expm1(-cumulative_trapezoid(hazard, times, axis=1, initial=0))
        found.append(np.array([risks.mean(axis=2), *np.quantile(risks, shares, axis=2)]))
    labels, names = encoders[0].groups.curve_labels, problem.spec.curve
    index = pd.Index([labels[curve] for curve in curves], name=names if names[1:] else names[0])
    return index, times, np.concatenate(found, axis=1)


def risk(
    self: Inference, observed: Any, *, start: Any, horizon: Any, ci_prob: float = 0.95
) -> pd.DataFrame:
    """Each curve's chance of the event by `horizon`, if it has had none by `start`.

    Every curve of `observed` counts as a new one. Neither its rows after `start` nor the event's
    columns are read, and its covariates keep their last values.

    Parameters
    ----------
    observed : table
        With the covariates, and any of the responses.
    start, horizon : time
        Both on the curves' clock.
    ci_prob : float

    Returns
    -------
    pandas.DataFrame
        Indexed by curve. `mean` is the chance. `lower` and `upper` hold the risk that the subject's
        true path would give, over all that is unknown of that path and of the parameters.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc(0).assign(died=lambda table: table["status"] == "dead")
    >>> formulas, families = ["bili ~ 1", "event(futime, died) ~ 1"], ["gamma", "hazard"]
    >>> joint = gg.fit(formulas, pbc, time="day", curve="id", family=families)
    >>> joint.risk(pbc[pbc["id"] == 2], start=730, horizon=1825)["mean"].round(1).item()
    0.1
    """
    index, _, (mean, lower, upper) = _course(self, observed, start, horizon, ci_prob)
    return pd.DataFrame({"mean": mean[:, -1], "lower": lower[:, -1], "upper": upper[:, -1]}, index)


def plot_risk(
    self: Inference,
    observed: Any,
    *,
    start: Any,
    horizon: Any,
    ci_prob: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """Each curve's `risk` by every time from `start` to `horizon`. A few curves get their bands."""
    index, times, bands = _course(self, observed, start, horizon, ci_prob)
    time = pd.Series(self._problem.encoder.time.restore(times), name=self._problem.spec.time)
    return survival_plots.plot_risks(index, time, bands, ci_prob, ax)
