"""Own priors whose support is not what PyMC's transform says."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import minimize
from support import differences, model, table

from ggpfr_pm.graph import whitened
from ggpfr_pm.parameters.densities import python_mode

MODE = python_mode()


def custom(function):
    return pm.CustomDist.dist(1.0, dist=lambda s, size: function(pm.HalfNormal.dist(s, size=size)))


def mixture(*parts):
    return pm.Mixture.dist([0.5, 0.5], list(parts))


POSITIVE = {
    "mixture": (
        lambda: mixture(pm.Uniform.dist(0.0, 1.0), pm.Gamma.dist(2.0, 1.0)),
        lambda x: (stats.uniform.pdf(x) + stats.gamma(2).pdf(x)) / 2,
        (0, np.inf),
    ),
    "uniforms": (
        lambda: mixture(pm.Uniform.dist(2.0, 2.5), pm.Uniform.dist(2.125, 2.625)),
        lambda x: (stats.uniform(2, 0.5).pdf(x) + stats.uniform(2.125, 0.5).pdf(x)) / 2,
        (2, 2.625),
    ),
    "squared": (lambda: custom(lambda x: x**2), stats.chi2(1).pdf, (0, np.inf)),
    "shifted": (lambda: custom(lambda x: 3 + x), stats.halfnorm(3).pdf, (3, np.inf)),
    "gap": (
        lambda: mixture(pm.Uniform.dist(0.0, 1.5), pm.Pareto.dist(2.0, 4.0)),
        lambda x: (stats.uniform(0, 1.5).pdf(x) + stats.pareto(2, scale=4).pdf(x)) / 2,
        (0, np.inf),
    ),
    "bare_logp": (
        lambda: pm.CustomDist.dist(logp=lambda x: pm.math.switch(x > 0, -x, -np.inf)),
        stats.expon.pdf,
        (0, np.inf),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POSITIVE)
def test_a_prior_without_a_transform_lives_on_its_support(name):
    prior, pdf, ends = POSITIVE[name]
    own = model(table(n_curves=6), priors={"se_variance": prior(), "beta": 0, "se_lengthscale": 2})
    space, built = own._problem.prior_space, own.build("stacked").copy()
    np.testing.assert_allclose(np.hstack([space.free[0].lower, space.free[0].upper]), ends)
    variable, point = built["se_variance"], np.array([0.3])
    slope = differences(lambda x: space.values(x)["se_variance"], point)[0]
    expected = np.log(pdf(space.values(point)["se_variance"]) * slope)
    assert space.log_prior(point)[0] == pytest.approx(expected, abs=1e-6)
    logp = built.logp([variable]).eval({built.rvs_to_values[variable]: 0.3}, mode=MODE)
    assert logp == pytest.approx(expected, abs=1e-6)
    assert ends[0] < own.fit().params["se_variance"] < ends[1]


@pytest.mark.slow
def test_a_prior_that_was_always_accepted_keeps_its_scale():
    prior = mixture(pm.Uniform.dist(-1.0, 1.0), pm.Gamma.dist(2.0, 1.0))
    fit = model(linear=["x"], priors={"coef": prior}).fit()
    assert fit._point[fit._space.slices["coef"]] == fit.params["coef"]


def test_each_element_has_its_own_bounds():
    lower, upper = np.array([0, -np.inf, -np.inf, -1]), np.array([np.inf, np.inf, 0, 1])
    data, columns = table("gaussian", 8), ["a", "b", "c", "d"]
    data[columns] = x = np.random.default_rng(0).normal(size=(len(data), 4))
    data["y"] += x @ [-1, 1, 1, 0.5]
    priors = {"coef": pm.TruncatedNormal.dist(0, 1, lower=lower, upper=upper)}
    own = model(
        data, "gaussian", linear=columns, kernel=None, priors=priors | {"beta": 0, "sigma": 1}
    )

    def cost(c):
        slopes = c[0] * -c[2] * (1 - c[3] ** 2)
        return 0.5 * np.sum((data["y"] - x @ c) ** 2) + 0.5 * c @ c - np.log(slopes)

    bounds = np.column_stack([lower + 1e-6, upper - 1e-6])
    expected = minimize(cost, [0.1, 0, -0.1, 0], bounds=bounds, tol=1e-13).x
    np.testing.assert_allclose(own.fit().params["coef"], expected, atol=1e-3)
    space, built = own._problem.prior_space, own.build()
    guide = whitened.Whitening.find(own._problem, space)
    with pm.Model() as sampled:
        whitened._parameters(guide)
    white = np.array([0.5, -1, 1, 2])
    point = guide.points(white[None])[0]
    for logp, at in (
        (built.varlogp, {built.value_vars[0]: point}),
        (sampled.logp(), {sampled.value_vars[0]: white}),
    ):
        assert logp.eval(at, mode=MODE) == pytest.approx(space.log_prior(point)[0], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "prior", "cause"),
    [
        ("coef", pm.ZeroSumNormal.dist(1.0, shape=2), "constraint"),
        ("coef", pm.Dirichlet.dist([1.0, 1.0]), "constraint"),
        ("se_variance", custom(lambda x: -x), "range"),
    ],
)
def test_other_priors_are_refused_by_name(name, prior, cause):
    with pytest.raises(ValueError, match=f"'{name}'.*({cause}|no density)"):
        model(linear=["x", "o"], priors={name: prior})


def test_a_multivariate_prior_keeps_its_correlation():
    cov = np.array([[1.0, 0.9], [0.9, 1.0]])
    own = model(linear=["x", "o"], priors={"coef": pm.MvNormal.dist(np.zeros(2), cov)})
    draws = pm.draw(own.build()["coef"], 500, random_seed=0, mode=MODE)
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(0.9, abs=0.04)
    idata = own.fit().to_idata(4)
    expected = stats.multivariate_normal(cov=cov).logpdf(idata["posterior"]["coef"])
    np.testing.assert_allclose(idata["log_prior"]["coef"][0], expected)


@pytest.mark.parametrize(("rates", "means"), [(1.0, [0.5, 1.5]), ([1.0, 3.0], [0.25, 7 / 12])])
def test_thresholds_are_drawn_from_their_prior_given_that_they_increase(rates, means):
    own = model(family="ordinal", priors={"thresholds": pm.Exponential.dist(rates)})
    draws = pm.draw(own.build()["thresholds"], 1000, random_seed=0, mode=MODE)
    assert (np.diff(draws) > 0).all()
    np.testing.assert_allclose(draws.mean(axis=0), [0, *means], rtol=0.12)
    assert (np.diff(own.simulate(random_seed=0).attrs["params"]["thresholds"]) > 0).all()
