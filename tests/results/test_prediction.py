import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import FAMILIES, K, dense_laplace, model, se_matrix, spline_mean, table

import ggpfr_pm as gg

COLUMNS = ["latent_mean", "latent_sd", "mean", "variance", "lower", "upper"]
COLUMNS += ["response_lower", "response_upper"]
PLUG_IN = {"parameters": "fixed"}
NEW = pd.DataFrame(
    {"id": [0, 0, 3, 99, 99], "site": [0, 0, 0, 1, 1], "t": [1.0, 6.5, 4, 2, 8], "n": 5}
)


@pytest.fixture(scope="module")
def fit():
    return model().fit()


def dense_prediction(fit, rows, t):
    data, params = fit.model.data, fit.params
    mean, prior = (
        spline_mean(data, params["beta"], rows["t"]),
        se_matrix(params, rows["t"], rows["t"]),
    )
    mode = dense_laplace(rows["y"], mean, prior, "bernoulli")[1]
    across, noise = se_matrix(params, t, rows["t"]), np.diag(1 / (expit(mode) * expit(-mode)))
    centre = spline_mean(data, params["beta"], t) + across @ (rows["y"] - expit(mode))
    return centre, se_matrix(params, t, t) - across @ np.linalg.solve(prior + noise, across.T)


def test_a_known_curve_follows_section_2_3_also_beyond_the_range(fit):
    data, t = fit.model.data, np.array([0.5, 5.0, 11.0, 14.0])
    with pytest.warns(gg.DataWarning, match="holds its end value"):
        found = fit.predict(
            pd.DataFrame({"id": 2, "t": t}, index=list("abca")), ci_prob=0.9, **PLUG_IN
        )
    mean, covariance = dense_prediction(fit, data[data["id"] == 2], t)
    sd = np.sqrt(np.diag(covariance))
    assert list(found.columns) == COLUMNS
    assert list(found.index) == list("abca")
    np.testing.assert_allclose(found[["latent_mean", "latent_sd"]].T, [mean, sd], atol=1e-6)
    p = [stats.norm(m, s).expect(expit) for m, s in zip(mean, sd, strict=True)]
    np.testing.assert_allclose(found["mean"], p, atol=1e-6)
    np.testing.assert_allclose(found["upper"], expit(stats.norm(mean, sd).ppf(0.95)), atol=1e-6)


def test_a_new_subject_is_conditioned_without_a_refit(fit):
    seen = pd.DataFrame({"id": 77, "t": [1.0, 2, 3], "y": [1, 1, 0]})
    found = fit.predict(pd.DataFrame({"id": [77], "t": [4.0]}), observed=seen, **PLUG_IN)
    mean, covariance = dense_prediction(fit, seen, [4.0])
    np.testing.assert_allclose(found.iloc[0, :2], [mean[0], covariance[0, 0] ** 0.5], atol=1e-6)


def test_a_new_curve_by_prior_mean_and_mixture(fit):
    new, params = pd.DataFrame({"id": 99, "t": [2.0, 8.0]}), fit.params
    prior, mean = (fit.predict(new, new_curves=how, **PLUG_IN) for how in ("prior", "mean"))
    for found, sd in [(prior, params["se_variance"] ** 0.5), (mean, 0)]:
        np.testing.assert_allclose(
            found["latent_mean"], spline_mean(fit.model.data, params["beta"], new["t"])
        )
        np.testing.assert_allclose(found["latent_sd"], sd)
    one, two = fit.predict(new.assign(id=1)), fit.predict(new.assign(id=4))
    mixed = fit.predict(new, new_curves="mixture", weights={1: 1, 4: 3})
    np.testing.assert_allclose(mixed["mean"], 0.25 * one["mean"] + 0.75 * two["mean"])
    np.testing.assert_allclose(mixed["variance"], mixed["mean"] * (1 - mixed["mean"]))
    cdf = sum(
        w
        * stats.norm(p["latent_mean"], p["latent_sd"]).cdf(
            np.log(mixed["upper"] / (1 - mixed["upper"]))
        )
        for w, p in [(0.25, one), (0.75, two)]
    )
    np.testing.assert_allclose(cdf, 0.975, atol=0.005)
    equal = np.mean([fit.predict(new.assign(id=i))["mean"] for i in range(16)], axis=0)
    np.testing.assert_allclose(fit.predict(new, new_curves="mixture")["mean"], equal)


def test_a_new_curve_borrows_from_its_cluster():
    data = table("gaussian")
    data["y"] += 3.0 * (data["site"] == 1)
    fit = model(data, "gaussian", cluster="site").fit()
    known, unknown = fit.predict(
        pd.DataFrame({"id": [98, 99], "site": [1, 50], "t": 5.0}), **PLUG_IN
    ).to_numpy()
    assert known[0] > unknown[0] + 1
    assert unknown[1] ** 2 == pytest.approx(
        fit.params["se_variance"] + fit.params["cluster_variance"][0]
    )
    assert known[1] < unknown[1]


def test_the_laplace_ratio_is_nearer_the_truth_than_the_gaussian():
    data = table("poisson", 8, 3)
    own = model(data, "poisson", priors=model(data, "poisson").fit().params)
    exact = own.fit("importance", random_seed=0, draws=16384).predict()["mean"]
    errors = [
        (own.fit().predict(moments=m)["mean"] / exact - 1).abs().mean()
        for m in ("ratio", "gaussian")
    ]
    assert errors[0] < 0.01 < errors[1]


def test_left_out_predictions_equal_refits():
    data = table("gaussian", 4, 4, one_grid=True)
    fit = model(data, "gaussian").fit()
    for row in (0, 6):
        rest = model(
            data.assign(y=data["y"].mask(data.index == row)), "gaussian", priors=fit.params
        )
        np.testing.assert_allclose(
            fit.predict_left_out(**PLUG_IN).loc[row], rest.fit().predict().loc[row], rtol=1e-5
        )


def test_joint_draws_have_the_dense_covariance(fit):
    data, t = fit.model.data, np.array([1.0, 2.0, 6.0])
    draws = fit.predict_draws(
        pd.DataFrame({"id": 2, "t": t}), draws=20_000, random_seed=0, **PLUG_IN
    )
    mean, covariance = dense_prediction(fit, data[data["id"] == 2], t)
    np.testing.assert_allclose(draws["latent"].mean("draw"), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(draws["latent"].T), covariance, atol=0.04 * covariance.max())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "importance"])
@pytest.mark.parametrize("family", FAMILIES)
def test_moments_and_bands_equal_those_of_joint_draws(family, method):
    fit = model(family=family, cluster="site").fit(method, random_seed=0)
    found, draws = fit.predict(NEW, ci_prob=0.8), fit.predict_draws(NEW, draws=8000, random_seed=0)
    plug_in = fit.predict_draws(NEW, draws=8000, random_seed=0, **PLUG_IN)["response"]
    assert (
        abs(found["mean"] - plug_in.mean("draw").values) < 0.07 * found["variance"] ** 0.5
    ).all()
    inside = (draws["mean"] >= found["lower"].to_numpy()) & (
        draws["mean"] <= found["upper"].to_numpy()
    )
    np.testing.assert_allclose(inside.mean("draw"), 0.8, atol=0.04)


@pytest.mark.parametrize(
    "options", [{}, {"new_curves": "mean"}, {"new_curves": "mixture"}, "observed"], ids=str
)
@pytest.mark.parametrize("family", ["binomial", "ordinal"])
def test_a_posterior_with_fixed_parameters_predicts_like_its_fit(family, options):
    fit = model(family=family, cluster="site").fit("ep")
    if options == "observed":
        options = {
            "observed": pd.DataFrame({"id": 99, "site": 1, "t": [2.5, 7], "n": 5, "y": [3, 0]})
        }
    found, expected = (
        fit.posterior(400, "fixed", 0).predict(NEW, **options),
        fit.predict(NEW, **options, **PLUG_IN),
    )
    assert (abs(found["latent_mean"] - expected["latent_mean"]) < 0.2 * expected["latent_sd"]).all()
    np.testing.assert_allclose(found["latent_sd"], expected["latent_sd"], rtol=0.15)
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=0.15)


def test_a_posterior_offers_every_kind_of_prediction():
    posterior = model(family="ordinal").fit().posterior(60, random_seed=0)
    data = posterior.model.data
    pd.testing.assert_frame_equal(posterior.predict(data), posterior.predict(), atol=0.03)
    assert (
        posterior.predict_left_out()["latent_sd"].mean() > posterior.predict()["latent_sd"].mean()
    )
    draws = posterior.predict_draws(data[:3], draws=60, random_seed=0)
    np.testing.assert_allclose(
        draws["latent"], posterior.to_idata().posterior["eta"][0, :, :3], atol=5e-3
    )


def test_ordinal_columns_carry_the_labels():
    data, labels = table("ordinal"), ["none", "mild", "bad", "awful"]
    found = (
        model(data.assign(y=pd.Categorical.from_codes(data["y"], labels, ordered=True)), "ordinal")
        .fit()
        .predict()
    )
    mass = found[[f"p_{label}" for label in labels]]
    np.testing.assert_allclose(mass @ np.arange(4), found["mean"])
    assert (found["mode"] == mass.idxmax(axis=1).str[2:]).all()


@pytest.mark.parametrize("method", ["laplace", "ep", "importance"])
def test_one_row_alone_equals_that_row_among_others(method):
    fit = model().fit(method, random_seed=0)
    together = fit.predict(NEW)
    for row in range(len(NEW)):
        pd.testing.assert_frame_equal(
            fit.predict(NEW[row : row + 1]), together[row : row + 1], atol=1e-6
        )
    assert list(fit.predict(NEW[:0]).columns) == COLUMNS


def test_labels_of_a_new_table_are_matched_by_value():
    data = table()
    fit = model(data, linear=["arm"]).fit()
    reordered = data.assign(
        arm=pd.Categorical(data["arm"], ["b", "a"]), id=data["id"].astype(float)
    )
    pd.testing.assert_frame_equal(fit.predict(reordered), fit.predict(data))
    with pytest.raises(gg.DataError, match="'arm' has a level"):
        fit.predict(data.assign(arm="c"))
    with pytest.raises(gg.DataError, match="same type and spelling"):
        fit.predict(data.astype({"id": str}))


@pytest.mark.parametrize("kernel", [K.Linear(), K.SquaredExponential()], ids=repr)
def test_many_new_points_given_few(kernel):
    fit = model(table("poisson", 4, 10, one_grid=True), "poisson", kernel=kernel).fit()
    new = pd.DataFrame({"id": 0, "t": np.linspace(0, 10, 100)})
    assert (fit.predict(new)["latent_sd"] >= 0).all()
    assert np.isfinite(fit.predict_draws(new, draws=20, random_seed=0).to_dataarray()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"new_curves": "mixtur"}, "Did you mean 'mixture'"),
        ({"weights": {0: 1}}, "new_curves='mixture'"),
        ({"new_curves": "mixture", "weights": {500: 1}}, "not fitted to"),
        ({"new_curves": "mixture", "weights": {0: -1}}, "not negative"),
        ({"ci_prob": 95}, "between 0 and 1"),
        ({"observed": NEW}, "no column in `observed` called 'y'"),
    ],
)
def test_bad_arguments_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(NEW, **options)


def test_observing_a_fitted_row_again_is_pointed_out(fit):
    with pytest.warns(gg.DataWarning, match="count twice"):
        fit.predict(NEW, observed=fit.model.data[:2])
