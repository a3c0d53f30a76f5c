"""Coefficients that can grow without bound, because they only move rows that are fitted perfectly.

Priors stop such a coefficient at a finite value, so it is found from the design and not from its
size: it is a direction that the other rows do not determine.
"""

import numpy as np

from ggpfr_pm.arrays import Flags, Floats, Values
from ggpfr_pm.inference.likelihood import Likelihood
from ggpfr_pm.inference.marginal import Part

# A site this weak comes from a response that is predicted at about 90% or more.
_WEAK_PRECISION, _WEAK_LOCATION = 0.3, 0.5


def _is_saturated(part: Part, values: Values) -> Flags:
    """The rows whose likelihood is near its top, and keeps rising as eta runs off."""
    assert part.sites is not None
    scale = part.chunk.structure.scale
    weak = part.sites.precision * min(scale, 2.0) ** 2 < _WEAK_PRECISION
    weak &= np.abs(part.sites.location) < _WEAK_LOCATION
    if not weak.any():
        return weak
    likelihood = Likelihood(part.chunk, values)
    eta = likelihood.initial_eta()
    far = np.fmax(*(likelihood.log_density(eta + side * 30 * scale) for side in (-1, 1)))
    return weak & (far >= likelihood.log_density(eta))


def saturated_gram(part: Part, values: Values) -> Floats | float:
    """X'X over the saturated rows."""
    if part.sites is None or not (rows := _is_saturated(part, values)).any():
        return 0.0
    design = part.chunk.design()[:, rows]
    return design @ design.T


def separated(gram: Floats, saturated: Floats, spread: Floats) -> Flags:
    """The coefficients that take part in a direction which only saturated rows see."""
    size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    known = values > 1e-9
    axes = vectors[:, known] / np.sqrt(values[known]) / size[:, None]
    share, directions = np.linalg.eigh(axes.T @ saturated @ axes)
    loads = np.abs(axes @ directions[:, share > 1 - 1e-6]) / spread[:, None]
    return (loads > 0.3 * loads.max(axis=0, initial=0.0)).any(axis=1)
