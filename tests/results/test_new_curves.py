"""log_score, and new curves whose covariates act for longer than a row."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.ndimage import uniform_filter1d
from support import FAMILY_LINKS, K, model, recommended, scipy_log_density, table

import ggpfr_pm as gg
from ggpfr_pm.results.predictions.left_out_blocks import LeftOutBlocks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_a_log_score_is_the_integral_over_eta(family, link):
    data = table(family, 12, 5, link=link, one_grid=True)
    held = data[(data["id"] >= 10) | (data.index % 17 == 0)]
    fit = model(data.drop(index=held.index), family, link=link, kernel=K.Matern32()).fit()
    has_categories = family in ("bernoulli", "ordinal")
    eta = fit.predict(held, parameters="fixed" if has_categories else "gaussian")
    z = np.linspace(-12, 12, 20_001)
    nodes = eta["latent_mean"].to_numpy()[:, None] + eta["latent_sd"].to_numpy()[:, None] * z
    given = fit.params | {"trials": held["n"].to_numpy()[:, None]}
    density = np.exp(scipy_log_density(family, link, held["y"].to_numpy()[:, None], nodes, given))
    expected = np.log(integrate.trapezoid(np.nan_to_num(density) * stats.norm.pdf(z), z))
    found = fit.log_score(held)
    assert found.index.equals(held.index)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_gross_outlier_and_a_censored_response_have_their_normal_scores():
    data = table("gaussian", 12, 5).assign(status="none")
    fit = model(data, "gaussian", censored="status").fit()
    new = data.head(4).assign(
        id=99, y=[60.0, -1, 1, np.nan], status=["none", "left", "right", "none"]
    )
    eta = fit.predict(new)
    law = stats.norm(eta["latent_mean"], np.hypot(eta["latent_sd"], fit.params["sigma"]))
    expected = np.diag([law.logpdf(60), law.logcdf(-1), law.logsf(1), np.full(4, np.nan)])
    np.testing.assert_allclose(fit.log_score(new), expected, rtol=1e-4)


def test_the_scored_responses_are_never_conditioned_on_but_the_observed_ones_are():
    data = table("poisson", 21, 8, level=2, one_grid=True)
    fit, curve = model(data[data["id"] < 20], "poisson").fit(), data[data["id"] == 20]
    for result in (fit, fit.posterior(400, random_seed=0)):
        together = result.log_score(curve)
        np.testing.assert_allclose(together[:1], result.log_score(curve[:1]))
        np.testing.assert_allclose(together, fit.log_score(curve), atol=0.15)
        assert result.log_score(curve[1::2], observed=curve[::2]).sum() > together[1::2].sum() + 1
    with pytest.warns(gg.DataWarning, match="8 of the rows of `new` repeat"):
        fit.log_score(curve, observed=curve)
    with pytest.raises(gg.DataError, match="'y'"):
        fit.log_score(curve.drop(columns="y"))


@pytest.mark.parametrize("family", ["bernoulli", "ordinal"])
def test_a_categorys_score_is_the_log_of_its_predicted_probability(family):
    data = table(family, 50, 6, one_grid=True)
    fit, new = recommended("y ~ arm", data[data["id"] < 40], family), data[data["id"] >= 40]
    found = fit.predict(new)
    mass = (
        found.filter(like="p_").to_numpy()
        if family == "ordinal"
        else np.c_[1 - found["mean"], found["mean"]]
    )
    np.testing.assert_allclose(fit.log_score(new), np.log(mass[np.arange(len(new)), new["y"]]))


def showers(n_days, seed, lasts=True):
    """Rain comes in spells. It keeps people at home for hours on either side, if it `lasts`."""
    rng = np.random.default_rng(seed)
    rain = 1.0 * (uniform_filter1d(rng.normal(size=(n_days, 24)), 7) > 0.35)
    effect = uniform_filter1d(rain, 7 if lasts else 1)
    mean = np.exp(5 - 2 * effect + rng.normal(0, 0.15, (n_days, 1)))
    days = {
        "id": np.repeat(np.arange(n_days) + 1000 * seed, 24),
        "t": np.tile(np.arange(24), n_days),
    }
    return pd.DataFrame(days | {"rain": rain.ravel(), "y": rng.poisson(mean).ravel()})


@pytest.fixture(scope="module")
def wet():
    return recommended("y ~ rain", showers(60, 0), "poisson"), showers(150, 1)


def test_a_new_curve_gets_the_whole_effect_of_a_covariate_that_lasts(wet):
    fit, new = wet
    assert fit.terms().loc["rain", "mean"] > -0.5
    for result in (fit, fit.posterior(100, random_seed=0)):
        found, draws = result.predict(new), result.predict_draws(new, draws=100, random_seed=0)
        raw = new.groupby("rain")["y"].mean()
        for means in (found["mean"], draws["response"].mean("draw").to_series()):
            np.testing.assert_allclose(means.groupby(new["rain"]).mean(), raw, rtol=0.12)
        is_covered = new["y"].between(found["response_lower"], found["response_upper"])
        assert is_covered.groupby(new["rain"]).mean().between(0.9, 0.99).all()
        assert found["mean"].between(found["lower"], found["upper"]).all()
    plain = recommended("y ~ rain", showers(60, 0), "negativebinomial", kernel=None)
    assert fit.log_score(new).mean() > plain.log_score(new).mean() - 0.01


def test_known_curves_keep_the_model_beside_new_ones_and_a_saved_fit_agrees(wet, tmp_path):
    fit, new = wet[0], wet[1].head(48)
    known = showers(60, 0).head(24)
    both = fit.predict(pd.concat([new, known], ignore_index=True))
    np.testing.assert_allclose(both, pd.concat([fit.predict(new), fit.predict(known)]))
    assert np.corrcoef(both["mean"][48:], known["y"])[0, 1] > 0.8
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(gg.load(tmp_path / "fit.nc").predict(new), both[:48], rtol=1e-6)


def test_where_the_model_is_right_new_curves_are_mostly_its_own_and_always_near_them():
    new, gaps = showers(2, 9), []
    for seed in range(6):
        fit = recommended("y ~ rain", showers(60, seed, lasts=False), "poisson")
        found, of_model = fit.predict(new), fit.predict(new, new_curves="mean")
        gaps.append(((found - of_model)["latent_mean"] / found["latent_sd"]).abs().max())
    assert np.median(gaps) < 1e-9 and max(gaps) < 0.2


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_posterior_scores_with_its_draws_of_the_noise(family):
    data = table(family, 24, 6, one_grid=True)
    fit = recommended("y ~ arm", data[data["id"] < 20], family, variance_by="arm")
    new = data[data["id"] >= 20]
    found = fit.posterior(300, random_seed=0).log_score(new)
    assert found.mean() == pytest.approx(fit.log_score(new).mean(), abs=0.1)


def regions(n_regions, seed):
    """The covariates barely move within a region, so a flexible mean can tell regions apart."""
    rng, t = np.random.default_rng(seed), np.arange(12)
    x = rng.normal(size=(3, n_regions, 1)) + 0.04 * rng.normal(size=(3, n_regions, 12)).cumsum(2)
    y = x[0] + rng.normal(0, 0.4, (n_regions, 1)) + rng.normal(0, 0.05, (n_regions, 12))
    # Within a region, the response hardly follows the covariate.
    y -= x[0] - x[0].mean(axis=1, keepdims=True)
    found = {"id": np.repeat(np.arange(n_regions) + 1000 * seed, 12), "t": np.tile(t, n_regions)}
    return pd.DataFrame(found | dict(zip("abcy", np.reshape([*x, y], (4, -1)), strict=True)))


@pytest.mark.parametrize("seed", range(2))
def test_a_mean_that_could_follow_single_curves_is_not_overconfident_of_new_ones(seed):
    fit, new = recommended("y ~ gp(a, b, c)", regions(40, seed), "gaussian"), regions(150, 9)
    found = fit.predict(new)
    assert np.sqrt(np.mean((new["y"] - found["mean"]) ** 2)) < 0.6
    assert 0.5 < np.mean((new["y"] - found["mean"]) ** 2 / found["variance"]) < 1.6
    assert new["y"].between(found["response_lower"], found["response_upper"]).mean() > 0.88
    assert (found["latent_sd"] ** 2 < 1.01 * found["variance"]).all()
    draws = fit.predict_draws(new[:120], draws=2000, random_seed=0)["response"]
    np.testing.assert_allclose(draws.var("draw"), found["variance"][:120], rtol=0.15)


def test_leaving_a_block_out_agrees_with_a_refit_of_a_linear_model():
    data = regions(10, 0)
    fit = model(data, "gaussian", linear=["a"], kernel=None, basis=gg.BSpline(2, degree=1)).fit()
    design, shifts = np.c_[np.ones(len(data)), data[["t", "a"]]], []
    whole = np.linalg.lstsq(design, data["y"], rcond=None)[0]
    for is_out in (data["id"] == label for label in range(10)):
        others = np.linalg.lstsq(design[~is_out], data["y"][~is_out], rcond=None)[0]
        shifts.append(design[is_out] @ (others - whole))
    design_effect, mean_square = LeftOutBlocks(fit).spread()
    assert mean_square == pytest.approx(np.mean(np.square(shifts)), rel=0.01)
    assert 8 < design_effect <= 12


def test_a_shared_gp_on_few_rows_leaves_the_noise_its_size():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(180, 6)), columns=list("abcdey"))
    data = data.assign(id=np.arange(180) // 6, t=np.arange(180) % 6)
    data["y"] = 0.3 * data["y"] + np.sin(data["a"]) + data["b"] * data["c"] / 2 + data["id"] % 3
    fit = recommended("y ~ gp(a, b, c, d, e)", data, "gaussian")
    assert 0.22 < fit.params["sigma"] < 0.45


def test_sensors_that_are_only_inputs_are_said_to_be_ignored():
    data = table("gaussian", 12, 5)
    fit, new = model(data, "gaussian", inputs=["t", "x"]).fit(), data.head(3).assign(id=99)
    for call in (fit.predict, fit.predict_draws, fit.log_score):
        with pytest.warns(gg.DataWarning, match=r"ignored 'x'.*gp\(x\).*new_curves='mixture'"):
            call(new)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.predict(new, new_curves="mixture")
        fit.predict(data.head(3))
        model(data, "gaussian", inputs=["t", "x"], linear="x").fit().predict(new)
    assert not [warning for warning in caught if "ignored" in str(warning.message)]
