"""Further starting points, for a search that may have ended at a local maximum."""

from collections.abc import Iterator

import numpy as np

from ggpfr_pm.estimation.coordinates import Coordinates
from ggpfr_pm.estimation.surface import Summit
from ggpfr_pm.estimation.variogram import Variogram, lag_sums
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.support.arrays import Flags, Floats

# Lengthscales, distances and variances are in logs here, the parameters from their typical value.
# A lengthscale or a dispersion with this sd is not pinned down by the peak that was found.
_VAGUE = 0.4
# Several lengthscales can share out the work in several ways, so less doubt calls for a restart.
_VAGUE_AMONG_SEVERAL = 0.3
# Between two lags of evenly spaced rows the distance only doubles. This is a factor of four.
_JUMP = 1.4
# A restart nearer than this to the fitted value would only return to the same peak. Half a
# lengthscale is far enough if correlation is left over at that distance.
_DISTINCT, _DISTINCT_IF_CORRELATED = 1.0, 0.7
# A scan's starts lie this far apart, as each search covers about `_DISTINCT` on either side.
_SCAN_STEP = 2.0
# A restart raises small variances to this, since their lengthscales would have no slope.
_LEAST_VARIANCE = -1.0
# A variance below the first has collapsed, and a lengthscale beyond the second has run away, if
# the data also leave it with an sd above 1.
_COLLAPSED, _RUNAWAY = -3.0, 2.0
# All the lengthscales are reset to these values: shorter than typical, longer, and much shorter.
_RESETS = (-1.3, 1.3, -2.8)


def _lengthscales(
    coordinates: Coordinates, kernel: BoundKernel
) -> Iterator[tuple[Flags, int, float]]:
    """For each kernel and input: the lengthscale's coordinates, the input, and its log sd."""
    # The lengthscales of `several_scales` already start at the distances within curves.
    for leaf in (leaf for leaf in kernel.leaves if not leaf.pace):
        names = [f"{leaf.name}_{p.name}" for p in leaf.parameters]
        entries = coordinates.space.where(lambda p, names=names: p.name in names)  # type: ignore[misc]
        places = np.flatnonzero(coordinates.select(entries) & coordinates.is_length)
        for i, column in enumerate(leaf.columns if len(places) else ()):
            chosen = places[i : i + 1] if len(places) == len(leaf.columns) else places
            yield np.isin(np.arange(len(coordinates)), chosen), column, np.log(leaf.inputs.sd[i])


def _shorter_scales(variogram: Variogram, log_sd: float, fitted: float, sd: float) -> list[float]:
    """Lengthscales to try for one input, given the `fitted` one and its `sd`."""
    distances, missed = variogram.log_distance - log_sd, variogram.missed_scale()
    scales = []
    if missed is not None and missed - log_sd < fitted - _DISTINCT_IF_CORRELATED:
        scales.append(missed - log_sd)
    if len(distances) and (sd > _VAGUE or fitted > distances[-1]):
        longest = min(distances[-1], fitted - _DISTINCT)
        scales += list(np.arange(distances[0] + 0.3, longest, _SCAN_STEP))
    # Visits that come in bursts show as a jump in the distances. Try the length of a burst.
    bursts = distances[:-1][np.diff(distances) > _JUMP]
    return [*scales, *bursts[bursts < fitted - _DISTINCT] + 0.5]


def _is_collapsed(peak: Summit, sd: Floats) -> Flags:
    return peak.surface.coordinates.is_variance & (peak.point < _COLLAPSED) & (sd > 1)


def _noise_starts(peak: Summit, sd: Floats) -> list[Floats]:
    """A start at which the family has all the noise: its dispersion and the variances are small.

    A rough kernel can stand in for the family's noise, and then whichever took it first keeps it.
    The sign is a dispersion or a shape that has drifted off, or without priors a lost variance.
    """
    coordinates = peak.surface.coordinates
    is_variance, is_dispersion = coordinates.is_variance, coordinates.with_role("dispersion")
    has_drifted = (np.abs(peak.point) > _DISTINCT) & (sd > _VAGUE)
    is_doubtful = has_drifted[is_dispersion | coordinates.with_role("shape")].any()
    if is_dispersion.any() and not peak.surface.objective.with_prior:
        is_doubtful |= _is_collapsed(peak, sd).any()
    return [_COLLAPSED * (is_variance | is_dispersion)] if is_doubtful and is_variance.any() else []


def _lengthscale_starts(peak: Summit, sd: Floats, kernel: BoundKernel) -> list[Floats]:
    """Starting points with other lengthscales.

    They lie at shorter distances within curves. Without priors, the lengthscales are also reset
    if a variance has collapsed or a lengthscale is poorly determined.
    """
    objective, coordinates = peak.surface.objective, peak.surface.coordinates
    is_length, is_variance = coordinates.is_length, coordinates.is_variance
    if not is_length.any():
        return []
    logs, starts = peak.point, []
    if lengthscales := list(_lengthscales(coordinates, kernel)):
        values = objective.space.values(peak.parameters) if np.isfinite(peak.value) else None
        variograms = Variogram.of_inputs(objective.workers.run(lag_sums, values))
    floored = np.where(is_variance, np.maximum(logs, _LEAST_VARIANCE), logs)
    for chosen, column, log_sd in lengthscales:
        scales = _shorter_scales(variograms[column], log_sd, logs[chosen].mean(), sd[chosen].max())
        starts += [np.where(chosen, scale, floored) for scale in scales]
    collapsed = _is_collapsed(peak, sd)
    runaway = is_length & (np.abs(logs) > _RUNAWAY) & (sd > 1)
    ambiguous = is_length.sum() > 1 and sd[is_length].max() > _VAGUE_AMONG_SEVERAL
    if not objective.with_prior and (collapsed.any() or runaway.any() or ambiguous):
        reset = np.where(is_length, 0.0, np.where(collapsed, _LEAST_VARIANCE, logs))
        starts += [reset + shift * is_length for shift in _RESETS]
    return [np.clip(start, coordinates.box.lower, coordinates.box.upper) for start in starts]


def other_starts(peak: Summit, kernel: BoundKernel) -> list[Floats]:
    sd = peak.rough_sd()
    return _noise_starts(peak, sd) + _lengthscale_starts(peak, sd, kernel)
