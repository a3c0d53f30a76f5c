"""Further starting points, for a search that may have ended at a local maximum."""

from collections.abc import Iterator

import numpy as np

from ggpfr_pm.estimation.coordinates import Coordinates
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.optimiser import Optimum
from ggpfr_pm.estimation.variogram import Variogram, lag_sums
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.support.arrays import Flags, Floats

# A lengthscale with this sd, in logs, is not pinned down by the peak that was found.
_VAGUE = 0.4
# In logs. Between two lags of evenly spaced rows the distance only doubles.
_JUMP = 1.4


def _lengthscales(coords: Coordinates, kernel: BoundKernel) -> Iterator[tuple[Flags, int, float]]:
    """For each kernel and input: the lengthscale's coordinates, the input, and its log sd."""
    # The lengthscales of `several_scales` already start at the distances within curves.
    for leaf in (own for own in kernel.leaves if not own.kernel._speed):
        names = [f"{leaf.name}_{p.name}" for p in leaf.own]
        own = coords.select(coords.space.where(lambda p, names=names: p.name in names))  # type: ignore[misc]
        places = np.flatnonzero(own & coords.is_length)
        for i, column in enumerate(leaf.columns if len(places) else ()):
            chosen = places[i : i + 1] if len(places) == len(leaf.columns) else places
            yield np.isin(np.arange(len(coords)), chosen), column, np.log(leaf.inputs.sd[i])


def other_starts(
    objective: Objective, coords: Coordinates, kernel: BoundKernel, optimum: Optimum
) -> list[Floats]:
    """Starting points with other lengthscales.

    They lie at shorter distances within curves. Without priors, the lengthscales are also reset
    if a variance has collapsed or a lengthscale is poorly determined.
    """
    if not coords.is_length.any():
        return []
    logs, sd, starts = optimum.point, optimum.rough_sd(), []
    values = coords.space.values(coords.point(logs)) if np.isfinite(optimum.value) else None
    variograms = Variogram.of_inputs(objective.workers.run(lag_sums, values))
    floored = np.where(coords.is_variance, np.maximum(logs, -1.0), logs)
    for own, column, log_sd in _lengthscales(coords, kernel):
        distances, now = variograms[column].log_distance - log_sd, logs[own].mean()
        scales, missed = [], variograms[column].missed_scale()
        if missed is not None and missed - log_sd < now - 0.7:
            scales.append(missed - log_sd)
        if len(distances) and (sd[own].max() > _VAGUE or now > distances[-1]):
            scales += list(np.arange(distances[0] + 0.3, min(distances[-1], now - 1), 2.0))
        # Visits in bursts have scales of their own, below a jump in the distances.
        below = distances[:-1][np.diff(distances) > _JUMP]
        starts += [np.where(own, x, floored) for x in [*scales, *below[below < now - 1] + 0.5]]
    collapsed = coords.is_variance & (logs < -3) & (sd > 1)
    runaway = coords.is_length & (np.abs(logs) > 2) & (sd > 1)
    # Several lengthscales can share out the work in several ways.
    ambiguous = coords.is_length.sum() > 1 and sd[coords.is_length].max() > 0.3
    if not objective.with_prior and (collapsed.any() or runaway.any() or ambiguous):
        reset = np.where(coords.is_length, 0.0, np.where(collapsed, -1.0, logs))
        starts += [reset + shift * coords.is_length for shift in (-1.3, 1.3, -2.8)]
    return [np.clip(start, coords.box.lower, coords.box.upper) for start in starts]
