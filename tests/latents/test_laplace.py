import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from support import (
    CASES,
    FAMILY_LINKS,
    K,
    dense_laplace,
    differences,
    marginal,
    model,
    reference_model,
    se_matrix,
    some_point,
    spline_mean,
    table,
)

import ggpfr_pm as gg
from ggpfr_pm.latents.marginal import Method

EVERY_TERM = {
    "varying": ["arm"],
    "linear": ["x"],
    "offset": "o",
    "cluster": "site",
    "random": ["x"],
}


@pytest.mark.filterwarnings("ignore::ggpfr_pm.DegenerateFitWarning")
@pytest.mark.parametrize("name", CASES)
def test_reference_fits_are_reached(name):
    fit = reference_model(name).fit(estimate="ml")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(CASES[name]["log_likelihood"], abs=0.02)
    assert f"{CASES[name]['n_rows']:,} rows" in repr(fit)
    assert np.isfinite(fit.summary()).all(axis=None)


@pytest.mark.parametrize("method", ["laplace", "ep"])
@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_gradient_equals_finite_differences(family, link, method):
    own = model(
        table(family, 8, 4, link=link), family, link=link, **EVERY_TERM, basis=gg.BSpline(2, 1)
    )
    point = some_point(own)
    expected = differences(lambda x: marginal(own, x, Method(method))[0], point, 1e-4)
    np.testing.assert_allclose(
        marginal(own, point, Method(method))[1], expected, atol=1e-4, rtol=1e-5
    )


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
@pytest.mark.parametrize(("n_points", "one_grid"), [(7, False), (7, True), (150, False)])
def test_low_rank_value_and_mode_equal_the_dense_calculation(family, n_points, one_grid):
    data = table(family, 5, n_points, one_grid=one_grid)
    params = {"beta": [0.2, -0.3, 0.5, 0.1], "se_variance": 1.5, "se_lengthscale": [0.4]}
    fit = model(data, family, priors=params).fit()
    mean, found, total = spline_mean(data, params["beta"]), fit.predict(), 0.0
    for _, rows in data.groupby("id"):
        prior = se_matrix(params, rows["t"], rows["t"])
        log_z, mode, covariance = dense_laplace(rows["y"], mean[rows.index], prior, family)
        total += log_z
        np.testing.assert_allclose(found["latent_mean"][rows.index], mode, atol=1e-7)
        np.testing.assert_allclose(
            found["latent_sd"][rows.index] ** 2, np.diag(covariance), atol=1e-7
        )
    assert fit.log_likelihood == pytest.approx(total, abs=1e-7)


def test_the_papers_two_approximations_agree():
    data = table(n_curves=1, n_points=6, one_grid=True, seed=3)
    params = {"beta": [0.2] * 4, "se_variance": 1.5, "se_lengthscale": [1.0]}
    fit, prior = model(data, priors=params).fit(), se_matrix(params, data["t"], data["t"])
    mode = fit.predict()["latent_mean"].to_numpy()
    precision = np.linalg.inv(prior) + np.diag(expit(mode) * expit(-mode))
    joint = stats.bernoulli.logpmf(data["y"], expit(mode)).sum()
    joint += stats.multivariate_normal([0.2] * 6, prior).logpdf(mode)
    ratio = joint - stats.multivariate_normal(mode, np.linalg.inv(precision)).logpdf(mode)
    assert fit.log_likelihood == pytest.approx(ratio, abs=1e-8)


@pytest.mark.parametrize("method", ["laplace", "ep", "importance"])
def test_a_clustered_gaussian_model_is_exact(method):
    data = table("gaussian")
    own = model(data, "gaussian", cluster="site", random=["x"], standardize=False)
    fit = own.fit(method, random_seed=0)
    params, x = fit.params, data["x"].to_numpy()
    same_curve, same_site = (np.equal.outer(*[data[key].to_numpy()] * 2) for key in ("id", "site"))
    covariance = same_curve * se_matrix(params, data["t"], data["t"]) + params[
        "sigma"
    ] ** 2 * np.eye(len(x))
    covariance += same_site * (
        params["cluster_variance"] @ [np.ones(len(x) ** 2), np.outer(x, x).ravel()]
    ).reshape(covariance.shape)
    expected = stats.multivariate_normal(spline_mean(data, params["beta"]), covariance).logpdf(
        data["y"]
    )
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert fit.bic == pytest.approx(-2 * expected + 9 * np.log(4), abs=1e-5)
    assert fit.aic == pytest.approx(-2 * expected + 18, abs=1e-5)


def test_with_no_kernel_it_is_a_glm_with_the_usual_standard_errors():
    data = table("poisson")
    fit = model(data, "poisson", kernel=None, varying=["x"]).fit(estimate="ml")
    basis = np.column_stack([spline_mean(data, unit) for unit in np.eye(4)])
    design = np.hstack([basis, basis * data[["x"]].to_numpy()])
    mean = np.exp(design @ fit.params["beta"].ravel())
    covariance = np.linalg.inv(design.T * mean @ design)
    score = design.T @ (data["y"] - mean)
    assert score @ covariance @ score < 1e-4
    np.testing.assert_allclose(fit.summary()["sd"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    table_ = fit.coefficients(data["t"]).query("term == 'x'")
    np.testing.assert_allclose(
        table_["sd"] ** 2, np.diag(basis @ covariance[4:, 4:] @ basis.T), rtol=2e-3
    )


def test_the_simultaneous_band_covers_whole_curves():
    fit = model(family="poisson").fit()
    band, data = fit.coefficients(ci_prob=0.9), fit.model.data
    draws = fit.posterior(600, random_seed=0).to_idata().posterior["beta"].to_numpy()[0]
    curves = np.array([spline_mean(data, beta, band["time"]) for beta in draws])
    inside = (curves > band["simultaneous_lower"].to_numpy()) & (
        curves < band["simultaneous_upper"].to_numpy()
    )
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.04)


def test_select_prefers_the_kernel_and_basis_that_made_the_data():
    data = table("gaussian", 30, 10)
    found = gg.select(
        model(data, "gaussian", linear=["x"]), [4, gg.BSpline(12)], [None, K.SquaredExponential()]
    )
    assert found.table["bic"].is_monotonic_increasing
    assert (found.best.model.basis.size, repr(found.best.model.kernel)) == (
        4,
        "SquaredExponential()",
    )
    assert found.best.bic == found.table["bic"].iloc[0]
    assert "Selection by BIC" in repr(found)


def test_knots_are_placed_as_asked():
    data = table()
    for knots, inner in [("quantile", [data["t"].median()]), ([2.0], [2.0])]:
        own = model(data, basis=gg.BSpline(5, knots=knots))
        np.testing.assert_allclose(own._problem.structure.spline.knots[4:-4], inner)


def test_simulated_data_give_back_their_parameters():
    truth = {"beta": [0.5, 1, 0, 1], "se_variance": 0.6, "se_lengthscale": 2.0, "alpha": 8.0}
    data = model(table("poisson", 300), "negativebinomial").simulate(truth, random_seed=0)
    summary = model(data, "negativebinomial").fit("ep").summary(ci_prob=0.999)
    expected = np.hstack(list(truth.values()))
    assert ((summary["lower"] < expected) & (expected < summary["upper"])).all()
