"""Shared curves, crossed effects and smooth effects in one model, through every route."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client
from support import K, differences, marginal, pointwise, recommended, some_point, stacked, table

import ggpfr_pm as gg
from ggpfr_pm.parameters.densities import python_mode

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMULA = "y ~ arm + s(x) + (1 | site) + (1 | observer)"
CHANGING = "y ~ varying(arm) + (1 | site)"
TERMS = {"time": "t", "curve": "id", "family": "zero_inflated_poisson", "basis": gg.BSpline(4)}
TERMS |= {"kernel": K.Constant(), "cluster_kernel": K.Matern32()}


@pytest.fixture(scope="module")
def data():
    found = table("zero_inflated_poisson", 24, 6, level=1, one_grid=True)
    return found.assign(observer=np.random.default_rng(0).integers(0, 5, len(found)))


@pytest.fixture(scope="module")
def fit(data):
    return gg.fit(FORMULA, data, **TERMS, method="laplace")


def test_the_gradient_equals_finite_differences(fit):
    point = some_point(fit.model)
    expected = differences(lambda x: marginal(fit.model, x)[0], point, 1e-5)
    np.testing.assert_allclose(marginal(fit.model, point)[1], expected, atol=1e-3, rtol=1e-5)


def test_the_methods_agree(fit):
    exact = fit.model.fit("importance", random_seed=0)
    assert exact.log_likelihood == pytest.approx(fit.check(0).log_likelihood, abs=0.5)
    table_ = gg.compare_posteriors(ep=fit.model.fit("ep"), exact=exact).table
    assert table_["shift"].abs().max() < 0.15


@pytest.fixture
def client():
    with Client(processes=False, n_workers=1, dashboard_address=None) as running:
        yield running


@pytest.mark.slow
def test_dask_gives_the_same_fit(data, fit, client):
    other = gg.fit(FORMULA, dd.from_pandas(data, 3), **TERMS, method="laplace", client=client)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.02)
    np.testing.assert_allclose(other.smooths()["mean"], fit.smooths()["mean"], atol=0.01)
    found = other.predict().compute().sort_index()
    np.testing.assert_allclose(found["latent_mean"], fit.predict()["latent_mean"], atol=0.01)


def test_pymc_rebuilds_eta_from_a_posterior(fit):
    draws, built = fit.posterior(5, random_seed=0).to_idata().posterior, fit.model.build()
    eta = pm.pytensorf.compile(
        built.free_RVs, built["eta"], mode=python_mode(), on_unused_input="ignore"
    )
    free = [draws[x.name].to_numpy()[0, 0].astype(x.dtype) for x in built.free_RVs]
    np.testing.assert_allclose(eta(*free), draws["eta"][0, 0], atol=1e-4)


def test_the_average_is_the_mean_of_new_curves_sites_and_observers(data, fit):
    labels = 1000 + np.arange(len(data))
    new = data.assign(t=5.0, id=labels, site=labels, observer=labels)
    expected = [fit.predict(new.assign(arm=x), parameters="fixed")["mean"].mean() for x in "ab"]
    np.testing.assert_allclose(fit.average("arm", times=[5.0], data=new)["mean"], expected, 1e-6)


def test_the_reports_cover_it(data, fit, tmp_path):
    assert list(fit.terms().index) == ["Intercept", "arm[b]", "s(x)"]
    assert fit.diagnose().table["p"].dropna().between(0, 1).all()
    assert pointwise(fit.posterior(60, random_seed=0).loo()).shape == (len(data),)
    simulated = fit.model.simulate(fit.params, random_seed=0)
    assert (simulated["y"] == 0).mean() == pytest.approx((data["y"] == 0).mean(), abs=0.12)
    fit.save(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(gg.load(tmp_path / "saved.nc").predict(), fit.predict())


@pytest.fixture(scope="module")
def changing():
    """Counts whose spread bursts, by softplus, under all the defaults of a formula."""
    rng, curve = np.random.default_rng(0), np.arange(32)
    eta = 6 + rng.normal(size=(32, 1)) * [1, 1, 7, 4, 1] + rng.normal(size=(8, 5))[curve // 4]
    data = stacked(rng.poisson(np.logaddexp(0, eta)), arm=curve % 2, site=curve // 4)
    return recommended(CHANGING, data, "negativebinomial", link="softplus", method="ep")


def test_changing_variances_are_checked_drawn_scored_and_saved(changing, tmp_path):
    assert changing.check(0).log_likelihood == pytest.approx(changing.log_likelihood, abs=0.3)
    posterior = changing.posterior(100, random_seed=0)
    assert pointwise(posterior.loo()).shape == pointwise(changing.loo()).shape == (160,)
    for result in (changing, posterior):
        result.save(tmp_path / "saved.nc")
        again = gg.load(tmp_path / "saved.nc")
        pd.testing.assert_frame_equal(again.predict(), result.predict(), rtol=1e-4)
        pd.testing.assert_frame_equal(again.variances(), result.variances(), rtol=1e-4)


@pytest.mark.slow
def test_dask_gives_the_same_changing_variances(changing, client):
    parts = dd.from_pandas(changing.model.data.sample(frac=1, random_state=0), 3, sort=False)
    terms = {"link": "softplus", "method": "ep", "client": client}
    other = recommended(CHANGING, parts, "negativebinomial", **terms)
    pd.testing.assert_frame_equal(other.terms(), changing.terms(), rtol=0.02, atol=0.01)
    for name in ("variances", "average"):
        tables = (getattr(own, name)("arm", times=[2])["mean"] for own in (other, changing))
        np.testing.assert_allclose(*tables, rtol=0.02)


@pytest.mark.slow
def test_nuts_and_importance_sampling_agree_on_changing_variances(changing):
    fit = recommended("y ~ arm + (1 | site)", changing.model.data, "poisson", link="softplus")
    nuts = fit.model.sample(500, chains=2, cores=1, random_seed=0, progressbar=False)
    sampled = fit.posterior(1000, "importance", random_seed=0)
    first, second = (own.summary().filter(like="_scaling", axis=0) for own in (nuts, sampled))
    assert ((first["estimate"] - second["estimate"]).abs() < 0.25 * first["sd"]).all()
    np.testing.assert_allclose(first["sd"], second["sd"], rtol=0.2)
