"""Surfaces, distributed lags and the effect of a whole input curve."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import differences, marginal, recommended, some_point, stacked

import ggpfr_pm as gg
from ggpfr_pm.parameters.densities import python_mode

N_CURVES, N_TIMES = 60, 20
TIMES = np.arange(N_TIMES)
LAG_EFFECTS = np.array([0.8, 0.55, 0.3, 0.1, 0.0])
# By the input's time and the response's.
WEIGHTS = 0.15 * np.outer(np.linspace(0, 1, N_TIMES), np.cos(TIMES / 8))


def inputs(rng):
    return rng.normal(size=(N_CURVES, 1)) + rng.normal(size=(N_CURVES, N_TIMES))


def lagged_sum(x):
    return np.array([np.convolve(row, LAG_EFFECTS)[:N_TIMES] for row in x])


EFFECTS = {
    "s(x, t)": lambda x: np.tanh(x) * TIMES / 10,
    "lagged(x, 4)": lagged_sum,
    "ff(x)": lambda x: x @ WEIGHTS,
}


def simulate(term, seed=0):
    rng = np.random.default_rng(seed)
    x = inputs(rng)
    signal = EFFECTS[term](x)
    y = signal + rng.normal(0, 0.3, (N_CURVES, 1)) + rng.normal(0, 0.3, x.shape)
    return stacked(y).assign(x=x.ravel(), signal=signal.ravel())


@pytest.fixture(scope="module")
def fits():
    return {term: recommended(f"y ~ {term}", simulate(term)) for term in EFFECTS}


@pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
@pytest.mark.parametrize("term", EFFECTS)
class TestEachTerm:
    def test_it_teaches_about_new_curves(self, fits, term):
        new = simulate(term, seed=1).eval("id = id + 100")
        error = (fits[term].predict(new)["mean"] - new["signal"])[new["t"] >= 4]
        assert np.sqrt(np.mean(error**2)) < 0.2 * new["signal"].std()

    def test_the_gradient_equals_finite_differences(self, term):
        data = simulate(term).query("id < 12 and t < 9")
        model = gg.GGPFR.from_formula(f"y ~ {term}", data, time="t", curve="id", family="gaussian")
        point = some_point(model)
        expected = differences(lambda x: marginal(model, x)[0], point, 1e-5)
        np.testing.assert_allclose(marginal(model, point)[1], expected, atol=1e-3, rtol=1e-4)

    def test_pymc_rebuilds_eta(self, fits, term):
        draws = fits[term].posterior(5, "gaussian", random_seed=0).to_idata().posterior
        built = fits[term].model.build()
        eta = pm.pytensorf.compile(
            built.free_RVs, built["eta"], mode=python_mode(), on_unused_input="ignore"
        )
        free = [draws[x.name].to_numpy()[0, 0].astype(x.dtype) for x in built.free_RVs]
        np.testing.assert_allclose(eta(*free), draws["eta"][0, 0], atol=1e-3)

    def test_it_is_saved_plotted_and_diagnosed(self, fits, term, tmp_path):
        fit = fits[term]
        fit.save(tmp_path / "fit.nc")
        again = gg.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(again.smooths(), fit.smooths(), rtol=1e-5)
        pd.testing.assert_frame_equal(again.predict(), fit.predict(), rtol=1e-5)
        assert np.size(fit.plot_smooths()) >= 1
        assert fit.diagnose().table["p"].dropna().between(0, 1).all()

    def test_the_order_of_the_rows_does_not_matter(self, fits, term):
        shuffled = recommended(f"y ~ {term}", simulate(term).sample(frac=1, random_state=0))
        assert shuffled.log_likelihood == pytest.approx(fits[term].log_likelihood, abs=0.01)


def test_lags_equal_least_squares_on_columns_shifted_by_hand(fits):
    data, fit = simulate("lagged(x, 4)"), fits["lagged(x, 4)"]
    lags = pd.concat({k: data.groupby("id")["x"].shift(k) for k in range(5)}, axis=1).dropna()
    design = np.column_stack([lags, pd.get_dummies(data.loc[lags.index, "id"], dtype=float)])
    expected = np.linalg.lstsq(design, data.loc[lags.index, "y"])[0][:5]
    table = fit.smooths()
    np.testing.assert_allclose(
        np.interp(range(5), table["value"], table["mean"]), expected, atol=0.02
    )
    total = fit.terms().loc["lagged(x, 4)"]
    assert total["lower"] < LAG_EFFECTS.sum() < total["upper"]


def test_a_contrast_shifts_the_whole_input_curve(fits):
    lasting = fits["lagged(x, 4)"].contrast("x", (0, 1), times=[10])["mean"].item()
    assert lasting == pytest.approx(fits["lagged(x, 4)"].terms().loc["lagged(x, 4)", "mean"])
    found = fits["ff(x)"].contrast("x", (0, 1), times=[0, 19])
    assert (np.abs(found["mean"] - WEIGHTS.sum(axis=0)[[0, 19]]) < 3 * found["sd"]).all()


def test_rows_without_their_history_are_not_predicted(fits):
    new = simulate("lagged(x, 4)", seed=1).query("id == 0").assign(id=-1)
    with pytest.warns(gg.DataWarning, match="lagged"):
        found = fits["lagged(x, 4)"].predict(new)
    assert found["mean"].isna().tolist() == [True] * 4 + [False] * 16


def test_an_input_is_not_extrapolated_beyond_the_last_time(fits):
    future = pd.DataFrame({"id": 0, "t": [20, 21], "x": np.nan})
    with pytest.raises(gg.DataError, match="not known far enough"):
        fits["lagged(x, 4)"].predict(future)


def test_rival_values_at_one_time_are_warned_of(fits):
    with pytest.warns(gg.DataWarning, match="same curve and time"):
        fits["lagged(x, 4)"].predict(pd.DataFrame({"id": 0, "t": 10, "x": [-1.0, 1.0]}))


@pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
def test_missing_rows_do_not_dilute_the_effect_of_a_rough_input():
    data = simulate("lagged(x, 4)").sample(frac=0.75, random_state=0)
    total = recommended("y ~ lagged(x, 4)", data).terms().loc["lagged(x, 4)"]
    assert total["lower"] < LAG_EFFECTS.sum() < total["upper"]


def test_half_an_input_curve_is_refused(fits):
    half = simulate("ff(x)", seed=1).query("id == 0 and t < 10").assign(id=-1)
    with pytest.raises(gg.DataError, match="ff"):
        fits["ff(x)"].predict(half)


def test_irregular_times_give_the_integral():
    """x is a sinusoid in each curve, so its integral over the window is known."""
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(40), 60)
    t, phase = rng.uniform(0, 20, len(curve)), rng.uniform(0, 7, 40)[curve]
    level = rng.normal(size=40)[curve]
    integral = 3 * level + 2 * (np.cos((t - 3) / 2 + phase) - np.cos(t / 2 + phase))
    y = 0.5 * integral + rng.normal(0, 0.3, len(t))
    data = pd.DataFrame({"id": curve, "t": t, "x": level + np.sin(t / 2 + phase), "y": y})
    total = recommended("y ~ lagged(x, 3)", data).terms().loc["lagged(x, 3)", "mean"]
    assert total == pytest.approx(1.5, abs=0.04)


def test_one_curves_burst_does_not_discount_that_time_in_the_others():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(12, 200))
    y[3, 100:106] += 12
    assert "gp_scaling" not in recommended("y ~ 1", stacked(y)).params
    y[:, 100:106] += rng.normal(0, 8, (12, 1))
    assert "gp_scaling" in recommended("y ~ 1", stacked(y)).params


def test_the_mean_follows_a_sharp_peak_of_crowded_visits():
    y = np.random.default_rng(0).normal(size=(200, 24)) + 10 * (np.arange(24) == 8)
    found = recommended("y ~ 1", stacked(y)).average(times=[7, 8, 9])["mean"]
    np.testing.assert_allclose(found, y.mean(axis=0)[7:10], atol=0.1)


class TestInputsOfTheGP:
    @pytest.fixture
    def data(self):
        rng = np.random.default_rng(0)
        x = inputs(rng)[:, :10]
        return stacked(2 * x + rng.normal(0, 0.5, x.shape)).assign(
            x=x.ravel(), idle=rng.normal(size=x.size)
        )

    def test_a_contrast_is_refused_and_the_shared_effect_is_found(self, data):
        fit = recommended("y ~ 1", data, inputs=["t", "x"])
        with pytest.raises(ValueError, match=r"s\(x\)"):
            fit.contrast("x", (0, 1))
        assert "add s(x)" in fit.diagnose().table.loc["inputs", "remedy"]

    def test_an_input_without_an_effect_passes(self, data):
        fit = recommended("y ~ x", data, inputs=["t", "idle"])
        assert fit.diagnose().table.loc["inputs", "ok"]


class TestEffectsWithinAndBetweenCurves:
    @staticmethod
    def data(of_mean):
        rng = np.random.default_rng(0)
        x = inputs(rng)
        y = 0.2 * x + of_mean * x.mean(axis=1)[:, None] + rng.normal(0, 0.5, (N_CURVES, 1))
        return stacked(y + rng.normal(0, 0.3, x.shape), level=x.mean(axis=1)).assign(x=x.ravel())

    def test_a_blend_is_warned_of(self):
        fit = recommended("y ~ s(x)", self.data(1.0))
        for ask in (fit.terms, fit.smooths, lambda: fit.contrast("x", (0, 1))):
            with pytest.warns(gg.DataWarning, match=r"between curves differs.*ff\(x\)"):
                ask()
        assert not fit.diagnose().table.loc["between curves", "ok"]

    @pytest.mark.filterwarnings("error")
    def test_both_remedies_work_and_one_effect_passes(self):
        whole = recommended("y ~ x + ff(x)", self.data(1.0)).contrast("x", (0, 1), over=(0, 19))
        assert whole["lower"].item() < 1.2 < whole["upper"].item()
        apart = recommended("y ~ x + level", self.data(1.0)).terms()
        np.testing.assert_allclose(apart.loc[["x", "level"], "mean"], [0.2, 1.0], atol=0.12)
        assert recommended("y ~ x", self.data(0.0)).diagnose().table.loc["between curves", "ok"]
