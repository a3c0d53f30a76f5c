"""Arms of the posterior, along which one variance vanishes and a vague one takes over its work.

Several parameters must move at once to get there, so draws around the peak seldom do.
"""

from dataclasses import replace

import numpy as np

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.sampling.peak import posterior_peak
from ggpfr_pm.support.probability import NormalApproximation

# In logs: the sd that divides vague variances from known ones; an arm's depth, and its sd.
_VAGUE, _DEPTH, _LENGTH = 0.7, 2.3, 1.3


def find_arms(
    workers: Workers, space: Space, structure: Structure, peak: NormalApproximation
) -> list[NormalApproximation]:
    """For each known variance, the peak of the other parameters when it is small."""
    sd = np.sqrt(np.diag(peak.covariance))
    places = np.flatnonzero(space.where(lambda p: p.role == "variance" and not p.dims))
    arms = []
    for i in places[sd[places] < _VAGUE] if (sd[places] >= _VAGUE).any() else ():
        rest = np.arange(len(space)) != i
        centre, covariance = peak.centre - _DEPTH * ~rest, np.diag(_LENGTH**2 * ~rest)
        name = space.labels[i]
        held = {"typical": space.values(centre)[name], "fixed": True}
        parameters = [replace(p, **held) if p.name == name else p for p in space.parameters]
        own = posterior_peak(
            workers, Space(parameters, space.densities, space.penalties), structure
        )
        centre[rest], covariance[np.ix_(rest, rest)] = own.centre, 1.2 * own.covariance
        arms.append(NormalApproximation(centre, covariance))
    return arms
