"""The posterior of the parameters: a Gaussian at its peak, and importance sampling from there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, logsumexp, ndtri

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.estimation.hessian import covariance_at
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.search import Search
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats

_WANTED_SHARE = 0.25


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


class _StudentT:
    def __init__(self, around: NormalApproximation) -> None:
        self._centre, self._root = around.centre, around.root
        self._size = len(around.centre)
        self._freedom = 4.0 + self._size / 3

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        from scipy.stats import qmc

        sobol = qmc.Sobol(self._size + 1, rng=rng).random_base2(int(np.ceil(np.log2(count))))
        uniform = np.clip(sobol[:count], 1e-9, 1 - 1e-9)
        radius = np.sqrt(0.5 * self._freedom / gammaincinv(0.5 * self._freedom, uniform[:, :1]))
        return self._centre + (radius * ndtri(uniform[:, 1:])) @ self._root.T

    def log_density(self, points: Floats) -> Floats:
        """Up to a constant that all proposals share."""
        distance = np.sum(np.linalg.solve(self._root, (points - self._centre).T) ** 2, axis=0)
        tail = -0.5 * (self._freedom + self._size) * np.log1p(distance / self._freedom)
        return tail - np.log(np.diag(self._root)).sum()


def effective_size(log_weights: Floats) -> float:
    """(Σ w)² / Σ w²."""
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))


def _adapt(start: NormalApproximation, points: Floats, log_weights: Floats) -> NormalApproximation:
    """Move toward the weighted moments, as far as their effective size supports."""
    weights = np.exp(log_weights - log_weights.max())
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    weights /= weights.sum()
    effective, size = 1 / np.sum(weights**2), len(start.centre)
    mean = weights @ points
    covariance = (points - mean).T * weights @ (points - mean)
    near, alike = effective / (effective + size), effective / (effective + size + size**2 / 4)
    centre = start.centre + near * (mean - start.centre)
    return NormalApproximation(centre, alike * covariance + (1 - alike) * start.covariance)


def integrate(
    log_density: Callable[[Floats], Floats],
    start: NormalApproximation,
    count: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """At least `count` points and their log weights, by adaptive multiple importance sampling.

    Each point is weighed against the mixture of all the proposals, so early rounds are not lost.
    """
    if len(start.centre) == 0:
        log_density(np.zeros((1, 0)))
        return np.zeros((1, 0)), np.zeros(1)
    around, proposals, batch = start, [], -(-count // 4)
    points, log_posteriors = np.zeros((0, len(start.centre))), np.zeros(0)
    while True:
        proposals.append(_StudentT(around))
        new = proposals[-1].draw(batch, rng)
        points = np.vstack([points, new])
        log_posteriors = np.append(log_posteriors, log_density(new))
        log_weights = log_posteriors - logsumexp([q.log_density(points) for q in proposals], axis=0)
        enough = effective_size(log_weights) >= _WANTED_SHARE * count
        if len(points) >= (count if enough else 3 * count):
            return points, log_weights - logsumexp(log_weights)
        around = _adapt(start, points, log_weights)
