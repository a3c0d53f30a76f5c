"""curve_mean() in a formula, against columns that are computed by hand."""

import numpy as np
import pandas as pd
import pytest

import ggpfr_pm as gg

TERMS = {"time": "t", "curve": "id", "family": "gaussian"}
SIMPLE = TERMS | {"kernel": gg.kernels.Constant(), "basis": gg.BSpline(2, 1)}


def panel(n_curves=30, n_times=6):
    rng, size = np.random.default_rng(0), n_curves * n_times
    curve = np.repeat(range(n_curves), n_times)
    data = pd.DataFrame({"id": curve, "t": np.tile(np.arange(n_times, dtype=float), n_curves)})
    data["x"] = np.exp(rng.normal(0, 0.5, n_curves)[curve] + rng.normal(0, 0.4, size))
    data["on"], data["diet"] = rng.random(size) < 0.5, rng.choice(["a", "b", "c"], size)
    data["arm"], data["site"] = np.where(data["on"], "new", "old"), curve % 6
    level = rng.normal(0, 0.5, n_curves)[curve] - 2 * data.groupby("id")["x"].transform("mean")
    return data.assign(y=level + data["x"] + rng.normal(0, 0.3, size))


def with_means(data):
    def mean(x):
        return (1.0 * x).groupby(data["id"]).transform("mean")

    m = mean(data["x"])
    means = {"m": m, "m_log": mean(np.log(data["x"])), "m_on": mean(data["on"])}
    means |= {level: mean(data["diet"] == level) for level in "abc"}
    return data.assign(**means, m_old=mean(data["arm"] == "old"), v=mean((data["x"] - m) ** 2))


DATA = panel()


def model(right_side, data=DATA):
    return gg.GGPFR.from_formula(f"y ~ {right_side}", data, **SIMPLE)


def assert_same_rows(found, expected):
    found, expected = found._problem.rows, expected._problem.rows
    for name, values in expected.data.items():
        np.testing.assert_allclose(found.data[name], values, rtol=1e-12, atol=1e-12, err_msg=name)


def assert_same_numbers(found, expected):
    found, expected = (table.select_dtypes("number").to_numpy() for table in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


@pytest.fixture(scope="module")
def fits():
    by_hand = model("x + m + b + c", with_means(DATA))
    return model("x + curve_mean(x) + curve_mean(diet)").fit(), by_hand.fit()


@pytest.mark.parametrize(
    ("right_side", "by_hand"),
    [
        ("varying(curve_mean(x))", "varying(m)"),
        ("s(curve_mean(x)) + s(curve_mean(arm))", "s(m) + s(m_old)"),
        ("arm * curve_mean(x)", "arm * m"),
        ("I(x - curve_mean(x)) + center(curve_mean(x))", "I(x - m) + center(m)"),
        ("curve_mean(log(x)) + curve_mean(on)", "m_log + m_on"),
        ("curve_mean(arm) + curve_mean(diet == 'c')", "m_old + c"),
        ("x * curve_mean(diet)", "x * (b + c)"),
        ("curve_mean(C(diet, ref='b'))", "a + c"),
        ("curve_mean((x - curve_mean(x)) ** 2)", "v"),
        ("offset(curve_mean(x)) + (curve_mean(on) | site)", "offset(m) + (m_on | site)"),
        ("lagged(x - curve_mean(x), 2)", "lagged(x - m, 2)"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not known far enough")
def test_it_stands_wherever_a_transformation_does(right_side, by_hand):
    assert_same_rows(model(right_side), model(by_hand, with_means(DATA)))


def test_the_mean_is_over_the_rows_that_have_the_covariate():
    data = DATA.assign(y=DATA["y"].where(DATA["t"] > 1), x=DATA["x"].where(DATA["t"] > 0))
    assert_same_rows(model("x + curve_mean(x)", data), model("x + m", with_means(data)))


def test_the_order_of_the_rows_changes_no_digit():
    order = np.random.default_rng(0).permutation(len(DATA))
    found, expected = (model("curve_mean(x)", d)._problem.rows for d in (DATA.iloc[order], DATA))
    np.testing.assert_array_equal(found.data["linear"], expected.data["linear"][:, order])


def test_the_terms_are_named_and_estimated_as_by_hand(fits):
    found, expected = (fit.terms() for fit in fits)
    names = ["x", "curve_mean(x)", "curve_mean(diet)[b]", "curve_mean(diet)[c]"]
    assert found.index.tolist() == ["Intercept", *names]
    assert found["p_joint"].notna().tolist() == [False, False, False, True, True]
    assert_same_numbers(found.drop(columns="p_joint"), expected)
    assert found.loc[names[:2], "mean"].tolist() == pytest.approx([1, -2], abs=0.35)


def test_a_known_curve_keeps_its_mean_in_a_forecast(fits):
    new = with_means(DATA).query("id < 3 and t > 3").assign(x=9.0, diet="a")
    assert_same_numbers(fits[0].predict(new), fits[1].predict(new))
    assert_same_numbers(fits[0].predict(new[:1]), fits[1].predict(new)[:1])


def test_a_new_curve_takes_its_mean_over_new_and_observed_together(fits):
    rows = with_means(DATA.query("id < 2").assign(id=lambda d: d["id"] + 100))
    tables = {"new": rows.query("t > 3"), "observed": rows.query("t <= 3")}
    assert_same_numbers(*(fit.predict(**tables) for fit in fits))


@pytest.mark.filterwarnings("ignore:.*not known far enough")
def test_an_input_curve_of_a_new_curve_follows_its_pooled_mean():
    found = model("lagged(x - curve_mean(x), 1)").fit()
    expected = model("lagged(x - m, 1)", with_means(DATA)).fit()
    rows = with_means(DATA.query("id == 0").assign(id=100))
    tables = {"new": rows.query("t > 3"), "observed": rows.query("t <= 3")}
    assert_same_numbers(found.predict(**tables), expected.predict(**tables))
    assert_same_numbers(found.average(times=[3]), expected.average(times=[3]))


def test_a_contrast_is_the_effect_within_curves(fits):
    contrast = fits[0].contrast("x", values=(1, 2), over=(0, 5))
    assert contrast["mean"].item() == pytest.approx(fits[0].terms().loc["x", "mean"], rel=1e-6)
    assert_same_numbers(*(fit.average(times=[0, 2.5]) for fit in fits))


def test_an_average_over_other_data_takes_their_means(fits):
    other = with_means(DATA.query("id < 12 and t < 4").assign(x=lambda d: 2 * d["x"]))
    assert_same_numbers(*(fit.average(times=[1], data=other) for fit in fits))


def test_a_covariate_may_enter_only_through_its_mean():
    found = model("I(curve_mean(diet == 'b') > 0.4)").fit()
    expected = model("I(b > 0.4)", with_means(DATA)).fit()
    assert_same_numbers(found.average(times=[1]), expected.average(times=[1]))
    with pytest.raises(ValueError, match="no covariate 'diet'"):
        found.contrast("diet")


def test_components_and_plots_follow_the_means(fits):
    assert_same_numbers(*(fit.components().scores for fit in fits))
    assert len(fits[0].plot_curves([0, 1])) == 2


def test_the_term_ends_the_warning_of_a_blended_effect():
    def blends(right_side):
        fit = gg.fit(f"y ~ {right_side}", panel(150), **TERMS)
        return [blend.column for blend in fit._between_curves if blend.is_clear]

    assert blends("x") == ["x"] and blends("x + curve_mean(x)") == []


def test_a_saved_fit_keeps_the_means(fits, tmp_path):
    fits[0].save(tmp_path / "fit.nc")
    new = DATA.query("id == 4").assign(x=3.0)
    loaded = gg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(new), fits[0].predict(new))


def test_the_pymc_model_has_the_same_density(fits):
    built = [fit.model.build("stacked") for fit in fits]
    point = {name: value + 0.1 for name, value in built[0].initial_point().items()}
    found, expected = (x.compile_logp(mode="FAST_COMPILE")(point) for x in built)
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_curves_may_straddle_the_partitions_of_a_dask_table(fits):
    import dask.dataframe as dd
    from distributed import Client

    table = dd.from_pandas(DATA.sort_values("t", ignore_index=True), npartitions=3)
    new = DATA.query("id < 2").assign(id=lambda d: 100 * d["id"], x=lambda d: d["x"] + 1)
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        fit = model("x + curve_mean(x) + curve_mean(diet)", table).fit()
        terms, predicted = fit.terms(), fit.predict(new).compute().sort_index()
    np.testing.assert_allclose(terms["mean"], fits[0].terms()["mean"], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(predicted["mean"], fits[0].predict(new)["mean"], rtol=1e-3)


@pytest.mark.parametrize(
    ("right_side", "message"),
    [
        ("curve_mean(site / 7)", "never changes within a curve.*Write site / 7 alone"),
        ("curve_mean(C(site))", "never changes within a curve"),
        ("curve_mean(center(t / 7))", "same mean of .* Leave curve_mean"),
        ("s(curve_mean(diet))", "shares of 2 levels.*diet == 'b'"),
        ("log(curve_mean(diet))", "shares of 2 levels"),
        ("C(curve_mean(diet))", "shares of 2 levels"),
        ("curve_mean(diet == 'd')", "no level of diet called 'd'"),
        ("curve_mean(log(on))", "missing or infinite"),
        ("curve_mean(y)", "is the response"),
    ],
)
def test_a_mean_that_cannot_be_a_covariate_is_refused(right_side, message):
    with pytest.raises(ValueError, match=message):
        model(right_side)
