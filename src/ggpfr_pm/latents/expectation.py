"""The expected response of one trial in some rows, when eta is normal."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.families import Ordinal
from ggpfr_pm.families.base import Family
from ggpfr_pm.families.binomial import Probability
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.rows import Rows

# Beyond these rows, a table over the mean and a few sds is quicker than quadrature in each row.
_MOST_DIRECT_ROWS, _SD_NODES = 1000, 7
# The step of the central differences by the mean, in units of eta's scale.
MEAN_STEP = 1e-3


def is_probability(family: Family) -> bool:
    return isinstance(family, Probability | Ordinal)


class Expectation:
    """Its results have a row for each category of an ordinal response, and otherwise one. None is
    above `largest`."""

    def __init__(self, structure: Structure, rows: Rows, largest: float = np.inf) -> None:
        self._structure, self._largest = structure, largest
        # The number of trials may be a covariate too, so only the family's copy of it changes.
        neutral = {c.keyword: np.full((1, len(rows)), c.neutral) for c in structure.family._columns}
        self.rows = replace(rows, data={**rows.data, **neutral})

    def _direct(self, mean: Floats, variance: Floats, rows: Rows, values: Values) -> Floats:
        likelihood = Likelihood.at(self._structure, rows, values)
        if isinstance(likelihood.family, Ordinal):
            thresholds = likelihood.keywords(mean.ndim)["thresholds"]
            return likelihood.family.probabilities(mean, variance, thresholds)
        return np.minimum(likelihood.moments(mean, variance)[0][None], self._largest)

    def _interpolated(self, mean: Floats, sd: Floats, values: Values) -> Floats:
        steps = 2 + min(int(4 * np.ptp(mean) / min(self._structure.scale, 2 + sd.min())), 500)
        grid = np.linspace(mean.min() - 0.1, mean.max() + 0.1, 8 + steps)
        count = _SD_NODES if np.ptp(sd) > 1e-9 * sd.max() else 1
        nodes = sd.min() + np.ptp(sd) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        any_row = self.rows.take(np.zeros(count, dtype=int))
        table = self._direct(np.tile(grid, (count, 1)), nodes[:, None] ** 2, any_row, values)
        at_nodes = CubicSpline(grid, table, axis=2)(mean)
        lagrange = np.ones((count, len(sd)))
        for i, j in itertools.permutations(range(count), 2):
            lagrange[i] *= (sd - nodes[j]) / (nodes[i] - nodes[j])
        return np.maximum(np.sum(at_nodes * lagrange, axis=1), 0.0)

    def __call__(self, mean: Floats, variance: Floats, values: Values) -> Floats:
        family = self._structure.family
        needs_quadrature = is_probability(family) or family.link == "softplus"
        if needs_quadrature and not family._is_smoothable and len(mean) > _MOST_DIRECT_ROWS:
            return self._interpolated(mean, np.sqrt(variance), values)
        return self._direct(mean, variance, self.rows, values)

    def with_slopes(
        self, mean: Floats, variance: Floats, values: Values
    ) -> tuple[Floats, Floats, Floats]:
        """The expectation, and its derivatives by eta's mean and by eta's variance."""
        centre, step = self(mean, variance, values), MEAN_STEP * min(self._structure.scale, 1.0)
        if self._structure.family.link == "identity":
            return centre, np.ones(centre.shape), np.zeros(centre.shape)
        above, below = (self(mean + x, variance, values) for x in (step, -step))
        # For any expectation over a normal, that by the variance is half the second by the mean.
        return centre, (above - below) / (2 * step), (above - 2 * centre + below) / (2 * step**2)

    def change(self, slopes: Floats, changes: Floats) -> Floats:
        """That of the expectation, from those slopes and changes of eta's mean or variance."""
        return slopes * changes
