"""Averages under an assumed dropout, against arithmetic on the raw data and against a jackknife."""

import numpy as np
import pandas as pd
import pytest
from event_support import trial
from joint_support import WHERE

import ggpfr_pm as gg

JUMP = gg.Dropout("arm", reference="placebo")
COPY = gg.Dropout("arm", "placebo", "copy_increments")
pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")


def fit_of(table, family="gaussian", **given):
    return gg.fit("y ~ varying(arm)", table, **WHERE, family=family, **given)


def at_end(result, dropout=None):
    return result.contrast("arm", times=[3], dropout=dropout).iloc[-1]


@pytest.fixture(scope="module")
def fit():
    return fit_of(trial("gaussian"))


def test_under_the_identity_link_each_leaver_adds_its_shift(fit):
    table = trial("gaussian").dropna().query("arm == 'drug'")
    shares = table.groupby("id")["t"].max().value_counts(normalize=True).sort_index().to_numpy()
    gaps = fit.contrast("arm", times=[0, 1, 2, 3])["mean"].to_numpy()
    assert at_end(fit, JUMP)["mean"] == pytest.approx(shares[-1] * gaps[-1], abs=1e-4)
    assert at_end(fit, COPY)["mean"] == pytest.approx(shares @ gaps, abs=1e-4)
    shifted = at_end(fit, gg.Dropout("arm", delta={"drug": 2.0}))
    assert shifted["mean"] == pytest.approx(gaps[-1] - 2 * (1 - shares[-1]), abs=1e-4)
    pd.testing.assert_series_equal(at_end(fit, gg.Dropout("arm")), at_end(fit), atol=1e-4)


def test_the_errors_are_those_of_a_jackknife_of_the_whole_analysis():
    table = trial("poisson", 40)
    given = {"kernel": gg.kernels.Constant(), "basis": gg.BSpline(4), "method": "laplace"}
    assumed = [JUMP, COPY, gg.Dropout("arm", delta={"drug": 1.0})]
    fits = (fit_of(table[table["id"] != i], "poisson", **given) for i in range(40))
    left_out = np.array([[at_end(fit, x)["mean"] for x in assumed] for fit in fits])
    fit = fit_of(table, "poisson", **given)
    ours = [at_end(fit, x)["sd"] for x in assumed]
    np.testing.assert_allclose(ours, np.sqrt(39) * left_out.std(axis=0), rtol=0.12)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "ordinal", "hurdle_gamma"])
def test_a_jump_finds_the_difference_in_a_population_whose_leavers_jump(family):
    fit = fit_of(trial(family, 600), family, kernel=gg.kernels.Constant())
    end = trial(family, 100_000, seed=1).query("t == 3")
    raw = (end["after"] == 2 if family == "ordinal" else end["after"]).groupby(end["arm"]).mean()
    truth, jumped = raw["placebo"] - raw["drug"], at_end(fit, JUMP)
    assert abs(jumped["mean"] - truth) < 2 * jumped["sd"] < abs(at_end(fit)["mean"] - truth)


def test_a_posterior_and_its_draws_agree_with_the_fit(fit):
    posterior, ours = fit.posterior(400, random_seed=0), at_end(fit, JUMP)
    draws = fit.average_draws("arm", times=[3], dropout=JUMP, random_seed=0)
    gap = draws.sel(arm="placebo") - draws.sel(arm="drug")
    for mean, sd in [at_end(posterior, JUMP)[["mean", "sd"]], (gap.mean(), gap.std())]:
        assert float(mean) == pytest.approx(ours["mean"], abs=0.25 * ours["sd"])
        assert float(sd) == pytest.approx(ours["sd"], rel=0.15)


def test_those_who_came_early_to_the_last_visit_have_not_left():
    table = trial("gaussian").assign(y=lambda x: x["after"])
    table["t"] += np.random.default_rng(0).uniform(-0.1, 0.1, len(table))
    fit = fit_of(table)
    shifted = at_end(fit, gg.Dropout("arm", delta={"drug": 5.0}))
    assert shifted["mean"] == pytest.approx(at_end(fit)["mean"], abs=1e-4)


@pytest.mark.parametrize("jitter", [0.02, 0.3])
def test_irregular_times_shift_the_share_who_have_left_by_each_visit(jitter):
    rng, i, week = np.random.default_rng(0), np.repeat(np.arange(60), 16), np.tile(range(16), 60)
    table = pd.DataFrame({"id": i, "t": week + rng.uniform(-jitter, jitter, len(i))})
    table = table.assign(arm=i % 2, y=rng.normal(size=60)[i] + rng.normal(size=len(i)))
    fit = fit_of(table[week <= np.array([12, 14, 15])[i % 3]])
    ask = {"by": "arm", "times": [12, 13, 14, 15]}
    shifted = fit.average(**ask, dropout=gg.Dropout("arm", delta={1: 3.0})) - fit.average(**ask)
    np.testing.assert_allclose(shifted["mean"], [0, 0, 0, 0, 0, 1, 1, 2], atol=0.05)


def test_at_the_tipping_point_the_interval_reaches_zero(fit):
    table = fit.tipping_point("arm", "drug")
    tipping = table.attrs["tipping_point"]
    assert table["delta"].min() == 0 < tipping < table["delta"].max()
    found = at_end(fit, gg.Dropout("arm", delta={"drug": tipping}))
    assert found["lower"] == pytest.approx(0, abs=1e-3)
    assert fit.tipping_point("arm", "drug", deltas=[0, 0.1]).attrs["tipping_point"] == tipping
    assert f"{tipping:.3g}" in fit.plot_tipping_point("arm", "drug").lines[-1].get_label()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (lambda: {"dropout": gg.Dropout("arm", "Placebo")}, "no level of 'arm'"),
        (lambda: {"dropout": gg.Dropout("arm", delta={"both": 1})}, "no level of 'arm'"),
        (lambda: {"dropout": gg.Dropout("group", "placebo")}, "no covariate 'group'"),
        (lambda: {"dropout": gg.Dropout("arm", delta=1.0)}, "maps levels"),
        (lambda: {"dropout": gg.Dropout("arm", strategy="copy_increments")}, "reference"),
        (lambda: {"dropout": JUMP, "population": "model"}, "own curves"),
        (lambda: {"dropout": JUMP, "data": trial("gaussian")}, "data="),
        (lambda: {"dropout": "jump"}, "gg.Dropout"),
    ],
)
def test_an_assumption_that_makes_no_sense_is_refused(fit, given, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit.average("arm", **given())
