"""A population whose averages rest on the table's curves: the model's means, with the correction.

If the cohort is the table's, its covariates are a sample too, and that error is included.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.correction import UncertainCorrection, as_shares
from ggpfr_pm.results.curve_covariates import coded_covariates
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.results.effects.population import Population
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.linear import STEP, LinearUncertainty


class CorrectedPopulation(Population):
    def __init__(
        self,
        problem: Problem,
        cohort: Cohort,
        setting: Mapping[Hashable, object],
        times: Floats,
        uncertain: UncertainCorrection,
    ) -> None:
        super().__init__(problem, cohort, setting, times)
        correction, rows = uncertain.solution.correction, self._expectation.rows
        self._uncertain, self._link, self._of_curves = uncertain, correction.link, cohort.of_curves
        self._interpolation = correction.layout.periods.interpolation(times)
        self._x = correction.design(coded_covariates(rows)).reshape(
            len(times), len(self._shares), -1
        )
        self.one_event = uncertain.solution.one_event(self._shares @ self._x, times)

    def _shifted(self, cells: Floats, gamma: Floats) -> Floats:
        shifts = self._x @ (self._interpolation @ gamma)[..., None]
        return self._link.shifted(cells, shifts.reshape(cells.shape))

    def _corrected(self, cells: Floats) -> tuple[Floats, Floats | float]:
        corrected = self._shifted(cells, self._uncertain.gamma[0])
        return corrected, self._link.slope(corrected) / self._link.slope(cells)

    def _all_changes(self, cells: Floats, changes: Floats) -> Floats:
        cells = cells.reshape(len(cells), *self._x.shape[:2])
        by_shift = ((self._link.slope(cells) * self._shares)[:, :, None] @ self._x)[:, :, 0]
        by_gamma = self._interpolation[..., None] * by_shift[:, :, None]

        def through_gamma(steps: Floats) -> Floats:
            steps = steps.reshape(*steps.shape[:2], -1).swapaxes(0, 1)
            return (steps @ by_gamma.reshape(*by_shift.shape[:2], -1).mT).swapaxes(0, 1)

        found, of_model = through_gamma(self._uncertain.steps), changes[1:]
        if self._uncertain.of_model is not None:
            of_model = of_model + through_gamma(self._uncertain.of_model)
        found[: len(changes)] += changes
        if self._of_curves is not None:
            departures = cells - (cells @ self._shares)[..., None]
            by_block = self._uncertain.curve_weights @ self._of_curves
            direct = by_block @ departures.reshape(-1, len(self._shares)).T
            found[len(changes) : len(changes) + len(direct)] += STEP * direct.reshape(
                -1, *changes.shape[1:]
            )
        return np.concatenate([found, self._uncertain.solution.share_of_model * of_model])

    def _at_draws(self, uncertainty: Uncertainty) -> Floats:
        gamma, weights = self._uncertain.gamma, self._uncertain.curve_weights
        draws, found = uncertainty.parameter_draws(len(gamma)), []
        for draw in range(len(gamma)):
            cells = self._cells({name: values[draw] for name, values in draws.items()})
            shares = self._shares if self._of_curves is None else weights[draw] @ self._of_curves
            by_member = self._shifted(cells, gamma[draw]).reshape(len(cells), -1, len(shares))
            found.append(by_member @ shares / shares.sum())
        return np.array(found)

    def averages(self, uncertainty: Uncertainty) -> Floats:
        is_fit = isinstance(uncertainty, LinearUncertainty)
        return as_shares(
            super().averages(uncertainty) if is_fit else self._at_draws(uncertainty), 1
        )
