"""The PyMC model of several responses is the model that is fitted."""

import numpy as np
import pymc as pm
import pytest
from event_support import event_model, mortal
from joint_support import WHERE, latent_covariance, model_of, several, some_values, stacked
from scipy import stats
from support import uncompiled_nuts

import ggpfr_pm as gg
from ggpfr_pm.parameters.densities import python_mode

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")


def at_draw(built, idata, outputs):
    given = {x: np.asarray(idata.posterior[x.name])[0, 0].astype(x.dtype) for x in built.free_RVs}
    return [x.eval(given, mode=python_mode(), on_unused_input="ignore") for x in outputs]


def test_each_gp_has_the_covariance_of_the_responses():
    table, names = several(12), ["a", "b", "count"]
    model = model_of([f"{x} ~ 1" for x in names], table, ["gaussian", "gaussian", "poisson"])
    values = some_values(model)
    fixed = model_of(
        [f"{x} ~ 1" for x in names], table, ["gaussian", "gaussian", "poisson"], priors=values
    )
    gp = fixed.build("per_curve").gps[3]
    assert isinstance(gp, pm.gp.Latent)
    rows = stacked(table.query("id == 3"), names).sort_values(["t", "k"])
    np.testing.assert_array_equal(gp.X, rows[["t", "k"]])
    found = gp.cov_func(gp.X).eval(mode=python_mode())
    np.testing.assert_allclose(found, latent_covariance(values, names, rows), rtol=1e-5)


@pytest.mark.parametrize("layout", ["stacked", "per_curve"])
def test_the_built_model_repeats_a_posteriors_eta_and_likelihood(layout):
    formulas = ["censored(b, side) ~ arm + (1 | site)", "visits ~ 1 + (1 | site)"]
    table = several(9).assign(side=lambda x: np.where(x["b"] > 1, "right", "none"))
    fit = gg.fit(
        formulas, table, **WHERE, family=["gaussian", "hurdle_negativebinomial"], method="ep"
    )
    idata, built = fit.to_idata(2, "fixed", 0), fit.model.build(layout)
    names = ["b", "visits_zero", "visits_positive"]
    densities = [pm.logp(built[name], built.rvs_to_values[built[name]]) for name in names]
    eta, *found = at_draw(built, idata, [built["eta"], *densities])
    np.testing.assert_allclose(eta, idata.posterior["eta"][0, 0], atol=1e-4)
    for name, density in zip(names, found, strict=True):
        np.testing.assert_allclose(density, idata.log_likelihood[name][0, 0], atol=1e-3)


def test_the_marginal_likelihood_is_the_fits():
    fit = model_of(
        "cost ~ arm",
        several(12),
        "hurdle_lognormal",
        kernel=gg.kernels.Matern32(),
        basis=gg.BSpline(2, degree=1),
    ).fit()
    assert fit.model.marginal_likelihood(**fit.params).eval(mode=python_mode()) == pytest.approx(
        fit.log_likelihood, abs=1e-4
    )


@pytest.mark.slow
def test_nuts_draws_the_posterior_of_a_correlation_that_quadrature_gives():
    """The clusters' intercepts are correlated too, and all else is fixed."""
    table, names = several(18), ["a", "b"]
    given = {"basis": gg.BSpline(1, degree=0), "variance_by": None, "cluster_kernel": None}
    formulas, free = (
        [f"{x} ~ 1 + (1 | site)" for x in names],
        ["constant_fisher_z", "cluster_fisher_z"],
    )
    values = model_of(formulas, table, "gaussian", **given).fit().params
    model = model_of(
        formulas,
        table,
        "gaussian",
        **given,
        priors={k: x for k, x in values.items() if k not in free},
    )
    rows, grid = stacked(table, names), np.linspace(-3.5, 3.5, 21)
    level, noise = (
        np.array([np.ravel(values[f"{x}_{p}"])[0] for x in names])[rows["k"]]
        for p in ("beta", "sigma")
    )

    def log_posterior(*z):
        covariance = latent_covariance(
            values | {k: [x] for k, x in zip(free, z, strict=True)}, names, rows
        )
        normal = stats.multivariate_normal(
            cov=covariance / np.outer(noise, noise) + np.eye(len(rows))
        )
        return normal.logpdf((rows["y"] - level) / noise) + stats.norm.logpdf(z).sum()

    weights = np.exp(np.vectorize(log_posterior)(grid[:, None], grid) - log_posterior(0, 0))
    found = model.sample(500, chains=2, random_seed=0, progressbar=False).summary()
    for name, margin in zip(free, (weights.sum(axis=1), weights.sum(axis=0)), strict=True):
        mean = np.average(grid, weights=margin)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=margin))
        assert found.loc[f"{name}[a, b]", ["estimate", "sd"]].tolist() == pytest.approx(
            [mean, sd], abs=0.2 * sd
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ggpfr_pm.ConvergenceWarning")
def test_draws_of_the_built_model_come_back():
    model = model_of(
        "cost ~ 1",
        several(8),
        "hurdle_gamma",
        kernel=gg.kernels.Constant(),
        basis=gg.BSpline(1, degree=0),
    )
    settings = uncompiled_nuts(
        tune=10, chains=1, random_seed=0, max_treedepth=3, compute_convergence_checks=False
    )
    idata = pm.sample(10, model=model.build("stacked"), **settings)
    found = model.from_idata(idata)["positive"].summary().loc["alpha", "estimate"]
    assert found == pytest.approx(float(idata.posterior["positive_alpha"].mean()))


def test_the_built_model_repeats_a_posterior_with_an_event():
    formulas = ["y ~ arm", "count ~ 1", "event(end, died) ~ arm"]
    families = ["gaussian", "poisson", "hazard"]
    fit = event_model(mortal(12), formulas, families, variance_by=["arm"]).fit("laplace")
    idata, built = fit.to_idata(2, "fixed", 0), fit.model.build()
    density = pm.logp(built["died"], built.rvs_to_values[built["died"]])
    eta, found = at_draw(built, idata, [built["eta"], density])
    np.testing.assert_allclose(eta, idata.posterior["eta"][0, 0], atol=1e-4)
    np.testing.assert_allclose(found, idata.log_likelihood["died"][0, 0], atol=1e-3)


@pytest.mark.slow
def test_nuts_draws_the_posterior_of_an_association_that_quadrature_gives():
    table, given = mortal(20), {"kernel": gg.kernels.Constant(), "basis": gg.BSpline(1, degree=0)}
    values = event_model(table, **given).fit().params
    del values["standard_association"]
    model, grid = event_model(table, **given, priors=values), np.linspace(-2, 6, 41)
    fixed = (values | {"standard_association": [x]} for x in grid)
    log_z = [event_model(table, **given, priors=x).fit("ep").log_likelihood for x in fixed]
    weights = np.exp(log_z - np.max(log_z)) * stats.norm.pdf(grid, 0, 2.5)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    found = model.sample(400, tune=300, chains=1, random_seed=0, progressbar=False).summary()
    assert found.loc["standard_association[y]", "estimate"] == pytest.approx(mean, abs=0.25 * sd)
    assert found.loc["standard_association[y]", "sd"] == pytest.approx(sd, rel=0.2)
