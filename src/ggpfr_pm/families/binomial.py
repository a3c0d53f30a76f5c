"""The Bernoulli and binomial families, with success probability F(eta).

log p = log C(n, y) + y log F(eta) + (n - y) log(1 - F(eta)), for n trials.
"""

from typing import Any

import numpy as np
from scipy.special import betainc, gammaln

from ggpfr_pm.compiled.normal_tail import smoothed_logistic
from ggpfr_pm.compiled.short_modes import LOGIT
from ggpfr_pm.families.base import QuadraticVariance
from ggpfr_pm.families.links import CDF_LINKS, Derivatives
from ggpfr_pm.support.arrays import Flags, Floats, Tensor


class Probability(QuadraticVariance):
    """A family whose mean, for one trial, is F(eta)."""

    def log_h(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        link = CDF_LINKS[self.link]
        return link.log_cdf(eta), *link.cdf_derivatives(eta)

    def h_moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        first, second = (CDF_LINKS[self.link].expectation(mean, variance, k) for k in (1, 2))
        return first, np.maximum(second - first**2, 0.0)


class Trials(Probability):
    """Successes out of `trials`."""

    support = "whole numbers from 0 to the number of trials"
    uses_trials = True
    is_discrete = True

    def is_valid(self, y: Floats, trials: Any = 1.0, **_: Any) -> Flags:
        return (y >= 0) & (y <= trials) & (y == np.round(y))

    def initial_eta(self, y: Floats, trials: Any = 1.0, **_: Any) -> Floats:
        return CDF_LINKS[self.link].quantile((y + 0.25) / (trials + 0.5))

    def latent_scale(self, spread: float) -> float:
        return CDF_LINKS[self.link].sd

    def log_constant(self, y: Floats, trials: Any = 1.0, **_: Any) -> Floats:
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)


class Binomial(Trials):
    """Successes out of `trials`, each with probability F(eta).

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}
    """

    name = "binomial"
    links = ("logit", "probit", "cloglog")

    @property
    def _compiled_code(self) -> int:
        return LOGIT * (type(self) in (Binomial, Bernoulli) and self.link == "logit")

    def log_density(self, y: Floats, eta: Floats, trials: Any = 1.0, **_: Any) -> Floats:
        return CDF_LINKS[self.link].log_binomial(y, trials, eta)

    def derivatives(self, y: Floats, eta: Floats, trials: Any = 1.0, **_: Any) -> Derivatives:
        return CDF_LINKS[self.link].binomial_derivatives(y, trials, eta)

    def _cdf(self, y: Floats, eta: Floats, trials: Any = 1.0, **_: Any) -> Floats:
        return betainc(trials - y, y + 1, np.exp(CDF_LINKS[self.link].log_sf(eta)))

    def variance_terms(self, trials: Any = 1.0, **_: Any) -> tuple[Any, Any, Any]:
        return trials, trials, -trials

    def draw(self, rng: np.random.Generator, eta: Floats, trials: Any = 1, **_: Any) -> Floats:
        return rng.binomial(np.asarray(trials, dtype=np.int64), CDF_LINKS[self.link].cdf(eta))

    def node(
        self, name: str, eta: Tensor, observed: Floats, dims: str, trials: Any = 1, **_: Any
    ) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        link = CDF_LINKS[self.link]

        def dist(eta: Tensor, n: Tensor, size: Tensor) -> Tensor:
            return pm.Binomial.dist(n=n, p=pt.exp(link.tensor_log_cdf(eta)), size=size)

        # PyMC's density goes through p, which rounds to 0 or 1 in the tails.
        def logp(y: Tensor, eta: Tensor, n: Tensor) -> Tensor:
            y, n = pt.cast(y, "float64"), pt.cast(n, "float64")
            ways = pt.gammaln(n + 1) - pt.gammaln(y + 1) - pt.gammaln(n - y + 1)
            return ways + y * link.tensor_log_cdf(eta) + (n - y) * link.tensor_log_sf(eta)

        n, y = np.asarray(trials, dtype=np.int64), observed.astype(np.int64)
        return pm.CustomDist(name, eta, n, dist=dist, logp=logp, observed=y, dims=dims)


class Bernoulli(Binomial):
    """A binary response that is 1 with probability F(eta).

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}
    """

    name = "bernoulli"
    support = "two values, such as 0 and 1"
    response = "binary"
    uses_trials = False

    @property
    def _has_normal_noise(self) -> bool:
        return type(self) is Bernoulli and self.link == "probit"

    @property
    def _is_smoothable(self) -> bool:
        return type(self) is Bernoulli and self.link in ("logit", "probit")

    def _smoothed(self, y: Floats, mean: Floats, variance: Floats, **params: Any) -> Any:
        if self._has_normal_noise:
            return super()._smoothed(y, mean, variance, **params)
        sign = 2 * y - 1
        log_p, slope, curvature = smoothed_logistic(sign * mean, variance)
        return log_p, sign * slope, curvature

    def log_constant(self, y: Floats, trials: Any = 1.0, **_: Any) -> Floats:
        return np.zeros(np.shape(y))

    def moments(self, mean: Floats, variance: Floats, **_: Any) -> tuple[Floats, Floats]:
        p = CDF_LINKS[self.link].expectation(mean, variance)
        return p, p * (1 - p)
