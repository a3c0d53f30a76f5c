"""Importance weights under a proposal that mixes a Gaussian with a wider one."""

import math

import numpy as np

from ggpfr_pm.compiled.jit import routine
from ggpfr_pm.compiled.simd import RUN, at, exp_run
from ggpfr_pm.support.arrays import Floats, Ints


@routine
def _normalise(log_ratio: Floats, odds: Floats, weights: Floats, out: Floats) -> None:
    width = odds.shape[1]
    room = np.zeros((2, width + -width % RUN))
    for unit in range(len(odds)):
        control, ratios = at(odds, unit * width), at(log_ratio, unit * width)
        found, top = at(weights, unit * width), -math.inf
        for d in range(width):
            # Far out, both terms are huge and their sum may be NaN; such a draw has no weight.
            rough = ratios[d] - (control[d] if control[d] > 0 else 0.0)
            room[0, d], room[1, d] = rough if rough == rough else -math.inf, -abs(control[d])
        for d in range(width):
            top = room[0, d] if room[0, d] > top else top
        for d in range(width):
            room[0, d] = -300.0 if room[0, d] - top < -300.0 else room[0, d] - top
        for i in range(0, room.size, RUN):
            exp_run(at(room, 0), i)
        mass = control_mass = variance = 0.0
        for d in range(width):
            small = room[1, d] if room[1, d] > 1e-130 else 0.0
            share = 1 / (1 + small)
            room[0, d], room[1, d] = room[0, d] * share, small * share if control[d] > 0 else share
            mass, control_mass = mass + room[0, d], control_mass + room[1, d]
        to_one, control_to_one = 1 / mass, 1 / control_mass
        for d in range(width):
            found[d], control[d] = room[0, d] * to_one, room[1, d] * control_to_one
            variance += (found[d] - control[d]) ** 2
        out[0, unit], out[1, unit] = top + math.log(mass * control_to_one), variance


def mixture_weights(log_ratio: Floats, odds: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """From each unit's draws of log(likelihood / sites), and of the log odds of the wider part.

    For the Gaussian q and the mixture r, a draw has the control weight c = q / r and the weight
    w = c * likelihood / sites. This gives both normalised, the second in place of `odds`; then
    log(Σ w / Σ c), and its variance as for independent draws.
    """
    weights, found = np.empty(odds.shape), np.empty((2, len(odds)))
    _normalise(log_ratio, odds, weights, found)
    return weights, odds, found[0], found[1]


@routine
def _pick(weights: Floats, uniform: Floats, out: Ints) -> None:
    for unit in range(len(weights)):
        total, passed = 0.0, 0
        for d in range(weights.shape[1] - 1):
            total += weights[unit, d]
            passed += total < uniform[unit]
        out[unit] = passed


def pick_by_weight(weights: Floats, rng: np.random.Generator) -> Ints:
    """One column of each row of normalised weights."""
    _pick(weights, rng.random(len(weights)), found := np.empty(len(weights), dtype=np.int64))
    return found
