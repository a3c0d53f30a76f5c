"""The posterior of the parameters: a Gaussian at its peak."""

from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.estimation.hessian import covariance_at
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.search import Search
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats


@dataclass(frozen=True)
class NormalApproximation:
    """A normal distribution on the unconstrained scale."""

    centre: Floats
    covariance: Floats

    @property
    def root(self) -> Floats:
        sd = np.sqrt(np.diag(self.covariance))
        correlation = self.covariance / np.outer(sd, sd) + 1e-14 * np.eye(len(sd))
        return sd[:, None] * np.linalg.cholesky(correlation)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.centre + rng.standard_normal((count, len(self.centre))) @ self.root.T


def posterior_peak(workers: Workers, space: Space, structure: Structure) -> NormalApproximation:
    """The mode of the posterior under EP, with the inverse curvature there."""
    objective, method = Objective(workers, space, with_prior=True), EP
    found = Search(objective, structure, max_iterations=200).run(method)
    covariance = covariance_at(objective, found.point, found.curvature, method)[0]
    return NormalApproximation(found.point, covariance)
