"""EP, importance sampling, the check, and draws without MCMC."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit
from support import (
    CASES,
    FAMILY_LINKS,
    K,
    intercept_posterior,
    model,
    reference_model,
    spline_mean,
    stacked,
    table,
)

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DegenerateFitWarning")


@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_importance_sampling_and_ep_equal_quadrature(family, link):
    data = table(family, 10, 4)
    own = model(data, family, link=link, kernel=K.Constant())
    params = own.fit().params | {"constant_variance": 1.5}
    mean = spline_mean(data, params["beta"])
    exact = [
        intercept_posterior(r, mean[r.index], params, family, link) for _, r in data.groupby("id")
    ]
    log_z, centre, sd = np.transpose(exact)
    fixed = model(data, family, link=link, kernel=K.Constant(), priors=params)
    for method, by_value, by_mean, by_sd in [
        ("importance", 0.02, 0.01, 0.02),
        ("ep", 0.2, 0.02, 0.06),
    ]:
        fit = fixed.fit(method, random_seed=0, draws=2048 if method == "importance" else None)
        if (family, method) == ("wald", "ep"):
            # No Gaussian has the long right tail of this likelihood, and the check must say so.
            assert not fit.check(random_seed=0).ok
            continue
        found, curve = fit.predict(), data["id"].to_numpy()
        assert fit.log_likelihood == pytest.approx(log_z.sum(), abs=by_value)
        assert np.abs((found["latent_mean"] - mean - centre[curve]) / sd[curve]).max() < by_mean
        np.testing.assert_allclose(found["latent_sd"], sd[curve], rtol=by_sd)
    check = fixed.fit().check(random_seed=0)
    assert abs(check.log_likelihood - log_z.sum()) < 3 * check.mcse + 1e-6


def test_importance_fit_of_ohio_equals_quadrature():
    case, own = CASES["ohio_intercept"], reference_model("ohio_intercept")
    fit = own.fit("importance", "ml", random_seed=1)
    assert fit.log_likelihood == pytest.approx(case["exact_log_likelihood"], abs=0.3)
    assert np.sqrt(fit.params["constant_variance"]) == pytest.approx(
        case["exact_latent_sd"], rel=0.02
    )
    assert own.fit("importance", "ml", random_seed=1).log_likelihood == fit.log_likelihood
    assert fit.check(0, draws=512).ok
    for method in ("laplace", "ep"):
        assert not own.fit(method, "ml").check(0, draws=512).ok


def test_ep_on_pbc(pbc_model):
    fit, reference = pbc_model.fit("ep", "ml"), CASES["pbc_paper_kernel"]["ep_log_likelihood"]
    assert fit.log_likelihood > reference - 0.02
    table_ = fit.check(0).table
    assert np.average(table_["mean_error"], weights=table_["n"]) < 0.02
    # The reference value belongs to the fit whose linear variance stays at zero.
    arguments = pbc_model._problem.spec.keywords() | {"priors": {"linear_variance": 0.0}}
    held = gg.GGPFR._from_keywords(pbc_model.data, arguments).fit("ep", "ml")
    assert held.log_likelihood == pytest.approx(reference, abs=0.02)


def test_check_flags_pbc(pbc_model):
    check = pbc_model.fit(estimate="ml").check(random_seed=0)
    assert check.trusted
    assert not check.ok
    assert check.log_likelihood == pytest.approx(-887.5, abs=0.3)
    assert len(check.table) == 245
    assert "method='importance'" in check.verdict


@pytest.mark.parametrize("n_curves", [16, 800])
@pytest.mark.parametrize(("family", "level"), [("gaussian", 0), ("poisson", 5)])
def test_check_passes_where_laplace_is_right_however_many_curves(family, level, n_curves):
    fit = model(table(family, n_curves, 5, level=level), family, linear=["x"]).fit()
    assert fit.check(random_seed=0, draws=512).ok


def test_uneven_weights_are_reported():
    priors = {"se_variance": 25.0, "se_lengthscale": 1e-3}
    own = model(table(n_curves=2, n_points=300, one_grid=True), priors=priors)
    check = own.fit().check(random_seed=0)
    assert not check.trusted
    assert not check.ok
    assert "cannot be trusted" in check.verdict
    with pytest.warns(gg.ApproximationWarning, match="too large"):
        own.fit("importance", random_seed=0, draws=64)


def test_importance_posterior_equals_quadrature_over_the_parameters():
    data = table(n_curves=25, n_points=3)
    own = model(data, kernel=K.Constant(), priors={"beta": 0.1})
    space = own._problem.prior_space
    logs = np.linspace(-9, 5, 57)
    exact = np.array(
        [
            [
                intercept_posterior(r, np.full(len(r), 0.1), {"constant_variance": np.exp(x)})
                for _, r in data.groupby("id")
            ]
            for x in logs
        ]
    )
    mass = np.exp(exact[..., 0].sum(axis=1) - 0.5 * ((logs - space.centre) / space.spread) ** 2)
    mass /= mass.sum()
    posterior = own.fit().posterior(2000, "importance", random_seed=0)
    assert posterior.pareto_k < 0.7
    draws = np.log(posterior.to_idata().posterior["constant_variance"].to_numpy())
    sd = np.sqrt(mass @ (logs - mass @ logs) ** 2)
    assert draws.mean() == pytest.approx(mass @ logs, abs=0.1 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.15)
    found = posterior.predict()
    error = (found["latent_mean"] - 0.1 - (mass @ exact[..., 1])[data["id"]]) / found["latent_sd"]
    assert error.abs().mean() < 0.04


@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_fixed_draws_have_the_fits_moments(method):
    fit = model(cluster="site").fit(method, random_seed=0)
    posterior = fit.posterior(4000, "fixed", random_seed=0)
    found, expected = posterior.predict(), fit.predict(parameters="fixed")
    assert (
        (found["latent_mean"] - expected["latent_mean"]).abs() < 0.1 * expected["latent_sd"]
    ).all()
    np.testing.assert_allclose(found["latent_sd"], expected["latent_sd"], rtol=0.08)


def test_arviz_takes_a_fit():
    fit = model(family="poisson", cluster="site").fit()
    idata = fit.to_idata(200, random_seed=0)
    summary = az.summary(idata, var_names=["se_variance", "se_lengthscale"], kind="stats")
    assert list(summary.index) == ["se_variance", "se_lengthscale[t]"]
    assert idata.posterior["eta"].dims == ("chain", "draw", "obs")
    assert idata.posterior["cluster_effect"].shape == (1, 200, 4, 1)
    assert getattr(az, "plot_ppc_dist", getattr(az, "plot_ppc", None))(idata) is not None


def test_importance_sampling_finds_the_peak_where_the_likelihood_is_a_step():
    rng, arm = np.random.default_rng(0), np.arange(150) % 2
    latent = 30 * (rng.standard_normal((150, 1)) + arm[:, None]) + rng.logistic(size=(150, 3))
    data = stacked(1 * (latent > 0), arm=arm)
    priors = {"constant_variance": 900.0, "coef": pm.Normal.dist(0, 100)}
    priors |= {"beta": np.zeros((1, 4))}
    own = model(data, kernel=K.Constant(), linear="arm", priors=priors)
    level = np.linspace(-240, 240, 4001)

    def minus_log_likelihood(effect):
        p = expit(level + effect * arm[:, None])
        ones = (latent > 0).sum(axis=1)[:, None]
        return -np.log((p**ones * (1 - p) ** (3 - ones)) @ np.exp(-(level**2) / 1800)).sum()

    right = minimize_scalar(minus_log_likelihood, (10, 40)).x
    found = own.fit("importance", "ml", random_seed=0).summary().loc["coef[arm]"]
    assert found["estimate"] == pytest.approx(right, abs=0.1 * found["sd"])
