"""The table's own curves, set against what the model says of new ones.

The time is cut into a few periods. A curve that was not seen in a period is completed by its own
prediction there. So dropout at random does not bias the comparison, as it would the observed means.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ggpfr_pm.blocks.chunks import Chunk, sort_order
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.latents import conditional
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import DRAW
from ggpfr_pm.latents.prior import RowPrior
from ggpfr_pm.parallel.workers import WarmChunk, Workers
from ggpfr_pm.problem.labels import Label, estimated_labels
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.rows import Rows, join
from ggpfr_pm.support.schedule import BINS

# So many distinct times each are a period. More are grouped into so many periods of equal size,
# which keeps the curves that must be completed few.
_MOST_VISITS, _PERIODS = 24, 12
# Each level of a label is tested in each period, so many more would leave the tests no power.
_MOST_DUMMIES = 30


@dataclass(frozen=True)
class Periods:
    centres: Floats
    edges: Floats

    @classmethod
    def of(cls, problem: Problem) -> "Periods":
        centres = problem.summary.times
        if len(centres) > _MOST_VISITS:
            wanted = problem.schedule.quantiles((np.arange(_PERIODS) + 0.5) / _PERIODS)
            # The schedule's times are rounded, and a message should name one of the table's own.
            nearest = centres[np.abs(centres[:, None] - wanted).argmin(axis=0)]
            is_near = np.abs(nearest - wanted) <= np.ptp(problem.schedule.times) / BINS
            centres = np.unique(np.where(is_near, nearest, wanted))
        return cls(centres, (centres[1:] + centres[:-1]) / 2)

    def __call__(self, time: Floats) -> Ints:
        return np.searchsorted(self.edges, time)


def _unseen_rows(chunk: Chunk, periods: Periods, time_input: list[int]) -> Rows:
    """A row for each curve and period that has none, with the covariates of its nearest row."""
    rows, n_curves = chunk.rows, len(chunk.curve_size)
    curve = np.repeat(np.arange(n_curves), chunk.curve_size)
    is_seen = np.zeros((n_curves, len(periods.centres)), dtype=bool)
    is_seen[curve, periods(rows.time)] = True
    which, period = np.nonzero(~is_seen)
    # The rows are in order of curve and time, so this finds the last one before the period.
    keys = curve * len(periods.centres) + periods(rows.time)
    before = np.searchsorted(keys, which * len(periods.centres) + period) - 1
    copies = rows.take(np.maximum(before, chunk.curve_start[which])).without_responses()
    inputs = copies.inputs.copy()
    inputs[time_input] = periods.centres[period]
    return replace(copies, time=periods.centres[period], data={**copies.data, "inputs": inputs})


def _group_means(values: Floats, group: Ints) -> Floats:
    """Of the values that are not NaN."""
    is_known = ~np.isnan(values)
    return np.bincount(group, np.where(is_known, values, 0.0)) / np.bincount(group, is_known)


def _cells(
    warm: WarmChunk,
    values: Values,
    method: Method,
    periods: Periods,
    time_input: list[int],
    labels: list[Label],
    table_variance: float,
) -> pd.DataFrame:
    """The means over each curve and period of a chunk. See `OwnCurves.cells`."""
    chunk, structure, family = warm.chunk, warm.chunk.structure, warm.chunk.structure.family
    rows, start = chunk.rows, warm.sites
    if len(unseen := _unseen_rows(chunk, periods, time_input)):
        rows = join([rows, unseen])
        chunk = Chunk(structure, rows, sort_order(rows))
        rows = rows.take(chunk.position)
        if start is not None:
            parts = start.precision, start.location
            start = Sites(*(np.pad(own, (0, len(unseen)))[chunk.position] for own in parts))
    eta, eta_variance = conditional.gaussian_marginals(
        conditional.solve(chunk, values, method, DRAW, start)
    ).moments()
    prior, likelihood = RowPrior(structure, rows), Likelihood.at(structure, rows, values)
    centre, variance, unit = prior.mean(values), prior.variance(values), family._unit_of(rows)
    expected, noise = likelihood.moments(centre, variance)
    seen = likelihood.completed(eta, eta_variance)
    columns = {
        "weight": chunk.per_row(rows.weights[chunk.block_rows[:-1]]),
        "is_censored": np.where(rows.observed, np.abs(rows.censored), np.nan),
        "is_seen": 1.0 * rows.observed,
        "response": np.where(rows.observed, seen, likelihood.moments(eta, eta_variance)[0]) / unit,
        "expected": expected / unit,
        # A run of equal responses has no spread of its own, and yet is no proof. The model's
        # variance is a fair floor, unless a fault has taken it beyond that of the whole table.
        "least_variance": rows.observed * np.fmin(noise / unit**2, table_variance),
        "departure": eta - centre,
        "latent_ratio": ((eta - centre) ** 2 + eta_variance + 1e-300) / (variance + 1e-300),
    }
    if isinstance(family, Ordinal):
        new, own = (
            family.probabilities(*moments, values["thresholds"])
            for moments in ((centre, variance), (eta, eta_variance))
        )
        for k, share in enumerate(new):
            columns[f"response {k}"] = np.where(rows.observed, rows.y == k, own[k])
            columns[f"expected {k}"] = share
            columns[f"least_variance {k}"] = rows.observed * share * (1 - share)
    period = periods(rows.time)
    keys = rows.curve.astype(np.int64) * len(periods.centres) + period
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    cells = {name: _group_means(own, cell) for name, own in columns.items()}
    cells |= {k: x / np.bincount(cell) for k, x in cells.items() if k.startswith("least_variance")}
    constant = {"curve": rows.curve, "period": period, "block": rows.block}
    constant |= {f"level {i}": label.levels(rows) for i, label in enumerate(labels)}
    return pd.DataFrame(cells | {name: own[first] for name, own in constant.items()})


@dataclass(frozen=True)
class OwnCurves:
    periods: Periods
    labels: list[Label]
    cells: pd.DataFrame
    """A row for each `curve` and `period`, with its `block`, `weight`, and each label's `level i`.

    `response` is observed if `is_seen`, and otherwise predicted; `expected` is the model's mean for
    a new curve. `departure` is the curve's from the mean of eta, and `latent_ratio` is its expected
    square over its prior variance. An ordinal response also has `response k` and `expected k`, for
    the share of each category.
    """

    @classmethod
    def of(cls, problem: Problem, workers: Workers, values: Values, method: Method) -> "OwnCurves":
        periods = Periods.of(problem)
        labels = estimated_labels(problem.encoder, problem.summary, _MOST_DUMMIES)
        time_input = [i for i, name in enumerate(problem.spec.inputs) if name == problem.spec.time]
        facts = periods, time_input, labels, problem.summary.moments["y"].sd[0] ** 2
        parts = (workers.sample() or workers).run(_cells, values, method, *facts)
        return cls(periods, labels, pd.concat(parts, ignore_index=True))

    def describe_period(self, problem: Problem, period: int) -> str:
        time = problem.encoder.time.describe(self.periods.centres[period])
        return f"near {problem.spec.time} = {time}"
