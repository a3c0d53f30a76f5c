"""Effects on binary and ordinal curves, integrated over the scale that they share.

Such curves tell an effect only in units of the latent sd, and short ones tell little of that sd.
So an effect is b = g exp(s), for a standardised effect g and a common log scale s. Those two are
nearly normal where b is skewed, and whether b is zero is a question of g alone.

The posterior's mean also lies off its peak, by the covariance times the slope of -log|I + S| / 2
(Tierney and Kadane, 1986). That step is taken in g and s.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Flags, Floats, Values
from ggpfr_pm.support.probability import tail_shares
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.hessian import Curvature
from ggpfr_pm.uncertainty.linear import LinearUncertainty

# Slopes at the peak cannot justify a step to the mean of more than this many sds in any entry.
_LONGEST_STEP = 1.5
_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)[:, None]


@dataclass(frozen=True)
class CommonScale:
    """Both arrays have an entry for each of a point's."""

    slopes: Floats
    """The derivatives of s."""
    to_mean: Floats
    """The step from the peak."""

    @property
    def growth(self) -> float:
        """How much larger the scale is at the mean than at the peak."""
        return float(np.exp(self.slopes @ self.to_mean))

    @classmethod
    def measure(
        cls, space: Space, point: Floats, curvature: Curvature, reml_score: Floats, own: Flags
    ) -> "CommonScale | None":
        """s is the share by which all coefficients grow as the variances change. So it is nil for
        a variance that they do not follow, such as that of a few clusters. It is of the
        entries that are a response's `own`."""
        count, covariance, slopes = space.n_coefficients, curvature.covariance, np.zeros(len(point))
        is_bounded = space.where(
            lambda p: any(np.isfinite([*np.ravel(p.lower), *np.ravel(p.upper)]))
        )
        if curvature.skew is None or is_bounded[:count].any():
            return None
        variances = np.flatnonzero(own & space.where(lambda p: p.role == "variance"))
        regression = solve_positive(
            covariance[np.ix_(variances, variances)], covariance[variances, :count]
        ).T
        whitened = np.linalg.solve(
            curvature.whitening, own[:count, None] * np.column_stack([point[:count], regression])
        )
        # Coefficients that are all near zero show no scale, and the 1 leaves it out.
        slopes[variances] = whitened[:, 0] @ whitened[:, 1:] / (whitened[:, 0] @ whitened[:, 0] + 1)
        score = np.pad(curvature.skew, (0, len(point) - count))
        score[curvature.others] = reml_score[: len(curvature.others)]
        step = covariance @ score
        longest = np.max(np.abs(step) / np.sqrt(np.diag(covariance)), initial=0.0)
        return cls(slopes, step / max(longest / _LONGEST_STEP, 1.0))


class ScaledUncertainty(Uncertainty):
    """Its quantities are of g, whose errors `plain` gives. Estimates and intervals are of b."""

    def __init__(self, plain: LinearUncertainty, scale: CommonScale) -> None:
        self._plain, self._growth = plain, scale.growth
        self._to_mean = plain.along_axes(scale.to_mean[:, None])[:, 0]
        self._log_scale = plain.of_point(scale.slopes)
        self._scale_sd = float(np.linalg.norm(plain.slopes(self._log_scale)))

    def of(self, function: Callable[[Values], Floats]) -> Floats:
        """For a function that grows with the scale, as a coefficient does."""
        return self._standardised(self._plain.of(function))

    def of_coefficients(self, weights: Floats) -> Floats:
        return self._standardised(self._plain.of_coefficients(weights))

    def _standardised(self, quantity: Floats) -> Floats:
        standard = quantity * np.exp(self._log_scale[0] - self._log_scale)
        return standard + self._to_mean @ self._plain.slopes(standard)

    def _correlation(self, quantity: Floats) -> Floats:
        """Of g with s."""
        slopes, of_scale = self._plain.slopes(quantity), self._plain.slopes(self._log_scale)[:, 0]
        sds = np.linalg.norm(slopes, axis=0) * self._scale_sd
        return np.clip(of_scale @ slopes / np.maximum(sds, 1e-300), -1.0, 1.0)

    def moments(self, quantity: Floats) -> tuple[Floats, Floats]:
        """Those of a normal variable times a log-normal one."""
        (mean, sd), variance = self._plain.moments(quantity), self._scale_sd**2
        covariance = self._correlation(quantity) * sd * self._scale_sd
        first = np.exp(variance / 2) * (mean + covariance)
        second = np.exp(2 * variance) * ((mean + 2 * covariance) ** 2 + sd**2)
        return self._growth * first, self._growth * np.sqrt(np.maximum(second - first**2, 0.0))

    def _ends(self, quantity: Floats, reach: Floats, radius: Floats | float) -> Floats:
        """The extremes of b on the ellipse that has this reach in g, and this radius in s's sds."""
        correlation = self._correlation(quantity)
        along = correlation * np.cos(_ANGLES) + np.sqrt(1 - correlation**2) * np.sin(_ANGLES)
        b = (quantity[0] + reach * np.cos(_ANGLES)) * np.exp(radius * self._scale_sd * along)
        return self._growth * np.array([b.min(axis=0), b.max(axis=0)])

    def interval(self, quantity: Floats, ci_prob: float) -> Floats:
        reach = self._plain.interval(quantity, ci_prob)[1] - quantity[0]
        return self._ends(quantity, reach, ndtri(tail_shares(ci_prob)[1]))

    def joint_band(self, quantity: Floats, ci_prob: float) -> Floats:
        reach = self._plain.joint_band(quantity, ci_prob)[1] - quantity[0]
        sd = self._plain.moments(quantity)[1]
        return self._ends(quantity, reach, reach / np.maximum(sd, 1e-300))

    def freedom(self, quantity: Floats) -> Floats:
        return self._plain.freedom(quantity)

    def p_positive(self, quantity: Floats) -> Floats:
        return self._plain.p_positive(quantity)

    def p_value(self, quantity: Floats) -> Floats:
        return self._plain.p_value(quantity)

    def joint_p_value(self, components: Floats, shrinkage: Floats) -> float:
        return self._plain.joint_p_value(components, shrinkage)

    def parameter_draws(self, count: int) -> dict[str, Floats]:
        return self._plain.parameter_draws(count)

    def parameter_table(self, ci_prob: float) -> pd.DataFrame:
        return self._plain.parameter_table(ci_prob)
