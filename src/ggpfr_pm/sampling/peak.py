"""The posterior of the parameters: a Gaussian at its peak."""

from dataclasses import replace

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.estimation.classes.search import search_for
from ggpfr_pm.estimation.methods.ladder import Ladder
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.surface import Surface
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Values
from ggpfr_pm.uncertainty.normal import NoisePair, NormalUncertainty, Peak, response_parameters


def _noise_pair(structure: Structure, response: int) -> NoisePair | None:
    fast = [leaf.variance for leaf in structure.kernel.leaves if leaf.pace == "fast"]
    if not (fast and (noise := structure.responses[response].family._noise)):
        return None
    variance, parameter = (structure.name_of(response, name) for name in (fast[0], noise[0]))
    return NoisePair(variance, parameter, 2 / noise[1])


def posterior_peak(
    workers: Workers, space: Space, structure: Structure, near: Values | None = None
) -> Peak:
    """The mode of the posterior under EP, with the inverse curvature there. Any classes are those
    of the values `near`, if they are given."""
    objective = Objective(workers, space, with_prior=True)
    search = search_for(structure, 200, near, is_judged=False)
    peak = Ladder(search).climb(Surface.of(objective, structure.scale), EP)
    responses = [
        replace(response, noise=_noise_pair(structure, k))
        for k, response in enumerate(response_parameters(structure, with_scale=True))
    ]
    return NormalUncertainty.measure(
        objective, peak.point, peak.curvature, EP, False, responses
    ).normal
