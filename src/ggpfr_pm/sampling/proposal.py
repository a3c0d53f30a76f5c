"""A proposal that learns bends, funnels, skew and long tails from weighted draws.

Each coordinate is drawn given the earlier ones. Its centre and the log of its scale are linear in
a few features of those, and its noise is a skewed normal with a small share of far wider draws.
Every coefficient is shrunk by its Monte Carlo error, so the proposal stays standard normal
wherever the draws do not clearly say otherwise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ggpfr_pm.compiled.elementary import exp
from ggpfr_pm.support.arrays import Floats

# Features level off at this many sds, so that one far draw cannot throw the later coordinates out.
# The leading coordinates have long tails, and get more room.
_LEADING_REACH, _OTHER_REACH = 12.0, 6.0
# This is the mean of sqrt(1 + x²) for a standard normal x, and it centres that feature.
_MEAN_BEND = 1.35
# A log scale stays within this, a factor of 12, since its regression is extrapolated.
_LOG_SCALE_REACH = 2.5
# The first coefficients are the best known, so they follow the leading coordinates most.
_FOLLOWERS = 8
# A draw is wide with these chances: in each leading coordinate, and in all the others together.
# Wide draws keep the weights bounded, but most of them are wasted.
_LEADING_SHARE, _OTHER_SHARES = 0.025, 0.06
# A ridge penalty worth this many draws keeps a regression on few draws solvable.
_RIDGE = 4.0
# The densities of this many draws stay in the cache.
_SLAB_DRAWS = 256


def _features(x: Floats, n_leading: int) -> Floats:
    """1, each leading coordinate's value and bend, and the followers' values, clipped far out."""
    leading = np.clip(x[:, :n_leading], -_LEADING_REACH, _LEADING_REACH)
    bends = np.sqrt(1 + leading**2) - _MEAN_BEND
    pairs = np.stack([leading, 2 * bends], axis=2).reshape(len(x), 2 * n_leading)
    others = np.clip(x[:, n_leading : n_leading + _FOLLOWERS], -_OTHER_REACH, _OTHER_REACH)
    return np.hstack([np.ones((len(x), 1)), pairs, others])


def _scale(log_scale: Floats) -> Floats:
    return exp(np.clip(log_scale, -_LOG_SCALE_REACH, _LOG_SCALE_REACH))


class _Regression:
    """Weighted least squares on the first few features. `size` is the weights' effective size."""

    def __init__(self, features: Floats, weights: Floats, size: float) -> None:
        self._features, self._weights, self._size = features, weights, size
        self._gram = (features.T * weights) @ features + _RIDGE / size * np.eye(features.shape[1])

    def shrunk(self, count: int, y: Floats, shrinkage: float) -> Floats:
        """On the leading features, with each slope b multiplied by max(1 - shrinkage se² / b², 0).

        The intercept is then refitted, and shrunk half as hard.
        """
        design, weights = self._features[:, :count], self._weights
        inverse, products = np.linalg.inv(self._gram[:count, :count]), (weights * y) @ design
        b = inverse @ products
        se_squared = np.diag(inverse) * (weights @ (y - design @ b) ** 2) / self._size
        b[1:] *= np.maximum(1 - shrinkage * se_squared / (b**2 + 1e-300), 0.0)[1:]
        intercept = products[0] - self._gram[0, 1:count] @ b[1:]
        b[0] = intercept * max(1 - shrinkage * se_squared[0] / (2 * intercept**2 + 1e-300), 0.0)
        return b


@dataclass(frozen=True)
class Proposal:
    """The arrays have a row or an entry for each coordinate."""

    n_leading: int
    centre: Floats
    log_scale: Floats
    left: Floats
    """The noise's sd below zero; `right` is that above."""
    right: Floats
    wide_sd: Floats
    wide_share: Floats

    @classmethod
    def start(cls, mean: Floats, prior_sd: Floats) -> "Proposal":
        """The wide draws of a leading coordinate can reach as far as its prior does."""
        size, n = len(mean), len(prior_sd)
        wide_sd = np.append(np.clip(1.2 * prior_sd, 3.0, 8.0), np.full(size - n, 3.0))
        others = min(_OTHER_SHARES / max(size - n, 1), _LEADING_SHARE)
        shares = np.where(np.arange(size) < n, min(_LEADING_SHARE, 0.2 / max(n, 1)), others)
        sd = np.where(np.arange(size) < n, 1.15, 1.0)
        zeros = np.zeros((size, 1 + n + min(size, n + _FOLLOWERS)))
        return cls(n, np.column_stack([mean, zeros[:, 1:]]), zeros, sd, sd, wide_sd, shares)

    def widened(self) -> "Proposal":
        """One that explores. A ridge that bends away is only found by straying in several
        coordinates at once."""
        place = np.arange(len(self.left)) - self.n_leading
        leading = 1 + min(1.2, 3 / max(self.n_leading, 1) ** 0.75)
        factor = np.select([place < 0, place < _FOLLOWERS], [leading, 1.25], 1.0)
        return replace(self, left=factor * self.left, right=factor * self.right)

    def _earlier(self, i: int) -> int:
        """How many features the coordinates before i have, with the constant."""
        return 1 + i + min(i, self.n_leading)

    def draw(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        below = self.left / (self.left + self.right)
        is_left = uniform < below
        halves = np.where(is_left, uniform / below, 1 + (uniform - below) / (1 - below)) / 2
        is_wide = rng.random(uniform.shape) < self.wide_share
        noise = ndtri(np.where(is_wide, uniform, halves))
        noise *= np.where(is_wide, self.wide_sd, np.where(is_left, self.left, self.right))
        x = np.zeros(uniform.shape)
        features = _features(x, self.n_leading)
        # Past the followers, the coordinates depend on the leading ones alone.
        n_in_turn = min(self.n_leading + _FOLLOWERS, uniform.shape[1])
        for entries in [*(slice(i, i + 1) for i in range(n_in_turn)), slice(n_in_turn, None)]:
            scale = _scale(features @ self.log_scale[entries].T)
            x[:, entries] = features @ self.centre[entries].T + scale * noise[:, entries]
            if entries.stop:
                added = _features(x[:, entries], int(entries.start < self.n_leading))[:, 1:]
                features[:, self._earlier(entries.start) : self._earlier(entries.stop)] = added
        return x

    def log_density(self, x: Floats) -> Floats:
        """Up to a constant that all proposals share."""
        slabs = range(0, len(x), _SLAB_DRAWS)
        return np.concatenate([[], *(self._log_density(x[i : i + _SLAB_DRAWS]) for i in slabs)])

    def _log_density(self, x: Floats) -> Floats:
        features = _features(x, self.n_leading)
        log_scale = np.clip(features @ self.log_scale.T, -_LOG_SCALE_REACH, _LOG_SCALE_REACH)
        noise = (x - features @ self.centre.T) * exp(-log_scale)
        exponent = -0.5 * noise * noise
        core = exp(exponent * np.where(noise < 0, self.left**-2.0, self.right**-2.0))
        core *= 2 * (1 - self.wide_share) / (self.left + self.right)
        core += exp(exponent * self.wide_sd**-2.0) * (self.wide_share / self.wide_sd)
        return (np.log(core + 1e-300) - log_scale).sum(axis=1)

    def fitted(self, x: Floats, weights: Floats) -> "Proposal":
        """To draws whose weights sum to 1."""
        features, size = np.asfortranarray(_features(x, self.n_leading)), 1 / (weights @ weights)
        centre, log_scale = np.zeros((2, *self.centre.shape))
        left, right = np.ones((2, len(centre)))
        for i, column in enumerate(np.ascontiguousarray(x.T)):
            is_leading, n_of_leading = i < self.n_leading, self._earlier(min(i, self.n_leading))
            # Many coordinates that are standard normal already would each add some noise.
            shrinkage = 1.5 if is_leading else 2.0 + np.log(len(centre))
            count = self._earlier(i) if i < self.n_leading + _FOLLOWERS else n_of_leading
            if i <= self.n_leading:
                # More weight for draws whose earlier coordinates are far out makes the fit good in
                # the tails too, and leaves this coordinate's conditional distribution as it is.
                reweighted = weights * (1 + np.sum(x[:, :i] ** 2, axis=1))
                reweighted /= reweighted.sum()
                enough = max(1 / (reweighted @ reweighted), size / 2)
                regression = _Regression(
                    features[:, : count if is_leading else None], reweighted, enough
                )
            centre[i, :count] = regression.shrunk(count, column, shrinkage)
            residual = column - features[:, :count] @ centre[i, :count]
            # To first order, |residual| / mean |residual| - 1 is the change in the log scale.
            relative = np.abs(residual) / (weights @ np.abs(residual)) - 1
            log_scale[i, 1:n_of_leading] = regression.shrunk(n_of_leading, relative, shrinkage)[1:]
            noise = residual / _scale(features[:, :n_of_leading] @ log_scale[i, :n_of_leading])
            mean, variance = weights @ noise, weights @ noise**2
            # A coefficient keeps unit noise unless the draws' variance clearly differs from 1.
            if not is_leading and abs(np.log(variance)) < np.sqrt(2 * shrinkage / size):
                continue
            skew = np.clip(
                weights @ ((noise - mean) ** 2 * (noise - mean)) / variance**1.5, -0.9, 0.9
            )
            # The skewness is shrunk like a slope. Its sampling variance is 6 / size.
            gap = 0.75 * skew * max(1 - 6 * shrinkage / size / (skew**2 + 1e-300), 0.0)
            log_scale[i, 0] = 0.5 * np.log(variance)
            # A split normal of mean 0.8 (right - left) and a variance a little above 1.
            left[i], right[i] = 1.02 - gap / 1.3, 1.02 + gap / 1.3
            centre[i, 0] -= 0.8 * (right[i] - left[i]) * np.sqrt(variance)
        return Proposal(
            self.n_leading, centre, log_scale, left, right, self.wide_sd, self.wide_share
        )
