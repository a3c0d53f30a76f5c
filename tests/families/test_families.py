import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import expit, ndtr, polygamma
from support import FAMILY_LINKS, positive_mean, scipy_log_density

from ggpfr_pm.compiled.elementary import exp, softplus
from ggpfr_pm.compiled.polygamma import polygammas
from ggpfr_pm.families.base import Family
from ggpfr_pm.families.registry import resolve_family
from ggpfr_pm.parameters.densities import python_mode

PARAMS = {
    "negativebinomial": {"alpha": 2.5},
    "gamma": {"alpha": 3.0},
    "gaussian": {"sigma": 0.7},
    "beta": {"kappa": 8.0},
    "beta_binomial": {"kappa": 4.0},
    "t": {"sigma": 0.75, "nu": 6.0},
    "wald": {"lam": 5.0},
    "zero_inflated_poisson": {"psi": 0.75},
    "zero_inflated_negativebinomial": {"alpha": 2.5, "psi": 0.75},
    "ordinal": {"thresholds": np.array([0.0, 0.8, 2.0])},
}
ETA = np.linspace(-2.5, 2.0, 40)


@pytest.fixture(params=FAMILY_LINKS, ids="-".join)
def case(request):
    name, link = request.param
    family, params = resolve_family(name, link), dict(PARAMS.get(name, {}))
    if family.uses_trials:
        params["trials"] = np.full(len(ETA), 6.0)
    return (
        family,
        params,
        family.draw(np.random.default_rng(0), ETA[::-1] / 2, **params).astype(float),
    )


def full_density(family, y, eta, params):
    return family.log_density(y, eta, **params) + family.log_constant(y, **params)


def node_density(family, y, params):
    eta = pt.vector(shape=(len(y),))
    with pm.Model(coords={"obs": range(len(y))}):
        node = family.node("y", eta, y, "obs", **params)
    logp = pm.logp(node, y.astype(node.dtype))
    return pytensor.function([eta], [logp, pt.grad(logp.sum(), eta)], mode=python_mode())


def test_density_equals_pymc(case):
    family, params, y = case
    p = {"logit": expit, "probit": ndtr, "cloglog": lambda x: 1 - np.exp(-np.exp(x))}.get(
        family.link
    )
    ordered = pm.OrderedProbit if family.link == "probit" else pm.OrderedLogistic
    double = {name: np.float64(own) for name, own in params.items() if name != "trials"}
    shapes = [params.get("kappa", 1) * expit(side * ETA) for side in (1, -1)]
    mean = positive_mean(family.link, ETA)
    dist = {
        "beta": lambda: pm.Beta.dist(*shapes),
        "beta_binomial": lambda: pm.BetaBinomial.dist(n=6, alpha=shapes[0], beta=shapes[1]),
        "t": lambda: pm.StudentT.dist(mu=ETA, **double),
        "wald": lambda: pm.Wald.dist(mean, **double),
        "zero_inflated_poisson": lambda: pm.ZeroInflatedPoisson.dist(mu=mean, **double),
        "zero_inflated_negativebinomial": lambda: pm.ZeroInflatedNegativeBinomial.dist(
            mu=mean, **double
        ),
        "bernoulli": lambda: pm.Bernoulli.dist(p=p(ETA)),
        "binomial": lambda: pm.Binomial.dist(6, p(ETA)),
        "poisson": lambda: pm.Poisson.dist(mean),
        "negativebinomial": lambda: pm.NegativeBinomial.dist(mu=mean, alpha=np.float64(2.5)),
        "gamma": lambda: pm.Gamma.dist(alpha=np.float64(3), beta=3 / mean),
        "gaussian": lambda: pm.Normal.dist(ETA, np.float64(0.7)),
        "ordinal": lambda: ordered.dist(eta=ETA, cutpoints=params["thresholds"]),
    }[family.name]()
    expected = pm.logp(dist, y.astype(dist.dtype)).eval(mode=python_mode())
    np.testing.assert_allclose(full_density(family, y, ETA, params), expected, atol=2e-6)
    exact = scipy_log_density(family.name, family.link, y, ETA, params)
    np.testing.assert_allclose(full_density(family, y, ETA, params), exact, atol=1e-9)


@pytest.mark.slow
def test_pymc_node_has_the_same_density_and_score(case):
    family, params, y = case
    logp, score = node_density(family, y, params)(ETA)
    np.testing.assert_allclose(logp, full_density(family, y, ETA, params), atol=2e-6)
    np.testing.assert_allclose(score, family.derivatives(y, ETA, **params)[0], atol=1e-6)


def test_derivatives_equal_finite_differences(case):
    family, params, y = case

    def terms(eta):
        score, curvature, _ = family.derivatives(y, eta, **params)
        return np.array([family.log_density(y, eta, **params), -score, curvature])

    expected = (terms(ETA + 1e-5) - terms(ETA - 1e-5)) / 2e-5
    np.testing.assert_allclose(family.derivatives(y, ETA, **params), expected, atol=1e-6)


@pytest.mark.parametrize(("name", "link"), [pair for pair in FAMILY_LINKS if pair[0] in PARAMS])
def test_parameter_derivatives_equal_finite_differences(name, link):
    family, params = resolve_family(name, link), PARAMS[name]
    given = params | ({"trials": 6.0} if family.uses_trials else {})
    y = family.draw(np.random.default_rng(0), ETA, **given).astype(float)
    for parameter in params:
        found = family.parameter_derivatives(parameter, y, ETA, 3, **given)
        expected = Family.parameter_derivatives(family, parameter, y, ETA, 3, **given)
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(np.reshape(own, other.shape), other, atol=1e-6)


@pytest.mark.parametrize("sd", [0.0, 0.5, 2.0])
def test_predictive_moments_equal_simulation(case, sd):
    family, params, _ = case
    sd = min(sd, 0.8) if family.link == "log" else sd
    params, rng = params | ({"trials": 6.0} if family.uses_trials else {}), np.random.default_rng(1)
    y = family.draw(rng, rng.normal(0.4, sd, 400_000), **params)
    mean, variance = family.moments(np.array([0.4]), np.array([sd**2]), **params)
    assert abs(mean[0] - y.mean()) < 4.5 * y.std() / np.sqrt(len(y))
    assert abs(variance[0] - y.var()) < 4.5 * np.std((y - y.mean()) ** 2) / np.sqrt(len(y)) + 1e-5


@pytest.mark.parametrize(
    ("name", "link"), [pair for pair in FAMILY_LINKS if pair[0] in ("bernoulli", "ordinal")]
)
def test_far_tails_stay_finite_in_both_routes(name, link):
    family, params = resolve_family(name, link), PARAMS.get(name, {})
    y = np.array([3.0, 0.0, 1.0, 2.0] if name == "ordinal" else [1.0, 0.0, 1.0, 0.0])
    eta = np.array([-40.0, 40.0, 40.0, -40.0])
    derivatives = family.derivatives(y, eta, **params)
    assert np.isfinite(derivatives).all()
    assert (derivatives[1] >= 0).all()
    with np.errstate(all="ignore"):
        logp, score = node_density(family, y, params)(eta)
    np.testing.assert_allclose(logp, family.log_density(y, eta, **params), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(score, derivatives[0], rtol=1e-6, atol=1e-12)


def test_the_polygammas_equal_scipys():
    x = np.geomspace(1e-8, 1e8, 400)
    expected = [polygamma(order, x) for order in range(3)]
    np.testing.assert_allclose(polygammas(x), expected, rtol=1e-11)


def test_compiled_exp_and_softplus_equal_numpy():
    x = np.append(np.random.default_rng(0).uniform(-690, 690, 5001), np.linspace(-5, 5, 2000))
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(softplus(x), np.logaddexp(0, x), rtol=2e-15)
    np.testing.assert_array_equal(exp([np.nan, np.inf, 800]), [np.nan, np.inf, np.inf])
    np.testing.assert_array_equal(softplus([np.nan, np.inf]), [np.nan, np.inf])


@pytest.mark.parametrize("sd", [0.01, 1.0, 1.6, 30.0])
def test_the_moments_of_softplus_equal_quadrature(sd):
    mean, z = np.array([-3 * sd - 2, -1.0, 0.5, 40.0]), np.linspace(-12, 12, 200_001)
    rate, weights = np.logaddexp(0, mean[:, None] + sd * z), np.exp(-z * z / 2)
    first, second = (rate**k @ weights / weights.sum() for k in (1, 2))
    moments = resolve_family("poisson", "softplus").moments(mean, np.full(4, sd**2))
    np.testing.assert_allclose(moments, [first, first + second - first**2], rtol=1e-4)
