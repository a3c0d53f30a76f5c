"""Lags on a table's own grid of times: in any unit, with missing rows, and beside other terms."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from support import recommended, stacked

import ggpfr_pm as gg
from ggpfr_pm.terms.input_curves import InputCurve, Sampling

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
EFFECTS = np.array([1, 0.6, 0.3, 0])
INPUTS = {
    "white": lambda e: e,
    "persistent": lambda e: lfilter([0.6], [1, -0.8], e),
    "alternating": lambda e: lfilter([0.8], [1, 0.6], e),
    "smooth": lambda e: 2 * gaussian_filter1d(e, 1.0),
    "shared by the curves": lambda e: 0.5 * e + e[0],
}


def daily(kind="white", missing=0.0, jitter=0.0, shape=(30, 40)):
    rng = np.random.default_rng(0)
    x = INPUTS[kind](rng.normal(size=shape))
    y = lfilter(EFFECTS, 1, x) + rng.normal(0, 0.3, (len(x), 1)) + rng.normal(0, 0.15, shape)
    data = stacked(y).assign(x=x.ravel())
    data["t"] += rng.uniform(-jitter, jitter, len(data))
    return data[rng.uniform(size=len(data)) >= missing]


def sampling(data):
    return Sampling.on_grid(InputCurve.of(*(data[c].to_numpy() for c in ("id", "t", "x"))))


@pytest.mark.parametrize(
    ("kind", "missing", "jitter"),
    [
        *((kind, 0.3, 0) for kind in INPUTS),
        ("white", 0.5, 0),
        ("white", 0, 0.25),
        ("persistent", 0.3, 0.2),
    ],
)
def test_missing_and_jittered_days_leave_the_lags(kind, missing, jitter):
    fit = recommended("y ~ lagged(x, 3)", daily(kind, missing, jitter))
    assert fit.smooths()["value"].tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(fit.smooths()["mean"], EFFECTS, atol=0.15)
    total = fit.terms().iloc[-1]
    assert abs(total["mean"] - EFFECTS.sum()) < 3 * total["sd"]


def test_a_missing_value_gets_the_prediction_of_its_autoregression():
    data = daily("persistent", shape=(200, 40))
    x = data["x"].to_numpy().reshape(200, 40)
    data = data[(data["t"] != 20) | (data["id"] >= 20)]
    known = InputCurve.of(*(data[c].to_numpy() for c in ("id", "t", "x")))
    filled = known.completed(sampling(data).grid, 3, 0).value.reshape(200, 40)
    np.testing.assert_allclose(filled[:20, 20], 0.8 / 1.64 * (x[:20, 19] + x[:20, 21]), atol=0.1)


def test_random_times_have_no_grid_and_a_few_extra_rows_do_not_refine_one():
    data, rng = daily(), np.random.default_rng(1)
    for steps in (rng.exponential(size=len(data)), rng.uniform(0.5, 1.5, len(data))):
        assert sampling(data.assign(t=steps.cumsum())).grid is None
    extra = data.sample(40, random_state=0).eval("t = t + 0.25")
    assert sampling(pd.concat([data, extra])).step == 1


CLOCKS = {
    "tenths": (lambda t: t / 10, 0.3),
    "weeks": (lambda t: t / 7, 3 / 7),
    "far origin": (lambda t: 1.7e9 + t / 10, 0.3),
    "hours": (lambda t: pd.Timestamp("2024-02-28 05:00") + pd.to_timedelta(t, unit="h"), 3 / 24),
}


@pytest.mark.parametrize("missing", [0, 0.2, 0.5])
@pytest.mark.parametrize("clock", CLOCKS)
def test_the_unit_and_origin_of_time_do_not_matter(clock, missing):
    data, (convert, window) = daily(missing=missing, shape=(20, 25)), CLOCKS[clock]
    found, expected = (
        gg.GGPFR.from_formula(
            f"y ~ lagged(x, {length}) + ff(x)",
            table,
            time="t",
            curve="id",
            family="gaussian",
            missing="drop",
        )._problem.rows.data
        for table, length in ((data.assign(t=convert(data["t"])), window), (data, 3))
    )
    for name in ("lagged", "ff"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-4)


def test_a_window_of_one_decimal_step_fits():
    data = daily(shape=(20, 6))
    whole = recommended("y ~ lagged(x, 1)", data).terms().iloc[-1]
    found = recommended("y ~ lagged(x, 0.1)", data.eval("t = t / 10")).terms().iloc[-1]
    assert found[["mean", "sd"]].tolist() == pytest.approx(whole[["mean", "sd"]].tolist(), rel=0.01)


@pytest.mark.parametrize("term", ["x", "varying(x)", "s(x)", "s(x, t)", "I(x + 5)"])
def test_lag_0_is_left_to_another_term_that_holds_it(term):
    fit = recommended(f"y ~ {term} + lagged(x, 3)", daily(shape=(30, 15)))
    rows = fit.terms().drop("Intercept")
    np.testing.assert_allclose(rows["mean"], [1, 0.9], atol=0.06)
    assert rows["sd"].max() < 0.05
    lags = fit.smooths("lagged(x, 3)").set_index("value")["mean"]
    assert lags.to_dict() == pytest.approx({1: 0.6, 2: 0.3, 3: 0}, abs=0.04)
    with pytest.raises(ValueError, match="another term of 'x' holds lag 0"):
        fit.smooths("lagged(x, 3)", values=[0, 1])


def test_a_single_earlier_lag_is_fitted_and_saved(tmp_path):
    data = daily()
    data["y"] -= EFFECTS[2] * data.groupby("id")["x"].shift(2, fill_value=0)
    fit = recommended("y ~ x + lagged(x, 1)", data.sample(frac=0.8, random_state=0))
    assert np.isnan(fit.terms().loc["lagged(x, 1)", "p_constant"])
    assert not any("apart" in message for message in fit.warnings)
    assert fit.smooths()["mean"].item() == pytest.approx(0.6, abs=0.08)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gg.load(tmp_path / "fit.nc").predict(), fit.predict(), rtol=1e-5)


@pytest.mark.parametrize("second", ["x", "center(x)"])
def test_two_lagged_terms_of_one_column_are_refused(second):
    with pytest.raises(ValueError, match="Keep the one with the longer window"):
        recommended(f"y ~ lagged(x, 2) + lagged({second}, 3)", daily(shape=(10, 10)))


def test_an_immediate_effect_at_random_times_is_warned_of_and_its_remedy_works():
    data, rng = daily(), np.random.default_rng(1)
    data = data.assign(t=rng.uniform(0, 40, len(data)), y=data["x"] + rng.normal(0, 0.2, len(data)))
    with pytest.warns(gg.DataWarning, match="spike at lag 0.*add x"):
        recommended("y ~ lagged(x, 3)", data).smooths()
    mended = recommended("y ~ x + lagged(x, 3)", data)
    np.testing.assert_allclose(mended.terms()["mean"].iloc[1:], [1, 0], atol=0.05)
    assert not mended._swings


def test_a_whole_curve_keeps_its_effect_when_rows_are_missing():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 12))
    data = stacked(x.mean(axis=1)[:, None] + rng.normal(0, 0.05, x.shape)).assign(x=x.ravel())
    fit = recommended("y ~ ff(x)", data.sample(frac=0.7, random_state=0), missing="drop")
    assert fit.terms().loc["ff(x)", "mean"] == pytest.approx(1, abs=0.1)


def test_an_input_is_shifted_to_its_weighted_mean():
    data = daily(shape=(30, 12))
    data = data.assign(w=np.where(data["id"] < 10, 0.37, 0.05), x=data["x"] + 3 * (data["id"] < 10))
    fit = recommended("y ~ lagged(x, 3)", data.eval("y = y + 10"), weights="w")
    mean, asked = np.average(data["x"], weights=data["w"]), {"times": [6], "population": "model"}
    ratio = fit.contrast("x", (mean, mean + 1), comparison="ratio", **asked)["mean"].item()
    level, total = fit.average(**asked)["mean"].item(), fit.terms()["mean"].iloc[-1]
    assert ratio == pytest.approx(1 + total / level, rel=1e-3)
