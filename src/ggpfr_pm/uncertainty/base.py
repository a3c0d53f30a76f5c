"""Intervals, bands and probabilities of any function of the parameters.

A *quantity* is an array whose first axis runs over some sets of the parameters' values, and whose
last axis holds the numbers of interest. `of` and `of_coefficients` make one. Any elementwise
function of quantities is a quantity again, such as the difference of two averages.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtr

from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.uncertainty.links import IDENTITY, Link

# With these degrees of freedom in its denominator, F is a chi-square to every digit shown.
_MOST_FREEDOM = 1e7
_SLAB = 500


class Uncertainty(ABC):
    """What a result knows of its parameters."""

    @abstractmethod
    def of(self, function: Callable[[Values], Floats]) -> Floats:
        """The quantity that this function of the parameters' values gives."""

    @abstractmethod
    def of_coefficients(self, weights: Floats) -> Floats:
        """The quantity of each row of weights on all the mean's coefficients."""

    @abstractmethod
    def moments(self, quantity: Floats) -> tuple[Floats, Floats]:
        """The estimate and its sd."""

    @abstractmethod
    def freedom(self, quantity: Floats) -> Floats:
        """The degrees of freedom of that sd; infinite where no Student's t is needed."""

    @abstractmethod
    def interval(self, quantity: Floats, ci_prob: float) -> Floats:
        """The lower and upper ends of the central interval, along the first axis."""

    @abstractmethod
    def joint_band(self, quantity: Floats, ci_prob: float) -> Floats:
        """Likewise, those of a band that covers all the numbers at once."""

    @abstractmethod
    def p_positive(self, quantity: Floats) -> Floats:
        """The probability of being above zero."""

    @abstractmethod
    def parameter_draws(self, count: int) -> dict[str, Floats]:
        """At most `count` draws of every parameter, the same on every call."""

    @abstractmethod
    def parameter_table(self, ci_prob: float) -> pd.DataFrame:
        """`estimate`, `sd`, `lower` and `upper` for each element of each parameter."""

    def p_value(self, quantity: Floats) -> Floats:
        """Two-sided, of each number against zero."""
        mean, sd = self.moments(quantity)
        return 2 * stdtr(self.freedom(quantity), -np.abs(mean) / np.maximum(sd, 1e-150))

    def tail_p_value(self, quantity: Floats) -> Floats:
        """The same from the tails of `interval`, if those are not Student's."""
        return self.p_value(quantity)

    def draws(self, quantity: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Joint draws of the numbers, along the first axis, that agree with their intervals."""
        raise NotImplementedError

    def joint_p_value(self, components: Floats, shrinkage: Floats) -> float:
        """Of the sum of the squares of these numbers, which `wald.py` has made independent.

        Given the other parameters each has a posterior variance of 1, and under the null the
        variance `shrinkage`. A scaled F with the sum's two moments stands for its distribution.
        """
        # The statistic is cut back by what the other parameters' error, and the small-sample
        # correction, add to the variance in the direction of the estimate.
        statistic, sd = self.moments(components @ self.moments(components)[0])
        statistic *= min(1.0, statistic / (sd**2 + 1e-300))
        total = shrinkage.sum()
        freedom = self._pooled_freedom(components, shrinkage)
        return float(fdtrc(total**2 / (shrinkage @ shrinkage), freedom, statistic / total))

    def _pooled_freedom(self, quantity: Floats, weights: Floats) -> float:
        """The weighted harmonic mean over its numbers."""
        inverse = np.average(1 / self.freedom(quantity), weights=weights)
        return 1 / max(float(inverse), 1 / _MOST_FREEDOM)

    def pointwise(self, quantity: Floats, ci_prob: float) -> dict[str, Floats]:
        (mean, sd), (lower, upper) = self.moments(quantity), self.interval(quantity, ci_prob)
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}

    def bands(
        self,
        quantity: Floats,
        ci_prob: float,
        link: Link = IDENTITY,
        shown: slice = slice(None),
    ) -> dict[str, Floats]:
        """The columns of a table of `coefficients`, for the `shown` numbers of the quantity.

        The simultaneous band covers all its numbers. A fit's intervals are symmetric under `link`.
        """
        linked, inverse = link(quantity), link.inverse
        lower, upper = self.interval(linked, ci_prob)
        joint_lower, joint_upper = self.joint_band(linked, ci_prob)
        mean, sd = self.moments(quantity)
        columns = {
            "mean": mean,
            "sd": sd,
            "lower": inverse(lower),
            "upper": inverse(upper),
            "simultaneous_lower": inverse(np.minimum(joint_lower, lower)),
            "simultaneous_upper": inverse(np.maximum(joint_upper, upper)),
        }
        return {name: column[shown] for name, column in columns.items()}


def largest_deviations(errors: Floats, sd: Floats) -> Floats:
    """For each draw of the errors, the largest of them in units of its sd."""
    return np.max(np.abs(errors) / np.where(sd > 0, sd, np.inf), axis=1)


def slabs(count: int) -> list[slice]:
    """Over a quantity's numbers, for work that keeps thousands of values for each."""
    return [slice(first, first + _SLAB) for first in range(0, max(count, 1), _SLAB)]
