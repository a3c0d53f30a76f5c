"""Links that are distribution functions F, with logs that stay finite in both tails."""

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np
from scipy import special

from ggpfr_pm.compiled.elementary import exp, softplus
from ggpfr_pm.compiled.normal_tail import log_normal_cdf, log_normal_mass, smoothed_logistic
from ggpfr_pm.families.base import normal_quadrature
from ggpfr_pm.support.arrays import Floats, Tensor

Derivatives: TypeAlias = tuple[Floats, Floats, Floats]
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class CdfLink(ABC):
    """P(success) = F(eta). The defaults suit a symmetric F."""

    sd: float
    noise_grid: Floats

    @abstractmethod
    def quantile(self, p: Floats) -> Floats: ...

    @abstractmethod
    def cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def log_pdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def log_cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def cdf_derivatives(self, x: Floats) -> Derivatives:
        """The score, curvature and slope of curvature of log F."""

    @abstractmethod
    def tensor_log_cdf(self, x: Tensor) -> Tensor: ...

    def log_sf(self, x: Floats) -> Floats:
        return self.log_cdf(-x)

    def sf_derivatives(self, x: Floats) -> Derivatives:
        score, curvature, slope = self.cdf_derivatives(-x)
        return -score, curvature, -slope

    def tensor_log_sf(self, x: Tensor) -> Tensor:
        return self.tensor_log_cdf(-x)

    def log_mass(self, low: Floats, high: Floats) -> Floats:
        """log(F(high) - F(low)). The log of F is exact only in the lower tail."""
        upper, lower = self.log_cdf(np.minimum(high, -low)), self.log_cdf(np.minimum(low, -high))
        return upper + np.log(-np.expm1(lower - upper))

    def pdf_ratios(self, x: Floats) -> tuple[Floats, Floats]:
        """f'/f and f''/f, which the ordinal family needs."""
        raise NotImplementedError

    def log_binomial(self, y: Floats, trials: Floats | float, eta: Floats) -> Floats:
        return y * self.log_cdf(eta) + (trials - y) * self.log_sf(eta)

    def binomial_derivatives(self, y: Floats, trials: Floats | float, eta: Floats) -> Derivatives:
        pairs = zip(self.cdf_derivatives(eta), self.sf_derivatives(eta), strict=True)
        score, curvature, slope = (y * hit + (trials - y) * miss for hit, miss in pairs)
        return score, curvature, slope

    def expectation(self, mean: Floats, variance: Floats, power: int = 1) -> Floats:
        """E[F(eta)^power] for a normal eta."""
        mean, sd = np.broadcast_arrays(mean, np.sqrt(variance))
        result = self.cdf(mean) ** power
        narrow, wide = (sd > 0) & (sd <= 0.7 * self.sd), sd > 0.7 * self.sd
        if narrow.any():
            m, s = mean[narrow], sd[narrow]
            terms = zip(*normal_quadrature(), strict=True)
            result[narrow] = sum(weight * self.cdf(m + s * z) ** power for z, weight in terms)
        if wide.any():
            # Against a wide normal F is a step, so integrate over F's noise instead.
            m, s, grid = mean[wide], sd[wide], self.noise_grid
            mass = np.exp(self.log_pdf(grid)) * self.cdf(grid) ** (power - 1)
            terms = zip(grid, mass / mass.sum(), strict=True)
            result[wide] = sum(weight * special.ndtr((m - x) / s) for x, weight in terms)
        return np.minimum(result, 1.0)


class Logit(CdfLink):
    sd = np.pi / np.sqrt(3)
    noise_grid = np.arange(-24, 24.1, 0.75)

    quantile = staticmethod(special.logit)

    def cdf(self, x: Floats) -> Floats:
        return 1 / (1 + exp(np.minimum(-x, 700.0)))

    def log_pdf(self, x: Floats) -> Floats:
        return x - 2 * softplus(x)

    def log_cdf(self, x: Floats) -> Floats:
        return -softplus(-x)

    def cdf_derivatives(self, x: Floats) -> Derivatives:
        return self.binomial_derivatives(np.ones(()), 1.0, x)

    def tensor_log_cdf(self, x: Tensor) -> Tensor:
        import pytensor.tensor as pt

        return -pt.softplus(-x)

    def pdf_ratios(self, x: Floats) -> tuple[Floats, Floats]:
        slope = -np.tanh(x / 2)
        return slope, 1.5 * slope**2 - 0.5

    def expectation(self, mean: Floats, variance: Floats, power: int = 1) -> Floats:
        mean, variance = np.broadcast_arrays(mean, variance)
        if power != 1 or not variance.any():
            return super().expectation(mean, variance, power)
        log_p = smoothed_logistic(mean.ravel(), variance.ravel())[0].reshape(mean.shape)
        return np.minimum(np.exp(log_p), 1.0)

    def log_binomial(self, y: Floats, trials: Floats | float, eta: Floats) -> Floats:
        return y * eta - trials * softplus(eta)

    def binomial_derivatives(self, y: Floats, trials: Floats | float, eta: Floats) -> Derivatives:
        odds_against = exp(np.minimum(-eta, 700.0))
        p = 1 / (1 + odds_against)
        q, expected = odds_against * p, trials * p
        curvature = expected * q
        return y - expected, curvature, curvature * (q - p)


class Probit(CdfLink):
    sd = 1.0
    noise_grid = np.arange(-7, 7.1, 0.4)

    quantile = staticmethod(special.ndtri)
    cdf = staticmethod(special.ndtr)

    def log_cdf(self, x: Floats) -> Floats:
        return log_normal_cdf(x)

    def log_mass(self, low: Floats, high: Floats) -> Floats:
        return log_normal_mass(low, high)

    def log_pdf(self, x: Floats) -> Floats:
        return -0.5 * x * x - _LOG_ROOT_2PI

    def cdf_derivatives(self, x: Floats) -> Derivatives:
        score = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
        curvature = np.clip(score * (x + score), 0.0, 1.0)
        return score, curvature, score - curvature * (x + 2 * score)

    def tensor_log_cdf(self, x: Tensor) -> Tensor:
        import pytensor.tensor as pt

        # Each branch sees only its half, so that the other cannot put a NaN in the gradient.
        low, high = pt.switch(x < 0, x, 0.0), pt.switch(x < 0, 0.0, x)
        below = pt.log(pt.erfcx(-low / np.sqrt(2)) / 2) - low**2 / 2
        return pt.switch(x < 0, below, pt.log1p(-pt.erfc(high / np.sqrt(2)) / 2))

    def pdf_ratios(self, x: Floats) -> tuple[Floats, Floats]:
        return -x, x * x - 1

    def expectation(self, mean: Floats, variance: Floats, power: int = 1) -> Floats:
        if power == 1:
            return special.ndtr(mean / np.sqrt(1 + variance))
        return super().expectation(mean, variance, power)


class Cloglog(CdfLink):
    sd = np.pi / np.sqrt(6)
    noise_grid = np.arange(-24, 3.7, 0.35)

    def quantile(self, p: Floats) -> Floats:
        return np.log(-np.log1p(-p))

    def cdf(self, x: Floats) -> Floats:
        return -np.expm1(self.log_sf(x))

    def log_pdf(self, x: Floats) -> Floats:
        return x + self.log_sf(x)

    def log_cdf(self, x: Floats) -> Floats:
        inside = np.maximum(x, -40.0)
        return np.log(self.cdf(inside)) + (x - inside)

    def log_sf(self, x: Floats) -> Floats:
        return -exp(np.minimum(x, 300.0))

    def cdf_derivatives(self, x: Floats) -> Derivatives:
        rate = np.exp(np.clip(x, -40.0, 6.5))
        score = rate / np.expm1(rate)
        excess = np.maximum(rate + score - 1, 0.0)
        curvature = score * excess
        return score, curvature, score * (rate - curvature) - curvature * excess

    def sf_derivatives(self, x: Floats) -> Derivatives:
        rate = -self.log_sf(x)
        return -rate, rate, rate

    def tensor_log_cdf(self, x: Tensor) -> Tensor:
        import pytensor.tensor as pt

        inside = pt.log(-pt.expm1(-pt.exp(pt.clip(x, -40.0, 6.5))))
        return pt.switch(x < -40.0, x, inside)

    def tensor_log_sf(self, x: Tensor) -> Tensor:
        import pytensor.tensor as pt

        return -pt.exp(pt.minimum(x, 300.0))


CDF_LINKS: dict[str, CdfLink] = {"logit": Logit(), "probit": Probit(), "cloglog": Cloglog()}
