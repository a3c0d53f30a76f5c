"""The expected response of a population over time, with all its random effects integrated out.

For covariates x it is E[h(η)] with η ~ N(mean(x, t), k(x, x) + the variance of those), and that
is averaged over a cohort.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ggpfr_pm.families import Ordinal
from ggpfr_pm.families.base import Family
from ggpfr_pm.families.binomial import Probability
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.prior import RowPrior
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import DataWarning, warn
from ggpfr_pm.support.progress import progress
from ggpfr_pm.support.rows import Rows

# Every member is evaluated at every time. So many of those cells are held at once.
_SLAB_CELLS = 100_000
# Nor may their design have more entries than this.
_SLAB_ENTRIES = 5_000_000
# Past so many, a table over the mean and so many sds is quicker than quadrature in each.
_MOST_DIRECT_CELLS, _SD_NODES = 1000, 7
# Of the differences in `linearised`. Those by the mean are central, and of the second order too.
_STEP, _MEAN_STEP = 1e-4, 1e-3


class Population:
    """Called with the parameters' values, it gives a row of averages for each category."""

    def __init__(
        self, problem: Problem, cohort: Cohort, setting: Mapping[Hashable, object], times: Floats
    ) -> None:
        self._structure, self._shares = problem.structure, cohort.shares
        rows = cohort.rows(problem, setting, times)
        terms = problem.structure.terms
        self.beyond_range = {c for t in terms for c, flags in t.beyond_range(rows) if flags.any()}
        """The columns whose smooth effect holds its end value for some member."""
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

    def _variance(self, values: Values) -> Floats:
        of_crossed = sum(term.population_variance(values) for term in self._structure.terms)
        return self._prior.variance(values) + of_crossed

    def _cells(self, mean: Floats, variance: Floats, values: Values) -> Floats:
        family = self._structure.family
        needs_quadrature = is_probability(family) or family.link == "softplus"
        needs_quadrature &= not family._is_smoothable
        if needs_quadrature and len(mean) > _MOST_DIRECT_CELLS:
            return self._interpolated(mean, np.sqrt(variance), values)
        return self._expectation(mean, variance, self._neutral_rows, values)

    def __call__(self, values: Values) -> Floats:
        return self._per_time(self._cells(self._prior.mean(values), self._variance(values), values))

    def linearised(self, space: Space, points: Floats) -> Floats:
        """The same at each of these points, to first order about the first of them. That needs few
        evaluations of the link."""
        structure, point, centre = self._structure, points[0], space.values(points[0])
        mean, variance = self._prior.mean(centre), self._variance(centre)
        cells, step = self._cells(mean, variance, centre), _MEAN_STEP * min(structure.scale, 1.0)
        moves = space.where(lambda p: p.role != "coefficient")
        of_family = space.where(lambda p: p.name in structure.family_parameters)
        if structure.family.link == "identity":
            by_mean, by_variance, moves = np.ones(cells.shape), 0 * cells, moves & of_family
        else:
            above, below = (self._cells(mean + x, variance, centre) for x in (step, -step))
            by_mean = (above - below) / (2 * step)
            # Of any expectation over a normal, this is half the second derivative by the mean.
            by_variance = (above - 2 * cells + below) / (2 * step**2)
        here, values = self._per_time(cells), space.many_values(points)
        shift = np.zeros((len(points), *here.shape))
        weights = by_mean.reshape(*here.shape, -1) * self._shares
        for name, design in self._prior.designs():
            slopes = weights.swapaxes(0, 1) @ design.T.reshape(here.shape[1], -1, len(design))
            changes = (values[name] - values[name][0]).reshape(len(points), -1)
            shift += (slopes @ changes.T).T
        for entry in np.flatnonzero(moves):
            moved = space.values(point + _STEP * (np.arange(len(point)) == entry))
            if of_family[entry]:
                change = self._cells(mean, variance, moved) - cells
            else:
                change = by_variance * (self._variance(moved) - variance)
            shift += np.multiply.outer((points - point)[:, entry] / _STEP, self._per_time(change))
        if structure.family.link == "log":
            # Linear in logs, so that a rate ratio is exactly its coefficient's.
            return here * np.exp(shift / np.maximum(here, 1e-300))
        return here + shift


def populations(
    problem: Problem, cohort: Cohort, setting: Mapping[Hashable, object], times: Floats
) -> Iterator[tuple[slice, Population]]:
    """For a few of the times each, so that a large cohort fits into memory."""
    terms = (term for term in problem.structure.terms if term is not problem.structure.crossed)
    width = sum(math.prod(term.coefficients.shape) for term in terms)
    step = max(min(_SLAB_CELLS, _SLAB_ENTRIES // width) // len(cohort.shares), 1)
    beyond = set[Hashable]()
    with progress("Averaging over the curves", len(times)) as bar:
        for first in range(0, len(times), step):
            slab = slice(first, first + step)
            population = Population(problem, cohort, setting, times[slab])
            beyond |= population.beyond_range
            yield slab, population
            bar.update(len(times[slab]))
    for column in sorted(beyond, key=str):
        warn(
            f"{column!r} lies outside the fitted range for some curves. There its smooth effect "
            "holds its end value, so the answer leaves out whatever changes beyond it.",
            DataWarning,
        )


def is_probability(family: Family) -> bool:
    return isinstance(family, Probability | Ordinal)
