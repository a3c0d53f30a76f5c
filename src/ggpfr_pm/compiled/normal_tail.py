"""The normal distribution's tail, and the logistic function averaged over a normal, in vectors.

Φ(-x) = exp(-x² / 2) R(x), and R(x) / t is a polynomial in t = 4 / (4 + x) to 14 digits.
"""

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from scipy.special import erfcx

from ggpfr_pm.compiled.jit import helper, inlined, routine
from ggpfr_pm.compiled.simd import GROUP, RUN, Pointer, at, exp_run, get, larger, log_run, put, same
from ggpfr_pm.support.arrays import Floats

_SERIES = chebyshev.cheb2poly(
    Chebyshev.interpolate(lambda t: erfcx((4 / t - 4) / np.sqrt(2)) / (2 * t), 20, [0, 1]).coef
)[::-1].copy()
# The logistic distribution as a mixture of normals (Monahan and Stefanski, 1992). These are our
# least-squares values, which are off by under 1e-7.
_SDS = np.array(
    [0.80357001, 1.0613492, 1.38090523, 1.78529941, 2.29048916, 2.90953878, 3.6695341, 4.65400743]
)
_SHARES = np.array(
    [
        [0.0126687394437, 0.122800915532, 0.296104903784, 0.317400464229],
        [0.185742278934, 0.0576452088636, 0.00742199358255, 0.000215495630701],
    ]
).ravel()
_STRETCH = 16 * RUN


@inlined
def _scaled_tail(x: Pointer) -> Pointer:
    """R(|x|)."""
    t = same(4.0) / (same(4.0) + larger(x, same(0.0) - x))
    u, found = t + t - same(1.0), same(0.0)
    for i in range(len(_SERIES)):
        found = found * u + same(_SERIES[i])
    return t * found


@helper
def _tails(size: int, x: Pointer, exponents: Pointer) -> None:
    """In place: R(|x|), and the exponentials."""
    for i in range(0, size, RUN):
        exp_run(exponents, i)
    for i in range(-(-size // GROUP)):
        put(x, i, _scaled_tail(get(x, i)))


@routine
def _log_cdf(x: Floats, out: Floats) -> None:
    room = np.zeros((2, _STRETCH))
    for first in range(0, len(x), _STRETCH):
        size, stretch, found = min(_STRETCH, len(x) - first), at(x, first), at(out, first)
        for i in range(size):
            room[0, i], room[1, i] = stretch[i], -0.5 * stretch[i] ** 2
        _tails(size, at(room, 0), at(room, _STRETCH))
        for i in range(size):
            tail = room[0, i] * room[1, i]
            # The log of 1 - tail would lose the digits of a small one.
            series = -tail * (1 + tail * (0.5 + tail / 3)) if tail < 1e-4 else 0.0
            found[i] = -0.5 * stretch[i] ** 2 if stretch[i] < 0 else series
            room[0, i] = room[0, i] if stretch[i] < 0 else 1.0 if tail < 1e-4 else 1 - tail
        for i in range(0, size, RUN):
            log_run(at(room, 0), i)
        for i in range(size):
            found[i] += room[0, i]


@routine
def _log_mass(low: Floats, high: Floats, out: Floats) -> None:
    """The interval is mirrored to lie mostly below zero, and its top's exponential taken out."""
    room = np.zeros((4, _STRETCH))
    for first in range(0, len(low), _STRETCH):
        size, found = min(_STRETCH, len(low) - first), at(out, first)
        lows, highs = at(low, first), at(high, first)
        for i in range(size):
            is_mirrored = lows[i] + highs[i] > 0
            top = -lows[i] if is_mirrored else highs[i]
            bottom = -highs[i] if is_mirrored else lows[i]
            found[i] = -0.5 * top * top if top < 0 else 0.0
            room[0, i], room[1, i] = top, -0.5 * top * top - found[i]
            room[2, i], room[3, i] = bottom, -0.5 * bottom * bottom - found[i]
        _tails(size, at(room, 0), at(room, _STRETCH))
        _tails(size, at(room, 2 * _STRETCH), at(room, 3 * _STRETCH))
        for i in range(size):
            tail = room[0, i] * room[1, i]
            room[0, i] = (tail if found[i] < 0 else 1 - tail) - room[2, i] * room[3, i]
        for i in range(0, size, RUN):
            log_run(at(room, 0), i)
        for i in range(size):
            found[i] += room[0, i]


@routine
def _logistic(mean: Floats, variance: Floats, out: Floats) -> None:
    """Add E[expit(eta)] and its first two derivatives by the mean."""
    room = np.empty((4, _STRETCH))
    for first in range(0, len(mean), _STRETCH):
        size = min(_STRETCH, len(mean) - first)
        for k in range(len(_SDS)):
            for i in range(size):
                room[0, i] = 1 / np.sqrt(variance[first + i] + _SDS[k] ** 2)
                room[1, i] = mean[first + i] * room[0, i]
                room[2, i], room[3, i] = -0.5 * room[1, i] ** 2, room[1, i]
            _tails(size, at(room, 3 * _STRETCH), at(room, 2 * _STRETCH))
            mass, slope, bend = (
                at(out, first),
                at(out, len(mean) + first),
                at(out, 2 * len(mean) + first),
            )
            for i in range(size):
                tail = room[2, i] * room[3, i]
                density = _SHARES[k] * room[2, i] * room[0, i] * (1 / np.sqrt(2 * np.pi))
                mass[i] += _SHARES[k] * (tail if room[1, i] < 0 else 1 - tail)
                slope[i] += density
                bend[i] -= density * room[1, i] * room[0, i]


def _padded(x: Floats) -> Floats:
    found = np.zeros(np.size(x) + -np.size(x) % RUN)
    found[: np.size(x)] = np.ravel(x)
    return found


def _flat(x: Floats) -> Floats:
    return np.require(x, float, ["C", "W"]).ravel()


def log_normal_cdf(x: Floats) -> Floats:
    _log_cdf(_flat(x), found := np.empty(np.size(x)))
    return found.reshape(np.shape(x))


def log_normal_mass(low: Floats, high: Floats) -> Floats:
    """log(Φ(high) - Φ(low)), for arrays of one shape."""
    _log_mass(_flat(low), _flat(high), found := np.empty(np.size(low)))
    return found.reshape(np.shape(low))


def smoothed_logistic(mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """log E[expit(eta)] for normal eta, its slope by the mean, and minus its second derivative.

    As expit(x) = exp(x) expit(-x), a mean below -variance / 2 is mirrored, out of the far tail.
    """
    excess = np.minimum(mean + variance / 2, 0.0)
    found = np.zeros((3, len(mirrored := _padded(mean - 2 * excess))))
    _logistic(mirrored, _padded(variance), found)
    mass, (slope, bend) = found[0, : len(mean)], found[1:, : len(mean)] / found[0, : len(mean)]
    return np.log(mass) + excess, np.where(excess < 0, 1 - slope, slope), slope**2 - bend
