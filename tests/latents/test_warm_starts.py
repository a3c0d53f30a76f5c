"""A warm start saves time, and changes no result."""

import numpy as np
from support import K, model, table

from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.latents.model import SEARCH


def test_ep_renews_its_sites_where_the_latent_variance_has_vanished():
    """The model is then a GLM, whose information for a common level is the sum of its means."""
    data = table("poisson")
    own = model(data, "poisson", kernel=K.Constant(), priors={"constant_variance": 1e-9})
    problem = own._problem
    space = problem.space("map")
    with problem.workload.workers(1) as workers:
        objective = Objective(workers, space, with_prior=True)
        objective.totals(np.full(len(space), 1.0), EP, SEARCH)
        found = objective.information(np.full(len(space), 1.004), EP)
    np.testing.assert_allclose(found.sum(), len(data) * np.exp(1.004), rtol=1e-5)
