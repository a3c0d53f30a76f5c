"""gp(): against an exact GP, and against functions that are known."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.spatial.distance import cdist
from support import FAMILIES, UNCOMPILED, differences, recommended, table

import ggpfr_pm as gg
from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.results.effects.kernel_tables import shared_relevance_table
from ggpfr_pm.terms.shared_gp import lengthscales
from ggpfr_pm.terms.shared_gp.basis import KernelBasis

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMULA = "y ~ gp(a, b, line, idle, side)"


def sensors(n_curves, seed):
    rng, curve = np.random.default_rng(seed), np.repeat(np.arange(n_curves), 10)
    data = pd.DataFrame({name: rng.normal(size=len(curve)) for name in ("a", "b", "line", "idle")})
    data = data.assign(id=curve + 1000 * seed, t=np.tile(np.arange(10.0), n_curves))
    data["side"] = rng.choice(["left", "right"], len(curve))
    data["f"] = np.sin(1.5 * data["a"]) * data["b"] + 0.5 * data["line"] + (data["side"] == "right")
    return data.assign(
        y=data["f"] + rng.normal(0, 0.4, n_curves)[curve] + rng.normal(0, 0.3, len(curve))
    )


@pytest.fixture(scope="module")
def fit():
    return recommended(FORMULA, sensors(50, 0))


def test_the_basis_gives_the_matern_kernel_near_its_points_and_its_variance_far_away():
    points, others = np.random.default_rng(0).uniform(size=(2, 200, 2))
    scaled = np.sqrt(3) * cdist(others, others)
    found = KernelBasis.of(points, 150).functions(others)[0]
    np.testing.assert_allclose(found @ found.T, (1 + scaled) * np.exp(-scaled), atol=5e-3)
    far = KernelBasis(points, KernelBasis.of(points, 150).weights, 0.01)(np.array([[9.0, 9.0]]))
    assert np.sum(far**2) == pytest.approx(1, abs=1e-3)


def test_the_pilots_gradient_equals_finite_differences(monkeypatch):
    def checked(cost, start, **settings):
        expected = differences(lambda x: cost(x)[0], start)
        np.testing.assert_allclose(cost(start)[1], expected, atol=1e-4)
        seen.append(start)
        return minimize(cost, start, **settings)

    minimize, seen = lengthscales.minimize, []
    monkeypatch.setattr(lengthscales, "minimize", checked)
    gg.GGPFR.from_formula(
        "y ~ gp(a, b) + side", sensors(8, 0), time="t", curve="id", family="gaussian"
    )
    assert len(seen) == 1


def test_new_curves_follow_an_interaction_that_an_additive_model_misses(fit):
    new = sensors(40, 1)
    found = fit.predict(new, new_curves="mean")
    additive = recommended("y ~ s(a) + s(b) + line + side", sensors(50, 0)).predict(new)
    error, of_additive = (np.sqrt(np.mean((x["mean"] - new["f"]) ** 2)) for x in (found, additive))
    assert error < 0.2 and of_additive > 0.6
    assert new["f"].between(found["lower"], found["upper"]).mean() > 0.9


def test_an_irrelevant_column_is_found_out_and_costs_little(fit):
    new, without = sensors(40, 1), recommended(FORMULA.replace(" idle,", ""), sensors(50, 0))
    assert fit.log_score(new).mean() == pytest.approx(without.log_score(new).mean(), abs=0.01)
    relevance = shared_relevance_table(fit, fit._problem.structure.terms[1], 0.95)["estimate"]
    expected = {"a": 0.7, "b": 0.7, "line": 0.5, "idle": 0.0, "side": 0.5}
    assert relevance.to_dict() == pytest.approx(expected, abs=0.15)
    assert fit.terms().loc["gp(idle)", "p_zero"] > 0.05
    assert len(fit.plot_relevance().get_yticklabels()) == 5


def test_partial_effects_terms_and_contrasts_agree_with_the_truth(fit):
    terms = fit.terms()
    for name, truth in (("gp(line)", 0.5), ("gp(side[right])", 1.0)):
        assert terms.loc[name, "mean"] == pytest.approx(truth, abs=2.5 * terms.loc[name, "sd"])
        assert terms.loc[name, "sd"] < 0.05
    assert fit.smooths("line", values=[-1, 1])["mean"].diff().iloc[1] == pytest.approx(1, abs=0.1)
    levels = fit.smooths("side").set_index("value")["mean"]
    step = fit.contrast("side", times=[3])["mean"].item()
    assert levels["right"] - levels["left"] == pytest.approx(step, abs=0.03)
    assert len(fit.plot_smooths()) == 5


def test_the_bands_widen_away_from_the_data(fit):
    assert fit.smooths("line", values=[1, 4, 12])["sd"].is_monotonic_increasing
    rows = pd.DataFrame(
        {"t": 3.0, "a": [0, 3, 6, 30], "b": [0, 3, 6, 30], "line": 0, "idle": 0, "side": "left"}
    )
    sds = fit.predict(rows, new_curves="mean")["latent_sd"]
    assert sds.is_monotonic_increasing and sds.iloc[-1] > 10 * sds.iloc[0]


def test_the_mean_curve_keeps_the_effect_of_the_time():
    data = sensors(50, 0).assign(y=lambda d: d["y"] - d["f"] + np.sin(d["t"] / 2) * (1 + d["a"]))
    fit = recommended("y ~ gp(a, t)", data)
    found = fit.coefficients(np.arange(10.0))
    assert np.ptp(found["mean"] - np.sin(np.arange(10) / 2)) < 0.3 and found["sd"].max() < 0.1
    assert list(fit.terms().index) == ["Intercept", "gp(a)"]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_takes_it(family):
    data, trials = table(family, 20, 6, one_grid=True), "binomial" in family and "neg" not in family
    fit = recommended(
        "y ~ gp(x, arm)", data, family, method="laplace", **({"trials": "n"} if trials else {})
    )
    assert fit.converged and 0 < fit.terms().loc["gp(x)", "mean"] < 1.5


@pytest.fixture(scope="module")
def small():
    return recommended(
        "y ~ gp(x, t)", table("poisson", 12, 5, level=1, one_grid=True), "poisson", method="ep"
    )


def test_the_methods_agree_and_pymc_rebuilds_eta(small):
    for method in ("laplace", "importance"):
        other = small.model.fit(method, random_seed=0)
        assert other.log_likelihood == pytest.approx(small.log_likelihood, abs=0.5)
    draws = small.posterior(5, random_seed=0).to_idata().posterior
    options = {"model": small.model.build(), "compile_kwargs": {"mode": python_mode()}}
    found = pm.compute_deterministics(draws.copy(), progressbar=False, **options)
    np.testing.assert_allclose(found["eta"], draws["eta"], atol=1e-5)


@pytest.mark.slow
def test_nuts_agrees_with_the_fit(small):
    exact = (
        small.model.sample(300, tune=300, chains=2, random_seed=0, **UNCOMPILED)
        .terms()
        .loc["gp(x)"]
    )
    found = small.terms().loc["gp(x)"]
    assert found["mean"] == pytest.approx(exact["mean"], abs=0.4 * exact["sd"])
    assert found["sd"] == pytest.approx(exact["sd"], rel=0.25)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("gp(a, three)", "'three' has 3 levels"),
        ("gp(a, same)", "'same' is the same in every row"),
        ("gp(a, a)", "each once"),
        ("gp(a, 3)", "takes columns"),
        ("gp(t)", "has its smooth effect already"),
        ("gp()", "1 to 20 columns"),
        (f"gp({', '.join(f'I(a + {i})' for i in range(21))})", "1 to 20 columns, not 21"),
    ],
)
def test_what_it_cannot_take_is_named(formula, message):
    data = sensors(6, 0).assign(three=lambda d: np.array(list("xyz"))[d["id"] % 3], same=1.0)
    with pytest.raises(ValueError, match=message):
        recommended(f"y ~ {formula}", data)
