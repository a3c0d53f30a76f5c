"""Who has left by each period, and their population means with a column set to a level."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.latents.hurdle import expectation_of, prior_of
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells
from ggpfr_pm.results.completion.correction import Correction
from ggpfr_pm.results.completion.periods import Periods
from ggpfr_pm.results.curve_covariates import coded_covariates
from ggpfr_pm.results.dropout.eta_scale import EtaScale
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.uncertainty.base import Uncertainty


def last_periods(problem: Problem, periods: Periods, cells: Cells) -> Ints:
    """That of each curve's last response, or -1 if it has none.

    Unless each time is a period, one visit may be spread over several. So that those who came early
    have not left by its end, a curve then stays for half of the gap before its last response.
    """
    times = pd.DataFrame({"curve": problem.rows.curve, "time": problem.rows.time}).drop_duplicates()
    last_two = times.sort_values("time").groupby("curve").tail(2).groupby("curve")["time"]
    last = last_two.max()
    if times["time"].nunique() > len(periods):
        last += (last - last_two.min()) / 2
    last = last.reindex(cells.curve).to_numpy()
    return np.where(np.isnan(last), -1, periods(last))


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
