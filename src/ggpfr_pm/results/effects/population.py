"""The expected response of a population over time, with all its random effects integrated out.

For covariates x it is E[h(η)] with η ~ N(mean(x, t), k(x, x) + the variance of those), and that
is averaged over a table's rows, each curve counting once.
"""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.data.grouping import row_keys
from ggpfr_pm.data.tables import column_names, read_table
from ggpfr_pm.families import Ordinal
from ggpfr_pm.families.base import Family
from ggpfr_pm.families.binomial import Probability
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.prior import RowPrior
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.rows import Rows

# Each distinct row of covariates is evaluated at every time and for every set of parameters.
_MOST_PROFILES = 1500
# Past so many, a table over the mean and so many sds is quicker than quadrature in each.
_MOST_DIRECT_CELLS, _SD_NODES = 1000, 7


def covariate_profiles(
    problem: Problem, data: Any, set_column: Hashable
) -> tuple[pd.DataFrame, Floats]:
    """The distinct combinations of the covariates, and their shares of the population."""
    spec = problem.spec
    needed = [c for c in spec.effect_columns if c not in (spec.time, set_column)]
    if data is None and not needed:
        return pd.DataFrame(index=[0]), np.ones(1)
    if data is None:
        problem.require_local("An average without data=")
        frame, curve = problem.table.frame.iloc[problem.obs], problem.rows.curve
    else:
        labels = list(spec.curve) if set(spec.curve) <= set(column_names(data) or ()) else []
        frame = read_table(data, list(dict.fromkeys([*needed, *labels])), "`data`")
        curve = row_keys(frame, labels)[0] + 1 if labels else np.arange(len(data))
        if not len(curve):
            raise DataError("`data` has no rows, so there is no population to average over.")
    codes = row_keys(frame, needed)[0] if needed else np.zeros(len(curve), dtype=int)
    if (codes < 0).any():
        column = next(name for name in needed if frame[name].isna().any())
        raise DataError(f"Column {column!r} of `data` has missing values. Fill or drop those rows.")
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    shares = np.bincount(which, 1 / np.bincount(curve)[curve])
    frame = frame[needed].iloc[first] if needed else pd.DataFrame(index=[0])
    return frame.reset_index(drop=True), shares / shares.sum()


def _rows(
    problem: Problem, profiles: pd.DataFrame, setting: Mapping[Hashable, object], times: Floats
) -> Rows:
    """Every profile at every time, as one new curve's rows."""
    encoder, spec = problem.encoder, problem.spec
    frame = profiles.iloc[np.tile(np.arange(len(profiles)), len(times))].reset_index(drop=True)
    frame[spec.time] = encoder.time.restore(np.repeat(times, len(profiles)))
    for column, value in setting.items():
        frame[column] = pd.Series([value] * len(frame))
    for needed, column in spec.family_columns.items():
        if column not in frame:
            frame[column] = needed.neutral
    return encoder.encode_unlabelled(frame)


class Population:
    """Called with the parameters' values, it gives a row of averages for each category."""

    def __init__(
        self,
        result: Inference,
        profiles: pd.DataFrame,
        shares: Floats,
        setting: Mapping[Hashable, object],
        times: Floats,
    ) -> None:
        problem = result._problem
        if len(profiles) > _MOST_PROFILES:
            # Evenly spaced quantiles of the linear predictor stand for them all.
            rows = _rows(problem, profiles, setting, problem.summary.moments["time"].mean)
            mean = Chunk(problem.structure, rows, np.arange(len(rows))).mean(
                result._predictor.centre
            )
            order, steps = np.argsort(mean), (np.arange(_MOST_PROFILES) + 0.5) / _MOST_PROFILES
            kept, counts = np.unique(
                np.searchsorted(shares[order].cumsum(), steps), return_counts=True
            )
            profiles, shares = profiles.iloc[order[kept]], counts / _MOST_PROFILES
        self._structure, self._shares = problem.structure, shares
        rows = _rows(problem, profiles, setting, times)
        # An average is of one trial, even where the number of trials is a covariate too.
        neutral = {
            c.keyword: np.full((1, len(rows)), c.neutral) for c in problem.spec.family_columns
        }
        self._neutral_rows = replace(rows, data={**rows.data, **neutral})
        self._prior = RowPrior(problem.structure, rows)

    def _expectation(self, mean: Floats, variance: Floats, rows: Rows, values: Values) -> Floats:
        likelihood = Likelihood.at(self._structure, rows, values)
        if isinstance(likelihood.family, Ordinal):
            thresholds = likelihood.keywords(mean.ndim)["thresholds"]
            return likelihood.family.probabilities(mean, variance, thresholds)
        return likelihood.moments(mean, variance)[0][None]

    def _interpolated(self, mean: Floats, sd: Floats, values: Values) -> Floats:
        """The same from a table over the mean and sd, as quadrature in every cell is slow."""
        steps = 2 + min(int(4 * np.ptp(mean) / min(self._structure.scale, 2 + sd.min())), 500)
        grid = np.linspace(mean.min() - 0.1, mean.max() + 0.1, 8 + steps)
        count = _SD_NODES if np.ptp(sd) > 1e-9 * sd.max() else 1
        nodes = sd.min() + np.ptp(sd) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        any_row = self._neutral_rows.take(np.zeros(count, dtype=int))
        table = self._expectation(np.tile(grid, (count, 1)), nodes[:, None] ** 2, any_row, values)
        at_nodes = CubicSpline(grid, table, axis=2)(mean)
        lagrange = np.ones((count, len(sd)))
        for i, j in itertools.permutations(range(count), 2):
            lagrange[i] *= (sd - nodes[j]) / (nodes[i] - nodes[j])
        return np.maximum(np.sum(at_nodes * lagrange, axis=1), 0.0)

    def _per_time(self, cells: Floats) -> Floats:
        return cells.reshape(len(cells), -1, len(self._shares)) @ self._shares

    def variances(self, values: Values) -> dict[str, Floats]:
        """At each time, the mean variance of each part of eta, and of any noise on eta's scale."""
        structure, parts = self._structure, self._prior.gp_variances(values)
        if len(self._neutral_rows.random):
            parts["cluster"] = self._prior.cluster_variance(values)
        if structure.crossed:
            parts["crossed"] = np.full(
                len(self._neutral_rows), structure.crossed.population_variance(values)
            )
        if structure.family._noise:
            likelihood = Likelihood.at(structure, self._neutral_rows, values)
            parts["noise"] = likelihood.noise_in_eta(self._prior.mean(values))
        return {name: self._per_time(part[None])[0] for name, part in parts.items()}

    def __call__(self, values: Values) -> Floats:
        structure, mean = self._structure, self._prior.mean(values)
        variance = self._prior.variance(values)
        variance += sum(term.population_variance(values) for term in structure.terms)
        needs_quadrature = is_probability(structure.family) or structure.family.link == "softplus"
        if needs_quadrature and len(mean) > _MOST_DIRECT_CELLS:
            cells = self._interpolated(mean, np.sqrt(variance), values)
        else:
            cells = self._expectation(mean, variance, self._neutral_rows, values)
        return self._per_time(cells)


def is_probability(family: Family) -> bool:
    return isinstance(family, Probability | Ordinal)
