"""The Poisson, negative binomial and gamma families, with mean m = exp(eta).

Counts may take the link of `softplus.py` instead.

Poisson: p = m^y exp(-m) / y!.

Negative binomial: p = Γ(y + a) / (Γ(a) y!) (a / (a + m))^a (m / (a + m))^y, with a = alpha.

Gamma: p = (a / m)^a y^(a - 1) exp(-a y / m) / Γ(a).
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainc, betaln, digamma, gammainc, gammaincc, gammaln

from ggpfr_pm.compiled.elementary import exp, exp_excess, softplus
from ggpfr_pm.compiled.short_modes import POISSON
from ggpfr_pm.families import softplus as softplus_link
from ggpfr_pm.families.base import Family, QuadraticVariance, ResponseSummary
from ggpfr_pm.families.links import CDF_LINKS, Derivatives
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Flags, Floats, Tensor

# NumPy cannot draw counts near 2^63, which a prior draw of eta can ask for.
_LARGEST_LOG_COUNT = 34.0
# The square of exp(this) is still finite.
LARGEST_LOG_MEAN = 340.0
_LONGEST_SERIES = 20


class LogLink(QuadraticVariance):
    links: ClassVar[tuple[str, ...]] = ("log",)

    def log_h(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        zeros = np.zeros(np.shape(eta))
        return np.minimum(eta, LARGEST_LOG_MEAN), zeros + 1, zeros, zeros

    def h_moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        first = np.exp(np.minimum(mean + variance / 2, LARGEST_LOG_MEAN))
        second = np.exp(2 * np.minimum(mean + variance, LARGEST_LOG_MEAN))
        return first, -second * np.expm1(-variance)


class Counts(LogLink):
    links = ("log", "softplus")
    support = "counts"
    is_discrete = True

    def is_valid(self, y: Floats, **_: Any) -> Flags:
        return (y >= 0) & (y == np.round(y)) & (y < np.exp(_LARGEST_LOG_COUNT))

    def initial_eta(self, y: Floats, **_: Any) -> Floats:
        return np.log(y + 0.5) if self.link == "log" else softplus_link.inverse(y + 0.5)

    def _log_mean(self, eta: Floats) -> Floats:
        return eta if self.link == "log" else softplus_link.log_mean(eta)

    def _by_eta(self, by_log_mean: Sequence[Floats], eta: Floats) -> Any:
        """From a score, a curvature and its slope by log m to those by eta."""
        if self.link == "log" or not by_log_mean:
            return tuple(by_log_mean)
        return tuple(softplus_link.by_eta(by_log_mean, eta))

    def _bend_width(self, y: Floats, scale: float) -> Floats | float:
        # The likelihood of a large count is next to nothing at the link's bend.
        return 1.0 if self.link == "log" else np.maximum(np.sqrt(y) / 1.5, 1.0)

    def log_h(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        log_h, *by_log_mean = super().log_h(self._log_mean(eta))
        score, curvature, slope = self._by_eta(by_log_mean, eta)
        return log_h, score, curvature, slope

    def h_moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        moments = super().h_moments if self.link == "log" else softplus_link.moments
        return moments(mean, variance)

    def _tensor_mean(self, eta: Tensor) -> Tensor:
        import pytensor.tensor as pt

        eta = eta if self.link == "log" else softplus_link.tensor_log_mean(eta)
        return pt.exp(pt.clip(eta, -LARGEST_LOG_MEAN, _LARGEST_LOG_COUNT))


class Poisson(Counts):
    """Counts with mean and variance exp(eta); or log(1 + exp(eta)), with ``link="softplus"``."""

    name = "poisson"

    @property
    def _compiled_code(self) -> int:
        return POISSON * (type(self) is Poisson and self.link == "log")

    def log_density(self, y: Floats, eta: Floats, **_: Any) -> Floats:
        log_mean = self._log_mean(eta)
        return y * log_mean - exp(log_mean)

    def log_constant(self, y: Floats, **_: Any) -> Floats:
        return -gammaln(y + 1)

    def derivatives(self, y: Floats, eta: Floats, **_: Any) -> Derivatives:
        mean = exp(self._log_mean(eta))
        score, curvature, slope = self._by_eta((y - mean, mean, mean), eta)
        # Under softplus, rounding can take the curvature of a zero count below zero.
        return score, curvature if self.link == "log" else np.maximum(curvature, 0.0), slope

    def _cdf(self, y: Floats, eta: Floats, **_: Any) -> Floats:
        mean = exp(np.minimum(self._log_mean(eta), LARGEST_LOG_MEAN))
        found, counts = np.empty(mean.shape), np.minimum(y[:, 0], _LONGEST_SERIES).astype(int)
        for count in np.flatnonzero(np.bincount(counts)):
            index = np.flatnonzero(counts == count)
            rate = mean[index]
            if count == _LONGEST_SERIES:
                found[index] = gammaincc(y[index] + 1, rate)
                continue
            # For small counts the series is many times faster.
            rate, series = np.minimum(rate, 600.0), np.ones(rate.shape)
            for k in range(count, 0, -1):
                series = 1 + series * rate * (1 / k)
            found[index] = np.minimum(series * exp(-rate), 1.0)
        return found

    def variance_terms(self, **_: Any) -> tuple[Any, Any, Any]:
        return 1.0, 1.0, 0.0

    def draw(self, rng: np.random.Generator, eta: Floats, **_: Any) -> Floats:
        return rng.poisson(np.exp(np.minimum(self._log_mean(eta), _LARGEST_LOG_COUNT)))

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **_: Any) -> Tensor:
        import pymc as pm

        y = observed.astype(np.int64)
        return pm.Poisson(name, mu=self._tensor_mean(eta), observed=y, dims=dims)


class NegativeBinomial(Counts):
    """Counts with the mean m of `Poisson`, and the variance m + m^2 / alpha."""

    name = "negativebinomial"
    _noise_parameter = "alpha", -2.0

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        return [Parameter("alpha", typical=5.0, spread=2.0, role="dispersion")]

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        log_odds = self._log_mean(eta) - np.log(params["alpha"])
        return -y * softplus(-log_odds) - params["alpha"] * softplus(log_odds)

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        return -betaln(params["alpha"], y + 1) - np.log(params["alpha"] + y)

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        alpha = params["alpha"]
        log_odds = self._log_mean(eta) - np.log(alpha)
        return self._by_eta(CDF_LINKS["logit"].binomial_derivatives(y, y + alpha, log_odds), eta)

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        alpha = params["alpha"]
        log_odds = self._log_mean(eta) - np.log(alpha)
        score, curvature, slope = CDF_LINKS["logit"].binomial_derivatives(y, y + alpha, log_odds)
        of_log_density = digamma(y + alpha) - digamma(alpha) - softplus(log_odds) - score / alpha
        of_score = curvature / alpha - CDF_LINKS["logit"].cdf(log_odds)
        of_curvature = curvature / (y + alpha) - slope / alpha
        return of_log_density, *self._by_eta((of_score, of_curvature)[: order - 1], eta)

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        alpha = params["alpha"]
        return betainc(alpha, y + 1, CDF_LINKS["logit"].cdf(np.log(alpha) - self._log_mean(eta)))

    def variance_terms(self, **params: Any) -> tuple[Any, Any, Any]:
        return 1.0, 1.0, 1 / params["alpha"]

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        rate = rng.gamma(params["alpha"], self.mean(eta, **params) / params["alpha"])
        return rng.poisson(np.minimum(rate, np.exp(_LARGEST_LOG_COUNT)))

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm

        mean, y = self._tensor_mean(eta), observed.astype(np.int64)
        return pm.NegativeBinomial(name, mu=mean, alpha=params["alpha"], observed=y, dims=dims)


class Positive(Family):
    links: ClassVar[tuple[str, ...]] = ("log",)
    support = "positive numbers"
    _remedy = "use family='hurdle_gamma' if it has true zeros, or else another family"

    def is_valid(self, y: Floats, **_: Any) -> Flags:
        return (y > 0) & np.isfinite(y)

    def initial_eta(self, y: Floats, **_: Any) -> Floats:
        return np.log(y)

    def latent_scale(self, spread: float) -> float:
        return spread


class Gamma(Positive, LogLink):
    """Positive responses with mean m = exp(eta) and variance m^2 / alpha."""

    name = "gamma"
    _noise_parameter = "alpha", -2.0

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        return [Parameter("alpha", typical=4 / response.scale**2, spread=2.5, role="dispersion")]

    # This uses the log of y / m, so that neither y's units nor a large alpha cost digits.
    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return -params["alpha"] * exp_excess(np.log(y) - eta)

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        alpha = params["alpha"]
        return alpha * (np.log(alpha) - 1) - gammaln(alpha) - np.log(y)

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        curvature = params["alpha"] * y * exp(-eta)
        return curvature - params["alpha"], curvature, -curvature

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        alpha, log_ratio = params["alpha"], np.log(y) - eta
        excess = np.expm1(log_ratio)
        return (log_ratio - excess + (np.log(alpha) - digamma(alpha)), excess, excess + 1)[:order]

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return gammainc(params["alpha"], params["alpha"] * np.exp(np.log(y) - eta))

    def _log_tail(self, y: Floats, eta: Floats, side: Floats, **params: Any) -> Floats:
        alpha, x = params["alpha"], params["alpha"] * np.exp(np.log(y) - eta)
        return np.log(np.where(side < 0, gammainc(alpha, x), gammaincc(alpha, x)))

    def _tensor_log_tail(self, y: Tensor, eta: Tensor, side: int, **params: Any) -> Tensor:
        """PyTensor 2's derivatives are NaN for a large shape. So this is linear about a point that
        is rounded, through which no gradient flows."""
        import pytensor.tensor as pt

        alpha, tail = params["alpha"], pt.gammainc if side < 0 else pt.gammaincc
        logs = pt.log(alpha), pt.log(alpha * y) - eta
        near = [pt.floor(log * 1e9) / 1e9 for log in logs]
        shape, x = map(pt.exp, near)
        below, value, above = (pt.log(tail(shape * (1 + step), x)) for step in (-1e-5, 0, 1e-5))
        by_x = -side * pt.exp(shape * near[1] - x - pt.gammaln(shape) - value)
        return value + (logs[0] - near[0]) * (above - below) / 2e-5 + (logs[1] - near[1]) * by_x

    def variance_terms(self, **params: Any) -> tuple[Any, Any, Any]:
        return 1.0, 0.0, 1 / params["alpha"]

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        draws = rng.gamma(params["alpha"], self.mean(eta, **params) / params["alpha"])
        return np.maximum(draws, np.finfo(float).tiny)

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        rate = params["alpha"] * pt.exp(-pt.clip(eta, -LARGEST_LOG_MEAN, LARGEST_LOG_MEAN))
        return pm.Gamma(name, alpha=params["alpha"], beta=rate, observed=observed, dims=dims)
