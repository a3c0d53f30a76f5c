"""The posterior of the parameters: a Gaussian at its peak."""

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.estimation.methods.ladder import Ladder
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.search import Search
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.uncertainty.normal import NormalUncertainty, Peak


def posterior_peak(workers: Workers, space: Space, structure: Structure) -> Peak:
    """The mode of the posterior under EP, with the inverse curvature there."""
    objective = Objective(workers, space, with_prior=True)
    peak = Ladder(Search(objective, structure, max_iterations=200)).climb(EP)
    return NormalUncertainty.measure(
        objective, peak.point, peak.curvature, EP, False, structure.has_common_scale
    ).normal
