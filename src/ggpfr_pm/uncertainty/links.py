"""The scales on which an average has no bounds, and its intervals are symmetric."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ggpfr_pm.support.arrays import Floats


@dataclass(frozen=True)
class Link:
    """The identity. Its subclasses map a bounded range to the real line."""

    margin: Floats | float = 0.0
    """By how much the range is widened at each bound. An interval can then reach the bound."""
    is_bounded = False

    def __call__(self, mean: Floats) -> Floats:
        return mean

    def inverse(self, linked: Floats) -> Floats:
        return linked

    def shifted(self, mean: Floats, shift: Floats) -> Floats:
        return self.inverse(self(mean) + shift)

    def clip(self, mean: Floats) -> Floats:
        """Into the open range."""
        return mean

    def room(self, mean: Floats) -> Floats:
        """The distance to the nearest bound."""
        return np.full(mean.shape, np.inf)

    def slope(self, mean: Floats) -> Floats:
        """Of the inverse, where it has this value and there is no margin."""
        return np.ones(mean.shape)

    def bend(self, mean: Floats) -> Floats:
        """The derivative of `slope`."""
        return np.zeros(mean.shape)


class Log(Link):
    is_bounded = True

    def __call__(self, mean: Floats) -> Floats:
        return np.log(self.clip(mean + self.margin))

    def inverse(self, linked: Floats) -> Floats:
        return np.maximum(np.exp(linked) - self.margin, 0.0)

    def clip(self, mean: Floats) -> Floats:
        return np.maximum(mean, 1e-300)

    room = slope = clip

    def bend(self, mean: Floats) -> Floats:
        return np.ones(mean.shape)


class Logit(Link):
    is_bounded = True

    def __call__(self, mean: Floats) -> Floats:
        return logit(self.clip((mean + self.margin) / (1 + 2 * self.margin)))

    def inverse(self, linked: Floats) -> Floats:
        return np.clip(expit(linked) * (1 + 2 * self.margin) - self.margin, 0.0, 1.0)

    def clip(self, mean: Floats) -> Floats:
        return np.clip(mean, 1e-300, 1 - 1e-16)

    def room(self, mean: Floats) -> Floats:
        return np.minimum(self.clip(mean), 1 - self.clip(mean))

    def slope(self, mean: Floats) -> Floats:
        return self.clip(mean) * (1 - self.clip(mean))

    def bend(self, mean: Floats) -> Floats:
        return 1 - 2 * mean


IDENTITY, LOG, LOGIT = Link(), Log(), Logit()
