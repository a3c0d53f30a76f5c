"""The positive part of ``"hurdle_lognormal"``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from ggpfr_pm.families.base import ResponseSummary
from ggpfr_pm.families.gaussian import Gaussian
from ggpfr_pm.families.links import Derivatives
from ggpfr_pm.families.log_link import LogLink, Positive
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats, Tensor

_OF_LOG = Gaussian()


class LogNormal(Positive, LogLink):
    """log y is normal about eta, with the sd sigma. So the mean is exp(eta + sigma² / 2)."""

    name = "lognormal"
    _noise_parameter = "sigma", 1.0
    _noise_moves_mean = True

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        return _OF_LOG.parameters(response)

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return _OF_LOG.log_density(np.log(y), eta, **params)

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        return _OF_LOG.log_constant(y, **params) - np.log(y)

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        return _OF_LOG.derivatives(np.log(y), eta, **params)

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        return _OF_LOG.parameter_derivatives(name, np.log(y), eta, order, **params)

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return ndtr((np.log(y) - eta) / params["sigma"])

    def variance_terms(self, **params: Any) -> tuple[Any, Any, Any]:
        variance = params["sigma"] ** 2
        return np.exp(variance / 2), 0.0, np.exp(variance) * np.expm1(variance)

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        return rng.lognormal(eta, params["sigma"])

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm

        return pm.LogNormal(name, mu=eta, sigma=params["sigma"], observed=observed, dims=dims)
