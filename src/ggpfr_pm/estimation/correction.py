"""A linear correction, which stands for a term of the log-likelihood that is costly or noisy.

The term's slope is measured at one point, and the straight line through that point is added to a
cheap, smooth log-likelihood. Two terms are treated so: the integral over crossed effects
(`crossed_effects.py`), and the particle filter's log-likelihood less EP's
(`methods/filtered_peak.py` for a fit, `sampling/exact_likelihood.py` for the posterior).
"""

from dataclasses import dataclass

import numpy as np

from ggpfr_pm.support.arrays import Floats


@dataclass(frozen=True)
class LinearCorrection:
    """slope'(point - anchor), less any slight bend."""

    anchor: Floats
    slope: Floats
    reach: Floats | None = None
    """If given, the line levels off at about this distance from the anchor, in each coordinate.
    Otherwise it would pull an unbounded search to infinity wherever the objective is flat."""
    stiffness: Floats | float = 0.0
    """If the term is concave, about its curvature. That keeps a search where the line holds."""

    def value(self, points: Floats) -> Floats:
        """At one point, or at each row of `points`."""
        distance = points - self.anchor
        bend = np.sum(self.stiffness * distance**2, axis=-1) / 2
        if self.reach is not None:
            distance = self.reach * np.tanh(distance / self.reach)
        return distance @ self.slope - bend

    def gradient(self, point: Floats) -> Floats:
        distance = point - self.anchor
        levelling = 1.0 if self.reach is None else 1 - np.tanh(distance / self.reach) ** 2
        return self.slope * levelling - self.stiffness * distance
