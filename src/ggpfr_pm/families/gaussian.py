"""The Gaussian family, for which Laplace's approximation is exact.

log p = -(y - eta)² / (2 sigma²) - log(2π sigma²) / 2.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from ggpfr_pm.families.base import Family, ResponseSummary
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats, Tensor


class Location(Family):
    """Responses that are eta plus noise of the scale sigma."""

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        return [Parameter("sigma", typical=response.scale / 2, spread=1.5, role="shape")]

    def initial_eta(self, y: Floats, **_: Any) -> Floats:
        return y

    def latent_scale(self, spread: float) -> float:
        return spread

    def _noise_variance(self, **params: Any) -> Floats:
        return params["sigma"] ** 2

    def mean(self, eta: Floats, **_: Any) -> Floats:
        return eta

    def variance(self, eta: Floats, **params: Any) -> Floats:
        return np.zeros(np.shape(eta)) + self._noise_variance(**params)

    def moments(self, mean: Floats, variance: Floats, **params: Any) -> tuple[Floats, Floats]:
        return mean, variance + self._noise_variance(**params)


class Gaussian(Location):
    """Normal responses with mean eta and standard deviation sigma."""

    name = "gaussian"
    _noise_parameter = "sigma", 1.0

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return -0.5 * ((y - eta) / params["sigma"]) ** 2

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        return np.zeros(np.shape(y)) - np.log(params["sigma"] * np.sqrt(2 * np.pi))

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> tuple[Floats, Floats, Floats]:
        precision = params["sigma"] ** -2.0
        score = (y - eta) * precision
        return score, np.zeros(score.shape) + precision, np.zeros(score.shape)

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        sigma = params["sigma"]
        score, precision, _ = self.derivatives(y, eta, **params)
        return (score**2 * sigma - 1 / sigma, -2 * score / sigma, -2 * precision / sigma)[:order]

    def _log_tail(self, y: Floats, eta: Floats, side: Floats, **params: Any) -> Floats:
        return log_ndtr(side * (eta - y) / params["sigma"])

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        return rng.normal(eta, params["sigma"])

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm

        return pm.Normal(name, mu=eta, sigma=params["sigma"], observed=observed, dims=dims)
