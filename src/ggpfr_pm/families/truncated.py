"""Counts without their zeros: the positive parts of the hurdles for counts.

For the plain counts' probability f, log p(y) = log f(y) + T, where T = -log(1 - f(0)). With
l = log f(0) and the odds r = f(0) / (1 - f(0)), T has the slope r by l, and r has r (1 + r).
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from ggpfr_pm.families.base import Family, ResponseSummary
from ggpfr_pm.families.links import Derivatives
from ggpfr_pm.families.log_link import Counts, NegativeBinomial, Poisson
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Flags, Floats, Tensor

# Below the first eta every count is 1, and above the second none would have been 0.
_LEAST_ETA, _LARGEST_ETA = -25.0, 30.0
_ZERO = np.zeros(())


class _Truncated(Family):
    links, support, is_discrete = ("log",), "counts", True
    _counts: ClassVar[Counts]

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        return self._counts.parameters(response)

    def is_valid(self, y: Floats, **_: Any) -> Flags:
        return self._counts.is_valid(y) & (y > 0)

    def initial_eta(self, y: Floats, **_: Any) -> Floats:
        return np.log(np.maximum(y - 0.5, 0.5))

    def _odds(self, eta: Floats, **params: Any) -> Floats:
        log_zero = self._counts.log_density(_ZERO, eta, **params)
        return np.exp(log_zero) / -np.expm1(log_zero)

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        held = np.maximum(eta, _LEAST_ETA)
        lift = np.log1p(self._odds(held, **params)) + (y - 1) * (eta - held)
        return self._counts.log_density(y, held, **params) + lift

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        return self._counts.log_constant(y, **params)

    def _of_zero(self, eta: Floats, **params: Any) -> tuple[Floats, ...]:
        """The first three derivatives of T by l, and then those of l by eta."""
        eta = np.clip(eta, _LEAST_ETA, _LARGEST_ETA)
        r = self._odds(eta, **params)
        score, curvature, slope = self._counts.derivatives(_ZERO, eta, **params)
        return r, r * (1 + r), r * (1 + r) * (1 + 2 * r), score, -curvature, -slope

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        t1, t2, t3, l1, l2, l3 = self._of_zero(eta, **params)
        score, curvature, slope = self._counts.derivatives(y, np.maximum(eta, _LEAST_ETA), **params)
        third = t1 * l3 + 3 * t2 * l1 * l2 + t3 * l1 * l1 * l1
        return score + t1 * l1, curvature - t1 * l2 - t2 * l1 * l1, slope - third

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        of_counts, eta = self._counts.parameter_derivatives, np.maximum(eta, _LEAST_ETA)
        t1, t2, t3, l1, l2, _ = self._of_zero(eta, **params)
        by_l, by_l1, minus_by_l2 = of_counts(
            name, _ZERO, np.minimum(eta, _LARGEST_ETA), 3, **params
        )
        second = t2 * (by_l * l2 + 2 * l1 * by_l1) + t3 * by_l * l1 * l1 - t1 * minus_by_l2
        of_lift = t1 * by_l, t2 * by_l * l1 + t1 * by_l1, -second
        return [
            a + b for a, b in zip(of_counts(name, y, eta, order, **params), of_lift, strict=False)
        ]

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        eta = np.maximum(eta, _LEAST_ETA)
        above = (1 - self._counts._cdf(y, eta, **params)) * (1 + self._odds(eta, **params))
        return np.clip(1 - above, 0.0, 1.0) * (y > 0)

    def mean(self, eta: Floats, **params: Any) -> Floats:
        eta = np.maximum(eta, _LEAST_ETA)
        return self._counts.mean(eta, **params) * (1 + self._odds(eta, **params))

    def variance(self, eta: Floats, **params: Any) -> Floats:
        eta = np.maximum(eta, _LEAST_ETA)
        mean, odds = self._counts.mean(eta, **params), self._odds(eta, **params)
        return np.maximum((1 + odds) * (self._counts.variance(eta, **params) - odds * mean**2), 0.0)

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        """A plain draw; or where that is zero, one from the upper tail."""
        found = self._counts.draw(rng, eta, **params)
        shares, is_zero = rng.random(np.shape(found)), found == 0
        eta = np.broadcast_to(np.clip(eta, _LEAST_ETA, _LARGEST_ETA), is_zero.shape)[is_zero]
        given = {name: np.broadcast_to(x, is_zero.shape)[is_zero] for name, x in params.items()}
        plain = stats.poisson(np.exp(eta))
        if "alpha" in given:
            plain = stats.nbinom(given["alpha"], given["alpha"] / (given["alpha"] + np.exp(eta)))
        below = 1 - shares[is_zero] / (1 + self._odds(eta, **given))
        found[is_zero] = np.maximum(plain.ppf(np.minimum(below, 1 - 1e-15)), 1)
        return found

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        kind = pm.NegativeBinomial if params else pm.Poisson

        def logp(y: Tensor, mean: Tensor, *alpha: Tensor) -> Tensor:
            log_zero = -alpha[0] * pt.log1p(mean / alpha[0]) if alpha else -mean
            return pm.logp(kind.dist(mean, *alpha), y) - pt.log1mexp(log_zero)

        def random(mean: Floats, *alpha: Floats, rng: np.random.Generator, size: Any) -> Floats:
            eta = np.broadcast_to(np.log(mean), size or np.shape(mean))
            return self.draw(rng, eta, **dict(zip(params, alpha, strict=True)))

        given = self._counts._tensor_mean(eta), *params.values()
        y = observed.astype(np.int64)
        return pm.CustomDist(
            name, *given, logp=logp, random=random, dtype="int64", observed=y, dims=dims
        )


class TruncatedPoisson(_Truncated):
    name, _counts = "zero-truncated poisson", Poisson()

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        score, curvature, slope = super().derivatives(y, eta, **params)
        # At a small rate the curvature is a difference that rounding can take below zero.
        return score, np.maximum(curvature, 0.0), slope


class TruncatedNegativeBinomial(_Truncated):
    name, _counts = "zero-truncated negativebinomial", NegativeBinomial()
    _noise_parameter = "alpha", -2.0
    _noise_moves_mean = True
