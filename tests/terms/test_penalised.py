"""P-splines: their prior, the estimate of their smoothness, and both routes to the posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats
from support import K, differences, model, some_point, table, uncompiled_nuts

import ggpfr_pm as gg
from ggpfr_pm.graph import whitened
from ggpfr_pm.parameters.densities import python_mode

TERMS = {"time": "t", "curve": "id"}


def dense_prior(own, variance):
    """The mean and covariance of eta's spline part, and the design."""
    problem = own._problem
    (penalty,), basis = problem.prior_space.penalties, problem.structure.spline(problem.rows.time)
    design = np.hstack([basis, *(basis * u[:, None] for u in problem.rows.data["varying"])])
    loadings = design @ penalty.loadings
    variances = penalty.variances({"beta_variance": np.asarray(variance)})
    return design @ penalty.centre, loadings * variances @ loadings.T


@pytest.mark.slow
def test_the_smoothing_variances_maximise_the_exact_marginal_likelihood():
    data = table("gaussian", 40)
    data["y"] += np.sin(data["t"]) * (data["arm"] == "b")
    fixed = {"sigma": 0.9, "constant_variance": 0.3}
    own = model(
        data, "gaussian", kernel=K.Constant(), basis=gg.PSpline(12), varying="arm", priors=fixed
    )
    noise = 0.81 * np.eye(len(data)) + 0.3 * np.equal.outer(*[data["id"].to_numpy()] * 2)

    def cost(logs):
        mean, covariance = dense_prior(own, np.exp(logs))
        return -stats.multivariate_normal(mean, covariance + noise).logpdf(data["y"])

    fit, best = own.fit(estimate="ml"), optimize.minimize(cost, [-2.0, -2.0], method="Nelder-Mead")
    assert cost(np.log(fit.params["beta_variance"])) == pytest.approx(best.fun, abs=0.01)
    mean, covariance = dense_prior(own, fit.params["beta_variance"])
    smoother = covariance @ np.linalg.inv(covariance + noise)
    found = fit.predict(data.drop(columns="id"), new_curves="mean")
    np.testing.assert_allclose(found["mean"], mean + smoother @ (data["y"] - mean), atol=5e-3)
    assert fit.terms()["edf"].sum() == pytest.approx(np.trace(smoother), abs=0.02)
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * np.trace(smoother), abs=0.05)
    # The variances' own uncertainty adds a little.
    ratio = found["latent_sd"] / np.sqrt(np.diag(covariance - smoother @ covariance))
    assert ratio.between(0.995, 1.3).all()


def test_each_curve_gets_its_own_smoothness():
    data = table("gaussian", 80, 15)
    data["y"] = np.random.default_rng(0).normal(np.sin(data["t"]) + (data["arm"] == "b"), 0.5)
    terms = gg.fit("y ~ varying(arm)", data, family="gaussian", **TERMS).terms()
    assert terms["edf"]["Intercept"] > 7 > 3.5 > terms["edf"]["arm[b]"]
    assert terms["p_constant"]["Intercept"] < 1e-6 < 0.01 < terms["p_constant"]["arm[b]"]
    assert terms["lower"]["arm[b]"] < 1 < terms["upper"]["arm[b]"]


def test_neither_units_nor_the_reference_level_change_the_fit():
    data = table("poisson", 30).assign(age=lambda d: d["id"] % 7)
    moved = data.assign(t=1e6 * data["t"] + 1e9, age=12 * data["age"] + 500)
    moved["arm"] = pd.Categorical(data["arm"], ["b", "a"])
    one, two = (
        gg.fit("y ~ varying(arm + age)", d, family="poisson", **TERMS) for d in (data, moved)
    )
    np.testing.assert_allclose(one.predict().iloc[:, :2], two.predict().iloc[:, :2], atol=0.01)


def test_a_cyclic_curve_joins_up_and_repeats():
    rng, t = np.random.default_rng(0), np.tile(np.arange(24.0), 30)
    data = pd.DataFrame({"id": np.arange(len(t)) // 24, "t": t})
    data["y"] = rng.poisson(np.exp(1 + np.cos(2 * np.pi * (t - 3) / 24)))
    fit = gg.fit("y ~ 1", data, family="poisson", basis=gg.PSpline(period=24), **TERMS)
    times = np.array([-0.01, 0.0, 0.01, 3, 15])
    found, later = (fit.coefficients(times + shift)["mean"] for shift in (0, 48))
    np.testing.assert_allclose(found, later)
    assert found[2] - found[1] == pytest.approx(found[1] - found[0], rel=0.01)
    np.testing.assert_allclose(found, 1 + np.cos(2 * np.pi * (times - 3) / 24), atol=0.12)
    assert not fit.warnings


@pytest.mark.filterwarnings("error", "ignore:The input .t. is the same")
@pytest.mark.parametrize("weeks", [[0, 8], [0, 4, 52], [0, 1, 2, 3], [0, 2, 4, 8, 12, 26, 52], [3]])
def test_it_stays_calm_between_few_or_uneven_visits(weeks):
    rng, t = np.random.default_rng(0), np.tile(weeks, 80)
    data = pd.DataFrame({"id": np.arange(len(t)) // len(weeks), "t": t})
    data["y"] = rng.poisson(np.exp(1 + np.exp(-t / 3) + rng.normal(0, 0.3, 80)[data["id"]]))
    band = gg.fit("y ~ 1", data, family="poisson", **TERMS).coefficients()
    truth = 1 + np.exp(-band["time"] / 3)
    assert band["mean"].between(truth.min() - 0.35, truth.max() + 0.2).all()
    assert band["sd"].max() < 0.6


def test_the_default_priors_hold_a_lengthscale_and_a_rare_level():
    data = table("bernoulli", 30, 8, one_grid=True).assign(u=lambda d: 1 * (d["id"] == 0))
    data["y"] = np.where(data["u"], 1, np.random.default_rng(0).integers(2, size=len(data)))
    with pytest.warns(gg.DegenerateFitWarning, match=r"coef\[u\]"):
        fit = gg.fit("y ~ u", data, family="bernoulli", **TERMS)
    assert 1 < fit.params["coef"][0] < 5
    for seed in range(20):
        drawn = fit.model.simulate(random_seed=seed).attrs["params"]
        assert min(drawn["matern12_lengthscale"] + drawn["matern32_lengthscale"]) > 10 / 7


@pytest.fixture(scope="module")
def small():
    data = table("poisson", 8, 5, one_grid=True)
    return gg.GGPFR.from_formula("y ~ varying(arm) + x", data, family="poisson", **TERMS)


@pytest.mark.slow
def test_the_prior_is_the_same_in_the_search_in_build_and_in_nuts(small):
    problem, space, built = small._problem, small._problem.prior_space, small.build()
    assert isinstance(built.gps[0], pm.gp.Latent)
    (penalty,), whitening = space.penalties, whitened.Whitening.find(problem, space)
    with pm.Model() as sampled:
        whitened._parameters(whitening)
    free = [rv for rv in built.free_RVs if "tau" not in rv.name]
    in_build, gaps = built.compile_logp(free, mode=python_mode()), []
    for seed in range(3):
        white = np.random.default_rng(seed).normal(size=len(space))
        point = whitening.points(white[None])[0]
        values, (expected, gradient) = space.values(point), space.log_prior(point)
        slopes = differences(lambda x: space.log_prior(x)[0], point, 1e-6)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)
        jacobian = differences(lambda z: whitening.points(z[None])[0], white)
        in_nuts = sampled.compile_logp(mode=python_mode())({whitened.WHITENED: white})
        at = {
            built.rvs_to_values[built[space.variable_name(p)]].name: point[
                space.slices[p.name]
            ].reshape(p.shape)
            for p in space.free
        }
        # The penalty is stated for a coding without a reference level.
        recoded = space.recode(point, space.flat_values(point))[space.slices["beta"]]
        at["beta_raw"] = penalty.standardise(values | {"beta": recoded})
        at["tau_0_rotated_"] = np.zeros((8, 5))
        scaling = 0.5 * np.log(penalty.variances(values)).sum()
        gaps.append(
            [in_nuts - expected - np.linalg.slogdet(jacobian)[1], in_build(at) - expected - scaling]
        )
    assert np.ptp(gaps, axis=0).max() < 1e-4


def test_pymc_rebuilds_our_draws_from_the_free_variables(small):
    idata = small.fit().to_idata(20, random_seed=0)
    options = {
        "var_names": ["beta", "eta"],
        "progressbar": False,
        "compile_kwargs": {"mode": python_mode()},
    }
    posterior = getattr(idata["posterior"], "dataset", idata["posterior"])
    found = pm.compute_deterministics(posterior.copy(), model=small.build(), **options)
    for name in ("beta", "eta"):
        np.testing.assert_allclose(found[name], posterior[name], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_route_takes_the_model(small, tmp_path):
    fit = small.fit("auto")
    # A mean absolute shift is inflated by Monte Carlo error, so it takes many draws.
    posterior = fit.posterior(4000, "importance", random_seed=0)
    short = small.sample(5, marginal="laplace", **uncompiled_nuts(tune=5, chains=1, random_seed=0))
    assert posterior.converged
    assert (
        gg.compare_posteriors(nuts=short, ours=fit, exact=posterior).table.loc[
            ("ours", "eta"), "shift"
        ]
        < 0.2
    )
    assert np.isfinite(fit.loo(draws=50)["pareto_k"]).all()
    for result in (fit, posterior):
        result.save(tmp_path / "result.nc")
        loaded = gg.load(tmp_path / "result.nc")
        assert loaded.contrast("arm").equals(result.contrast("arm"))
        assert repr(loaded) == repr(result)
    assert loaded.model.fit("auto").log_likelihood == fit.log_likelihood


def test_fixed_coefficients_or_smoothness_are_respected():
    data = table("poisson")
    straight = model(data, "poisson", basis=gg.PSpline(8), priors={"beta_variance": 0.0}).fit()
    np.testing.assert_allclose(np.diff(straight.coefficients()["mean"], 2), 0, atol=1e-6)
    held = model(data, "poisson", basis=gg.PSpline(8), priors={"beta": 0.2}).fit()
    np.testing.assert_allclose(held.coefficients()["mean"], 0.2)
    assert len(some_point(held.model)) == 2


@pytest.mark.slow
def test_the_importance_posterior_equals_nuts(small):
    nuts = small.sample(random_seed=0, progressbar=False)
    ours = small.fit().posterior(4000, "importance", random_seed=0)
    table_ = gg.compare_posteriors(ours=ours, nuts=nuts).table
    assert nuts.converged
    assert table_["shift"].abs().max() < 0.2
