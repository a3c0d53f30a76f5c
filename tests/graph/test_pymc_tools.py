"""PyMC's and ArviZ's own functions, on our draws and the built model together."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats
from support import K, model, table, uncompiled_nuts

import ggpfr_pm as gg
from ggpfr_pm.compiled import ragged_cholesky
from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.results.draws import free_variables
from ggpfr_pm.support import compat

MODE = python_mode()
LAYOUTS = ["per_curve", "stacked"]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore:Detected variables likely created by GP",
        "ignore::ggpfr_pm.ConvergenceWarning",
        "ignore::ggpfr_pm.ApproximationWarning",
    ),
]


def quiet():
    return {"progressbar": False, "compile_kwargs": {"mode": MODE}}


def small(family="poisson", **arguments):
    """Three grids, one of them shared, in shuffled rows of which one has no response."""
    data = table(family, 6, 5, one_grid=True, seed=2).drop(index=[3, 17])
    data["y"] = data["y"].where(data.index != 18)
    return model(data.sample(frac=1, random_state=0), family, **arguments)


def assert_same_model(idata, built, atol=1e-6):
    """The free variables alone must give PyMC our likelihood, and our other variables."""
    posterior = compat.unpack(idata, "posterior")
    free = compat.pack({"posterior": posterior[[rv.name for rv in built.free_RVs]]})
    found = pm.compute_log_likelihood(free, model=built, extend_inferencedata=False, **quiet())
    np.testing.assert_allclose(found["y"], idata["log_likelihood"]["y"], atol=atol)
    derived = pm.compute_deterministics(compat.unpack(free, "posterior"), model=built, **quiet())
    for name in set(derived) & set(posterior):
        np.testing.assert_allclose(derived[name], posterior[name], atol=atol)


MODELS = {
    "covariates": lambda: small(varying=["arm"], linear=["x"], offset="o"),
    "clusters": lambda: small("gaussian", cluster="site", random=["x"]),
    "thresholds": lambda: small("ordinal", kernel=K.Matern32() * K.Linear() + K.White()),
    "own_priors": lambda: small(
        "ordinal", priors={"thresholds": pm.HalfNormal.dist(2), "beta": pm.Laplace.dist(0, 2)}
    ),
    "bounded": lambda: small(kernel=K.PoweredExponential(), inputs=["t", "o"]),
    "fixed": lambda: small(cluster="site", priors={"se_variance": 0.5, "cluster_variance": 0}),
    "no_kernel": lambda: small("binomial", kernel=None, cluster="site"),
}


@pytest.mark.parametrize("name", MODELS)
def test_draws_are_points_of_every_layout(name):
    own = MODELS[name]()
    idata = own.fit().to_idata(6, random_seed=0)
    for layout in LAYOUTS:
        assert_same_model(idata, own.build(layout))
    built = own.build("stacked")
    expected = pm.stats.compute_log_prior(idata, model=built, extend_inferencedata=False, **quiet())
    found = compat.unpack(idata, "log_prior")
    assert set(found) == set(expected) - {"tau_rotated_", "cluster_effect_raw"}
    for key, values in found.items():
        assert values.dims == expected[key].dims
        np.testing.assert_allclose(values, expected[key], atol=1e-6)


SHORT = uncompiled_nuts(tune=3, chains=2, random_seed=0, max_treedepth=2)
ROUTES = {
    "ep": lambda own: own.fit("ep").posterior(5, "fixed", 0),
    "importance": lambda own: own.fit("importance", random_seed=0).posterior(5, "gaussian", 0),
    "weighted": lambda own: own.fit().posterior(30, "importance", 0),
    "nuts": lambda own: own.sample(4, **SHORT),
    "marginal": lambda own: own.sample(4, marginal="ep", **SHORT),
    "held": lambda own: own.sample(4, fixed=own.fit(), **SHORT),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_method_gives_them_and_files_do_not_keep_them(route, tmp_path):
    posterior = ROUTES[route](small(cluster="site"))
    posterior.to_idata()
    posterior.save(tmp_path / "posterior.nc")
    assert "tau_rotated_" not in az.from_netcdf(tmp_path / "posterior.nc")["posterior"]
    loaded = gg.load(tmp_path / "posterior.nc")
    assert_same_model(loaded.to_idata(), loaded.model.build())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_pymc_predicts_from_the_posterior_of_the_curves(layout):
    own = small("gaussian", priors={"sigma": 0.01}, kernel=K.Matern32())
    idata = own.fit().to_idata(20, random_seed=0)
    found = pm.sample_posterior_predictive(idata, own.build(layout), random_seed=0, **quiet())
    noise = found["posterior_predictive"]["y"] - idata["posterior"]["eta"]
    assert float(noise.std()) == pytest.approx(0.01, rel=0.15)


def test_low_rank_draws_whiten_to_no_more_than_standard_normals():
    data = table("gaussian", 4, 150, one_grid=True).eval("y = 1e6 + 1e-3 * y")
    z = model(data, "gaussian").fit().to_idata(50, random_seed=0)["posterior"]["tau_rotated_"]
    assert float(abs(z).max()) < 6


def test_many_grids_share_one_variable():
    own = model(table("poisson", 33, 2), "poisson", kernel=K.Constant())
    idata, built = own.fit().to_idata(4, random_seed=0), own.build("per_curve")
    assert set(idata["posterior"].data_vars) == {
        "effect",
        "beta",
        "constant_variance",
        "eta",
        "tau_rotated_",
    }
    assert {"tau_32", "tau_32_rotated_"} <= set(built.named_vars)
    assert_same_model(idata, built)


def test_costly_whitening_waits_until_it_is_read(monkeypatch, tmp_path):
    posterior, calls, real = (
        small().fit().posterior(8, random_seed=0),
        [],
        ragged_cholesky.decorrelate,
    )
    expected = compat.unpack(posterior.to_idata(), "posterior")
    monkeypatch.setattr(free_variables, "_MOST_WORK_AT_ONCE", 0)
    monkeypatch.setattr(ragged_cholesky, "decorrelate", lambda *x: calls.append(1) or real(*x))
    idata = posterior.to_idata()
    az.summary(idata, var_names=["beta"], kind="stats")
    assert not calls
    idata.to_netcdf(tmp_path / "idata.nc")
    assert len(calls) == 8
    for copy in (
        az.from_netcdf(tmp_path / "idata.nc"),
        pickle.loads(pickle.dumps(posterior.to_idata())),
    ):
        assert compat.unpack(copy, "posterior").equals(expected)
    assert_same_model(posterior.to_idata(), posterior.model.build("per_curve"))


@pytest.mark.skipif(not hasattr(az, "psense_summary"), reason="needs ArviZ 1")
def test_arviz_finds_a_prior_that_matters():
    priors = {"coef": pm.Normal.dist([2.0, 0.0], [0.05, 10.0])}
    own = model(table("gaussian"), "gaussian", linear=["x", "o"], priors=priors, kernel=None)
    idata = own.fit().to_idata(2000, random_seed=0)
    found = az.psense_summary(idata, var_names=["coef"], prior_var_names=["coef"])["prior"]
    # 40,000 draws give 0.45 and 0.01.
    assert found["coef[x]"] == pytest.approx(0.45, abs=0.08)
    assert found["coef[o]"] < 0.1


def test_codes_carry_their_labels_into_a_file(tmp_path):
    order, data = ["none", "mild", "bad", "worst"], table("ordinal", 6)
    named = data.assign(y=pd.Categorical.from_codes(data["y"], order, ordered=True))
    model(named, "ordinal").fit().to_idata(4).to_netcdf(tmp_path / "idata.nc")
    idata = az.from_netcdf(tmp_path / "idata.nc")
    assert list(idata["posterior_predictive"]["y"].attrs["labels"]) == order
    y = idata["observed_data"]["y"]
    assert list(np.take(y.attrs["labels"], y.to_numpy())) == list(named["y"])
    binary = model(data.assign(y=np.where(data["y"] > 1, "yes", "no"))).fit().to_idata(4)
    assert binary["observed_data"]["y"].attrs["labels"] == ["no", "yes"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_models_with_own_priors_can_be_transformed(layout):
    priors = {"thresholds": pm.HalfNormal.dist(2.0), "se_variance": pm.Uniform.dist(0.0, 1e4)}
    built = small("ordinal", priors=priors).build(layout)
    values = {"beta": np.zeros((1, 4)), "se_lengthscale": [2.0], "thresholds_free": [1.0, 2.0]}
    held = pm.do(built, values | {"se_variance": 0.0})
    assert np.abs(pm.draw(held["eta"], mode=MODE)).max() < 0.01
    seen = pm.observe(built.copy(), {"se_variance": 3.0})
    density = seen.logp([seen["se_variance"]]).eval(mode=MODE)
    assert density == pytest.approx(stats.uniform(0, 1e4).logpdf(3.0))


@pytest.mark.parametrize(("y_unit", "t_unit", "origin"), [(1e-5, 1e-6, 0), (1e6, 1e5, 1.7e9)])
def test_a_conditional_equals_the_dense_formula_in_any_units(y_unit, t_unit, origin):
    data = table("gaussian", 2, 5, one_grid=True)
    data = data.assign(y=data["y"] * y_unit, t=origin + data["t"] * t_unit)
    priors = {"se_variance": y_unit**2, "se_lengthscale": 2 * t_unit}
    old, new = np.linspace(0, 10, 5), np.array([2.5, 4.0, 11.0])
    with model(data, "gaussian", priors=priors).build() as built:
        ahead = built.gps[0].conditional("ahead", (origin + new * t_unit)[:, None])
    tau, *moments = pm.draw(
        [built["tau_0"], *ahead.owner.op.dist_params(ahead.owner)], random_seed=0, mode=MODE
    )
    k = np.exp(-0.5 * (np.subtract.outer(*2 * [np.append(old, new)]) / 2) ** 2)
    weights = np.linalg.solve(k[:5, :5], k[:5, 5:])
    np.testing.assert_allclose(moments[0] / y_unit, tau @ weights / y_unit, atol=1e-5)
    expected = k[5:, 5:] - k[5:, :5] @ weights
    np.testing.assert_allclose(moments[1].squeeze() / y_unit**2, expected, atol=1e-5)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("priors", [{}, {"se_lengthscale": pm.Gamma.dist(4, 1)}], ids=len)
def test_advi_compiles_and_improves_with_axes_of_length_one(layout, priors):
    data = table("poisson", 8, 4, one_grid=True, level=2)
    own = model(data, "poisson", cluster="site", basis=gg.BSpline(1, degree=0), priors=priors)
    loss = pm.fit(4000, model=own.build(layout), random_seed=0, progressbar=False).hist
    assert np.median(loss[-500:]) < np.median(loss[:500])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_built_model_keeps_its_precision_under_float32(layout):
    def make():
        data = table("gaussian", 2, 40, one_grid=True)
        return model(data, "gaussian", cluster="id", priors={"sigma": pm.HalfNormal.dist(2.0)})

    idata = make().fit().to_idata(4, random_seed=0)
    with pytensor.config.change_flags(floatX="float32"):
        built = make().build(layout)
        assert_same_model(idata, built, atol=1e-4)
        drawn = pm.sample(4, model=built, compute_convergence_checks=False, **SHORT)
    assert np.isfinite(drawn["posterior"]["eta"]).all()


def test_a_pymc_kernel_and_nuts_ignore_floatx():
    def run():
        own = small(kernel=K.FromPyMC(pm.gp.cov.Matern52))
        return own.fit().log_likelihood, *small().sample(4, **SHORT).summary()["estimate"]

    with pytensor.config.change_flags(floatX="float32"):
        found = run()
    np.testing.assert_allclose(found, run(), rtol=1e-10)
