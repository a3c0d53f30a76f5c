"""The normal distribution's tail, and the logistic function averaged over a normal, in vectors.

Φ(-x) = exp(-x² / 2) R(x), and R(x) / t is a polynomial in t = 4 / (4 + x) to 14 digits.
"""

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from scipy.special import erfcx

from ggpfr_pm.compiled.jit import helper, inlined, routine
from ggpfr_pm.compiled.simd import (
    GROUP,
    RUN,
    Pointer,
    at,
    exp_run,
    get,
    larger,
    log_run,
    put,
    roots,
    same,
)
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
    # The even and the odd powers are summed apart, so that neither waits for the other.
    u, even, odd = t + t - same(1.0), same(_SERIES[0]), same(0.0)
    square = u * u
    for i in range(1, len(_SERIES), 2):
        odd, even = odd * square + same(_SERIES[i]), even * square + same(_SERIES[i + 1])
    return t * (even + u * odd)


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


@inlined
def _logistic_tails(size: int, distance: Pointer, variance: Pointer, room: Pointer) -> None:
    """Add E[expit(eta)] at a mean of -`distance`, and its first two derivatives, to the first
    three stretches of `room`."""
    mass, slope, bend = room, at(room, _STRETCH), at(room, 2 * _STRETCH)
    inverse_sd, density = at(room, 3 * _STRETCH), at(room, 4 * _STRETCH)
    for k in range(len(_SDS)):
        for i in range(-(-size // GROUP)):
            put(inverse_sd, i, same(1.0) / roots(get(variance, i) + same(_SDS[k] ** 2)))
            z = get(distance, i) * get(inverse_sd, i)
            put(density, i, same(-0.5) * z * z)
        for i in range(0, size, RUN):
            exp_run(density, i)
        for i in range(-(-size // GROUP)):
            z, share = get(distance, i) * get(inverse_sd, i), same(_SHARES[k]) * get(density, i)
            put(mass, i, get(mass, i) + share * _scaled_tail(z))
            rise = share * get(inverse_sd, i) * same(1 / np.sqrt(2 * np.pi))
            put(slope, i, get(slope, i) + rise)
            put(bend, i, get(bend, i) + rise * z * get(inverse_sd, i))


@routine
def _logistic(mean: Floats, variance: Floats, log_p: Floats, slope: Floats, bend: Floats) -> None:
    room, whole = np.empty((7, _STRETCH)), _SHARES.sum()
    for first in range(0, len(mean), _STRETCH):
        size = min(_STRETCH, len(mean) - first)
        room[:] = 0.0
        for i in range(size):
            excess = min(mean[first + i] + variance[first + i] / 2, 0.0)
            room[5, i], room[6, i] = abs(mean[first + i] - 2 * excess), variance[first + i]
        _logistic_tails(size, at(room, 5 * _STRETCH), at(room, 6 * _STRETCH), at(room, 0))
        for i in range(size):
            excess = min(mean[first + i] + room[6, i] / 2, 0.0)
            is_high = mean[first + i] - 2 * excess > 0
            room[0, i] = whole - room[0, i] if is_high else room[0, i]
            rise, second = room[1, i] / room[0, i], room[2, i] / room[0, i]
            log_p[first + i], slope[first + i] = excess, 1 - rise if excess < 0 else rise
            bend[first + i] = rise * rise + (second if is_high else -second)
        for i in range(0, size, RUN):
            log_run(at(room, 0), i)
        for i in range(size):
            log_p[first + i] += room[0, i]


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
    log_p, slope, curvature = np.empty((3, len(mean)))
    _logistic(_flat(mean), _flat(np.broadcast_to(variance, mean.shape)), log_p, slope, curvature)
    return log_p, slope, curvature
