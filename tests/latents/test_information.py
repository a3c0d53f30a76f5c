"""Fisher's information of the mean, against dense matrices."""

import numpy as np
import pandas as pd
import pytest
from support import K

import ggpfr_pm as gg
from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.latents import laplace
from ggpfr_pm.latents.information import fisher_information, information_by_block
from ggpfr_pm.latents.model import FINAL, LatentModel


@pytest.mark.parametrize("size", [12, 40])
@pytest.mark.parametrize(
    ("varying", "linear"),
    [(["arm"], []), (["x", "age"], ["arm"]), (["arm", "x"], ["z", "age"]), (["age"], ["z"])],
)
def test_covariates_that_stay_within_curves_give_the_same_information(varying, linear, size):
    rng, (curve, t) = np.random.default_rng(0), np.divmod(np.arange(9 * size), size)
    x, z = rng.normal(size=(2, len(t)))
    fixed = {"arm": np.array(list("abc"))[curve % 3], "age": rng.normal(size=9)[curve]}
    data = pd.DataFrame({"id": curve, "t": t, "x": x, "z": z, "y": rng.poisson(3, len(t))} | fixed)
    terms = {"varying": varying, "linear": linear, "basis": gg.BSpline(4), "kernel": K.Matern12()}
    problem = gg.GGPFR(data, response="y", time="t", curve="id", family="poisson", **terms)._problem
    space = problem.space("map")
    values = space.values(space.centre)
    (chunk,) = make_chunks(problem.structure, problem.rows)
    assert chunk.factored_design is not None
    state = laplace.approximate(LatentModel(chunk, values, FINAL))

    lags = np.abs(np.subtract.outer(t[:size], t[:size])) / values["matern12_lengthscale"]
    covariance = values["matern12_variance"] * np.exp(-lags)
    curves = zip(np.hsplit(chunk.design(), 9), np.split(state.precision, 9), strict=True)
    expected = np.array([x @ np.linalg.solve(covariance + np.diag(1 / w), x.T) for x, w in curves])
    np.testing.assert_allclose(information_by_block(state), expected, atol=1e-7)
    np.testing.assert_allclose(fisher_information(state), expected.sum(axis=0), atol=1e-7)
