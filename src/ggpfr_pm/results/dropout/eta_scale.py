"""From a cell's mean response to its eta, and back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.links import Link

_STEP, _MOST_STEPS, _TOLERANCE = 1e-3, 50, 1e-6
# A mean is kept this far from its bounds, where eta is infinite.
_NEAREST = 1e-7


def score_weights(means: Floats) -> Floats:
    """What turns the categories' probabilities into a mean score from 0 to 1."""
    return (np.linspace(0, 1, len(means)) if len(means) > 1 else np.ones(1))[:, None, None]


@dataclass(frozen=True)
class EtaScale:
    """Means have the axes (category, period, curve)."""

    link: Link
    """That of the averages."""
    means: Callable[[Floats], Floats] | None = None
    """For a normal eta with these centres. None if a shift of eta is one on the link's scale."""
    start: Floats | None = None

    def __call__(self, eta: Floats) -> Floats:
        return self.link.inverse(eta)[None] if self.means is None else self.means(eta)

    def _linked_score(self, means: Floats) -> Floats:
        return self.link(np.sum(score_weights(means) * means, axis=0))

    def _slope(self, eta: Floats) -> Floats:
        above, below = (self._linked_score(self(eta + x)) for x in (_STEP, -_STEP))
        return np.where(above == below, 1.0, (above - below) / (2 * _STEP))

    def eta_of(self, means: Floats) -> Floats:
        """That which gives the same mean score, by Newton's method."""
        target = self._linked_score(means)
        if self.start is None:
            return target
        if self.link.is_bounded:
            target = np.clip(target, np.log(_NEAREST), -np.log(_NEAREST))
        eta = self.start
        for _ in range(_MOST_STEPS):
            step = (target - self._linked_score(self(eta))) / self._slope(eta)
            eta = eta + np.clip(step, -1 - np.abs(eta) / 2, 1 + np.abs(eta) / 2)
            if np.abs(step).max() < _TOLERANCE:
                break
        return eta

    def by_linked_means(self, means: Floats, eta: Floats) -> Floats:
        """The slopes of `eta_of`, by each category's mean on the link's scale."""
        if self.means is None:
            return np.ones(means.shape)
        weights = score_weights(means)
        of_score = self.link.slope(np.sum(weights * means, axis=0)) * self._slope(eta)
        return weights * self.link.slope(means) / of_score

    def linked_shift(self, eta: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """What this shift of eta does to the means on the link's scale, and the slope of that."""
        if self.means is None:
            return shift[None], np.ones((1, *shift.shape))
        before, after, further = (self.link(self(eta + x)) for x in (0.0, shift, shift + _STEP))
        return after - before, (further - after) / _STEP
