"""An event's time, as rows on a grid of each curve's time at risk."""

from typing import Any

import numpy as np

from ggpfr_pm.families.base import Family, FamilyColumn
from ggpfr_pm.support.arrays import Flags, Floats, Tensor
from ggpfr_pm.support.rows import Rows

EXPOSURE = FamilyColumn("trials", 1.0, "positive times at risk", lambda values: values > 0)
"""A row's weight in the integral of the hazard. It takes the place of the event's time."""
# A rough share of the rows that have an event.
_USUAL_SHARE = 0.1
_LARGEST_LOG = 100.0


def hazard_at(eta: Floats) -> Floats:
    """It stays finite far out in a tail."""
    return np.exp(np.minimum(eta, _LARGEST_LOG))


class Hazard(Family):
    """eta is the log hazard, and y is 1 in the row of an event. Summed over a curve's rows, the log
    density is that of its event's time, or of its survival until it was censored."""

    name, links, support = "hazard", ("log",), "0 or 1"
    uses_trials = is_discrete = True

    @property
    def _columns(self) -> tuple[FamilyColumn, ...]:
        return (EXPOSURE,)

    def _unit_of(self, rows: Rows) -> Floats:
        return np.ones(len(rows))

    def is_valid(self, y: Floats, **_: Any) -> Flags:
        return (y == 0) | (y == 1)

    def initial_eta(self, y: Floats, **params: Any) -> Floats:
        return np.log((y + _USUAL_SHARE) / params["trials"])

    def latent_scale(self, spread: float) -> float:
        return 1.0

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return y * eta - self.mean(eta, **params)

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> tuple[Floats, Floats, Floats]:
        expected = self.mean(eta, **params)
        return y - expected, expected, expected

    def mean(self, eta: Floats, **params: Any) -> Floats:
        return params["trials"] * hazard_at(eta)

    variance = mean

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        """Whether an event would happen in the row's time at risk."""
        expected = self.mean(eta, **params)
        return (rng.exponential(size=np.shape(expected)) < expected).astype(np.int64)

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm

        def logp(y: Tensor, eta: Tensor, exposure: Tensor) -> Tensor:
            return y * eta - exposure * pm.math.exp(eta)

        def random(eta: Floats, exposure: Floats, rng: np.random.Generator, size: Any) -> Floats:
            return self.draw(rng, np.broadcast_to(eta, size or np.shape(eta)), trials=exposure)

        given, y = (eta, params["trials"]), observed.astype(np.int64)
        return pm.CustomDist(
            name, *given, logp=logp, random=random, dtype="int64", observed=y, dims=dims
        )
