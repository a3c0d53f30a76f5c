"""Coefficients whose default prior is stated for another coding of their design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter, settings
from ggpfr_pm.support.arrays import Floats, Values


def _product(matrix: Floats, vector: Floats) -> Floats:
    return vector @ matrix.T


@dataclass(frozen=True, kw_only=True)
class Recoded(Parameter):
    """The default prior, or the penalty, applies to u = own @ b + Σ others[k] @ values[k], for the
    flat elements b. So an intercept can have its prior at the covariates' means.

    Without a penalty the u are independent, N(typical, sd²). `spread` is then the sd of b itself.
    """

    own: Floats
    """A triangular matrix."""
    others: Mapping[str, Floats]
    sd: Floats

    @classmethod
    def of(
        cls, plain: Parameter, own: Floats, others: Mapping[str, Floats], sd: Floats
    ) -> Parameter:
        """The plain parameter itself, if the two codings are the same."""
        others = {name: weights for name, weights in others.items() if weights.any()}
        recoded = cls(**settings(plain), own=own, others=others, sd=sd)
        return recoded if others or recoded.mixes_elements else plain

    @property
    def mixes_elements(self) -> bool:
        return not np.allclose(self.own, np.eye(len(self.own)), rtol=0, atol=1e-12)

    def from_others(self, flat: Values, product: Callable[..., Any] = _product) -> Any:
        return sum(product(weights, flat[name]) for name, weights in self.others.items())

    def recode(self, flat: Values, product: Callable[..., Any] = _product) -> Any:
        """u, from values whose last axis runs over their elements."""
        return product(self.own, flat[self.name]) + self.from_others(flat, product)

    def decode(self, u: Any, flat: Values, product: Callable[..., Any] = _product) -> Any:
        """b, given the other parameters."""
        rest = u - self.from_others(flat, product)
        return product(np.linalg.inv(self.own), rest) if self.mixes_elements else rest

    def with_plain_elements(self, places: Any) -> Self:
        """These elements then have their prior as they are."""
        own, others = self.own.copy(), {name: x.copy() for name, x in self.others.items()}
        own[places] = np.eye(len(own))[places]
        for weights in others.values():
            weights[places] = 0.0
        return replace(self, own=own, others=others)
