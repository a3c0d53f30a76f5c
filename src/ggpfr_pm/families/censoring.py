"""The likelihood of a response that is only known to lie below or above a limit.

It is the probability of that tail. Its derivatives by eta are differences over five points, which
serves every family alike, and is exact to about eight digits in the score.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import log_expit, logsumexp

from ggpfr_pm.families.base import Family
from ggpfr_pm.parameters.parameter import central_differences
from ggpfr_pm.support.arrays import Floats

# This step is in units of the noise's sd on the scale of eta.
_STEP = 0.02
# These weights on eta + (-2, …, 2) steps give the first, second and third derivative.
_STENCIL = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]) / 12
# A smaller probability is near underflow, so the density is integrated instead.
LEAST_LOG_TAIL = -500.0
# The log of dy / dx, where x is the response on the link's scale.
_LOG_JACOBIANS: dict[str, Callable[[Floats], Floats]] = {
    "identity": np.zeros_like,
    "log": np.positive,
    "logit": lambda x: log_expit(x) + log_expit(-x),
}


class Tail:
    """With those methods of a family that depend on y. `side` is as in `Rows.censored`."""

    def __init__(self, family: Family, side: Floats) -> None:
        self._family, self._side = family, side

    def _width(self, y: Floats, **params: Any) -> Floats:
        family = self._family
        width = np.abs(family.derivatives(y, family.initial_eta(y), **params)[1]) ** -0.5
        return width if family.link == "identity" else np.minimum(width, 1.0)

    def _far_tail(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        """There the density falls about exponentially, which suits Gauss-Laguerre quadrature."""
        family, limit = self._family, self._family.initial_eta(y)

        def log_density(x: Floats) -> Floats:
            at = family.mean(x, **params)
            log_p = family.log_density(at, eta, **params) + family.log_constant(at, **params)
            return log_p + _LOG_JACOBIANS[family.link](x)

        step = self._side * _STEP * self._width(y, **params)
        unit = step / np.maximum(log_density(limit) - log_density(limit + step), 1e-3)
        nodes = zip(*np.polynomial.laguerre.laggauss(8), strict=True)
        terms = [log_density(limit + u * unit) + u + np.log(weight) for u, weight in nodes]
        return logsumexp(terms, axis=0) + np.log(np.abs(unit))

    @np.errstate(all="ignore")
    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        log_p = self._family._log_tail(y, eta, self._side, **params)
        is_near = log_p > LEAST_LOG_TAIL
        return (
            log_p if is_near.all() else np.where(is_near, log_p, self._far_tail(y, eta, **params))
        )

    def log_constant(self, y: Floats, **_: Any) -> Floats:
        return np.zeros(np.shape(y))

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> tuple[Floats, Floats, Floats]:
        step = _STEP * self._width(y, **params)
        log_p = [self.log_density(y, eta + i * step, **params) for i in range(-2, 3)]
        first, second, third = np.tensordot(_STENCIL, np.array(log_p) - log_p[2], 1)
        return first / step, -second / step**2, -third / step**3

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        """The parameter may have a value for each row. All are moved by the same factor."""

        def terms(factor: Floats) -> Floats:
            moved = params | {name: params[name] * factor}
            rest = self.derivatives(y, eta, **moved)[: order - 1] if order > 1 else ()
            return np.array([self.log_density(y, eta, **moved), *rest])

        return list(central_differences(terms, 1.0)[0] / params[name])
