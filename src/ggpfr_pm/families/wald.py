"""The inverse Gaussian family, with the mean m = exp(eta) and the shape lam.

log p = -lam (y / m - 1)² / (2 y) + log(lam / (2π y³)) / 2. It is convex where m > 2 y.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from ggpfr_pm.compiled.elementary import exp
from ggpfr_pm.families.base import ResponseSummary
from ggpfr_pm.families.links import Derivatives
from ggpfr_pm.families.log_link import Positive
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats, Tensor

# The cube of exp(this) is still finite.
_LARGEST_LOG_MEAN = 200.0


class Wald(Positive):
    """Positive responses with mean m = exp(eta) and variance m^3 / lam: the inverse Gaussian."""

    name = "wald"
    _noise_parameter = "lam", -2.0

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        typical = 4 * np.exp(response.centre) / response.scale**2
        return [Parameter("lam", typical, spread=2.5, role="dispersion")]

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return -0.5 * params["lam"] / y * (exp(np.log(y) - eta) - 1) ** 2

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        return 0.5 * np.log(params["lam"] / (2 * np.pi)) - 1.5 * np.log(y)

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        ratio = exp(np.log(y) - eta)
        weight = params["lam"] / y * ratio
        return weight * (ratio - 1), weight * (2 * ratio - 1), weight * (1 - 4 * ratio)

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        rest = self.derivatives(y, eta, **params)[: order - 1] if order > 1 else ()
        return [part / params["lam"] for part in (self.log_density(y, eta, **params) + 0.5, *rest)]

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        root, ratio = np.sqrt(params["lam"] / y), exp(np.minimum(np.log(y) - eta, 200.0))
        z = root * (ratio - 1)
        return ndtr(z) + np.exp(-z * z / 2) * erfcx(root * (ratio + 1) / np.sqrt(2)) / 2

    def _log_tail(self, y: Floats, eta: Floats, side: Floats, **params: Any) -> Floats:
        root, ratio = np.sqrt(params["lam"] / y), exp(np.minimum(np.log(y) - eta, 200.0))
        z = root * (ratio - 1)
        first = log_ndtr(-side * z)
        second = np.log(erfcx(root * (ratio + 1) / np.sqrt(2)) / 2) - z * z / 2
        return first + np.log1p(-side * np.exp(second - first))

    def _tensor_log_tail(self, y: Tensor, eta: Tensor, side: int, **params: Any) -> Tensor:
        import pytensor.tensor as pt

        root, ratio = pt.sqrt(params["lam"] / (2 * y)), y * pt.exp(-pt.maximum(eta, -200.0))
        z = root * (ratio - 1)
        return pt.log(
            (pt.erfc(side * z) - side * pt.erfcx(root * (ratio + 1)) * pt.exp(-z * z)) / 2
        )

    def mean(self, eta: Floats, **_: Any) -> Floats:
        return np.exp(np.minimum(eta, _LARGEST_LOG_MEAN))

    def variance(self, eta: Floats, **params: Any) -> Floats:
        return self.mean(eta) ** 3 / params["lam"]

    def moments(self, mean: Floats, variance: Floats, **params: Any) -> tuple[Floats, Floats]:
        spread = -(self.mean(mean + variance) ** 2) * np.expm1(-variance)
        noise = self.variance(mean + 1.5 * variance, **params)
        return self.mean(mean + variance / 2), spread + noise

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        """As Michael, Schucany and Haas (1976). NumPy's form cancels where m is large."""
        mean = self.mean(eta)
        w = mean * rng.standard_normal(np.shape(eta)) ** 2 / (2 * params["lam"])
        factor = 1 + w + np.sqrt(w * (w + 2))
        return mean * np.where(rng.random(np.shape(w)) * (1 + factor) < 1, factor, 1 / factor)

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        mean = pt.exp(pt.clip(eta, -_LARGEST_LOG_MEAN, _LARGEST_LOG_MEAN))
        return pm.Wald(name, mu=mean, lam=params["lam"], observed=observed, dims=dims)
