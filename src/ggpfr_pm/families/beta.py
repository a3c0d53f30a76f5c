"""The beta and beta-binomial families, with the mean m = expit(eta) and the precision kappa.

With a = kappa m and b = kappa (1 - m), each has log p = F(a) + G(b) + a constant.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betainc, digamma, expit, gammaln, logit

from ggpfr_pm.compiled.polygamma import polygammas
from ggpfr_pm.families.base import ResponseSummary
from ggpfr_pm.families.binomial import Probability, Trials
from ggpfr_pm.families.links import CDF_LINKS, Derivatives
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Flags, Floats, Tensor

# Past this, the cube of 1 / a would overflow.
_FARTHEST_ETA = 200.0
_LARGE_SHAPE = 1e5


def _shapes(eta: Floats, kappa: Floats) -> tuple[Floats, Floats]:
    inside, link = np.clip(eta, -_FARTHEST_ETA, _FARTHEST_ETA), CDF_LINKS["logit"]
    return kappa * link.cdf(inside), kappa * link.cdf(-inside)


def _log_rising(a: Floats, count: Floats) -> Floats:
    """log Γ(a + count) - log Γ(a). Where those would cancel, Stirling's series takes over."""
    found = gammaln(a + count) - gammaln(a)
    if np.max(a) < _LARGE_SHAPE:
        return found
    series = count * (np.log(a) - 1 - 1 / (12 * a * (a + count)))
    return np.where(a < _LARGE_SHAPE, found, series + (a + count - 0.5) * np.log1p(count / a))


def _rising_derivatives(a: Floats, count: Floats) -> Floats:
    found = polygammas(a + count) - polygammas(a)
    if np.max(a) >= _LARGE_SHAPE:
        series = np.log1p(count / a) + count / (2 * a * (a + count)) * (1 + 1 / (3 * a))
        found[0] = np.where(a < _LARGE_SHAPE, found[0], series)
    return found


def _tensor_shapes(eta: Tensor, kappa: Tensor) -> dict[str, Tensor]:
    import pytensor.tensor as pt

    inside = pt.clip(eta, -_FARTHEST_ETA, _FARTHEST_ETA)
    return {"alpha": kappa * pt.sigmoid(inside), "beta": kappa * pt.sigmoid(-inside)}


class _BetaShapes(Probability):
    links = ("logit",)

    @abstractmethod
    def _by_shapes(self, y: Floats, a: Floats, b: Floats, **params: Any) -> tuple[Floats, Floats]:
        """The first three derivatives of F, and of G."""

    @abstractmethod
    def _constant_by_kappa(self, **params: Any) -> Floats: ...

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        kappa = params["kappa"]
        a, b = _shapes(eta, kappa)
        f, g = self._by_shapes(y, a, b, **params)
        # The derivatives of a by eta are rate, rate * skew and rate * (1 - 6 rate / kappa).
        rate, skew = a * b / kappa, (b - a) / kappa
        score, second = (f[0] - g[0]) * rate, (f[1] + g[1]) * rate**2
        third = (f[2] - g[2]) * rate**3 + 3 * second * skew + score * (1 - 6 * rate / kappa)
        return score, -second - score * skew, -third

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        kappa = params["kappa"]
        a, b = _shapes(eta, kappa)
        f, g = self._by_shapes(y, a, b, **params)
        rate, skew = a * b / kappa, (b - a) / kappa
        by_score = rate * (f[0] - g[0] + a * f[1] - b * g[1]) / kappa
        by_second = rate**2 * (2 * (f[1] + g[1]) + a * f[2] + b * g[2]) / kappa
        by_value = (a * f[0] + b * g[0]) / kappa + self._constant_by_kappa(**params)
        return (by_value, by_score, -by_second - by_score * skew)[:order]


class Beta(_BetaShapes):
    """Proportions with mean m = expit(eta) and variance m (1 - m) / (1 + kappa)."""

    name = "beta"
    _noise_parameter = "kappa", -2.0
    support = "proportions strictly between 0 and 1"
    _remedy = (
        "for a percentage divide by 100, and for counts out of a total use family='beta_binomial'. "
        "If an exact 0 or 1 comes from rounding, move it inside by half the rounding step"
    )

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        typical = 4 / (response.scale**2 * expit(response.centre) * expit(-response.centre))
        return [Parameter("kappa", typical=1 + typical, spread=2.5, role="dispersion")]

    def is_valid(self, y: Floats, **_: Any) -> Flags:
        return (y > 0) & (y < 1)

    def initial_eta(self, y: Floats, **_: Any) -> Floats:
        return logit(y)

    def latent_scale(self, spread: float) -> float:
        return spread

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        a, b = _shapes(eta, kappa := params["kappa"])
        return a * np.log(y) + b * np.log1p(-y) + (gammaln(kappa) - gammaln(a) - gammaln(b))

    def log_constant(self, y: Floats, **_: Any) -> Floats:
        return -np.log(y) - np.log1p(-y)

    def _by_shapes(self, y: Floats, a: Floats, b: Floats, **_: Any) -> tuple[Floats, Floats]:
        y, a, b = np.broadcast_arrays(y, a, b)
        f, g = -polygammas(a), -polygammas(b)
        f[0] += np.log(y)
        g[0] += np.log1p(-y)
        return f, g

    def _constant_by_kappa(self, **params: Any) -> Floats:
        return digamma(params["kappa"])

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return betainc(*_shapes(eta, params["kappa"]), y)

    def _log_tail(self, y: Floats, eta: Floats, side: Floats, **params: Any) -> Floats:
        return np.log(self._cdf(np.where(side < 0, y, 1 - y), -side * eta, **params))

    def _tensor_log_tail(self, y: Tensor, eta: Tensor, side: int, **params: Any) -> Tensor:
        import pymc as pm

        return pm.logcdf(self._distribution(-side * eta, **params), y if side < 0 else 1 - y)

    def variance_terms(self, **params: Any) -> tuple[Any, Any, Any]:
        return 1.0, 1 / (1 + params["kappa"]), -1 / (1 + params["kappa"])

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        return np.clip(rng.beta(*_shapes(eta, params["kappa"])), np.finfo(float).tiny, 1 - 2**-53)

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm

        return pm.Beta(name, **_tensor_shapes(eta, params["kappa"]), observed=observed, dims=dims)


class BetaBinomial(Trials, _BetaShapes):
    """Successes out of `trials`, whose probability is beta with mean expit(eta) and precision
    kappa."""

    name = "beta_binomial"
    _noise_parameter = "kappa", -2.0

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        return [Parameter("kappa", typical=30.0, spread=2.5, role="dispersion")]

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        (a, b), n = _shapes(eta, kappa := params["kappa"]), params["trials"]
        return _log_rising(a, y) + _log_rising(b, n - y) - _log_rising(kappa, n)

    def _by_shapes(self, y: Floats, a: Floats, b: Floats, **params: Any) -> tuple[Floats, Floats]:
        y, misses, a, b = np.broadcast_arrays(y, params["trials"] - y, a, b)
        return _rising_derivatives(a, y), _rising_derivatives(b, misses)

    def _constant_by_kappa(self, **params: Any) -> Floats:
        return digamma(params["kappa"]) - digamma(params["kappa"] + params["trials"])

    def variance_terms(self, **params: Any) -> tuple[Any, Any, Any]:
        n, kappa = params["trials"], params["kappa"]
        return n, n * (kappa + n) / (kappa + 1), -n * (kappa + n) / (kappa + 1)

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        chance = rng.beta(*_shapes(eta, params["kappa"]))
        return rng.binomial(np.asarray(params["trials"], dtype=np.int64), chance)

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm

        n, y = np.asarray(params["trials"], dtype=np.int64), observed.astype(np.int64)
        shapes = _tensor_shapes(eta, params["kappa"])
        return pm.BetaBinomial(name, n=n, **shapes, observed=y, dims=dims)
