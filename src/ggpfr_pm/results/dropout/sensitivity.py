"""The correction of the averages, when curves change after their last response.

In the terms of `completion/equations.py`, each such cell's eta moves by d, which turns z* into z'.
With a reference, d is the gap between the etas that give its m* and the curve's own. The second
regression is solved again, with every column free in each period, and gives m'.

Its errors are carried through to first order: from the parameters, from γ, and directly from each
block. So they are those of repeated sampling, as a jackknife of the whole analysis would give.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ggpfr_pm.data.columns import factorize
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells
from ggpfr_pm.results.completion.correction import UncertainCorrection
from ggpfr_pm.results.completion.equations import Taming
from ggpfr_pm.results.dropout.assumption import Dropout
from ggpfr_pm.results.dropout.leavers import Setting, last_times
from ggpfr_pm.results.dropout.refinement import refined
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import DataWarning, unknown, warn
from ggpfr_pm.uncertainty.linear import STEP, LinearUncertainty


def _check(problem: Problem, cohort: Cohort, column: Hashable) -> None:
    if problem.structure.spline.period:
        raise ValueError("dropout needs a time that runs on, and this model's is cyclic.")
    if column in cohort.courses:
        raise ValueError(
            f"Dropout needs a column that is constant within a curve, and {column!r} changes. "
            "Use the arm as it was assigned."
        )
    if column not in cohort.constant or column not in problem.spec.mean_columns:
        known = [c for c in cohort.constant if c in problem.spec.mean_columns]
        raise ValueError(f"{unknown('covariate', column, known)} Dropout needs one of the formula.")


class Sensitivity:
    """All that does not depend on the strategy or on delta."""

    def __init__(
        self,
        problem: Problem,
        cells: Cells,
        uncertain: UncertainCorrection,
        of_fitted: Floats,
        values: Values,
        dropout: Dropout,
    ) -> None:
        """`of_fitted` has the changes of the cells' c, at each of the sets of parameters."""
        cohort, curves = Cohort.of_each_curve(problem)
        _check(problem, cohort, column := dropout.column)
        last, gap = last_times(problem, cells)
        if is_irregular := len(np.unique(problem.rows.time)) > len(cells.is_seen):
            cells, uncertain, of_fitted = refined(problem, cells, uncertain, of_fitted)
        solution, members = uncertain.solution, np.searchsorted(curves, cells.curve)
        correction, equations = solution.correction, solution.equations
        self._uncertain, self._column = uncertain, column
        self._codes, self._levels = factorize(cohort.constant[column].iloc[members])
        periods = correction.layout.periods
        self._last = np.where(np.isfinite(last), periods(last.clip(periods.centres[0])), -1)
        # Those who came early to a visit have not left by its end.
        self._has_left = periods.centres[:, None] > last + is_irregular * gap / 2
        if not self._has_left.any():
            warn("No curve has left before the end, so dropout changes nothing.", DataWarning)
        self._equations = replace(equations, n_varying=equations.x.shape[1])
        self._at_random = self._equations.shifts(cells.expected, solution.tamed, Taming())
        self._expected = cells.expected

        own = Setting(problem, correction, cohort, members, {}, values)
        self._scale = own.eta_scale(cells)
        self._eta = self._scale.eta_of(solution.tamed)
        self._of_own = own.changes(uncertain.uncertainty)
        self._of_fitted = of_fitted / correction.link.slope(cells.fitted).astype(np.float32)
        self._gap: Floats | None = None
        if dropout.reference is not None:
            follows = self._codes != self._code_of(dropout.reference)
            setting = {column: dropout.reference}
            self._measure_gap(own, Setting(problem, correction, cohort, members, setting, values))
            self._follows = follows

    def _code_of(self, level: Any) -> int:
        if level not in list(self._levels):
            raise ValueError(unknown(f"level of {self._column!r}", level, self._levels))
        return list(self._levels).index(level)

    def _measure_gap(self, own: Setting, reference: Setting) -> None:
        """In eta; with its changes by the parameters, and its slopes by γ. Both etas have the
        curve's own variance, so that its mean response becomes the reference's."""
        scale = own.eta_scale()
        low, high = (scale.eta_of(x.means) for x in (own, reference))
        by_own, by_reference = (
            scale.by_linked_means(x.means, eta) for x, eta in ((own, low), (reference, high))
        )
        self._gap = high - low
        changes = reference.changes(self._uncertain.uncertainty)
        self._of_gap = np.einsum("ctn,rctn->rtn", by_reference, changes)
        self._of_gap -= np.einsum("ctn,rctn->rtn", by_own, self._of_own)
        self._gap_by_gamma = by_reference[..., None] * reference.x - by_own[..., None] * own.x

    def _since(self, gap: Floats, dropout: Dropout) -> Floats:
        """The part of the gap that a curve takes on."""
        if dropout.strategy == "jump":
            return gap
        at_last = gap[..., self._last, np.arange(len(self._last))] * (self._last >= 0)
        return gap - at_last[..., None, :]

    def _shift(self, dropout: Dropout) -> Floats:
        """d."""
        deltas = np.zeros(len(self._levels))
        for level, delta in (dropout.delta or {}).items():
            deltas[self._code_of(level)] = delta
        taken = 0.0 if self._gap is None else self._follows * self._since(self._gap, dropout)
        return self._has_left * (taken + deltas[self._codes])

    def _through_gap(self, by_shift: Floats, dropout: Dropout, of_gamma: Floats) -> Floats:
        """The changes of Σ x z' by γ's effect on the gap."""
        equations = self._equations
        weighted = (equations.weight * by_shift)[..., None] * equations.x
        slopes = np.einsum("ctnj,dtnk->ctjdk", weighted, self._gap_by_gamma, optimize=True)
        found = np.einsum("ctjdk,rdtk->rctj", slopes, of_gamma, optimize=True)
        for period in np.unique(self._last[self._last >= 0]) if dropout.strategy != "jump" else ():
            left = self._last == period
            at_last = self._gap_by_gamma[:, period, left]
            slopes = np.einsum("ctnj,dnk->ctjdk", weighted[:, :, left], at_last, optimize=True)
            found -= np.einsum("ctjdk,rdk->rctj", slopes, of_gamma[:, :, period], optimize=True)
        return found

    def _direct(self, residuals: Floats, count: int) -> Floats:
        """The changes of the sums by the blocks' own data, in each of the quantity's rows."""
        uncertain, equations = self._uncertain, self._equations
        terms = np.moveaxis((equations.weight * residuals)[..., None] * equations.x, 2, 0)
        weights, flat = uncertain.curve_weights, terms.reshape(len(terms), -1)
        if isinstance(weights, np.ndarray):
            found = (weights / weights.mean(axis=1, keepdims=True) - 1) @ flat
        else:
            first = len(self._of_own)
            found = np.pad(
                STEP * (weights @ flat), [(first, count - first - weights.shape[0]), (0, 0)]
            )
        return found.reshape(count, *terms.shape[1:])

    def correction(self, dropout: Dropout) -> UncertainCorrection:
        uncertain, equations = self._uncertain, self._equations
        solution, link, x = uncertain.solution, equations.link, equations.x
        linked_shift, by_shift = self._scale.linked_shift(self._eta, self._shift(dropout))
        moved = link.shifted(solution.tamed, linked_shift)
        added = equations.shifts(self._expected, moved, Taming()) - self._at_random
        corrected = link.shifted(solution.corrected, added @ x.T)

        by_fitted = link.slope(moved) - link.slope(solution.tamed)
        by_own = link.slope(solution.corrected) - link.slope(corrected)
        of_gamma = uncertain.gamma - solution.correction.gamma
        taming = solution.taming.slope(solution.correction.gamma @ x.T)
        sums = (equations.information(by_own + by_fitted * taming) @ of_gamma[..., None])[..., 0]
        weighted_x = equations.weight[:, None] * x
        of_model = self._of_fitted[..., None, :] @ (by_fitted[..., None] * weighted_x)
        of_model = (of_model + self._of_own[..., None, :] @ (by_own[..., None] * weighted_x))[
            ..., 0, :
        ]
        if self._gap is not None:
            by_shift = by_shift * link.slope(moved) * self._has_left * self._follows
            sums += self._through_gap(by_shift, dropout, of_gamma)
            of_shift = self._since(self._of_gap, dropout)[:, None, :, None]
            of_model += (of_shift @ (by_shift[..., None] * weighted_x))[..., 0, :]
        sums[: len(of_model)] += of_model
        sums += self._direct(moved - solution.tamed - corrected + solution.corrected, len(sums))

        def solved(sums: Floats) -> Floats:
            found = equations.shift_step(link.slope(corrected), np.moveaxis(sums, 0, -1))
            return np.moveaxis(found, -1, 0)

        is_fit = isinstance(uncertain.uncertainty, LinearUncertainty)
        return replace(
            uncertain,
            gamma=uncertain.gamma + added + solved(sums),
            of_model=solved(of_model[1:]) if is_fit else None,
        )
