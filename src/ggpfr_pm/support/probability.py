"""Seeds, a normal distribution, the ends of a central interval, and weighted draws."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.errors import check_probability

Seed: TypeAlias = int | np.random.Generator | None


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


def tail_shares(ci_prob: float) -> Floats:
    return np.array([1 - check_probability("ci_prob", ci_prob), 1 + ci_prob]) / 2


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Draw `count` sorted indices by weight. Systematic resampling adds the least noise."""
    ladder = np.cumsum(weights)
    steps = (np.arange(count) + rng.random()) * (ladder[-1] / count)
    return np.minimum(np.searchsorted(ladder, steps), len(weights) - 1)


def matched(draws: Floats, weights: Floats, mean: Floats, variance: Floats) -> Floats:
    """Each row's weighted draws, moved and scaled to have these moments."""
    shift = draws - np.sum(weights * draws, axis=1, keepdims=True)
    spread = np.maximum(np.sum(weights * shift**2, axis=1), 1e-300)
    return mean[:, None] + shift * np.sqrt(variance / spread)[:, None]
