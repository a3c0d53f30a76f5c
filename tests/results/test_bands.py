"""The intervals of predictions: with the estimates' uncertainty, and for one observation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit
from support import FAMILIES, K, model, table

import ggpfr_pm as gg
from ggpfr_pm.families import quantiles
from ggpfr_pm.families.base import Keywords
from ggpfr_pm.results import fit as fit_module

NEW = pd.DataFrame({"id": [0, 3, 99], "site": [0, 0, 9], "t": [1.0, 4, 8], "x": 0.5, "n": 5})


@pytest.mark.parametrize(
    ("family", "left_out"),
    [("gaussian", False), ("gaussian", True), ("poisson", False), ("ordinal", False)],
)
def test_the_added_variance_is_the_delta_method_over_refits(family, left_out):
    data, terms = table(family), {"linear": ["x"], "cluster": "site"}
    fit = model(data, family, **terms).fit("ep")

    def predict(own, **options):
        return own.predict_left_out(**options) if left_out else own.predict(NEW, **options)

    def moments(point):
        held = model(data, family, **terms, priors=fit._space.values(point)).fit("ep")
        own = predict(held)
        return np.array([own["latent_mean"], 2 * np.log(own["latent_sd"])])

    error = fit._measured.estimation_error
    steps = 1e-3 * error.root.T
    slopes = [(moments(fit._point + s) - moments(fit._point - s)) / 2e-3 for s in steps]
    found, plug_in = predict(fit), predict(fit, parameters="fixed")
    of_mean, of_log = np.sum(np.square(slopes), axis=0)
    step = 1e-3 * error.shift
    reml = 1 / (1 - np.maximum(moments(fit._point + step) - moments(fit._point), 0)[1] / 1e-3)
    student = (stats.t.ppf(0.975, 2 / (of_log * reml)) / stats.norm.ppf(0.975)) ** 2
    expected = np.sqrt(of_mean + np.minimum(reml * student, 2) * plug_in["latent_sd"] ** 2)
    # The sites are held while the parameters move, which is exact only for Gaussian responses.
    np.testing.assert_allclose(
        found["latent_sd"], expected, rtol=2e-3 if family == "gaussian" else 0.02
    )
    points = ["latent_mean", "mean", "variance"]
    pd.testing.assert_frame_equal(found[points], plug_in[points])


def test_the_common_mean_needs_no_label_and_has_the_band_of_beta():
    fit = model(family="poisson", inputs=["t", "x"]).fit()
    found, expected = fit.predict(NEW[["t"]], new_curves="mean"), fit.coefficients(NEW["t"])
    np.testing.assert_allclose(found[["latent_mean", "latent_sd"]], expected[["mean", "sd"]])
    np.testing.assert_allclose(np.log(found[["lower", "upper"]]), expected[["lower", "upper"]])
    with pytest.raises(gg.DataError, match="called 'id'"):
        fit.predict(NEW[["t", "x"]])


def test_a_row_without_labels_is_a_new_curve_of_the_cluster_that_it_names():
    fit = model(cluster="site").fit()
    labelled = NEW.assign(id=NEW["site"] + 100)
    for columns, expected in [(["t", "site"], labelled), (["t"], labelled.assign(site=77))]:
        pd.testing.assert_frame_equal(
            fit.predict(NEW[columns], new_curves="mean"), fit.predict(expected, new_curves="mean")
        )


def test_without_a_gp_the_band_is_that_of_a_glm():
    data = table("poisson")
    fit = model(data, "poisson", kernel=None, basis=gg.BSpline(1, 0)).fit(estimate="ml")
    np.testing.assert_allclose(fit.predict()["latent_sd"], data["y"].sum() ** -0.5, rtol=1e-3)
    draws = fit.predict_draws(NEW, draws=4000, random_seed=0)["latent"]
    np.testing.assert_allclose(draws.std("draw"), data["y"].sum() ** -0.5, rtol=0.05)
    np.testing.assert_allclose(draws[:, 0], draws[:, 2])


def test_a_large_table_gets_the_same_band_by_its_shortcuts(monkeypatch):
    own = model(table("poisson", 300), "poisson", linear=["x"])
    expected = own.fit().predict(NEW[["t", "x"]], new_curves="mean")
    monkeypatch.setattr(fit_module, "_MANY_ROWS", 0)
    monkeypatch.setattr(fit_module, "_MANY_BLOCKS", 0)
    fit = own.fit()
    found = fit.predict(NEW[["t", "x"]], new_curves="mean")
    assert fit.terms()["sd"]["x"] == pytest.approx(fit.summary()["sd"]["coef[x]"], rel=1e-6)
    np.testing.assert_allclose(found["latent_sd"], expected["latent_sd"], rtol=0.05)


def test_the_band_of_an_ordinal_mean_counts_the_thresholds_too():
    fit = model(table("ordinal", 60), "ordinal", kernel=None).fit()
    draws = fit.posterior(3000, random_seed=0).predict(NEW)
    width, expected = (own["upper"] - own["lower"] for own in (fit.predict(NEW), draws))
    np.testing.assert_allclose(width, expected, rtol=0.07)


@pytest.mark.parametrize("method", ["laplace", "importance"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_interval_of_one_observation_equals_that_of_joint_draws(family, method):
    fit = model(family=family).fit(method, random_seed=0)
    found = fit.predict(NEW, ci_prob=0.8, parameters="fixed")
    y = fit.predict_draws(NEW, draws=8000, random_seed=0, parameters="fixed")["response"].to_numpy()
    for column, share in [("response_lower", 0.1), ("response_upper", 0.9)]:
        assert np.all((y <= found[column].to_numpy()).mean(axis=0) > share - 0.025)
        assert np.all((y < found[column].to_numpy()).mean(axis=0) < share + 0.025)


@pytest.mark.parametrize("share", [0.005, 0.025, 0.975])
@pytest.mark.parametrize("alpha", [0.3, 50.0])
@pytest.mark.parametrize("name", ["Poisson", "NegativeBinomial", "Gamma", "Binomial"])
def test_quantiles_equal_those_of_a_fine_grid(name, alpha, share):
    mean, sd = (own.reshape(-1, 1) for own in np.meshgrid([-6.0, 0.3, 3, 14], [0, 0.1, 0.8, 3]))
    trials = round(20 * alpha)
    params = {"trials": np.full(mean.shape, trials)} if name == "Binomial" else {"alpha": alpha}
    keywords = Keywords(params, params.keys() & {"trials"})
    found = quantiles.by_search(getattr(gg.families, name)(), mean, sd, share, keywords)
    z = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    eta = mean + sd * z
    dist = {
        "Poisson": lambda: stats.poisson(np.exp(eta)),
        "NegativeBinomial": lambda: stats.nbinom(alpha, alpha / (alpha + np.exp(eta))),
        "Gamma": lambda: stats.gamma(alpha, scale=np.exp(eta) / alpha),
        "Binomial": lambda: stats.binom(trials, expit(eta)),
    }[name]()
    assert np.all(dist.cdf(found[:, None]).mean(axis=1) > share - 1e-3)
    assert np.all(dist.cdf(found[:, None] - (name != "Gamma")).mean(axis=1) < share + 1e-3)


def test_a_posterior_refuses_the_plug_in():
    with pytest.raises(ValueError, match=r"fit.predict\(parameters='fixed'\)"):
        model().fit().posterior(20, random_seed=0).predict(parameters="fixed")


def test_a_band_is_not_drawn_across_rows_whose_covariates_differ():
    data = table("poisson", 8, 5, one_grid=True)
    fit = model(data, "poisson", linear=["x"]).fit()
    ax, expected = fit.plot_curves(2), fit.predict()[data["id"] == 2]
    bars = np.concatenate([own.get_segments() for own in ax.collections])
    np.testing.assert_allclose(bars[:, :, 1], expected[["lower", "upper"]], rtol=1e-5)
    assert "typical curve" in [line.get_label() for line in ax.lines]


@pytest.mark.parametrize("n_curves", [20, 400])
def test_residuals_show_how_far_out_an_outlier_is(n_curves):
    counts = np.random.default_rng(0).poisson(175.0, (n_curves, 20))
    counts[3, 7], counts[9, 2] = 411, 60
    data = gg.from_wide({"y": counts}).rename(columns={"curve": "id", "time": "t"})
    fit = model(data, "poisson", kernel=None).fit()
    limits, mean = fit.plot_residuals()[0].dataLim, fit.predict()["mean"]
    high = optimize.brentq(
        lambda z: stats.norm.logsf(z) - stats.poisson.logsf(410, mean[67]), 0, 30
    )
    assert limits.y1 == pytest.approx(high, rel=0.02)
    assert limits.y0 == pytest.approx(stats.norm.ppf(stats.poisson.cdf(60, mean[182])), rel=0.02)


def test_bands_cover_the_rates_of_a_small_trial():
    covered = []
    for seed in range(25):
        rng, curve = np.random.default_rng(seed), np.repeat(np.arange(24), 8)
        t = rng.uniform(0, 1, len(curve))
        rate = np.exp(1 - t + 0.5 * t * (curve % 2) + rng.normal(0, 0.4, 24)[curve])
        data = pd.DataFrame({"id": curve, "t": t, "arm": curve % 2, "y": rng.poisson(rate)})
        found = model(data, "poisson", kernel=K.Constant(), varying=["arm"]).fit().predict()
        covered.append(np.mean((found["lower"] < rate) & (rate < found["upper"])))
    assert 0.92 < np.mean(covered) < 0.98
