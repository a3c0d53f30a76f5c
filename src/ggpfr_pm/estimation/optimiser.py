"""BFGS in a box, started from a good guess of the curvature and tolerant of a noisy objective.

SciPy's L-BFGS-B cannot take a starting curvature together with bounds, and needs two to three
times the evaluations without one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dpotrs

from ggpfr_pm.latents.marginal import Totals
from ggpfr_pm.support.arrays import Flags, Floats

# Each backtrack keeps at most 60% of the step, so the last is under a two-hundredth of the first.
_BACKTRACKS = 12
# Measuring the curvature by differences costs an evaluation for each coordinate, so it is rationed.
_MOST_REFRESHES = 8
# A coordinate runs away if it is this far from the origin, a factor of 12 for a logged parameter,
# and has an sd this large, so that the objective is all but flat there.
_FAR, _FLAT_SD = 2.5, 3.0
# Within this much log-likelihood of a known peak, one standard error, a search gains nothing by
# following its runaway coordinates to their end.
_NEGLIGIBLE_GAP = 0.5
# A step whose squared length in sds exceeds this tells little of the curvature at its end.
_LONG_STEP = 30.0


@dataclass(frozen=True)
class Evaluation:
    """The objective at a point, with its gradient and perhaps an estimate of minus its Hessian."""

    value: float
    gradient: Floats
    totals: Totals
    """The pass over the data that gave them."""
    curvature: Floats | None = None


Function = Callable[[Floats, float], Evaluation]
"""It is told what the step to the point is expected to gain, and may then add a curvature."""


@dataclass(frozen=True)
class Box:
    lower: Floats
    upper: Floats
    stride: Floats
    """The longest step in each coordinate."""


@dataclass(frozen=True)
class Optimum:
    """Where a maximisation ended, with its last estimate of minus the Hessian."""

    point: Floats
    last: Evaluation
    curvature: Floats
    converged: bool
    is_jagged: bool = False
    """Whether the search gave up, because the objective has jumps or spikes."""
    step: Floats | float = 0.0
    """The next step, if it would gain too little to be worth an evaluation."""

    @property
    def value(self) -> float:
        return self.last.value

    @property
    def gain(self) -> float:
        return float(np.sum(self.last.gradient * self.step) / 2)

    def rough_sd(self) -> Floats:
        return np.sqrt(np.diag(np.linalg.inv(positive_definite(self.curvature, 1e-8))))

    def is_runaway(self) -> Flags:
        """The coordinates that are far from the origin, where the objective is flat along them."""
        return (np.abs(self.point) > _FAR) & (self.rough_sd() > _FLAT_SD)


def positive_definite(matrix: Floats, floor: float) -> Floats:
    """The symmetrised matrix, with each eigenvalue made at least `floor` and positive."""
    matrix = (matrix + matrix.T) / 2
    # Cholesky tells cheaply whether any eigenvalue is too small. The trace bounds the largest.
    least = max(floor, 1e-13 * np.trace(matrix))
    if np.isfinite(matrix).all() and not dpotrf(matrix - least * np.eye(len(matrix)))[1]:
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    least = max(floor, 1e-13 * np.abs(values).max(initial=0.0))
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def measure_curvature(
    function: Function, point: Floats, gradient: Floats, guess: Floats, known: int = 0
) -> Floats:
    """Minus the Hessian, by forward differences over a tenth of an sd as `guess` has it.

    Among the first `known` coordinates the guess is kept.
    """
    curvature = guess.copy()
    for i, step in list(enumerate(np.diag(0.1 / np.sqrt(np.maximum(np.diag(guess), 4.0)))))[known:]:
        moved = function(point + step, np.nan)
        if np.isfinite(moved.value):
            curvature[i] = (gradient - moved.gradient) / step[i]
    curvature[:known, known:] = curvature[known:, :known].T
    return positive_definite(curvature, 1e-6)


def _direction(
    point: Floats, gradient: Floats, curvature: Floats, box: Box
) -> tuple[Floats, float]:
    """The quasi-Newton step within the box and the strides, and the gain that the model offers.

    The gain is NaN if rounding has left the curvature indefinite.
    """
    at_lower, at_upper = point <= box.lower, point >= box.upper
    free: Flags = ~((at_lower & (gradient < 0)) | (at_upper & (gradient > 0)))
    step, gain, damping = np.zeros(len(point)), None, np.zeros(len(point))
    for _ in range(100):
        step[:] = 0.0
        if not free.any():
            break
        system = (curvature + np.diag(damping)).compress(free, axis=0).compress(free, axis=1)
        factor, step[free], failure = dposv(system, gradient[free])
        if failure:
            return 0 * point, np.nan
        gain = 0.5 * float(gradient @ step) if gain is None else gain
        blocked, long = (at_lower & (step < 0)) | (at_upper & (step > 0)), np.abs(step) > box.stride
        if blocked.any():
            free &= ~blocked
        elif long.any():
            # Damping only the runaway coordinates leaves the others their full step.
            excess = np.abs(step[long]) / box.stride[long]
            variances = dpotrs(factor, np.eye(len(system))[:, long[free]])[0][long[free]].diagonal()
            damping[long] += (1.2 * excess - 1) / variances
        else:
            break
    room = np.where(step > 0, box.upper - point, box.lower - point)
    moving = step != 0
    # A hair more than the room, so that clipping lands exactly on the bound.
    reach = 1.000001 * np.min(room[moving] / step[moving], initial=np.inf)
    return step * min(1.0, reach), gain or 0.0


def _line_search(
    function: Function, point: Floats, here: Evaluation, step: Floats, box: Box, noise: float
) -> tuple[tuple[Floats, Evaluation] | None, int]:
    """The first point where Armijo's condition holds, if any, and the number of backtracks."""
    slope, length = float(here.gradient @ step), 1.0
    for count in range(_BACKTRACKS):
        trial = np.clip(point + length * step, box.lower, box.upper)
        there = function(trial, length * slope / 2)
        if not np.isfinite(there.value):
            length *= 0.2
            continue
        rise = there.value - here.value
        # Within the noise of the values, the gradients alone say whether the step went too far.
        if abs(rise) <= noise:
            rise = 0.5 * length * (slope + float(there.gradient @ step))
        if rise >= 1e-4 * length * slope:
            return (trial, there), count
        # To the peak of the parabola with this slope and this rise.
        length *= np.clip(0.5 * length * slope / (length * slope - rise), 0.1, 0.6)
    return None, _BACKTRACKS - 1


def _bfgs_update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update with Powell's damping, which keeps the matrix positive definite."""
    expected = curvature @ step
    assumed, observed = float(step @ expected), float(step @ change)
    if not assumed > 0:
        return curvature
    if observed < 0.1 * assumed:
        # Mix in the expected change of the gradient, until a tenth of the curvature is left.
        mix = 0.9 * assumed / (assumed - observed)
        change, observed = mix * change + (1 - mix) * expected, 0.1 * assumed
    return curvature - np.outer(expected, expected) / assumed + np.outer(change, change) / observed


def _is_stationary(
    point: Floats, gradient: Floats, curvature: Floats, box: Box, gain: float
) -> bool:
    inside = (point > box.lower) & (point < box.upper)
    return bool(np.all((gradient**2 < gain * np.maximum(1, np.diag(curvature)))[inside]))


def _heads_for(optimum: Optimum, point: Floats, here: Evaluation, box: Box) -> bool:
    """Whether a search at `point` is bound to end at this known optimum.

    It must be lower, and within half a stride in every coordinate. The exception is a coordinate
    that ran away at the optimum, and that is far out here too and still moving the same way.
    """
    if here.value >= optimum.value:
        return False
    gap, outward = optimum.point - point, np.sign(optimum.point)
    is_apart = np.abs(gap) >= 0.5 * box.stride
    if not is_apart.any():
        return True
    follows = (outward * point > _FAR) & (outward * gap > 0) & (outward * here.gradient > 0)
    return bool(
        follows[is_apart].all()
        and here.value > optimum.value - _NEGLIGIBLE_GAP
        and optimum.is_runaway()[is_apart].all()
    )


def maximise(
    function: Function,
    point: Floats,
    here: Evaluation,
    box: Box,
    *,
    tolerance: float,
    noise: float,
    max_iterations: int,
    known: Optimum | None = None,
    patience: float = np.inf,
) -> Optimum:
    """Ascend from `point`, where the function is `here`, until less than `tolerance` is to gain.

    BFGS is slow to forget a curvature from far away. So whenever the function gives a new one, the
    updates of the short steps so far are applied to that. When BFGS has lost track, the curvature
    is measured by differences. A search that heads for a `known` optimum returns that one. One
    that has to backtrack more than `patience` times gives up.
    """
    assert here.curvature is not None
    curvature, secants = here.curvature, list[tuple[Floats, Floats]]()
    refreshes, since_refresh, value_at_refresh, earlier_gain = 0, 0, -np.inf, np.inf
    for _ in range(max_iterations):
        if patience < 0:
            return Optimum(point, here, curvature, converged=False, is_jagged=True)
        if known is not None and _heads_for(known, point, here, box):
            return known
        step, gain = _direction(point, here.gradient, curvature, box)
        # A curvature that is far too large would promise no gain too, so the gradient is checked.
        settled = 0 <= gain < (tolerance if earlier_gain < 1e3 * tolerance else 1e-2 * tolerance)
        if settled and _is_stationary(point, here.gradient, curvature, box, 1e2 * tolerance):
            return Optimum(point, here, curvature, converged=True, step=step)
        earlier_gain, since_refresh, accepted = gain, since_refresh + 1, None
        if gain > 0 and here.gradient @ step > 0:
            accepted, backtracks = _line_search(function, point, here, step, box, noise)
            patience -= backtracks
        if accepted is not None:
            secant = accepted[0] - point, here.gradient - accepted[1].gradient
            point, here = accepted
            if here.curvature is not None:
                curvature = here.curvature
                secants = [(s, change) for s, change in secants if s @ curvature @ s < _LONG_STEP]
                for earlier in secants:
                    curvature = _bfgs_update(curvature, *earlier)
            curvature = _bfgs_update(curvature, *secant)
            secants.append(secant)
        # BFGS has lost track if no step was accepted, or if it needs far more steps than usual.
        if accepted is None or since_refresh > 25 + 2 * len(point):
            stalled = here.value - value_at_refresh < max(noise, 1e-4)
            if accepted is None and (stalled or refreshes >= _MOST_REFRESHES):
                return Optimum(point, here, curvature, bool(gain < max(noise, 1e-3)))
            if stalled:
                return Optimum(point, here, curvature, converged=True)
            curvature = measure_curvature(function, point, here.gradient, curvature)
            refreshes, since_refresh, value_at_refresh = refreshes + 1, 0, here.value
    return Optimum(point, here, curvature, converged=len(point) == 0)
