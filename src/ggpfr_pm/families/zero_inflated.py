"""Counts with further zeros. As in PyMC, psi is the chance that a response is a count at all.

For the plain counts' probability f: p(0) = 1 - psi + psi f(0), and p(y) = psi f(y) otherwise.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ggpfr_pm.compiled.elementary import exp
from ggpfr_pm.families.base import ResponseSummary
from ggpfr_pm.families.links import Derivatives
from ggpfr_pm.families.log_link import Counts, NegativeBinomial, Poisson
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats, Tensor

# Past this eta a zero is surely an excess one, and the cube of a Poisson score would overflow.
_LARGEST_ETA = 100.0


class _ZeroInflated(Counts):
    _kind: ClassVar[type[Counts]]

    @property
    def _counts(self) -> Counts:
        return self._kind(self.link)

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        psi = Parameter("psi", typical=0.8, spread=1.75, upper=1.0, role="shape")
        return [*self._counts.parameters(response), psi]

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        log_count, psi = self._counts.log_density(y, eta, **params), params["psi"]
        return np.where(y == 0, np.log(1 - psi + psi * exp(np.minimum(log_count, 0.0))), log_count)

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        return (y > 0) * (self._counts.log_constant(y, **params) + np.log(params["psi"]))

    def _parts(self, y: Floats, eta: Floats, **params: Any) -> tuple[Floats, ...]:
        """Eta within bounds, f(0), p(0), and the chance that y came from the counts."""
        if self.link == "log":
            eta = np.where(y == 0, np.minimum(eta, _LARGEST_ETA), eta)
        count_zero = exp(self._counts.log_density(np.zeros(()), eta, **params))
        zero = 1 - params["psi"] + params["psi"] * count_zero
        return eta, count_zero, zero, np.where(y == 0, params["psi"] * count_zero / zero, 1.0)

    def _given_response(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return self._parts(y, eta, **params)[3] / params["psi"]

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        eta, _, _, share = self._parts(y, eta, **params)
        score, curvature, slope = self._counts.derivatives(y, eta, **params)
        doubt = share * (1 - share) * score
        third = doubt * (3 * curvature - (1 - 2 * share) * score * score)
        return share * score, share * curvature - doubt * score, share * slope + third

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        eta, count_zero, zero, share = self._parts(y, eta, **params)
        if name == "psi":
            by_value = np.where(y == 0, (count_zero - 1) / zero, 1 / params["psi"])
        else:
            log_p, *further = self._counts.parameter_derivatives(
                name, y, eta, 3 if order > 1 else 1, **params
            )
            by_value = share * log_p
        if order == 1:
            return [by_value]
        score, curvature, _ = self._counts.derivatives(y, eta, **params)
        if name == "psi":
            by_share, by_score, by_curvature = (y == 0) * count_zero / zero**2, 0 * score, 0 * score
        else:
            by_share, by_score, by_curvature = (1 - share) * by_value, *further
        return (
            by_value,
            by_share * score + share * by_score,
            by_share * (curvature - (1 - 2 * share) * score * score)
            + share * (by_curvature - 2 * (1 - share) * score * by_score),
        )[:order]

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return 1 - params["psi"] * (1 - self._counts._cdf(y, eta, **params))

    def variance_terms(self, **params: Any) -> tuple[Any, Any, Any]:
        psi = params["psi"]
        return psi, psi, psi * (1 - psi + self._counts.variance_terms(**params)[2])

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        counts = self._counts.draw(rng, eta, **params)
        return counts * (rng.random(np.shape(counts)) < params["psi"])

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm

        kind = pm.ZeroInflatedNegativeBinomial if "alpha" in params else pm.ZeroInflatedPoisson
        y = observed.astype(np.int64)
        return kind(name, mu=self._tensor_mean(eta), **params, observed=y, dims=dims)


class ZeroInflatedPoisson(_ZeroInflated):
    """With probability psi a `Poisson` count, and otherwise zero."""

    name, _kind = "zero_inflated_poisson", Poisson


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """With probability psi a `NegativeBinomial` count, and otherwise zero."""

    name, _kind = "zero_inflated_negativebinomial", NegativeBinomial
    _noise_parameter = "alpha", -2.0
