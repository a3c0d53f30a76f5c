"""Responses that are zero with the chance expit(eta0), and otherwise positive, given eta.

A fit takes the two parts as two responses. These classes describe the response itself, given the
positive part's eta alone. Eta0 is then normal, with the mean ``zero_level + zero_slope * eta`` and
the variance ``zero_variance``, which arrive as keywords.
"""

from typing import Any, ClassVar

import numpy as np

from ggpfr_pm.families.base import Family, QuadraticVariance, normal_quadrature
from ggpfr_pm.families.binomial import Bernoulli
from ggpfr_pm.families.links import Derivatives
from ggpfr_pm.families.log_link import LARGEST_LOG_MEAN, Gamma
from ggpfr_pm.families.lognormal import LogNormal
from ggpfr_pm.families.truncated import TruncatedNegativeBinomial, TruncatedPoisson
from ggpfr_pm.support.arrays import Flags, Floats

PARTS = "zero", "positive"
# The integrands that are left after the tilt are smooth, and these nodes give five digits.
_NODES = 16


class Hurdle(Family):
    links = ("log",)
    zero: ClassVar[Family] = Bernoulli()
    positive: ClassVar[Family]

    def is_valid(self, y: Floats, **_: Any) -> Flags:
        return (y == 0) | self.positive.is_valid(y)

    def initial_eta(self, y: Floats, **_: Any) -> Floats:
        return self.positive.initial_eta(np.where(y > 0, y, 1.0))

    def chance(self, mean: Floats, variance: Floats | float = 0.0, **params: Any) -> Floats:
        """That of a positive response, for a normal eta."""
        slope = params["zero_slope"]
        of_zero = params["zero_level"] + slope * mean, params["zero_variance"] + slope**2 * variance
        centre, spread = np.broadcast_arrays(*of_zero)
        return self.zero.moments(-centre, spread)[0]

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        chance, size = self.chance(eta, **params), np.where(y > 0, y, 1.0)
        of_size = np.where(y > 0, self.positive.log_density(size, eta, **params), 0.0)
        return np.log(np.maximum(np.where(y > 0, chance, 1 - chance), 1e-300)) + of_size

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        return (y > 0) * self.positive.log_constant(np.where(y > 0, y, 1.0), **params)

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        """Those of the positive part alone. They only tell a quadrature how fine to be."""
        return self.positive.derivatives(np.where(y > 0, y, 1.0), eta, **params)

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return 1 - self.chance(eta, **params) * (1 - self.positive._cdf(y, eta, **params))

    def mean(self, eta: Floats, **params: Any) -> Floats:
        return self.chance(eta, **params) * self.positive.mean(eta, **params)

    def variance(self, eta: Floats, **params: Any) -> Floats:
        return self.moments(eta, np.zeros(()), **params)[1]

    def raw_moment(self, power: int, mean: Floats, variance: Floats, **params: Any) -> Floats:
        """E[y] or E[y²] for a normal eta. The factor exp(power eta) only shifts that normal."""
        size = np.exp(np.minimum(power * (mean + power * variance / 2), LARGEST_LOG_MEAN))
        shifted, positive = mean + power * variance, self.positive

        def rest(eta: Floats) -> Floats:
            raw = positive.mean(eta, **params) ** power
            raw = raw + positive.variance(eta, **params) if power == 2 else raw
            return raw * np.exp(-power * eta)

        if isinstance(positive, QuadraticVariance):
            return size * rest(np.zeros(())) * self.chance(shifted, variance, **params)
        nodes, weights = normal_quadrature(_NODES)
        etas = (np.clip(shifted + z * np.sqrt(variance), -100, 100) for z in nodes)
        return size * sum(
            w * self.chance(x, **params) * rest(x) for x, w in zip(etas, weights, strict=True)
        )

    def moments(self, mean: Floats, variance: Floats, **params: Any) -> tuple[Floats, Floats]:
        first, second = (self.raw_moment(power, mean, variance, **params) for power in (1, 2))
        return first, np.maximum(second - first**2, 0.0)

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        own = {name: x for name, x in params.items() if not name.startswith("zero_")}
        sizes = self.positive.draw(rng, eta, **own)
        return sizes * (rng.random(np.shape(sizes)) < self.chance(eta, **params))

    def node(self, name: str, eta: Any, observed: Floats, dims: str, **params: Any) -> Any:
        raise TypeError("A hurdle has a variable for each of its two parts.")


class HurdleGamma(Hurdle):
    name, positive, support = "hurdle_gamma", Gamma(), "zeros and positive numbers"


class HurdleLogNormal(Hurdle):
    name, positive, support = "hurdle_lognormal", LogNormal(), "zeros and positive numbers"


class HurdlePoisson(Hurdle):
    name, positive, support, is_discrete = "hurdle_poisson", TruncatedPoisson(), "counts", True


class HurdleNegativeBinomial(Hurdle):
    name, positive = "hurdle_negativebinomial", TruncatedNegativeBinomial()
    support, is_discrete = "counts", True
