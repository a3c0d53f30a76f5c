"""Whether the cross-sectional fit predicts new curves better, and how the model's eta follows it.

`problem/cross_section.py` says what that fit is, and why a new curve may need it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import stdtrit

from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.results.predictions.left_out_blocks import LeftOutBlocks
from ggpfr_pm.results.solved_table import SolvedTable
from ggpfr_pm.support.arrays import Floats

# The cross-sectional fit is taken if its gain is significant at this one-sided level.
_LEVEL = 0.025
# The variance that its errors lack is sought among these multiples of the left-out shifts' own.
_MULTIPLES = np.array([0, 0.5, 1, 2, 4, 8])
# The sd of a new curve's eta stays within this factor of the model's.
_MOST_RESCALING = 10.0


def lacking_variance(cross_section: SolvedTable, result: SolvedTable) -> float | None:
    """What the cross-sectional fit must add to the error of its eta, to predict left-out curves
    best. None unless it then predicts them clearly better than the model does."""
    left_out = LeftOutBlocks(cross_section)
    has_error = cross_section._problem.spec.family.response == "number"
    added = left_out.spread()[1] * _MULTIPLES if has_error else np.zeros(1)
    scores = left_out.log_scores(added)
    best = np.argmax(scores.sum(axis=0))
    gains = scores[:, best] - LeftOutBlocks(result).log_scores(np.zeros(1))[:, 0]
    error = gains.std(ddof=1) / np.sqrt(len(gains))
    is_better = gains.mean() > stdtrit(len(gains) - 1, 1 - _LEVEL) * error
    return float(added[best]) if is_better else None


def _bisect(
    is_too_high: Callable[[Floats], Floats], centre: Floats, reach: Floats, steps: int
) -> Floats:
    for step in 0.5 ** np.arange(1, steps + 1):
        centre = centre + np.where(is_too_high(centre), -step, step) * reach
    return centre


@dataclass(frozen=True)
class Recentring:
    """The map of a new curve's eta, row by row, under which the model's response has a given mean
    and variance. A category's variance follows from its mean, so there the sd is kept."""

    old_mean: Floats
    new_mean: Floats
    factor: Floats

    @classmethod
    @np.errstate(all="ignore")
    def to(cls, moments: Floats, likelihood: Likelihood, eta: Mixture, scale: float) -> Self:
        """Both `moments` and `eta` count the error of the estimates."""
        mean, variance = eta.moments()

        def matched(log_factor: Floats) -> tuple[Floats, Floats]:
            """The mean of eta that gives the response's mean, and the response's variance then."""
            scaled = variance * np.exp(2 * log_factor)
            reach = 20 * (np.sqrt(scaled) + scale)
            found = _bisect(
                lambda x: ~(likelihood.moments(x, scaled)[0] < moments[0]), mean, reach, 24
            )
            return found, likelihood.moments(found, scaled)[1]

        log_factor = np.zeros(len(mean))
        if likelihood.family.response == "number" and np.isfinite(moments[1]).all():
            reach = log_factor + np.log(_MOST_RESCALING)
            log_factor = _bisect(lambda x: ~(matched(x)[1] < moments[1]), log_factor, reach, 10)
        return cls(mean, matched(log_factor)[0], np.exp(log_factor))

    def of_draws(self, eta: Floats) -> Floats:
        return self.new_mean[:, None] + self.factor[:, None] * (eta - self.old_mean[:, None])

    def of_mixture(self, eta: Mixture) -> Mixture:
        names = "variance", "residual", "latent_error", "band_error"
        variances = {name: getattr(eta, name) * self.factor[:, None] ** 2 for name in names}
        return replace(eta, mean=self.of_draws(eta.mean), **variances)
