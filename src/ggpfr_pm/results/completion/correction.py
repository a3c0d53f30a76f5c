"""What turns the model's mean for a new curve into the mean of the table's curves."""

import functools
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ggpfr_pm.families.base import Family
from ggpfr_pm.latents.expectation import is_probability
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells, Layout
from ggpfr_pm.results.completion.design import Design
from ggpfr_pm.results.completion.equations import Equations, Taming
from ggpfr_pm.results.curve_covariates import coded_covariates
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.links import IDENTITY, LOG, LOGIT, Link


def link_of_averages(family: Family) -> Link:
    if is_probability(family):
        return LOGIT
    return LOG if family.link in ("log", "softplus") else IDENTITY


def _columns_with_priors(problem: Problem) -> set[Hashable]:
    """Those with an effect whose prior the user gave. None stands for the mean curve."""
    spec, given = problem.spec, problem.resolved.user_priors.of_effects
    found: set[Hashable] = {None} if problem.structure.curves.names[0] in given else set()
    for term in problem.structure.terms:
        for entry in spec.terms[term.argument]:
            is_plain = term.coding == "effects"
            names = problem.encoder.names([entry]) if is_plain else []
            if given.keys() & names or (not is_plain and term.coefficients.name in given.values()):
                found |= set(spec.formula.sources(term.columns_of([entry])))
    return found


def default_population(problem: Problem, columns: Collection[Hashable] | None) -> str:
    """For the effects of these columns; None stands for all. A correction would undo a prior."""
    with_priors = _columns_with_priors(problem)
    if columns is not None:
        with_priors &= set(columns) - {None} or {None}
    return "model" if with_priors else problem.resolved.population


def event_size(problem: Problem, cells: Cells) -> float:
    """What one event adds to the weighted sum over its cells; 0 for a continuous response."""
    family = problem.spec.family
    if not (family.is_discrete and link_of_averages(family).is_bounded):
        return 0.0
    return float(cells.typical_weight * np.mean(1 / np.maximum(cells.precision[cells.is_seen], 1)))


@dataclass(frozen=True)
class Correction:
    """At the estimates. The Greek names are those of `equations.py`."""

    layout: Layout
    design: Design
    link: Link
    rho: Floats
    gamma: Floats

    def applied(self, expected: Floats, rows: Rows) -> Floats:
        """m* in any rows, for each category."""
        gamma = self.layout.periods.interpolation(rows.time) @ self.gamma
        shifts = np.sum(gamma * self.design(coded_covariates(rows)), axis=-1)
        return as_shares(self.link.shifted(expected, shifts), axis=0)


def as_shares(means: Floats, axis: int) -> Floats:
    """Each of several categories is corrected by itself, so their sum is a little off 1."""
    return means / means.sum(axis, keepdims=True) if means.shape[axis] > 1 else means


@dataclass(frozen=True, eq=False)
class Solution:
    """The correction, with its equations and the cells' z, z* and m*."""

    correction: Correction
    equations: Equations
    taming: Taming
    adjusted: Floats
    tamed: Floats
    corrected: Floats

    @classmethod
    def of(
        cls, problem: Problem, layout: Layout, cells: Cells, moves: Flags, held: tuple[bool, ...]
    ) -> Self | None:
        """None if the table has too few independent blocks."""
        if (design := Design.of(cells, moves, held)) is None:
            return None
        link, x = link_of_averages(problem.spec.family), design(cells.covariates)
        equations = Equations.of(link, x, design.n_varying, cells, event_size(problem, cells))
        rho, adjusted = equations.adjusted(cells.fitted, cells.response)
        taming = Taming(cells.unknown, link(adjusted) - link(cells.fitted))
        gamma = equations.shifts(cells.expected, adjusted, taming)
        tamed = link.shifted(adjusted, taming(gamma @ x.T))
        corrected = link.shifted(cells.expected, gamma @ x.T)
        correction = Correction(layout, design, link, rho, gamma)
        return cls(correction, equations, taming, adjusted, tamed, corrected)

    @property
    def share_of_model(self) -> float:
        """An average has at least this share of the model's error: all of it once half of some
        period's cells are unseen, as the rest show their spread badly. But under a log link the
        model's error is that of a tail, which the correction has removed."""
        unseen = 1 - self.equations.is_seen.mean(axis=1).min()
        return 0.0 if self.correction.link == LOG else min(2 * float(unseen), 1.0)

    @functools.cached_property
    def _inverse_information(self) -> tuple[Floats, Floats]:
        """Of the seen cells and one curve more: in each period, and over all of them."""
        equations = self.equations
        seen = equations.information(1.0 * equations.is_seen)
        one_curve = equations.typical_weight * np.eye(seen.shape[-1])
        return np.linalg.inv(seen + one_curve), np.linalg.inv(seen.sum(axis=0) + one_curve)

    def one_event(self, x: Floats, time: Floats) -> Floats:
        """What one event adds to an average whose mean row of the design is `x` at each time: if
        only that time's responses count, and if those of all times do."""
        of_each, of_all = self._inverse_information
        by_period = np.sum(x @ of_each * x, axis=-1).T
        at_time = np.sum(self.correction.layout.periods.interpolation(time) * by_period, axis=1)
        return self.equations.event * np.array([at_time, np.sum(x @ of_all * x, axis=1)])


@dataclass(frozen=True)
class UncertainCorrection:
    """γ as a quantity of `uncertainty`, with the axes (row, category, period, column)."""

    solution: Solution
    uncertainty: Uncertainty
    gamma: Floats
    curve_weights: Floats | sparse.csr_array
    """With a column for each curve. For draws, each one's bootstrap weights. For a fit, what sums
    the curves into the quantity's rows for the blocks."""
    of_model: Floats | None = None
    """The steps of γ along a fit's axes that the model itself implies, under an assumed dropout."""

    @functools.cached_property
    def steps(self) -> Floats:
        """Of γ from its first row, which every level of a contrast needs."""
        return self.gamma - self.gamma[0]
