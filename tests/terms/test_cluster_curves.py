"""A latent curve that a cluster's curves share, against dense Gaussian algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import K, differences, marginal, model, some_point, table, uncompiled_nuts

import ggpfr_pm as gg
from ggpfr_pm.latents.marginal import EP, LAPLACE, Method
from ggpfr_pm.parameters.densities import python_mode

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
SHARED = {"cluster": "site", "cluster_kernel": K.Matern12()}
HELD = {"beta": [0.0] * 4, "sigma": 0.4, "cluster_variance": 0.3}
HELD |= {"cluster_matern12_variance": 0.8, "cluster_matern12_lengthscale": 3.0}


def held_model(data, kernel):
    name = kernel.default_name
    priors = HELD | {f"{name}_variance": 0.5, f"{name}_lengthscale": 2.0}
    return model(data, "gaussian", kernel=kernel(), priors=priors, **SHARED)


def covariance(rows, kernel):
    gap = np.abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2))
    same = {k: np.equal.outer(*[rows[k].to_numpy()] * 2) for k in ("id", "site")}
    own = np.exp(-gap / 2) if kernel is K.Matern12 else np.exp(-(gap**2) / 8)
    return 0.5 * own * same["id"] + (0.3 + 0.8 * np.exp(-gap / 3)) * same["site"]


@pytest.mark.parametrize("kernel", [K.Matern12, K.SquaredExponential])
@pytest.mark.parametrize(("n_points", "one_grid"), [(5, False), (60, True)])
def test_the_likelihood_and_every_prediction_equal_the_dense_ones(kernel, n_points, one_grid):
    data = table("gaussian", 10, n_points, one_grid=one_grid)
    # An old curve, a new one of a known cluster, and one of a new cluster.
    new = pd.DataFrame(
        {"id": [0, 0, 50, 50, 60], "site": [0, 0, 1, 1, 9], "t": [1.1, 7, 2.2, 5, 5]}
    )
    whole, n = covariance(pd.concat([data, new]), kernel), len(data)
    noisy = whole[:n, :n] + 0.16 * np.eye(n)
    gain = np.linalg.solve(noisy, whole[:n, n:]).T
    mean, spread = gain @ data["y"], whole[n:, n:] - gain @ whole[:n, n:]
    fit = held_model(data, kernel).fit()
    expected = stats.multivariate_normal(cov=noisy).logpdf(data["y"])
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)
    found = fit.predict(new)
    np.testing.assert_allclose(found["latent_mean"], mean, atol=1e-5)
    np.testing.assert_allclose(found["latent_sd"] ** 2, np.diag(spread), atol=1e-5)
    draws = fit.predict_draws(new, draws=6000, random_seed=0)["latent"].to_numpy()
    np.testing.assert_allclose(np.cov(draws.T), spread, atol=0.09)
    assert fit.average(times=[5.0])["mean"].item() == 0


@pytest.mark.parametrize("method", [LAPLACE, EP])
@pytest.mark.parametrize(
    ("kernel", "n_points"), [(K.Matern32(), 4), (K.Matern32(), 26), (K.Periodic(), 4), (None, 4)]
)
def test_the_gradient_equals_finite_differences(kernel, n_points, method):
    data, shared = table("poisson", 7, n_points, one_grid=n_points > 4), K.Matern12() + K.Linear()
    own = model(data, "poisson", kernel=kernel, cluster="site", random="x", cluster_kernel=shared)
    point = some_point(own)
    expected = differences(lambda x: marginal(own, x, method)[0], point, 1e-4)
    np.testing.assert_allclose(marginal(own, point, method)[1], expected, atol=2e-4, rtol=1e-5)


def test_importance_sampling_has_the_exact_value_and_gradient():
    own = model(table("poisson", 8, 3, level=2, one_grid=True), "poisson", **SHARED)
    point = some_point(own)
    exact, by_ep = marginal(own, point, Method("importance", 8192, 0)), marginal(own, point, EP)
    for found, expected in zip(exact, by_ep, strict=True):
        np.testing.assert_allclose(found, expected, atol=0.05)


def test_the_posterior_holds_the_shared_curve_and_pymc_rebuilds_eta_from_it(tmp_path):
    data = table("gaussian", 8, 4, one_grid=True)
    own = held_model(data, K.Matern12)
    own.fit().posterior(2000, random_seed=0).save(tmp_path / "saved.nc")
    draws = gg.load(tmp_path / "saved.nc").to_idata().posterior
    gap = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    shared = 0.8 * np.exp(-gap / 3) * np.equal.outer(*[data["site"].to_numpy()] * 2)
    noisy = covariance(data, K.Matern12) + 0.16 * np.eye(len(data))
    expected = shared @ np.linalg.solve(noisy, data["y"])
    np.testing.assert_allclose(draws["cluster_curve"].mean(["chain", "draw"]), expected, atol=0.06)
    built = own.build("stacked")
    eta = pm.pytensorf.compile(built.free_RVs, built["eta"], mode=python_mode())
    free = [draws[x.name].to_numpy()[0, 0].astype(x.dtype) for x in built.free_RVs]
    np.testing.assert_allclose(eta(*free), draws["eta"][0, 0], atol=1e-4)


@pytest.mark.slow
def test_nuts_has_the_exact_posterior():
    own = held_model(table("gaussian", 8, 3, one_grid=True), K.Matern12)
    found = own.sample(300, **uncompiled_nuts(tune=150, chains=1, random_seed=0)).predict()
    exact = own.fit().predict()
    assert ((found - exact)["latent_mean"].abs() / exact["latent_sd"]).mean() < 0.1
    assert (found["latent_sd"] / exact["latent_sd"]).mean() == pytest.approx(1, abs=0.06)


def test_the_plot_shows_one_shared_curve_beneath_siblings():
    fit = held_model(table("gaussian", 8, 6, one_grid=True), K.Matern12).fit()
    axes = np.ravel(fit.plot_curves([0, 1, 4]))
    lines = [next(x for x in ax.lines if x.get_label() == "cluster's curve") for ax in axes]
    sibling = pd.DataFrame({"id": 99, "site": 0, "t": lines[0].get_xdata()})
    for line in lines[:2]:
        np.testing.assert_allclose(line.get_ydata(), fit.predict(sibling)["mean"], atol=1e-6)
    assert not np.allclose(lines[2].get_ydata(), lines[0].get_ydata(), atol=0.05)


@pytest.mark.filterwarnings("error::ggpfr_pm.SlowFitWarning")
def test_many_distinct_points_are_announced_before_the_work():
    with pytest.raises(gg.SlowFitWarning, match="distinct points"):
        model(table("poisson", 8, 500), "poisson", **SHARED).fit()


def test_it_needs_a_cluster():
    with pytest.raises(ValueError, match="name the cluster column"):
        model(cluster_kernel=K.Matern12())
