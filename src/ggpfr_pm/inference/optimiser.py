"""BFGS in a box, started from a good guess of the curvature and tolerant of a noisy objective.

SciPy's L-BFGS-B cannot take a starting curvature together with bounds, and needs two to three
times the evaluations without one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.arrays import Flags, Floats

Objective = Callable[[Floats], tuple[float, Floats]]
_BACKTRACKS = 12
_MOST_REFRESHES = 8


@dataclass(frozen=True)
class Box:
    lower: Floats
    upper: Floats
    stride: Floats
    """The longest step in each coordinate."""


@dataclass(frozen=True)
class Summit:
    point: Floats
    value: float
    curvature: Floats
    converged: bool


def positive_definite(matrix: Floats, floor: float) -> Floats:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    least = max(floor, 1e-13 * np.abs(values).max(initial=0.0))
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def measure_curvature(
    objective: Objective, point: Floats, gradient: Floats, guess: Floats
) -> Floats:
    """Minus the Hessian, by forward differences over a tenth of an sd as `guess` has it."""
    rows = []
    for step in np.diag(0.1 / np.sqrt(np.maximum(np.diag(guess), 4.0))):
        value, moved = objective(point + step)
        rows.append(
            (gradient - moved) / step.sum() if np.isfinite(value) else step @ guess / step.sum()
        )
    return positive_definite(np.array(rows), 1e-6)


def _direction(
    point: Floats, gradient: Floats, curvature: Floats, box: Box
) -> tuple[Floats, float]:
    """The quasi-Newton step within the box and the strides, and the gain that the model offers."""
    at_lower, at_upper = point <= box.lower, point >= box.upper
    free: Flags = ~((at_lower & (gradient < 0)) | (at_upper & (gradient > 0)))
    step, gain, damping = np.zeros(len(point)), None, np.zeros(len(point))
    for _ in range(100):
        step[:] = 0.0
        system = curvature[np.ix_(free, free)] + np.diag(damping[free])
        step[free] = np.linalg.solve(system, gradient[free])
        gain = 0.5 * float(gradient @ step) if gain is None else gain
        blocked, long = (at_lower & (step < 0)) | (at_upper & (step > 0)), np.abs(step) > box.stride
        if blocked.any():
            free &= ~blocked
        elif long.any():
            # Damping only the runaway coordinates leaves the others their full step.
            excess = np.abs(step[long]) / box.stride[long]
            stiffness = 1 / np.diag(np.linalg.inv(system))[long[free]]
            damping[long] += np.abs(stiffness) * (1.2 * excess - 1)
        else:
            break
    room = np.where(step > 0, box.upper - point, box.lower - point)
    moving = step != 0
    # A hair more than the room, so that clipping lands exactly on the bound.
    return step * min(
        1.0, 1.000001 * np.min(room[moving] / step[moving], initial=np.inf)
    ), gain or 0.0


def _search(
    objective: Objective,
    point: Floats,
    value: float,
    gradient: Floats,
    step: Floats,
    box: Box,
    noise: float,
) -> tuple[Floats, float, Floats] | None:
    slope, length = float(gradient @ step), 1.0
    for _ in range(_BACKTRACKS):
        trial = np.clip(point + length * step, box.lower, box.upper)
        new_value, new_gradient = objective(trial)
        if not np.isfinite(new_value):
            length *= 0.2
            continue
        rise, new_slope = new_value - value, float(new_gradient @ step)
        # Within the noise of the values, the slopes alone say whether the step went too far.
        if abs(rise) <= noise:
            rise = 0.5 * length * (slope + new_slope)
        if rise >= 1e-4 * length * slope:
            return trial, new_value, new_gradient
        length *= np.clip(0.5 * length * slope / (length * slope - rise), 0.1, 0.6)
    return None


def _update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update with Powell's damping, which keeps the matrix positive definite."""
    expected = curvature @ step
    assumed, found = float(step @ expected), float(step @ change)
    if not assumed > 0:
        return curvature
    if found < 0.1 * assumed:
        mix = 0.9 * assumed / (assumed - found)
        change, found = mix * change + (1 - mix) * expected, 0.1 * assumed
    return curvature - np.outer(expected, expected) / assumed + np.outer(change, change) / found


def maximise(
    objective: Objective,
    point: Floats,
    first: tuple[float, Floats],
    curvature: Floats,
    box: Box,
    *,
    tolerance: float,
    noise: float,
    max_iterations: int,
    refresh: Callable[[Floats, Floats, Floats], Floats],
) -> Summit:
    """Climb until the gain that remains is below `tolerance`, by a curvature measured nearby.

    `first` is the objective at `point`. refresh(point, gradient, curvature) measures the
    curvature anew, for when the updates have lost track of it.
    """
    value, gradient = first
    refreshes, since_refresh, earlier_gain = 0, 0, np.inf
    value_at_refresh = -np.inf
    for _ in range(max_iterations):
        try:
            step, gain = _direction(point, gradient, curvature, box)
        except np.linalg.LinAlgError:
            step, gain = 0 * point, np.nan
        # A curvature that is far too large would promise no gain too, so the slope is asked too.
        inside = (point > box.lower) & (point < box.upper)
        flat = np.all(
            gradient[inside] ** 2 < 1e2 * tolerance * np.maximum(1, np.diag(curvature))[inside]
        )
        if (
            0 <= gain < tolerance
            and flat
            and (earlier_gain < 1e3 * tolerance or gain < 1e-2 * tolerance)
        ):
            return Summit(point, value, curvature, converged=True)
        earlier_gain = gain
        climbs = gain > 0 and gradient @ step > 0
        found = _search(objective, point, value, gradient, step, box, noise) if climbs else None
        since_refresh += 1
        if found is not None:
            curvature = _update(curvature, found[0] - point, gradient - found[2])
            point, value, gradient = found
        if found is None or since_refresh > 25 + 2 * len(point):
            stalled = value - value_at_refresh < max(noise, 1e-4)
            if found is None and (stalled or refreshes >= _MOST_REFRESHES):
                return Summit(point, value, curvature, converged=bool(gain < max(noise, 1e-3)))
            if stalled:
                return Summit(point, value, curvature, converged=True)
            curvature = refresh(point, gradient, curvature)
            refreshes, since_refresh, value_at_refresh = refreshes + 1, 0, value
    return Summit(point, value, curvature, converged=len(point) == 0)
