"""What one search climbs: a method's objective, as a function of the optimiser's coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ggpfr_pm.estimation.coordinates import Coordinates
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.optimiser import Evaluation, Optimum, positive_definite
from ggpfr_pm.latents.marginal import EP, LAPLACE, Method, Totals
from ggpfr_pm.latents.model import SEARCH
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats

LEAST_CURVATURE = 0.25
"""A starting curvature allows no sd above 2, so that a flat direction takes no wild step."""
# This share of the correlation between scores is not trusted, as their tails may be heavy. Beyond
# so many blocks it fades, or a search would creep along the ridges between variances.
_SHRINKAGE, _MANY_BLOCKS = 0.1, 500
# EP's sites all stop a little short of their fixed point, so its gradient's error grows with the
# table. Each row beyond the second number adds the first to the gain that a search cannot resolve.
_EP_DRIFT, _FEW_ROWS = 1e-8, 20_000


def with_mean_part(curvature: Floats, of_mean: Floats) -> Floats:
    """The curvature with another part for the mean, and the same Schur complement of that part."""
    mean, others = slice(len(of_mean)), slice(len(of_mean), None)
    found = positive_definite(curvature, LEAST_CURVATURE)
    of_mean, between = positive_definite(of_mean, LEAST_CURVATURE), found[mean, others]
    change = solve_positive(of_mean, between) - solve_positive(found[mean, mean], between)
    found[others, others] += between.T @ change
    found[mean, mean] = of_mean
    return found


@dataclass(frozen=True)
class Surface:
    """Everything that stays fixed during a search. To change any of it, make another."""

    objective: Objective
    coordinates: Coordinates
    method: Method
    held: Floats
    """A point whose smoothing variances the search keeps, as they have no coordinates."""

    @classmethod
    def of(cls, objective: Objective, scale: float) -> "Surface":
        """Laplace's, on which every search begins."""
        return cls(objective, Coordinates(objective, scale), LAPLACE, objective.space.start)

    def point(self, at: Floats) -> Floats:
        return self.coordinates.point(at, self.held)

    def evaluate(
        self, at: Floats, with_curvature: bool = False, with_information: bool = False
    ) -> Evaluation:
        """One pass over the data."""
        wanted = with_information or with_curvature, with_curvature
        totals = self.objective.totals(self.point(at), self.method, SEARCH, *wanted)
        return self.from_totals(at, totals, with_curvature)

    def from_totals(self, at: Floats, totals: Totals, with_curvature: bool = False) -> Evaluation:
        """No pass depends on the priors, so the totals of another surface's pass at `at` serve."""
        point = self.point(at)
        value, gradient = self.objective.log_density(point, totals)
        is_finite = np.isfinite(value + np.sum(totals.information) + np.sum(totals.score_products))
        wanted = with_curvature and is_finite
        curvature = self._expected_curvature(point, totals) if wanted else None
        return Evaluation(value, gradient @ self.coordinates.axes, totals, curvature)

    def drift(self, totals: Totals) -> float:
        """The gain that the method's gradient is too rough to resolve."""
        return (self.method == EP) * _EP_DRIFT * max(totals.n_rows - _FEW_ROWS, 0)

    def summit(self, optimum: Optimum) -> "Summit":
        facts: dict[str, Any] = vars(optimum) | {"surface": self}
        return Summit(**facts)

    def mean_curvature(self, point: Floats, totals: Totals) -> Floats:
        """Fisher's information of the mean's coordinates, plus their prior's precision."""
        space = self.objective.space
        axes = self.coordinates.axes[: space.n_coefficients, : self.coordinates.n_mean]
        information = space.on_free_scale(totals.information, point)
        return axes.T @ (information + self.objective.prior_precision(point)) @ axes

    def _expected_curvature(self, point: Floats, totals: Totals) -> Floats:
        """The covariance of the blocks' scores, with Fisher's information for the mean's part."""
        objective, axes, n_mean = self.objective, self.coordinates.axes, self.coordinates.n_mean
        space, count = objective.space, objective.space.n_coefficients
        chain, gradient = space.jacobian(point) @ axes, totals.gradient
        centred = totals.score_products - np.outer(gradient, gradient) / totals.n_blocks
        covariance = chain.T @ centred @ chain
        # Few blocks overstate the scores' correlations, which would send steps along false ridges.
        n_all, n_blocks = len(covariance), totals.n_blocks
        kept = np.full(covariance.shape, max(1 - 2 * n_all / n_blocks, 0.0))
        shrinkage = _SHRINKAGE * min(_MANY_BLOCKS / n_blocks, 1) ** 2
        kept[n_mean:, n_mean:] = max(1 - shrinkage - (n_all - n_mean) / n_blocks, 0.0)
        np.fill_diagonal(kept, 1.0)
        prior = np.diag((objective.with_prior | space.is_shrunk) / space.spread**2)
        prior[:count, :count] = objective.prior_precision(point)
        curvature = kept * covariance + axes.T @ prior @ axes
        return with_mean_part(curvature, self.mean_curvature(point, totals))


@dataclass(frozen=True, kw_only=True)
class Summit(Optimum):
    """An optimum, with the surface that it was found on."""

    surface: Surface
    beyond_ep: Totals | None = None
    """If a particle filter found it: that one's last pass, with what its log Z adds to EP's."""

    @property
    def parameters(self) -> Floats:
        """The point of the parameters' space."""
        return self.surface.point(self.point)

    def covariance(self, floor: float) -> Floats:
        """A rough covariance of `parameters`, from a curvature of at least `floor`."""
        axes = self.surface.coordinates.axes
        return axes @ np.linalg.solve(positive_definite(self.curvature, floor), axes.T)
