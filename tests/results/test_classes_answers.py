"""The answers of a model with classes, against dense algebra and the raw data."""

import numpy as np
import pandas as pd
import pytest
from class_support import WHERE, log_joint, means, model_of, two_classes
from scipy.special import logsumexp, softmax
from support import pointwise

import ggpfr_pm as gg


@pytest.fixture(scope="module")
def fit():
    return model_of(two_classes(200, separation=0.7), class_by="arm").fit(intervals="auto")


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.posterior(600, "importance", random_seed=0)


@pytest.fixture(scope="module")
def new():
    return two_classes(6, seed=1, separation=0.7).assign(id=lambda d: d["id"] + 1000)


def dense(fit, rows):
    return np.array([log_joint(fit.model, fit.params, x) for _, x in rows.groupby("id")])


def test_memberships_follow_bayes_rule(fit, new):
    assert fit.memberships().to_numpy() == pytest.approx(softmax(dense(fit, fit.model.data), 1))
    early = new[new["t"] < 0.4]
    found = fit.memberships(early)
    assert found.index.tolist() == list(range(1000, 1006))
    assert found.to_numpy() == pytest.approx(softmax(dense(fit, early), 1))
    unseen = fit.memberships(fit.model.data.assign(id=lambda d: d["id"] + 1000, y=np.nan))
    assert unseen.mean().tolist() == pytest.approx(fit.classes()["share"].tolist())


def test_a_forecast_is_the_mixture_of_the_classes_forecasts(fit, new):
    curve, values = new[new["id"] == 1000], fit.params
    seen, last = curve[:2], curve[-1:]
    pull = values["constant_variance"] / (values["sigma"] ** 2 + 2 * values["constant_variance"])
    each = means(values, last)[:, 0] + pull * np.sum(seen["y"].to_numpy() - means(values, seen), 1)
    weights = softmax(dense(fit, seen)[0])
    variance = pull * values["sigma"] ** 2 + weights @ (each - weights @ each) ** 2
    found = fit.predict(last, observed=seen, parameters="fixed").iloc[0]
    assert [found["mean"], found["latent_sd"] ** 2] == pytest.approx([weights @ each, variance])
    draws = fit.predict_draws(last, observed=seen, draws=4000, random_seed=0)["latent"]
    assert [draws.mean(), draws.std()] == pytest.approx([weights @ each, variance**0.5], abs=0.05)
    exact = logsumexp(dense(fit, pd.concat([seen, last]))) - logsumexp(dense(fit, seen))
    assert fit.log_score(last, seen).item() == pytest.approx(exact, abs=0.05)


def test_a_left_out_row_does_not_choose_its_own_class(fit):
    curve = fit.model.data.query("id == 3").assign(id=1000)
    found = fit.predict_left_out(parameters="fixed").loc[curve.index[-1]]
    direct = fit.predict(curve[-1:], observed=curve[:-1], parameters="fixed").iloc[0]
    assert found[:4].tolist() == pytest.approx(direct[:4].tolist(), abs=1e-6)


def test_loo_sums_the_classes_out(fit):
    data, at_estimates = fit.model.data, fit.posterior(50, "fixed", random_seed=0)
    by_curve, whole = at_estimates.loo("curve"), logsumexp(dense(fit, data), axis=1)
    assert pointwise(by_curve) == pytest.approx(whole, abs=1e-4)
    last = whole - logsumexp(dense(fit, data[data["t"] < 1]), axis=1)
    assert pointwise(at_estimates.loo())[4::5] == pytest.approx(last, abs=1e-3)


def test_the_population_s_answers_are_those_of_the_raw_data(fit):
    """The arm acts through the shares alone, and the errors of those must not count twice."""
    data = fit.model.data
    by_arm = data.groupby(["arm", "id"])["y"].mean().groupby("arm")
    draws = fit.average_draws(
        "arm", times=data["t"].unique(), population="curves", draws=20_000, random_seed=0
    )
    gaps = draws.mean("time").diff("arm")
    assert gaps.mean() == pytest.approx(by_arm.mean().diff().iloc[1], abs=0.005)
    assert gaps.std() == pytest.approx(np.hypot(*by_arm.sem()), rel=0.05)


def test_a_class_s_average_is_that_of_its_curves(fit):
    last, members = fit.model.data.query("t == 1")["y"].to_numpy(), fit.memberships().to_numpy()
    found = fit.average("class", times=[1.0], population="curves")
    assert found["class"].tolist() == [0, 1]
    assert found["mean"].tolist() == pytest.approx(last @ members / members.sum(axis=0), abs=0.03)


@pytest.mark.parametrize("population", ["curves", "model"])
def test_the_intervals_are_those_of_the_exact_posterior(fit, posterior, population):
    ours, exact = (
        x.average("class", times=[0, 1], population=population) for x in (fit, posterior)
    )
    assert (ours["mean"] - exact["mean"]).abs().div(exact["sd"]).max() < 0.25
    assert ours["sd"].tolist() == pytest.approx(exact["sd"].tolist(), rel=0.15)
    draws = fit.average_draws("class", times=[0, 1], population=population, random_seed=0)
    assert draws.std(["chain", "draw"]).T.values.ravel() == pytest.approx(ours["sd"], rel=0.1)


def test_a_posterior_has_the_fit_s_classes(fit, posterior, new):
    ends = ["share", "lower", "upper"]
    assert posterior.classes()[ends].to_numpy() == pytest.approx(fit.classes()[ends], abs=0.02)
    assert (posterior.memberships() - fit.memberships()).abs().mean().max() < 0.03
    assert (posterior.memberships(new) - fit.memberships(new)).abs().max().max() < 0.07
    later = fit.model.data[:40].assign(t=0.9)
    assert posterior.predict(later)["mean"].tolist() == pytest.approx(
        fit.predict(later)["mean"], abs=0.05
    )
    assert posterior.to_idata().posterior["curve_class"].shape == (1, 600, 200)
    assert "effect class[1]" in repr(gg.compare_posteriors(fit=fit, exact=posterior))


def test_the_odds_of_a_class_are_in_the_units_of_the_data(fit, new):
    shares = fit.memberships(new.assign(y=np.nan)).groupby(new.groupby("id")["arm"].first()).first()
    terms = fit.terms()
    log_odds = np.log(shares[1] / shares[0])
    assert terms.loc["odds of class 1: arm[b]", "mean"] == pytest.approx(
        log_odds["b"] - log_odds["a"]
    )
    assert np.isnan(terms.loc["class[1]", "p_zero"])


def test_a_class_average_that_its_curves_contradict_is_warned_of():
    data = two_classes(200)
    bent = data.assign(y=data["y"] + data["true"] * np.cos(2 * np.pi * data["t"]))
    with pytest.warns(gg.DataWarning) as caught:
        model_of(bent).fit().average("class")
    assert any("contradict the average of class 1" in str(x.message) for x in caught)


def test_simulated_curves_follow_their_classes(fit):
    simulated = fit.model.simulate(fit.params, random_seed=0)
    by_class = simulated.query("t == 1").groupby("class")["y"]
    assert by_class.mean().tolist() == pytest.approx(
        means(fit.params, simulated[-1:])[:, 0], abs=0.2
    )
    assert by_class.size()[1] / 200 == pytest.approx(fit.classes()["share"][1], abs=0.1)


def test_the_default_model_passes_its_checks_and_draws_its_plots():
    data = two_classes(family="poisson")
    counts = gg.fit("y ~ 1", data, **WHERE, family="poisson", classes=2)
    assert counts.check(0, draws=256).ok
    assert counts.diagnose().ok
    assert counts.variances(times=[1.0]).set_index("part")["share"]["classes"] > 0.5
    assert [ax.get_title()[:7] for ax in counts.plot_classes()] == ["class 0", "class 1"]
    assert counts.plot_average("class").has_data()
    assert all(ax.has_data() for ax in counts.plot_curves())


def test_both_results_are_saved_whole(fit, posterior, tmp_path):
    for result in (fit, posterior):
        result.save(tmp_path / "classes.nc")
        loaded = gg.load(tmp_path / "classes.nc")
        pd.testing.assert_frame_equal(loaded.classes(), result.classes())
        assert repr(loaded) == repr(result)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.contrast("class"), "contrast compares populations"),
        (lambda fit: fit.components(), "components does not work with classes"),
        (
            lambda fit: fit.average(dropout=gg.Dropout("arm", reference="a")),
            "dropout does not work with classes",
        ),
        (lambda fit: fit.predict(new_curves="mixture"), "does not work with class_by"),
        (lambda fit: fit.model.build("per_curve"), "does not work with classes"),
        (lambda fit: model_of(fit.model.data, classes=None).fit().classes(), "needs a model with"),
    ],
)
def test_what_has_no_meaning_is_refused(fit, ask, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        ask(fit)


def test_one_last_member_does_not_decide_its_class():
    data = two_classes(separation=2.0)
    last = data.index[(data["true"] == 1) & (data["t"] == 1)]
    data.loc[last[0], "y"] += 0.5
    fit = model_of(data.drop(last[1:])).fit()
    with pytest.warns(gg.DataWarning, match="Only about 1 of the .* curves of class 1"):
        found = fit.average("class", times=[1.0], population="curves").iloc[1]
    with pytest.warns(gg.DataWarning):
        by_model = fit.average("class", times=[1.0], population="model").iloc[1]
    assert abs(found["mean"] - by_model["mean"]) < by_model["sd"]
    assert found["lower"] < 5 < found["upper"]


def test_a_class_is_drawn_over_its_own_exposures():
    data = two_classes(family="poisson", separation=1.5)
    data["log_days"] = np.where(data["true"], -1.0, 2.0)
    rate = 1.5 * data["true"] * (0.5 + 2 * data["t"]) + data["log_days"]
    data["y"] = np.random.default_rng(0).poisson(np.exp(rate))
    panel = model_of(data, "poisson", offset="log_days").fit().plot_classes()[1]
    (line,) = (x for x in panel.lines if x.get_color() == "C1" and x.get_linestyle() == "-")
    at_end = data.query("true == 1 and t == 1")["y"].mean()
    assert line.get_ydata()[-1] == pytest.approx(at_end, rel=0.1)
