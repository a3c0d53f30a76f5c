"""Population averages, contrasts and the table of terms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FAMILIES, K, model, reference_model, table

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
BANDS = ["time", "mean", "sd", "lower", "upper", "simultaneous_lower", "simultaneous_upper"]


def test_ohio_equals_quadrature_and_the_delta_method():
    """From lme4 with 50 quadrature points."""
    fit = reference_model("ohio_intercept").fit("importance", "ml", random_seed=0)
    found = pd.concat([fit.average("smoke", times=[-2, 1]), fit.contrast("smoke", times=[-2, 1])])
    np.testing.assert_allclose(
        found["mean"], [0.1664, 0.1155, 0.1897, 0.1593, 0.0233, 0.0438], atol=0.002
    )
    np.testing.assert_allclose(
        found["sd"], [0.0181, 0.0151, 0.0258, 0.0238, 0.0314, 0.0280], rtol=0.05
    )
    assert list(found.columns) == ["smoke", *BANDS, "contrast", "p_positive", "p_value"]


@pytest.mark.parametrize("family", FAMILIES)
def test_an_average_is_that_of_predictions_for_new_curves(family):
    data, kernel = table(family, one_grid=True), K.SquaredExponential() + K.Linear()
    terms = {"varying": "arm", "linear": "x", "offset": "o", "cluster": "site", "random": "x"}
    fit = model(data, family, kernel=kernel, **terms).fit()
    found = fit.average("arm", times=[2.0, 5.0]).query("arm == 'b' and time == 5")
    new = fit.predict(data.query("t == 5").assign(id=-1, site=-1, arm="b", n=1))
    expected = new.filter(regex="^p_" if family == "ordinal" else "^mean").mean()
    np.testing.assert_allclose(found["mean"], expected, rtol=1e-4)
    assert (found["simultaneous_lower"] < found["lower"]).all()
    for ax in [*np.ravel(fit.plot_average("arm")), *np.ravel(fit.plot_contrast("arm"))]:
        assert ax.has_data()


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "ordinal"])
def test_a_fit_and_its_posterior_agree(family):
    fit = model(table(family, 120), family, linear=["arm"], kernel=K.Constant()).fit()
    posterior = fit.posterior(400, random_seed=0)
    for comparison in ("difference", "ratio"):
        one, two = (
            own.contrast("arm", comparison=comparison, times=[5]) for own in (fit, posterior)
        )
        assert (abs(one["mean"] - two["mean"]) < 0.25 * one["sd"]).all()
        np.testing.assert_allclose(one["sd"], two["sd"], rtol=0.15)
        np.testing.assert_allclose(one["p_positive"], two["p_positive"], atol=0.07)
    np.testing.assert_allclose(fit.terms()["sd"], posterior.terms()["sd"], rtol=0.15)


def test_comparisons_periods_and_other_populations():
    data = table()
    fit = model(data, varying="arm", linear="x").fit()
    a, b = fit.average("arm", times=[3.0])["mean"]
    expected = {"difference": b - a, "ratio": b / a, "odds_ratio": b / (1 - b) * (1 - a) / a}
    for comparison, value in expected.items():
        assert fit.contrast("arm", comparison=comparison, times=[3.0])["mean"][0] == pytest.approx(
            value
        )
    assert fit.contrast("arm", ["b", "a"], times=[3.0])["mean"][0] == pytest.approx(a - b)
    along = fit.contrast("arm", times=np.linspace(2, 6, 401))["mean"]
    assert list(fit.contrast("arm", over=(2, 6))["mean"]) == pytest.approx(
        [np.trapezoid(along) / 400], abs=1e-4
    )
    low, high = (fit.average(times=[3.0], data=data.assign(x=x))["mean"][0] for x in (-1, 2))
    assert fit.contrast("x", (-1, 2), times=[3.0])["mean"][0] == pytest.approx(high - low)


def test_a_rate_ratio_is_the_coefficient():
    fit = model(family="poisson", linear=["arm"]).fit()
    found, expected = (
        fit.contrast("arm", comparison="ratio", times=[1.0]),
        fit.summary().loc["coef[arm[b]]"],
    )
    np.testing.assert_allclose(
        np.log(found[["mean", "lower", "upper"]].iloc[0]),
        expected[["estimate", "lower", "upper"]],
        atol=1e-6,
    )


def test_terms_of_an_unpenalised_glm_are_wald_tests():
    fit = model(table("poisson", 40), "poisson", kernel=None, varying="arm", linear="x").fit(
        estimate="ml"
    )
    terms, beta = fit.terms(), fit.params["beta"][1]
    covariance, steps = fit._measured.normal.covariance[4:8, 4:8], np.diff(np.eye(4), axis=0)
    zero = beta @ np.linalg.solve(covariance, beta)
    constant = steps @ beta @ np.linalg.solve(steps @ covariance @ steps.T, steps @ beta)
    expected = [4, stats.chi2.sf(zero, 4), stats.chi2.sf(constant, 3)]
    np.testing.assert_allclose(
        terms.loc["arm[b]", ["edf", "p_zero", "p_constant"]].astype(float), expected, rtol=0.03
    )
    over_rows = fit.coefficients(fit.model.data["t"]).query("term == 'arm[b]'")["mean"].mean()
    assert terms["mean"]["arm[b]"] == pytest.approx(over_rows, abs=1e-3)
    assert repr(fit).index("p_zero") < repr(fit).index("formula")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "armm"}, "Did you mean 'arm'"),
        ({"column": "x"}, r"many values.*values=\(low, high\)"),
        ({"column": "arm", "values": ["a", "c"]}, "has not seen"),
        ({"column": "arm", "comparison": "odds_ratio"}, "Only probabilities have odds"),
        ({"column": "arm", "over": (5, 2)}, "the later end"),
        ({"column": "arm", "data": pd.DataFrame({"z": [1]})}, "called 'x'"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        model(family="poisson", linear=["arm", "x"]).fit().contrast(**arguments)


def test_a_thin_tail_does_not_set_the_axis():
    data = table("poisson", 60)
    data.loc[0, "t"] = 30.0
    fit = model(data, "poisson", basis=gg.BSpline(6)).fit()
    ax, band = fit.plot_coefficients(), fit.coefficients()
    assert np.ptp(ax.get_ylim()) < 0.5 * (band["upper"].max() - band["lower"].min())
    assert "observed times" in [line.get_label() for line in ax.lines]


def test_a_forecast_shows_the_responses_that_were_held_out():
    data = table("poisson", one_grid=True)
    late = (data["id"] == 3) & (data["t"] > 6)
    ax = model(data[~late], "poisson").fit().plot_curves(new=data[late], ax=plt.subplots()[1])
    held = next(line for line in ax.lines if line.get_label() == "held out")
    np.testing.assert_allclose(held.get_xydata(), data.loc[late, ["t", "y"]])


def test_bands_that_open_moderately_stay_within_the_axes():
    pbc = gg.datasets.load_pbc()
    fit = gg.fit("hepato ~ varying(trt)", pbc, time="day", curve="id", family="bernoulli")
    for ax, ends in [
        (fit.plot_average("trt"), fit.average("trt")[["lower", "upper"]]),
        (fit.plot_contrast("trt"), fit.contrast("trt").filter(like="simultaneous")),
    ]:
        assert ends.stack().between(*ax.get_ylim()).all()
