"""The expected response of a population over time, with all its random effects integrated out.

For covariates x it is E[h(η)] with η ~ N(mean(x, t), k(x, x) + the variance of those), and that
is averaged over a cohort.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping

import numpy as np

from ggpfr_pm.latents.classes import ClassExpectation
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.new_curves import expectation_of, prior_of
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import DataWarning, warn
from ggpfr_pm.support.progress import progress
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.linear import LinearUncertainty

# Every member is evaluated at every time. A slab of the times holds at most these cells, and its
# design at most these entries.
_SLAB_CELLS, _SLAB_ENTRIES = 100_000, 5_000_000
# The step of the differences by the parameters, on their unconstrained scale.
_STEP = 1e-4


class Population:
    """A cohort under one setting of its covariates, at some times."""

    def __init__(
        self, problem: Problem, cohort: Cohort, setting: Mapping[Hashable, object], times: Floats
    ) -> None:
        self._structure, self._shares = problem.structure, cohort.shares
        rows = cohort.rows(problem, setting, times)
        terms = problem.structure.terms
        self.beyond_range = {c for t in terms for c, flags in t.beyond_range(rows) if flags.any()}
        """The columns whose smooth effect holds its end value for some member."""
        self.one_event = np.zeros((2, len(times)))
        """What one event adds to the averages, if they rest on the table's curves."""
        self._expectation = expectation_of(problem.structure, rows)
        self._prior = prior_of(problem.structure, rows)

    def _per_time(self, cells: Floats) -> Floats:
        return cells.reshape(len(cells), -1, len(self._shares)) @ self._shares

    def variances(self, values: Values) -> dict[str, Floats]:
        """At each time, the mean variance of each part of eta, and of any noise on eta's scale."""
        structure, parts = self._structure, self._prior.gp_variances(values)
        if len(self._expectation.rows.random):
            parts["cluster"] = self._prior.cluster_variance(values)
        if structure.crossed:
            parts["crossed"] = np.full(
                len(self._expectation.rows), structure.crossed.population_variance(values)
            )
        means, shares = np.atleast_2d(self._prior.mean(values)), np.ones((1, 1))
        if isinstance(self._expectation, ClassExpectation):
            shares = self._expectation.probabilities(values)
            parts["classes"] = np.sum(
                shares * (means - np.sum(shares * means, axis=0)) ** 2, axis=0
            )
        if structure.family._noise:
            likelihood = Likelihood.at(structure, self._expectation.rows, values)
            parts["noise"] = np.sum(shares * [*map(likelihood.noise_in_eta, means)], axis=0)
        return {name: self._per_time(part[None])[0] for name, part in parts.items()}

    def _variance(self, values: Values) -> Floats:
        of_crossed = sum(term.population_variance(values) for term in self._structure.terms)
        return self._prior.variance(values) + of_crossed

    def _cells(self, values: Values) -> Floats:
        """For each category, the expected response of every member at every time."""
        return self._expectation(self._prior.mean(values), self._variance(values), values)

    def averages(self, uncertainty: Uncertainty) -> Floats:
        """Their quantity, with an axis for the categories before that of the times."""
        if isinstance(uncertainty, LinearUncertainty):
            return self._linearised(uncertainty.space, uncertainty.points)
        return uncertainty.of(lambda values: self._per_time(self._cells(values)))

    def _corrected(self, cells: Floats) -> tuple[Floats, Floats | float]:
        """The cells that are averaged, and their derivative by the model's."""
        return cells, 1.0

    def _all_changes(self, cells: Floats, changes: Floats) -> Floats:
        """Those of the averages in each row of their quantity, from those by the parameters."""
        return changes

    def _linearised(self, space: Space, points: Floats) -> Floats:
        """The averages at each of these points, to first order about the first of them. That needs
        few evaluations of the link."""
        structure, point, centre = self._structure, points[0], space.values(points[0])
        mean, variance = self._prior.mean(centre), self._variance(centre)
        of_model, by_mean, by_variance = self._expectation.with_slopes(mean, variance, centre)
        cells, factor = self._corrected(of_model)
        of_family = space.where(lambda p: p.name in structure.parameters_of_mean)
        moves = of_family | space.where(lambda p: p.role != "coefficient") & by_variance.any()
        here, values = self._per_time(cells), space.many_values(points)
        shift = np.zeros((len(points), *here.shape))
        weights = (factor * by_mean).reshape(*by_mean.shape[:-1], here.shape[1], -1) * self._shares
        for name, design, through in self._prior.designs():
            slopes = weights[through].swapaxes(0, 1) @ design.T.reshape(
                here.shape[1], -1, len(design)
            )
            changes = (values[name] - values[name][0]).reshape(len(points), -1)
            shift += (slopes @ changes.T).T
        for entry in np.flatnonzero(moves):
            moved = space.values(point + _STEP * (np.arange(len(point)) == entry))
            if of_family[entry]:
                change = self._expectation(mean, variance, moved) - of_model
            else:
                change = self._expectation.change(by_variance, self._variance(moved) - variance)
            steps = (points - point)[:, entry] / _STEP
            shift += np.multiply.outer(steps, self._per_time(factor * change))
        shift = self._all_changes(cells, shift)
        if structure.family.link == "log":
            # Linear in logs, so that a rate ratio is exactly its coefficient's.
            return here * np.exp(shift / np.maximum(here, 1e-300))
        return here + shift


def populations(
    problem: Problem,
    cohort: Cohort,
    setting: Mapping[Hashable, object],
    times: Floats,
    kind: Callable[..., Population] = Population,
) -> Iterator[tuple[slice, Population]]:
    """For a few of the times each, so that a large cohort fits into memory."""
    terms = (term for term in problem.structure.terms if term is not problem.structure.crossed)
    width = sum(math.prod(term.coefficients.shape) for term in terms)
    step = max(min(_SLAB_CELLS, _SLAB_ENTRIES // width) // len(cohort.shares), 1)
    beyond = set[Hashable]()
    with progress("Averaging over the curves", len(times)) as bar:
        for first in range(0, len(times), step):
            slab = slice(first, first + step)
            population = kind(problem, cohort, setting, times[slab])
            beyond |= population.beyond_range
            yield slab, population
            bar.update(len(times[slab]))
    for column in sorted(beyond, key=str):
        warn(
            f"{column!r} lies outside the fitted range for some curves. There its smooth effect "
            "holds its end value, so the answer leaves out whatever changes beyond it.",
            DataWarning,
        )
