"""Student's t, for responses with outliers.

With r = y - eta and v = nu sigma², log p = -(nu + 1) log(1 + r² / v) / 2 + a constant.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaln, digamma, stdtr

from ggpfr_pm.families.base import ResponseSummary
from ggpfr_pm.families.gaussian import Location
from ggpfr_pm.families.links import Derivatives
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats, Tensor

# An outlier lies beyond an outer decile by this multiple of the distance between those deciles.
# For normal responses that is 6.4 sd out.
_FENCE = 2.0


class StudentT(Location):
    """Responses eta + sigma T, where T has nu degrees of freedom. Up to 2 of them, its variance
    is infinite."""

    name = "t"
    _noise_parameter = "sigma", 1.0

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        return [*super().parameters(response), Parameter("nu", 6.0, 1.0, role="dispersion")]

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        nu = params["nu"]
        return -0.5 * (nu + 1) * np.log1p(((y - eta) / params["sigma"]) ** 2 / nu)

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        width = params["sigma"] * np.sqrt(params["nu"])
        return np.zeros(np.shape(y)) - np.log(width) - betaln(params["nu"] / 2, 0.5)

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        r, v = y - eta, params["nu"] * params["sigma"] ** 2
        inverse = 1 / (v + r * r)
        weight, near = (params["nu"] + 1) * inverse, v * inverse
        return weight * r, weight * (2 * near - 1), 2 * weight * r * inverse * (4 * near - 1)

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        sigma, nu, r = params["sigma"], params["nu"], y - eta
        near = 1 / (1 + (r / sigma) ** 2 / nu)
        weight = (nu + 1) * near / (nu * sigma**2)
        by_log_v = [(weight * r * r - 1) / 2, -weight * r * near, weight * near * (3 - 4 * near)]
        if name == "sigma":
            return [2 * slope / sigma for slope in by_log_v[:order]]
        by_value = (np.log(near) + digamma((nu + 1) / 2) - digamma(nu / 2)) / 2
        direct = [by_value, weight * r / (nu + 1), weight * (2 * near - 1) / (nu + 1)]
        return [slope / nu + more for slope, more in zip(by_log_v, direct, strict=True)][:order]

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return stdtr(params["nu"], (y - eta) / params["sigma"])

    def _log_tail(self, y: Floats, eta: Floats, side: Floats, **params: Any) -> Floats:
        return np.log(stdtr(params["nu"], side * (eta - y) / params["sigma"]))

    def _without_outliers(self, eta: Floats) -> Floats:
        low, high = np.quantile(eta, [0.1, 0.9]) if len(eta) else (0.0, 0.0)
        reach = _FENCE * (high - low)
        return np.clip(eta, low - reach, high + reach) if reach else eta

    def _tail_power(self, **params: Any) -> Floats | float:
        return params["nu"] / (params["nu"] + 1)

    def _noise_variance(self, **params: Any) -> Floats:
        nu = params["nu"]
        return np.where(nu > 2, params["sigma"] ** 2 * nu / np.maximum(nu - 2, 1e-100), np.inf)

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        return eta + params["sigma"] * rng.standard_t(params["nu"], np.shape(eta))

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm

        return pm.StudentT(name, mu=eta, **params, observed=observed, dims=dims)
