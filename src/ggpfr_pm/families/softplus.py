"""The softplus link, m = log(1 + exp(eta)): like the log for small means, and additive for large.

The count families are written in log m, and the chain rule here carries them over to eta.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, ndtr

from ggpfr_pm.compiled.elementary import softplus
from ggpfr_pm.families.base import normal_quadrature
from ggpfr_pm.support.arrays import Floats, Tensor

# Below this, log m is eta to thirteen digits, and m itself would soon underflow.
_LOG_LIKE = -30.0
# Up to this sd, Gauss-Hermite nodes resolve the bend at zero.
_NARROW_SD = 1.5
# The steps of the trapezoid rule over the bend, which converges geometrically.
_GRID = np.arange(-30, 30.1, 0.5)


def log_mean(eta: Floats) -> Floats:
    return np.where(eta < _LOG_LIKE, eta, np.log(softplus(np.maximum(eta, _LOG_LIKE))))


def tensor_log_mean(eta: Tensor) -> Tensor:
    import pytensor.tensor as pt

    return pt.minimum(eta - _LOG_LIKE, 0.0) + pt.log(pt.softplus(pt.maximum(eta, _LOG_LIKE)))


def inverse(mean: Floats) -> Floats:
    return mean + np.log(-np.expm1(-mean))


def log_mean_slopes(eta: Floats) -> tuple[Floats, Floats, Floats]:
    """The first three derivatives of log m."""
    eta = np.maximum(eta, _LOG_LIKE)
    rise = expit(eta)
    first = rise / softplus(eta)
    second = first * (1 - rise - first)
    return first, second, second * (1 - rise - 2 * first) - first * rise * (1 - rise)


def by_eta(by_log_mean: Sequence[Floats], eta: Floats) -> list[Floats]:
    """From a score, a curvature and its slope by log m, or the first of them, to those by eta."""
    (score, *rest), (first, second, third) = by_log_mean, log_mean_slopes(eta)
    derivatives = [score * first]
    if rest:
        derivatives.append(rest[0] * first**2 - score * second)
    if rest[1:]:
        derivatives.append(rest[1] * first**3 + 3 * rest[0] * first * second - score * third)
    return derivatives


def _density(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _positive_part(mean: Floats, sd: Floats) -> Floats:
    """The first two moments of max(x, 0), for normal x."""
    above, height = ndtr(mean / sd), sd * _density(mean / sd)
    return np.array([mean * above + height, (mean**2 + sd**2) * above + mean * height])


def moments(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of m when eta is normal."""
    mean, sd = np.broadcast_arrays(mean, np.sqrt(variance))
    powers, is_wide = np.empty((2, *mean.shape)), sd > _NARROW_SD
    centre, width = mean[~is_wide], sd[~is_wide]
    at_nodes = (
        (weight, softplus(centre + z * width))
        for z, weight in zip(*normal_quadrature(), strict=True)
    )
    powers[:, ~is_wide] = sum(weight * np.array([m, m * m]) for weight, m in at_nodes)
    if is_wide.any():
        # The positive part of eta plus standard normal noise has its moments in closed form. Given
        # eta, and but for a step of 1 in the second, they differ from m and m² only near zero.
        centre, width = mean[is_wide], sd[is_wide]
        total = _positive_part(centre, np.hypot(width, 1.0))
        total[1] -= ndtr(centre / np.hypot(width, 1.0))
        excess = softplus(_GRID) ** [[1], [2]] - _positive_part(_GRID, np.ones(()))
        excess[1] += ndtr(_GRID)
        for eta, gap in zip(_GRID, excess.T * (_GRID[1] - _GRID[0]), strict=True):
            total += np.outer(gap, _density((eta - centre) / width) / width)
        powers[:, is_wide] = total
    first = np.maximum(powers[0], np.finfo(float).tiny)
    return first, np.maximum(powers[1] - first**2, 0.0)
