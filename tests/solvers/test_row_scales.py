"""A GP and a noise whose sizes differ by row, and a cluster curve on knots, in every solver."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import FAMILIES, K, differences, marginal, model, some_point, table

from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.parameters.densities import python_mode

# The kernel, and the points of a curve, that lead to each solver.
SOLVERS = {
    "dense": (K.Constant() + K.Matern32(), 6),
    "state space": (K.Constant() + K.Matern32() + K.White(), 30),
    "low rank": (K.RationalQuadratic(), 6),
}
TERMS = {"linear": "arm", "cluster": "site", "cluster_kernel": "auto", "variance_by": ["t", "arm"]}


def changing(solver, family="gaussian", n_curves=8, one_grid=False):
    kernel, n_points = SOLVERS[solver]
    data = table(family, n_curves, n_points, one_grid=one_grid)
    return model(data, family, kernel=kernel, **TERMS)


def matern32(gap, lengthscale):
    r = np.sqrt(3) * np.abs(gap) / lengthscale
    return (1 + r) * np.exp(-r)


def dense_parts(own, values):
    """The mean, the latent covariance and the noise's variance of a Gaussian model's rows."""
    problem, data = own._problem, own.data
    t, gap = data["t"].to_numpy(), np.subtract.outer(*[data["t"].to_numpy()] * 2)
    if "rq_variance" in values:
        gp = (
            values["rq_variance"]
            * (1 + gap**2 / (2 * values["rq_alpha"] * values["rq_lengthscale"] ** 2))
            ** -values["rq_alpha"]
        )
    else:
        gp = values["constant_variance"] + values.get("white_variance", 0) * np.eye(len(t))
        gp = gp + values["matern32_variance"] * matern32(gap, values["matern32_lengthscale"])
    design = problem.structure.gp_factor.design(problem.rows)
    scale, noise = (np.exp(values[name] @ design) for name in ("gp_scaling", "noise_scaling"))
    knots = problem.structure.cluster_knots.values
    hats = np.array([np.interp(t, knots, unit) for unit in np.eye(len(knots))])
    at_knots = matern32(np.subtract.outer(knots, knots), values["cluster_matern32_lengthscale"])
    sizes = 1 + values["cluster_matern32_growth"] * np.interp(knots, knots[[0, -1]], [-1, 1])
    at_knots *= values["cluster_matern32_variance"] * np.outer(sizes, sizes)
    shared = values["cluster_variance"] + hats.T @ at_knots @ hats
    same = {name: np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("id", "site")}
    covariance = same["id"] * np.outer(scale, scale) * gp + same["site"] * shared
    mean = problem.structure.spline(t) @ values["beta"][0] + values["coef"] * (data["arm"] == "b")
    return mean.to_numpy(), covariance, (values["sigma"] * noise) ** 2


def at_values(own, values, family="gaussian"):
    return model(own.data, family, kernel=own.kernel, **TERMS, priors=values)


@pytest.mark.parametrize("one_grid", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_likelihood_and_predictions_equal_the_dense_ones(solver, one_grid):
    own = changing(solver, one_grid=one_grid)
    values, y = own._problem.space("ml").values(some_point(own)), own.data["y"].to_numpy()
    mean, covariance, noise = dense_parts(own, values)
    fit, total = at_values(own, values).fit(), covariance + np.diag(noise)
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal.logpdf(y, mean, total))
    gain = np.linalg.solve(total, covariance).T
    posterior_sd, found = np.sqrt(np.diag(covariance - gain @ covariance)), fit.predict()
    np.testing.assert_allclose(found["latent_mean"], mean + gain @ (y - mean), atol=1e-5)
    np.testing.assert_allclose(found["latent_sd"], posterior_sd, rtol=1e-4)
    strangers = own.data.assign(id=own.data["id"] + 100, site=own.data["site"] + 100)
    np.testing.assert_allclose(fit.predict(strangers)["variance"], np.diag(total), rtol=1e-5)
    drawn = fit.predict_draws(draws=4000, random_seed=0)["latent"].std("draw")
    np.testing.assert_allclose(drawn, posterior_sd, rtol=0.06)


@pytest.mark.parametrize("method", ["laplace", "ep"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_gradient_equals_finite_differences(solver, method):
    own = changing(solver, "negativebinomial", one_grid=solver == "low rank")
    point, method = some_point(own), Method(method)
    expected = differences(lambda x: marginal(own, x, method)[0], point, 1e-4)
    np.testing.assert_allclose(marginal(own, point, method)[1], expected, atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_sampling_gives_the_likelihood_and_gradient_of_nearly_normal_counts(solver):
    kernel, n_points = SOLVERS[solver]
    own = model(
        table("poisson", 8, n_points, level=3, one_grid=True), "poisson", kernel=kernel, **TERMS
    )
    point = some_point(own)
    exact, sampled = (marginal(own, point, m) for m in (Method("ep"), Method("importance", 65536)))
    assert sampled[0] == pytest.approx(exact[0], abs=0.15)
    np.testing.assert_allclose(sampled[1], exact[1], atol=0.1, rtol=0.02)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_takes_its_noise_by_row(family):
    own = model(family=family, linear="arm", variance_by="auto")
    point = some_point(own)
    expected = differences(lambda x: marginal(own, x)[0], point, 1e-4)
    np.testing.assert_allclose(marginal(own, point)[1], expected, atol=2e-3, rtol=1e-3)
    fit = own.fit("ep")
    assert np.isfinite(fit.predict().select_dtypes(float)).all(axis=None)
    assert np.isfinite(
        fit.posterior(16, random_seed=0).predict(own.data[:5].assign(id=99))["mean"]
    ).all()


@pytest.mark.parametrize("layout", ["per_curve", "stacked"])
def test_the_pymc_model_has_the_dense_covariance_and_reads_our_draws(layout):
    own = changing("dense", n_curves=4, one_grid=True)
    values = own._problem.space("ml").values(some_point(own))
    held = at_values(own, values)
    (mean, covariance, noise), built = dense_parts(own, values), held.build(layout)
    outputs = [built["eta"], pm.logp(built["y"], own.data["y"].to_numpy())]
    function = pm.pytensorf.compile(
        built.free_RVs, outputs, mode=python_mode(), on_unused_input="ignore"
    )
    draws = held.fit().posterior(2, random_seed=0).to_idata().posterior
    free = [draws[x.name].to_numpy()[0, 0].astype(x.dtype) for x in built.free_RVs]
    eta, log_density = function(*free)
    np.testing.assert_allclose(eta, draws["eta"][0, 0], atol=1e-4)
    np.testing.assert_allclose(
        log_density, stats.norm.logpdf(own.data["y"], eta, noise**0.5), atol=1e-5
    )
    ends = np.cumsum([x.size for x in free])

    def eta_at(z):
        return function(
            *(part.reshape(x.shape) for part, x in zip(np.split(z, ends[:-1]), free, strict=True))
        )[0]

    root = np.array([eta_at(unit) - mean for unit in np.eye(ends[-1])])
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-5)
