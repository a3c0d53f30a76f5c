"""Each row's tilted distribution: its marginal, with its site swapped for its likelihood.

With a `power` below 1, only that power of each is swapped.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ggpfr_pm.compiled.elementary import exp
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.joint_likelihood import JointLikelihood
from ggpfr_pm.latents.model import Accuracy
from ggpfr_pm.support.arrays import Flags, Floats, Ints

# The trapezoid rule converges geometrically once its step in eta resolves the likelihood.
_STEP_IN_ETA = 0.75
_MOST_DOUBLINGS = 6
_WIDEST = 12.0
_SLAB_ENTRIES = 40_000
# This moves a tilted distribution by a thousandth of its sd.
_FURTHER_TILT = 1e-3
Power: TypeAlias = Floats | float
"""Of all the rows, or of each. Those of one response have the same."""


@functools.cache
def _nodes(reach: float, intervals: int) -> tuple[Floats, Floats]:
    """Standard normal nodes, and their weights times z^0, z^1 and z^2."""
    z = np.linspace(-reach, reach, intervals + 1)
    weight = np.exp(-0.5 * z * z)
    return z, np.stack([weight, weight * z, weight * z * z], axis=1) / weight.sum()


@dataclass(frozen=True)
class Tilted:
    """The tilted mean and variance, standardised by the marginal's mean and `sd`."""

    sd: Floats
    log_ratio: Floats
    """The log of the marginal's expectation of (likelihood / site) ** power, over that power."""
    mean: Floats
    variance: Floats

    @property
    def arrays(self) -> list[Floats]:
        return [self.sd, self.log_ratio, self.mean, self.variance]


def _rule(accuracy: Accuracy) -> tuple[float, int, float]:
    """The reach in sd, the fewest intervals, and the longest step in eta."""
    if accuracy.sites > 0.1:
        return 4.5, 10, 2.5 * _STEP_IN_ETA
    return (6.5, 16, 1.5 * _STEP_IN_ETA) if accuracy.sites > 1e-3 else (8.5, 24, _STEP_IN_ETA)


def _grid(state: Approximation, sd: Floats, power: float) -> tuple[Floats, Floats]:
    """The unit of each row's nodes, and the intervals that it needs as a multiple of the fewest.

    Without log-concavity a tilted distribution may have a tail, or a peak, as far out as its
    cavity reaches.
    """
    latent, (reach, fewest, unit_step) = state.latent, _rule(state.latent.accuracy)
    step = unit_step * latent.likelihood.bend_width
    if latent.likelihood.is_log_concave:
        return sd, sd * (2 * reach / fewest / step)
    mean, variance, _ = cavity(state, sd * sd, power)
    unit = np.clip(0.7 * np.sqrt(variance) + np.abs(mean - state.eta) / reach, sd, _WIDEST * sd)
    bend = latent.likelihood.sharpness / unit_step
    return unit, unit * np.maximum(2 * reach / fewest * np.maximum(1 / step, bend), 1 / sd)


def _ratios(
    state: Approximation, sd: Floats, power: float, skipped: Flags | None = None
) -> Iterator[tuple[Ints, Floats, Floats, Floats, Floats, Floats]]:
    """Slabs of rows: their index, weights, eta at the nodes, likelihood / site, its log scale, and
    the nodes' unit in sd. The ratio makes up for a unit other than 1."""
    latent, observed = state.latent, state.latent.chunk.observed
    (reach, fewest, _), (unit, needed) = _rule(latent.accuracy), _grid(state, sd, power)
    levels = np.ceil(np.nan_to_num(2 * np.log2(needed))).clip(0, 2 * _MOST_DOUBLINGS).astype(int)
    if observed is not None:
        levels[~observed] = -1
    if skipped is not None:
        levels[skipped] = -1
    for level in np.flatnonzero(np.bincount(levels + 1)[1:]).tolist():
        z, weights = _nodes(reach, 2 * round(fewest / 2 * 2 ** (level / 2)))
        rows, powers = np.flatnonzero(levels == level), np.array([z**0, z, z * z])
        for first in range(0, len(rows), _SLAB_ENTRIES // len(z)):
            index = rows[first : first + _SLAB_ENTRIES // len(z)]
            width, stretch = unit[index], unit[index] / sd[index]
            eta = np.array([state.eta[index], width]).T @ powers[:2]
            log_p = latent.likelihood.log_density(eta, index)
            at_mean = log_p[:, len(z) // 2].copy()
            bend = ((stretch**2 - 1) / power - state.precision[index] * width**2) / 2
            # In place, since these slabs are most of EP's time.
            log_ratio = np.array([at_mean, state.score[index] * width, bend]).T @ powers
            np.subtract(log_p, log_ratio, out=log_ratio)
            if power != 1:
                log_ratio *= power
            ratio = exp(log_ratio.clip(-200, 200, out=log_ratio))
            yield index, weights, eta, ratio, power * at_mean + np.log(stretch), stretch


def cavity(
    state: Approximation, variance: Floats, power: Power = 1.0
) -> tuple[Floats, Floats, Floats]:
    """The cavity's mean and variance, and the log of the site's expectation under it.

    For a marginal N(eta, v) and a site of precision W and score g, the cavity has the variance c
    = v / (1 - v W) and the mean eta - c g. The log expectation is (log(1 - v W) - c g²) / 2.
    """
    kept, score = np.maximum(1 - power * variance * state.precision, 1e-14), power * state.score
    widened = variance / kept
    log_site = 0.5 * np.log(kept) - 0.5 * widened * score**2
    return state.eta - widened * score, widened, log_site


def _in_closed_form(state: Approximation, sd: Floats) -> Tilted:
    """Tilted moments from the derivatives of the likelihood's expectation under the cavity."""
    mean, variance, log_site = cavity(state, sd * sd)
    log_p, score, curvature = state.latent.likelihood.smoothed(mean, variance)
    shift = variance * (score - state.score) / sd
    spread = variance * (1 - variance * curvature) / sd**2
    return Tilted(sd, log_p - log_site, shift, np.maximum(spread, 1e-3))


def _of_gaussian(state: Approximation, sd: Floats) -> Tilted:
    """The likelihood is a site itself, so the ratio is of two sites."""
    likelihood = state.latent.likelihood
    score, curvature, _ = likelihood.derivatives(state.eta)
    spread, pull = 1 / (1 + (curvature - state.precision) * sd**2), (score - state.score) * sd
    log_ratio = likelihood.log_density(state.eta) + (np.log(spread) + pull**2 * spread) / 2
    return Tilted(sd, log_ratio, pull * spread, spread)


def _power_in(power: Power, rows: Ints | slice) -> float:
    return float(np.asarray(power)[rows][0] if np.ndim(power) else power)


def tilt(
    state: Approximation,
    variance: Floats,
    power: Power = 1.0,
    known: tuple[Tilted, Flags] | None = None,
) -> Tilted:
    """Integrate around the current marginal, which at the fixed point has the tilted moments.

    `known` is an earlier result, and the rows in which it still holds.
    """
    if not isinstance(state.latent.likelihood, JointLikelihood):
        return _tilt(state, variance, float(power), known)
    found = np.empty((4, len(variance)))
    for rows, part in state.parts():
        earlier = known and (Tilted(*(x[rows] for x in known[0].arrays)), known[1][rows])
        found[:, rows] = _tilt(part, variance[rows], _power_in(power, rows), earlier).arrays
    return Tilted(*found)


def _tilt(
    state: Approximation, variance: Floats, power: float, known: tuple[Tilted, Flags] | None
) -> Tilted:
    # A row that the prior pins down still needs a width to be differentiated over.
    floor = 1e-7 / max(state.latent.typical_curvature, 1e-300)
    sd = np.sqrt(np.maximum(variance, min(floor, 1e-4 * state.latent.chunk.structure.scale**2)))
    if state.latent.likelihood.is_gaussian:
        return _of_gaussian(state, sd)
    if state.latent.likelihood.family._is_smoothable:
        return _in_closed_form(state, sd)
    earlier, skipped = known or (Tilted(sd, 0.0 * sd, 0.0 * sd, np.ones(len(sd))), None)
    log_ratio, mean, spread = (
        power * earlier.log_ratio,
        earlier.mean.copy(),
        earlier.variance.copy(),
    )
    for index, weights, _, ratio, log_scale, stretch in _ratios(state, sd, power, skipped):
        mass, first, second = (ratio @ weights).T
        first, second = first * stretch, second * stretch**2
        log_ratio[index], mean[index] = log_scale + np.log(mass), first / mass
        spread[index] = np.maximum(second / mass - (first / mass) ** 2, 1e-3)
    return Tilted(sd, log_ratio / power, mean, spread)


def precision_slope(state: Approximation) -> Floats:
    """How the precision of each of EP's sites changes with eta, while its cavity keeps its width.

    That is minus the tilted distribution's third cumulant, over the cube of its variance. The third
    cumulant is the slope of the variance as the distribution is tilted further.
    """
    variance = state.latent.solver.variance()
    here = tilt(state, variance)
    further = tilt(replace(state, score=state.score - _FURTHER_TILT / here.sd), variance)
    return (here.variance - further.variance) / (_FURTHER_TILT * here.sd**3)


def family_scores(state: Approximation, variance: Floats, power: Power) -> dict[str, Floats]:
    """The tilted expectation of each row's score for each of the family's parameters."""
    if not isinstance(likelihood := state.latent.likelihood, JointLikelihood):
        return _family_scores(state, variance, float(power))
    return likelihood.in_all_rows(
        [
            _family_scores(part, variance[rows], _power_in(power, rows))
            for rows, part in state.parts()
        ]
    )


def _family_scores(state: Approximation, variance: Floats, power: float) -> dict[str, Floats]:
    likelihood = state.latent.likelihood
    if likelihood.sizes and likelihood.family._has_normal_noise:
        mean, widened, _ = cavity(state, variance)
        noise = np.sqrt(1 + widened)
        return likelihood.in_units_of(noise).parameter_adjoint(mean / noise, [1 / noise])
    found = {name: np.zeros((size, len(variance))) for name, size in likelihood.sizes.items()}
    sd = np.sqrt(variance + 1e-300)
    for index, rule, eta, ratio, *_ in _ratios(state, sd, power) if found else ():
        weights = ratio * rule[:, 0]
        weights /= weights.sum(axis=1, keepdims=True)
        for name, part in likelihood.parameter_adjoint(eta, [weights], index).items():
            found[name][:, index] = part
    return found
