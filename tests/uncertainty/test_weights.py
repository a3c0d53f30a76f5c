"""Sampling weights, against tables of repeated curves and against a survey's usual errors."""

import numpy as np
import pandas as pd
import pytest
from support import K, model, recommended, stacked, table

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DegenerateFitWarning")


def weighted_and_repeated(data, unit="id"):
    data = data.assign(w=(data[unit] * 7 + 1) % 4)
    copies = [
        data[data["w"] > k].assign(
            id=lambda d, k=k: d["id"] + 1000 * k, site=lambda d, k=k: d["site"] + 1000 * k
        )
        for k in range(3)
    ]
    return data, pd.concat(copies)


def assert_same(weighted, repeated, within):
    ours, theirs = weighted.summary(), repeated.summary()
    assert ((ours["estimate"] - theirs["estimate"]).abs() <= within * theirs["sd"]).all()
    copies = len(repeated.predict()) / len(weighted.predict())
    assert copies * weighted.log_likelihood == pytest.approx(
        repeated.log_likelihood, abs=5 * within
    )
    asked = {"times": [0, 10], "population": "model"}
    ours, theirs = (fit.average("arm", **asked) for fit in (weighted, repeated))
    assert ((ours["mean"] - theirs["mean"]).abs() <= 2 * within * theirs["sd"]).all()


@pytest.mark.parametrize(
    ("family", "method", "unit", "n_points", "within"),
    [
        ("binomial", "ep", "id", 6, 0.02),
        ("poisson", "laplace", "site", 6, 0.02),
        ("gamma", "laplace", "id", 30, 0.02),
        ("ordinal", "ep", "site", 6, 0.02),
        ("gaussian", "auto", "id", 6, 0.02),
        ("poisson", "importance", "id", 8, 0.1),
    ],
)
def test_whole_weights_give_the_maximum_likelihood_of_repeated_curves(
    family, method, unit, n_points, within
):
    data, repeated = weighted_and_repeated(table(family, 40, n_points, one_grid=True), unit)
    terms = {"linear": "arm", "basis": gg.BSpline(4), "kernel": K.SquaredExponential()}
    terms |= {"cluster": "site"} if unit == "site" else {}
    weighted, expected = (
        model(rows, family, weights=weights, **terms).fit(method, "ml", random_seed=0)
        for rows, weights in ((data, "w"), (repeated, None))
    )
    assert_same(weighted, expected, within)
    assert weighted.check(random_seed=0).log_likelihood == pytest.approx(
        weighted.log_likelihood, abs=2
    )


def test_center_scale_and_the_intercept_of_a_smooth_effect_follow_the_weights():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 80))
    weights = np.exp(x + z)
    data = stacked((2 * x + z)[:, None] + rng.normal(0, 0.02, (80, 3)), x=x, z=z, w=weights)
    mean = np.average(2 * x + z, weights=weights)
    for formula in ("y ~ center(x) + center(z)", "y ~ s(x) + s(z)", "y ~ s(x, z)"):
        found = recommended(formula, data, weights="w").terms()["mean"]
        assert found["Intercept"] == pytest.approx(mean, abs=0.02)
    found = recommended("y ~ scale(x) + z", data, weights="w").terms()["mean"]["scale(x)"]
    assert found == pytest.approx(2 * np.sqrt(np.cov(x, aweights=weights, ddof=0)), abs=0.02)


def test_a_curve_of_weight_zero_leaves_no_trace():
    data = table("ordinal", 30, 5, one_grid=True).assign(w=lambda d: 1 + d["id"] % 3)
    odd = data.head(10).assign(id=lambda d: d["id"] + 99, w=0, arm="A first", x=1e6, y=9, t=500)
    formula = "y ~ varying(arm) + scale(x) + curve_mean(x)"
    found, expected = (
        recommended(formula, rows, "ordinal", weights="w")
        for rows in (pd.concat([odd, data]), data)
    )
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    pd.testing.assert_frame_equal(found.predict(), expected.predict())


@pytest.fixture(scope="module")
def survey():
    """Those with low responses were sampled the most, so they weigh the least."""
    rng = np.random.default_rng(0)
    level, age = rng.normal(size=(2, 400))
    weights = 3000 * np.exp(0.5 * level + 0.3 * age)
    y = (level + age)[:, None] + rng.normal(0, 0.5, (400, 3))
    data = stacked(y, w=weights, age=age)
    return y, weights, data, recommended("y ~ 1", data, weights="w")


@pytest.mark.filterwarnings("error::ggpfr_pm.DataWarning")
def test_an_average_is_the_weighted_mean_with_its_linearised_error(survey, tmp_path):
    y, weights, data, fit = survey
    mean = np.average(y[:, 0], weights=weights)
    error = np.linalg.norm(weights * (y[:, 0] - mean)) / weights.sum()
    fit.save(tmp_path / "fit.nc")
    for result in (fit, gg.load(tmp_path / "fit.nc")):
        found = result.average(times=[0]).iloc[0]
        assert found["mean"] == pytest.approx(mean, abs=0.2 * error)
        assert found["sd"] == pytest.approx(error, rel=0.05)
    assert fit.average_draws(times=[0], random_seed=0).std() == pytest.approx(error, rel=0.1)
    assert fit.plot_average().lines[1].get_ydata()[0] == pytest.approx(mean)
    adjusted = recommended("y ~ age", data, weights="w")
    for given in (None, data):
        found = adjusted.average(times=[0], data=given)["mean"].item()
        assert found == pytest.approx(mean, abs=0.2 * error)
    assert "robust" in repr(fit) and "AIC" not in repr(fit)


def test_intervals_and_predictions_do_not_depend_on_the_weights_unit(survey):
    data = survey[2].assign(w=lambda d: np.ceil(d["w"] / 200))
    few, many = (
        model(
            data.assign(w=data["w"] * k),
            "gaussian",
            weights="w",
            kernel=K.Constant(),
            basis=gg.BSpline(2, 1),
        ).fit()
        for k in (1, 1000)
    )
    np.testing.assert_allclose(few.summary(), many.summary(), rtol=0.05)
    new = pd.DataFrame({"t": [1.0]})
    sds = [fit.predict(new, new_curves="mean")["latent_sd"].item() for fit in (few, many)]
    assert sds == pytest.approx([few.average(times=[1])["sd"].item()] * 2, rel=0.05)
    rows = data.head(2).drop(columns="w").assign(id=-1)
    assert np.isfinite(few.predict(rows, observed=rows)).all(axis=None)


def test_what_has_no_meaning_is_refused_by_name(survey):
    fit, own = survey[3], survey[3].model
    calls = {"aic": lambda: fit.aic, "bic": lambda: fit.bic, "select": lambda: gg.select(own)}
    calls |= {name: getattr(fit, name) for name in ("loo", "posterior", "diagnose")}
    calls |= {name: getattr(own, name) for name in ("sample", "build", "marginal_likelihood")}
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"{name} has no meaning under sampling weights"):
            call()
    with pytest.raises(ValueError, match="weights.*crossed"):
        model(survey[2], "gaussian", weights="w", crossed="t")


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf, 2.0, 0.0])
def test_a_bad_weight_is_named_with_its_row(weight):
    data = table("poisson", one_grid=True).assign(w=1.0)
    data.loc[7, "w"] = weight
    with pytest.raises(gg.DataError, match="'w' must hold.*row 7,"):
        model(data, "poisson", weights="w")
