"""The distribution function of a response whose eta is uncertain, against simulation."""

import numpy as np
import pytest
from support import FAMILY_LINKS, model, table

from ggpfr_pm.families.quantiles import bracketing_shares, has_distribution_function
from ggpfr_pm.latents.likelihood import Likelihood

DRAWS = 40_000


@pytest.mark.parametrize(("family", "link"), [x for x in FAMILY_LINKS if x[0] != "beta_binomial"])
def test_the_shares_below_a_response_equal_those_of_its_replicates(family, link):
    problem = model(table(family, 6, 5), family, link=link)._problem
    rows, space, rng = problem.rows, problem.prior_space, np.random.default_rng(0)
    likelihood = Likelihood.at(problem.structure, rows, space.values(space.centre))
    assert has_distribution_function(likelihood.family)
    mean, sd = rng.normal(0.5, 0.7, (len(rows), 1)), rng.uniform(0.05, 1.5, (len(rows), 1))
    y = rows.y[:, None]
    replicates = likelihood.draw(rng, mean + sd * rng.standard_normal((len(rows), DRAWS)))
    simulated = [(replicates < y).mean(axis=1), (replicates <= y).mean(axis=1)]
    shares = bracketing_shares(likelihood.family, y, mean, sd, likelihood.keywords())
    np.testing.assert_allclose(shares, simulated, atol=4.5 * 0.5 / np.sqrt(DRAWS))
