"""How much worse those who left must have fared, to change the conclusion."""

import functools
import itertools
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from ggpfr_pm.plots import tipping as tipping_plots
from ggpfr_pm.plots.canvas import Axes, plain_text
from ggpfr_pm.results.dropout.assumption import Dropout
from ggpfr_pm.results.effects.contrasts import contrast
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.labels import response_name
from ggpfr_pm.support.errors import DataWarning, warn

# The search tries these multiples of a unit: 4 sds of the response under the identity link, and
# otherwise 1 on eta's scale.
_STEPS = 2.0 ** np.arange(-2, 5)
_DEFAULT_DELTAS = 13


def _crossing(table_at: Callable[[float], pd.DataFrame], row: int, unit: float) -> float:
    """The delta at which the limit that is nearer to zero reaches it; NaN if none does."""
    end = "lower" if table_at(0.0)["mean"][row] > 0 else "upper"

    def limit(delta: float) -> float:
        return float(table_at(delta)[end][row])

    rise = table_at(unit * _STEPS[0])["mean"][row] - table_at(0.0)["mean"][row]
    steps = -np.sign(limit(0.0) * rise) * unit * np.append(0.0, _STEPS)
    for near, far in itertools.pairwise(steps):
        if limit(near) * limit(far) < 0:
            return float(brentq(limit, near, far, xtol=1e-4 * unit))
    return np.nan


def _read(deltas: Any) -> list[float]:
    found = pd.to_numeric(pd.Series(np.ravel(deltas)), errors="coerce").astype(float)
    if found.empty or not np.isfinite(found).all():
        raise ValueError(f"deltas takes finite numbers, such as [0, 0.5, 1], not {deltas!r}.")
    return found.tolist()


def tipping_point(
    self: Inference,
    column: Hashable,
    level: Any,
    *,
    times: Any = None,
    over: Any = None,
    deltas: Any = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """`contrast`, if the eta of one level's curves shifts by delta after their last response.

    Parameters
    ----------
    column : str
    level
        The level of `column` whose curves shift. The others stay missing at random.
    times, over, ci_prob
        As for `contrast`. The default is the last visit, or the middle of the last period.
    deltas : sequence, optional
        By default they run from 0 to beyond the tipping point.

    Returns
    -------
    pandas.DataFrame
        `delta`, and the columns of `contrast`. ``.attrs["tipping_point"]`` is the delta at which
        the interval reaches zero, whether or not `deltas` reach it; with several contrasts, times
        or categories, the first that does. If the interval holds zero already, it is the delta
        that would make the contrast clear. It is NaN if no delta does.
        ``.attrs["of_each_row"]`` has it for each of one delta's rows.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("albumin ~ varying(trt)", pbc, time="day", curve="id", family="gaussian")
    >>> fit.tipping_point("trt", "placebo", times=[1825], deltas=[0, -1])["delta"].tolist()
    [0.0, -1.0]
    """
    problem = self._problem
    if times is None and over is None:
        times = problem.encoder.time.restore(self._layout.periods.centres[-1:])

    @functools.cache
    def table_at(delta: float) -> pd.DataFrame:
        dropout = Dropout(column, delta={level: delta})
        return contrast(self, column, times=times, over=over, dropout=dropout, ci_prob=ci_prob)

    given, rows = None if deltas is None else _read(deltas), range(len(table_at(0.0)))
    is_identity = problem.spec.family.link == "identity"
    unit = 4 * float(problem.summary.moments["y"].sd[0]) if is_identity else 1.0
    # The table at a delta of 0 has raised any warning already.
    with warnings.catch_warnings(action="ignore"):
        crossings = [_crossing(table_at, row, unit) for row in rows]
        tipping = min(filter(np.isfinite, crossings), key=abs, default=np.nan)
        ends = (0.0, 1.5 * tipping) if np.isfinite(tipping) else (-2 * unit, 2 * unit)
        shown = given or np.linspace(*ends, _DEFAULT_DELTAS).tolist()
        table = pd.concat([table_at(delta) for delta in shown], ignore_index=True)
    table.insert(0, "delta", np.repeat(shown, len(rows)))
    table.attrs = {"tipping_point": tipping, "of_each_row": crossings}
    if np.isnan(tipping):
        warn(
            f"No delta makes the interval reach zero: too few curves of {column} = "
            f"{plain_text(level)} have left by then, or none. The tipping point is NaN.",
            DataWarning,
        )
    return table


def plot_tipping_point(
    self: Inference,
    column: Hashable,
    level: Any,
    *,
    times: Any = None,
    over: Any = None,
    deltas: Any = None,
    ci_prob: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """The table of `tipping_point`, with a panel for each contrast, time and category."""
    table = tipping_point(
        self, column, level, times=times, over=over, deltas=deltas, ci_prob=ci_prob
    )
    time = self._problem.spec.time
    shown = table["time"].map(lambda x: f"{x:.4g}" if isinstance(x, float) else plain_text(x))
    titles = table["contrast"] + (f", over {time} = {over}" if over else f", {time} = " + shown)
    if "category" in table:
        titles += ", category " + table["category"].map(plain_text)
    labels = (
        f"shift of η after leaving, for {column} = {plain_text(level)}",
        f"difference in {'probability' if 'category' in table else response_name(self._problem)}",
    )
    tables = dict(list(table.groupby(titles, sort=False)))
    points = table.attrs["of_each_row"][: len(tables)]
    return tipping_plots.plot_tipping(tables, points, labels, ci_prob, ax)
