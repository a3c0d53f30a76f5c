"""A proposal that learns bends, funnels, skew and long tails from weighted draws.

Each coordinate is drawn given the earlier ones. Its centre and the log of its scale are linear in
a few features of those, and its noise is a skewed normal with a small share of far wider draws.
Every coefficient is shrunk by its own Monte Carlo error, so the proposal stays standard normal
wherever the draws do not clearly say otherwise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ggpfr_pm.support.arrays import Floats

_FAR = 12.0
# The first coefficients are the best known, so they follow the leading coordinates most.
_FOLLOWERS = 8
_LEADING_SHARE, _OTHER_SHARES = 0.025, 0.06
_RIDGE = 4.0


def _features(x: Floats, n_leading: int) -> Floats:
    """1, each leading coordinate's value and bend, and the others' values, all tamed far out."""
    leading = np.clip(x[:, :n_leading], -_FAR, _FAR)
    bends = np.sqrt(1 + leading**2) - 1.35
    pairs = np.stack([leading, 2 * bends], axis=2).reshape(len(x), 2 * n_leading)
    return np.hstack([np.ones((len(x), 1)), pairs, np.clip(x[:, n_leading:], -6, 6)])


def _shrunk(design: Floats, y: Floats, weights: Floats, size: float, doubt: float) -> Floats:
    """Weighted least squares, less `doubt` squared standard errors of each coefficient's square."""
    weighted = design.T * weights
    inverse = np.linalg.inv(weighted @ design + _RIDGE / size * np.eye(len(weighted)))
    found = inverse @ (weighted @ y)
    error = np.diag(inverse) * (weights @ (y - design @ found) ** 2) / size
    found[1:] *= np.maximum(1 - doubt * error / (found**2 + 1e-300), 0.0)[1:]
    level = weights @ (y - design[:, 1:] @ found[1:])
    found[0] = level * max(1 - doubt * error[0] / (2 * level**2 + 1e-300), 0.0)
    return found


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
    def start(cls, size: int, prior_sd: Floats) -> "Proposal":
        """The wide draws of a leading coordinate can reach as far as its prior does."""
        n = len(prior_sd)
        wide_sd = np.append(np.clip(1.2 * prior_sd, 3.0, 8.0), np.full(size - n, 3.0))
        others = min(_OTHER_SHARES / max(size - n, 1), _LEADING_SHARE)
        shares = np.where(np.arange(size) < n, min(_LEADING_SHARE, 0.2 / max(n, 1)), others)
        sd, zeros = np.where(np.arange(size) < n, 1.15, 1.0), np.zeros((size, 1 + size + n))
        return cls(n, zeros, zeros, sd, sd, wide_sd, shares)

    def widened(self) -> "Proposal":
        """One that explores. A ridge that bends away is only found by straying in several
        coordinates at once."""
        place = np.arange(len(self.left)) - self.n_leading
        leading = 1 + min(1.2, 3 / max(self.n_leading, 1) ** 0.75)
        factor = np.select([place < 0, place < _FOLLOWERS], [leading, 1.25], 1.0)
        return replace(self, left=factor * self.left, right=factor * self.right)

    def _earlier(self, i: int) -> int:
        return 1 + i + min(i, self.n_leading)

    def _scale(self, features: Floats, rows: slice | int = slice(None)) -> Floats:
        return np.exp(np.clip(features @ self.log_scale[rows].T, -2.5, 2.5))

    def draw(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        below = self.left / (self.left + self.right)
        is_left = uniform < below
        halves = np.where(is_left, uniform / below, 1 + (uniform - below) / (1 - below)) / 2
        noise = ndtri(halves) * np.where(is_left, self.left, self.right)
        is_wide = rng.random(uniform.shape) < self.wide_share
        noise = np.where(is_wide, self.wide_sd * ndtri(uniform), noise)
        x = np.zeros(uniform.shape)
        features = _features(x, self.n_leading)
        for i in range(len(self.centre)):
            x[:, i] = features @ self.centre[i] + self._scale(features, i) * noise[:, i]
            own = _features(x[:, i : i + 1], int(i < self.n_leading))[:, 1:]
            features[:, self._earlier(i) : self._earlier(i + 1)] = own
        return x

    def log_density(self, x: Floats) -> Floats:
        """Up to a constant that all proposals share."""
        features = _features(x, self.n_leading)
        scale = self._scale(features)
        noise = (x - features @ self.centre.T) / scale
        core = np.exp(-0.5 * (noise / np.where(noise < 0, self.left, self.right)) ** 2)
        core *= 2 * (1 - self.wide_share) / (self.left + self.right)
        wide = np.exp(-0.5 * (noise / self.wide_sd) ** 2) * (self.wide_share / self.wide_sd)
        return np.log((core + wide) / scale + 1e-300).sum(axis=1)

    def fitted(self, x: Floats, weights: Floats) -> "Proposal":
        """To draws whose weights sum to 1."""
        features, size = _features(x, self.n_leading), 1 / (weights @ weights)
        centre, log_scale = np.zeros((2, *self.centre.shape))
        left, right = np.ones((2, len(centre)))
        for i, own in enumerate(x.T):
            is_leading, few = i < self.n_leading, self._earlier(min(i, self.n_leading))
            # Many coordinates that are standard normal already would each add some noise.
            doubt = 1.5 if is_leading else 2.0 + np.log(len(centre))
            count = self._earlier(i) if i < self.n_leading + _FOLLOWERS else few
            # Stressing draws by their earlier coordinates leaves this one's distribution given
            # those as it is, and makes the fit good in the tails too.
            stressed = weights * (1 + np.sum(x[:, : min(i, self.n_leading)] ** 2, axis=1))
            stressed /= stressed.sum()
            enough = max(1 / (stressed @ stressed), size / 2)
            centre[i, :count] = _shrunk(features[:, :count], own, stressed, enough, doubt)
            residual = own - features @ centre[i]
            size_of = np.abs(residual) / (weights @ np.abs(residual))
            log_scale[i, 1:few] = _shrunk(features[:, :few], size_of - 1, stressed, enough, doubt)[
                1:
            ]
            noise = residual / np.exp(np.clip(features @ log_scale[i], -2.5, 2.5))
            mean, variance = weights @ noise, weights @ noise**2
            if not is_leading and abs(np.log(variance)) < np.sqrt(2 * doubt / size):
                continue
            skew = np.clip(weights @ (noise - mean) ** 3 / variance**1.5, -0.9, 0.9)
            gap = 0.75 * skew * max(1 - 6 * doubt / size / (skew**2 + 1e-300), 0.0)
            log_scale[i, 0] = 0.5 * np.log(variance)
            # A split normal of mean 0.8 (right - left) and a variance a little above 1.
            left[i], right[i] = 1.02 - gap / 1.3, 1.02 + gap / 1.3
            centre[i, 0] -= 0.8 * (right[i] - left[i]) * np.sqrt(variance)
        return Proposal(
            self.n_leading, centre, log_scale, left, right, self.wide_sd, self.wide_share
        )
