import arviz as az
import numpy as np
import pymc as pm
import pytest
from support import K, model, table, uncompiled_nuts

import ggpfr_pm as gg

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("nuts")]


@pytest.fixture(scope="module")
def counts():
    return model(table("poisson", 20, 5, level=5), "poisson", linear=["x"])


@pytest.fixture(scope="module")
def nuts(counts):
    return counts.sample(500, chains=2, cores=1, random_seed=0, progressbar=False)


def test_nuts_and_laplace_agree_on_large_counts(counts, nuts):
    fit = counts.fit()
    comparison = gg.compare_posteriors(laplace=fit, drawn=fit.posterior(random_seed=0), nuts=nuts)
    found = comparison.table
    assert found["shift"].abs().max() < 0.5
    assert found["sd_ratio"].between(0.75, 1.25).all()
    assert found.loc[("laplace", "eta"), "shift"] < 0.1
    assert found["mcse"].between(0.01, 0.1).all()
    assert len(comparison.plot()) == 3
    assert "Comparison with nuts" in comparison._repr_html_()


def test_both_routes_use_the_same_names_and_dims(counts, nuts):
    ours, theirs = counts.fit().to_idata(10), nuts.to_idata()
    assert {k: v.dims for k, v in ours.posterior.items()} == {
        k: v.dims for k, v in theirs.posterior.items()
    }
    summary = az.summary(theirs, var_names=["~^eta$", "~_rotated_$"], filter_vars="regex")
    assert set(summary.index) == {*nuts.summary().index, "effect[Intercept]", "effect[x]"}
    assert getattr(az, "plot_ppc_dist", getattr(az, "plot_ppc", None))(theirs) is not None


def test_a_nuts_posterior_survives_saving(nuts, tmp_path):
    nuts.save(tmp_path / "nuts.nc")
    loaded = gg.load(tmp_path / "nuts.nc")
    assert loaded.summary().equals(nuts.summary())
    assert repr(loaded) == repr(nuts)


@pytest.mark.filterwarnings("ignore::ggpfr_pm.ConvergenceWarning")
def test_the_marginal_sampler_agrees(counts, nuts):
    found = counts.sample(
        250, marginal="laplace", tune=150, chains=1, random_seed=0, progressbar=False
    )
    assert gg.compare_posteriors(marginal=found, nuts=nuts).table["shift"].abs().max() < 0.35
    assert not any("Laplace's error" in message for message in found.warnings)


@pytest.mark.filterwarnings("ignore::ggpfr_pm.ConvergenceWarning")
def test_the_marginal_sampler_says_when_laplace_distorts_it(pbc_model):
    with pytest.warns(gg.ApproximationWarning, match="Laplace's error"):
        pbc_model.sample(
            40, marginal="laplace", tune=40, chains=1, random_seed=0, progressbar=False
        )


@pytest.mark.filterwarnings("ignore::ggpfr_pm.ConvergenceWarning")
def test_fixed_parameters_leave_the_exact_latents():
    own = model(table(n_curves=4, n_points=4), cluster="site")
    fit = own.fit("importance", random_seed=0, draws=4096)
    found = own.sample(500, fixed=fit, **uncompiled_nuts(tune=150, chains=1, random_seed=0))
    assert found.summary().loc["se_variance", "estimate"] == pytest.approx(
        fit.params["se_variance"]
    )
    row = gg.compare_posteriors(nuts=found, exact=fit).table.loc[("nuts", "eta")]
    assert row["shift"] < 0.1
    assert row["sd_ratio"] == pytest.approx(1, abs=0.1)


def test_comparison_refuses_other_data_and_doubts_a_short_reference():
    own = model(table(n_curves=4), kernel=K.Constant())
    with pytest.warns(gg.ConvergenceWarning, match="cannot be trusted"):
        short = own.sample(20, **uncompiled_nuts(tune=20, chains=2, random_seed=0))
    with pytest.warns(gg.ConvergenceWarning, match="has not converged"):
        gg.compare_posteriors(laplace=own.fit(), nuts=short)
    with pytest.raises(ValueError, match="different data"):
        gg.compare_posteriors(laplace=model().fit(), nuts=short)
    with pytest.raises(ValueError, match=r"model.build\(\)"):
        own.sample(var_names=["beta"])


@pytest.mark.parametrize("layout", ["per_curve", "stacked"])
def test_pm_sample_on_a_built_model_agrees(layout):
    # So few binary responses would not identify the variance, and NUTS would not converge.
    own = model(table("binomial", n_curves=20, n_points=6, one_grid=True), "binomial")
    idata = pm.sample(
        model=own.build(layout), chains=2, random_seed=0, progressbar=False, target_accept=0.9
    )
    assert az.ess(idata, var_names=["se_variance"])["se_variance"] > 200
    eta = idata.posterior["eta"].to_numpy().reshape(2000, -1)
    expected = own.fit().posterior(2000, "importance", 0).predict()["latent_mean"]
    assert np.abs((eta.mean(axis=0) - expected) / eta.std(axis=0)).mean() < 0.07
    table_ = gg.compare_posteriors(fit=own.fit("ep"), pymc=idata).table
    assert table_.loc[("fit", "average"), "shift"] < 0.3


def test_pbc_by_nuts_and_by_importance_sampling(pbc_model):
    nuts = pbc_model.sample(random_seed=0, progressbar=False)
    assert nuts.converged
    drawn = pbc_model.fit().posterior(parameters="importance", random_seed=0)
    shift = gg.compare_posteriors(drawn=drawn, nuts=nuts).table["shift"]["drawn"]
    assert shift.abs().max() < 0.2
    assert shift["eta"] < 0.07
