"""Coefficients that can grow without bound, because they only move rows that are fitted perfectly.

Priors stop such a coefficient at a finite value, so it is found from the design and not from its
size: it is a direction that the other rows do not determine.
"""

import numpy as np

from ggpfr_pm.blocks.stacking import response_of
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.joint_likelihood import chunk_likelihood
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.arrays import Flags, Floats, Values

# A site this weak comes from a response that is predicted at about 90% or more.
_WEAK_PRECISION, _WEAK_LOCATION = 0.3, 0.5
# A coefficient is named if its part in such a direction is this share of the largest one's.
_LEAST_LOAD = 0.3


def _is_saturated(warm: WarmChunk, values: Values) -> Flags:
    """The rows whose likelihood is near its top, and keeps rising as eta runs off."""
    assert warm.sites is not None
    scales = np.array([own.scale for own in warm.chunk.structure.responses])
    scale = scales[response_of(warm.chunk.rows) if scales[1:].size else 0]
    weak = warm.sites.precision * np.minimum(scale, 2.0) ** 2 < _WEAK_PRECISION
    weak &= np.abs(warm.sites.location) < _WEAK_LOCATION
    if not weak.any():
        return weak
    likelihood = chunk_likelihood(warm.chunk, values)
    eta = likelihood.initial_eta()
    far = np.fmax(*(likelihood.log_density(eta + side * 30 * scale) for side in (-1, 1)))
    return weak & (far >= likelihood.log_density(eta))


def _saturated_gram(warm: WarmChunk, values: Values) -> Floats:
    """X'X over the saturated rows."""
    if warm.sites is None or not (rows := _is_saturated(warm, values)).any():
        return np.zeros(())
    return warm.chunk.gram(rows=rows)


def separated(objective: Objective, gram: Floats, point: Floats) -> Flags:
    """The entries of the point that take part in a direction which only saturated rows see.

    `gram` is X'X, and the objective was last evaluated at `point`.
    """
    space, flags = objective.space, np.zeros(len(point), dtype=bool)
    parts = objective.workers.run(_saturated_gram, space.values(point))
    saturated = sum(parts, np.zeros((space.n_columns,) * 2))[np.ix_(*[space.free_columns] * 2)]
    if not saturated.any():
        return flags
    free = space.unsmoothed_directions()
    gram, saturated = free.T @ gram @ free, free.T @ saturated @ free
    size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    known = values > 1e-9
    axes = vectors[:, known] / np.sqrt(values[known]) / size[:, None]
    share, directions = np.linalg.eigh(axes.T @ saturated @ axes)
    loads = np.abs(free @ axes @ directions[:, share > 1 - 1e-6]) / space.spread[: len(free), None]
    flags[: len(free)] = (loads > _LEAST_LOAD * loads.max(axis=0, initial=0.0)).any(axis=1)
    # A user's prior is meant to hold its coefficient.
    return flags & ~space.where(lambda p: objective.with_prior and p.name in space.densities)
