"""A posterior's uncertainty: the spread of its draws."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.probability import tail_shares
from ggpfr_pm.uncertainty.base import Uncertainty, largest_deviations

# A function is called once for each draw. This many put a 95% limit within a tenth of an sd.
MOST_CALLS = 1000
# A draw counts up to this many widths of the 95% interval from the median: for normal ones, 8 sds.
_FARTHEST = 2.0


def _moments(draws: Floats) -> tuple[Floats, Floats]:
    # Taking the first draw away gives a constant an sd of exactly zero.
    return draws.mean(axis=0), (draws - draws[0]).std(axis=0)


class DrawnUncertainty(Uncertainty):
    """From every parameter's draws, along the first axis, and the names of the mean's."""

    def __init__(
        self,
        draws: Mapping[str, Floats],
        coefficient_names: Sequence[str],
        most_calls: int = MOST_CALLS,
    ) -> None:
        self._most_calls = most_calls
        self._draws, self._coefficient_names = draws, coefficient_names
        self._count = len(draws[coefficient_names[0]])

    def _side_by_side(self, names: Sequence[str]) -> Floats:
        return np.hstack([self._draws[name].reshape(self._count, -1) for name in names])

    def of(self, function: Callable[[Values], Floats]) -> Floats:
        draws = self.parameter_draws(self._most_calls)
        sets = zip(*draws.values(), strict=True)
        return np.array([function(dict(zip(draws, values, strict=True))) for values in sets])

    def of_coefficients(self, weights: Floats) -> Floats:
        return self._side_by_side(self._coefficient_names) @ weights.T

    def moments(self, quantity: Floats) -> tuple[Floats, Floats]:
        """With far draws pulled in. Under a log link an average grows as the exponential of a
        variance, so its posterior has no finite mean, and one draw could decide the sample's."""
        lower, median, upper = np.quantile(quantity, [0.025, 0.5, 0.975], axis=0)
        reach = _FARTHEST * (upper - lower)
        return _moments(np.clip(quantity, median - reach, median + reach))

    def freedom(self, quantity: Floats) -> Floats:
        return np.full(quantity.shape[1:], np.inf)

    def interval(self, quantity: Floats, ci_prob: float) -> Floats:
        return np.quantile(quantity, tail_shares(ci_prob), axis=0)

    def joint_band(self, quantity: Floats, ci_prob: float) -> Floats:
        mean, sd = self.moments(quantity)
        reach = np.quantile(largest_deviations(quantity - mean, sd), ci_prob) * sd
        return np.array([mean - reach, mean + reach])

    def p_positive(self, quantity: Floats) -> Floats:
        return np.mean(quantity > 0, axis=0)

    def tail_p_value(self, quantity: Floats) -> Floats:
        """Never below what one draw could show."""
        rarer = np.minimum(np.sum(quantity >= 0, axis=0), np.sum(quantity <= 0, axis=0))
        return np.clip(2 * rarer, 1, len(quantity)) / len(quantity)

    def draws(self, quantity: Floats, count: int, rng: np.random.Generator) -> Floats:
        return quantity

    def parameter_draws(self, count: int) -> dict[str, Floats]:
        count = min(count, self._count)
        index = np.arange(count) * self._count // count
        return {name: draws[index] for name, draws in self._draws.items()}

    def parameter_table(self, ci_prob: float) -> pd.DataFrame:
        draws = self._side_by_side(list(self._draws))
        (estimate, sd), (lower, upper) = _moments(draws), self.interval(draws, ci_prob)
        return pd.DataFrame({"estimate": estimate, "sd": sd, "lower": lower, "upper": upper})
