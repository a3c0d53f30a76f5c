"""Intervals and bands of any function of the parameters, for a fit and a posterior alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.probability import tail_shares

_STEP = 1e-3
_BAND_DRAWS = 4000
Scale: TypeAlias = Literal["identity", "log", "logit"]
LINKS: dict[Scale, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "identity": (np.positive, np.positive),
    "log": (lambda x: np.log(np.maximum(x, 1e-300)), np.exp),
    "logit": (lambda x: logit(np.clip(x, 1e-300, 1 - 1e-16)), expit),
}


@dataclass(frozen=True)
class ParameterSets:
    """The values at which a quantity is computed in order to learn its uncertainty.

    They are a posterior's draws; or, if `is_linear`, a fit's estimate and a short step along each
    axis of its normal approximation, for the delta method.
    """

    values: list[Values]
    is_linear: bool

    @classmethod
    def around(cls, space: Space, point: Floats, root: Floats) -> "ParameterSets":
        return cls([space.values(own) for own in [point, *(point + _STEP * root.T)]], True)

    def moments(self, quantity: Floats) -> tuple[Floats, Floats]:
        """The estimate and sd. `quantity` has a row for each of `values`."""
        if self.is_linear:
            return quantity[0], np.sqrt(np.sum((quantity[1:] - quantity[0]) ** 2, axis=0)) / _STEP
        return quantity.mean(axis=0), (quantity - quantity[0]).std(axis=0)

    def above_zero(self, quantity: Floats) -> Floats:
        if not self.is_linear:
            return np.mean(quantity > 0, axis=0)
        mean, sd = self.moments(quantity)
        return ndtr(mean / np.maximum(sd, 1e-150))

    def bands(
        self,
        quantity: Floats,
        ci_prob: float,
        scale: Scale = "identity",
        shown: slice = slice(None),
    ) -> dict[str, Floats]:
        """The columns of a table of `coefficients`, for the `shown` columns of `quantity`.

        The simultaneous band covers all its columns. A fit's intervals are symmetric on `scale`.
        """
        link, inverse = LINKS[scale]
        draws, shares = link(quantity), tail_shares(ci_prob)
        centre, sd = self.moments(draws)
        if self.is_linear:
            noise = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(draws) - 1))
            draws = centre + noise @ (draws[1:] - centre) / _STEP
            lower, upper = centre + ndtri(shares)[:, None] * sd
        else:
            lower, upper = np.quantile(draws, shares, axis=0)
        distance = np.abs(draws - centre) / np.where(sd > 0, sd, np.inf)
        reach = np.quantile(distance.max(axis=1), ci_prob) * sd
        ends = lower, upper, np.minimum(centre - reach, lower), np.maximum(centre + reach, upper)
        names = ("mean", "sd", "lower", "upper", "simultaneous_lower", "simultaneous_upper")
        columns = [*self.moments(quantity), *map(inverse, ends)]
        return {name: own[shown] for name, own in zip(names, columns, strict=True)}
