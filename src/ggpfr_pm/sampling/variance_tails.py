"""The posterior's tails in which one variance is small, and a vaguer one does its work instead.

Several parameters must move at once to get there, so draws around the peak seldom do, and the
weights give no sign of what they miss. In the recommended model of `epil`, NUTS puts 1% of the
posterior in such a tail. Importance sampling finds 0.9% with a proposal placed there. Without one
it finds 0.2%, and an sd of that log variance which is a fifth too small.
"""

from dataclasses import replace

import numpy as np

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.sampling.peak import posterior_peak
from ggpfr_pm.support.probability import NormalApproximation

# A variance whose log has this sd is not known to a factor of two. Draws around the peak reach its
# small values unaided, and it is free to stand in for another.
_VAGUE_SD = 0.7
# A tail is centred on a tenth of the variance at the peak, and is wide enough to overlap with the
# draws there. Both numbers are in logs.
_TAIL_DEPTH, _TAIL_SD = 2.3, 1.3
# The other parameters' covariance is widened, since a proposal is safer too wide than too narrow.
_INFLATION = 1.2


def variance_tails(
    workers: Workers, space: Space, structure: Structure, peak: NormalApproximation
) -> list[NormalApproximation]:
    """For each well known variance, a Gaussian at the others' peak when that variance is small."""
    variances = np.flatnonzero(space.where(lambda p: p.role == "variance" and not p.dims))
    is_vague = np.sqrt(np.diag(peak.covariance))[variances] >= _VAGUE_SD
    if not is_vague.any():
        return []
    tails = []
    for i in variances[~is_vague]:
        name, is_held = space.labels[i], np.arange(len(space)) == i
        centre, covariance = peak.centre - _TAIL_DEPTH * is_held, np.diag(_TAIL_SD**2 * is_held)
        held = {"typical": space.values(centre)[name], "fixed": True}
        parameters = [replace(p, **held) if p.name == name else p for p in space.parameters]
        rest = Space(parameters, space.densities, space.penalties)
        conditional = posterior_peak(workers, rest, structure, space.values(centre))
        centre[~is_held] = conditional.centre
        covariance[np.ix_(~is_held, ~is_held)] = _INFLATION * conditional.covariance
        tails.append(NormalApproximation(centre, covariance))
    return tails
