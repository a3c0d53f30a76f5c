"""Who has left by each period, and their population means with a column set to a level."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.latents.new_curves import expectation_of, prior_of
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells
from ggpfr_pm.results.completion.correction import Correction
from ggpfr_pm.results.curve_covariates import coded_covariates
from ggpfr_pm.results.dropout.eta_scale import EtaScale
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.uncertainty.base import Uncertainty


def last_times(problem: Problem, cells: Cells) -> tuple[Floats, Floats]:
    """Of each curve's last response, or -inf if it has none; and the gap before that, but no more
    than the curve's mean gap."""
    times = pd.DataFrame({"curve": problem.rows.curve, "time": problem.rows.time}).drop_duplicates()
    by_curve = (times := times.sort_values("time")).groupby("curve")["time"]
    gaps = by_curve.diff().groupby(times["curve"]).agg(["last", "mean"]).min(axis=1)
    last, gap = (x.reindex(cells.curve) for x in (by_curve.max(), gaps))
    return last.fillna(-np.inf).to_numpy(), gap.fillna(0.0).to_numpy()


class Setting:
    """The table's curves in every period, as new ones with these covariates set."""

    def __init__(
        self,
        problem: Problem,
        correction: Correction,
        cohort: Cohort,
        members: Ints,
        setting: Mapping[Hashable, Any],
        values: Values,
    ) -> None:
        """`members` are the cohort's, in the order of the cells."""
        centres, structure = correction.layout.periods.centres, problem.structure
        places = np.arange(len(centres))[:, None] * len(cohort.shares) + members
        rows = cohort.rows(problem, setting, centres).take(places.ravel())
        self._shape, self._values, self._link = places.shape, values, correction.link
        self._prior, self._expectation = prior_of(structure, rows), expectation_of(structure, rows)
        self._eta, self._variance = self._prior.mean(values), self._prior.variance(values)
        self._structure = structure
        self._expected, *self._slopes = self._expectation.with_slopes(
            self._eta, self._variance, values
        )
        self.x = correction.design(coded_covariates(rows)[:, : len(members)])
        self.means = self._link.shifted(self._as_cells(self._expected), correction.gamma @ self.x.T)
        """The m* of `equations.py`."""

    def _as_cells(self, by_row: Floats) -> Floats:
        return by_row.reshape(-1, *self._shape)

    def eta_scale(self, given: Cells | None = None) -> EtaScale:
        """Of new curves, or of those that have shown what these cells hold."""
        if self._structure.family.link in ("log", "identity"):
            return EtaScale(self._link)
        eta, variance = self._eta, self._variance
        if given is not None:
            eta = eta + given.departure.ravel()
            variance = np.maximum(given.latent_ratio.ravel() * variance - (eta - self._eta) ** 2, 0)
        return EtaScale(
            self._link,
            lambda x: self._as_cells(self._expectation(x.ravel(), variance, self._values)),
            eta.reshape(self._shape),
        )

    def changes(self, uncertainty: Uncertainty) -> Floats:
        """Of the model's means on the link's scale, at each of its sets of parameters."""
        expectation, prior, (by_mean, by_variance) = self._expectation, self._prior, self._slopes

        def change(values: Values) -> Floats:
            found = expectation.change(by_mean, prior.mean(values) - self._eta)
            found += expectation.change(by_variance, prior.variance(values) - self._variance)
            if self._structure.parameters_of_mean:
                found += expectation(self._eta, self._variance, values) - self._expected
            return self._as_cells(found / self._link.slope(self._expected)).astype(np.float32)

        return uncertainty.of(change)
