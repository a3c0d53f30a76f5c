import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import (
    FAMILY_LINKS,
    K,
    differences,
    marginal,
    model,
    scipy_log_density,
    se_matrix,
    some_point,
    spline_mean,
    table,
)

from ggpfr_pm.graph import ragged, whitened
from ggpfr_pm.graph.terms import LatentTensors
from ggpfr_pm.parameters.densities import python_mode

MODE = python_mode()


def evaluate(built, point):
    """The log density and eta."""
    outputs = [built.logp(), *built.replace_rvs_by_values([built["eta"]])]
    function = pytensor.function(built.value_vars, outputs, mode=MODE, on_unused_input="ignore")
    return function(
        *(
            np.reshape(point[v.name], shape)
            for v, shape in zip(built.value_vars, shapes(built), strict=True)
        )
    )


def shapes(built):
    return [built.values_to_rvs[v].shape.eval(mode=MODE) for v in built.value_vars]


def pymc_point(own, built, point, z):
    """The engine's unconstrained point and standard normal z, under PyMC's names."""
    space, layout = own._problem.prior_space, LatentTensors(own._problem)
    names = [built.rvs_to_values[rv].name for rv in built.free_RVs]
    found = {name: point[own_] for name, own_ in zip(names, space.slices.values(), strict=False)}
    pieces = np.split(z[layout.order], np.cumsum(layout.counts * layout.grids.size)[:-1])
    return found | {"tau_rotated_": z} | {f"tau_{i}_rotated_": p for i, p in enumerate(pieces)}


@pytest.mark.parametrize("layout", ["per_curve", "stacked"])
@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_both_layouts_have_the_engines_joint_density(family, link, layout):
    data = (
        table(family, 4, 5, one_grid=True, seed=2)
        .drop(index=[3, 17])
        .sample(frac=1, random_state=0)
    )
    own = model(
        data,
        family,
        link=link,
        linear=["x"],
        offset="o",
        priors={"se_variance": pm.HalfNormal.dist(2.0)},
    )
    space, point = own._problem.prior_space, some_point(own)
    values, z = space.values(point), np.random.default_rng(0).normal(size=len(data))
    eta = (
        spline_mean(data, values["beta"])
        + values["coef"][0] * data["x"].to_numpy()
        + data["o"].to_numpy()
    )
    for label in range(4):
        rows = np.flatnonzero(data["id"] == label)
        t = data["t"].to_numpy()[rows]
        rows, t = rows[np.argsort(t)], np.sort(t)
        eta[rows] += (
            np.linalg.cholesky(se_matrix(values, t, t) + own._problem.jitter * np.eye(len(t)))
            @ z[rows]
        )
    expected = scipy_log_density(
        family, link, data["y"].to_numpy(), eta, values | {"trials": data["n"]}
    ).sum()
    expected += stats.norm.logpdf(z).sum() + space.log_prior(point)[0]
    built = own.build(layout)
    logp, found = evaluate(built, pymc_point(own, built, point, z))
    np.testing.assert_allclose(found, eta, atol=1e-7)
    assert logp == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "priors",
    [
        {"se_lengthscale": pm.InverseGamma.dist(3.0, 6.0), "beta": pm.StudentT.dist(4, sigma=2.0)},
        {"se_lengthscale": pm.Uniform.dist(1.0, 4.0), "se_variance": pm.Normal.dist(1.0, 2.0)},
        {"thresholds": pm.HalfNormal.dist(3.0), "se_variance": 0.5},
    ],
    ids=["shapes", "bounds", "thresholds"],
)
def test_own_priors_are_the_same_in_map_in_build_and_in_nuts(priors):
    own = model(table("ordinal", 4), "ordinal", priors=priors)
    problem, space = own._problem, own._problem.prior_space
    built, guide = own.build("stacked"), whitened.Whitening.find(problem, space)
    prior = built.logp([rv for rv in built.free_RVs if "tau" not in rv.name])
    with pm.Model() as sampled:
        whitened._parameters(guide)
    gaps = []
    for seed in range(2):
        white = np.random.default_rng(seed).normal(size=len(space))
        point = guide.points(white[None])[0]
        at = pymc_point(own, built, point, np.zeros(len(problem.rows)))
        inputs = {
            v: at[v.name].reshape(v.type.shape if None not in v.type.shape else s)
            for v, s in zip(built.value_vars, shapes(built), strict=True)
        }
        expected, gradient = space.log_prior(point)
        assert prior.eval(inputs, mode=MODE, on_unused_input="ignore") == pytest.approx(
            expected, abs=1e-6
        )
        np.testing.assert_allclose(
            gradient, differences(lambda x: space.log_prior(x)[0], point), atol=1e-6
        )
        gaps.append(sampled.compile_logp(mode=MODE)({whitened.WHITENED: white}) - expected)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_a_tight_prior_holds_map_and_not_ml():
    own = model(priors={"se_lengthscale": pm.LogNormal.dist(np.log(7.0), 0.01)})
    assert own.fit().params["se_lengthscale"][0] == pytest.approx(7, rel=0.01)
    assert own.fit(estimate="ml").log_likelihood == model().fit(estimate="ml").log_likelihood


@pytest.mark.parametrize("n_points", [4, 37])
@pytest.mark.parametrize("name", ["correlate", "guide"])
def test_ragged_ops_have_exact_gradients(name, n_points):
    own = model(
        table(n_curves=3, n_points=n_points, one_grid=True).drop(index=0),
        kernel=K.PoweredExponential(),
    )
    layout, rng = LatentTensors(own._problem), np.random.default_rng(0)
    packed = layout._covariance(own._problem.prior_space.values(some_point(own))).eval(mode=MODE)
    noise, pull, weights = rng.normal(size=(3, len(layout.order)))
    symbols = [pt.vector() for _ in range(4)]
    if name == "guide":
        tau, correction = ragged.guide((), *symbols, *layout.layout)
        cost = tau @ weights + 0.7 * correction.sum()
    else:
        cost = ragged.correlate((), *symbols[:2], *layout.layout) @ weights + sum(symbols[2:]).sum()
    function, values = (
        pytensor.function(symbols, [cost, *pt.grad(cost, symbols)], mode=MODE),
        [packed, noise, pull, 0.1 + pull**2],
    )
    for i, gradient in enumerate(function(*values)[1:]):
        step = 1e-6 * rng.normal(size=len(gradient))
        up, down = (
            function(*values[:i], values[i] + s, *values[i + 1 :])[0] for s in (step, -step)
        )
        assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)


def test_the_samplers_coordinates_keep_the_posterior():
    own = model(table("poisson", 3, 3, one_grid=True), "poisson", cluster="id")
    problem, space = own._problem, own._problem.prior_space
    guide = whitened.Whitening.find(problem, space)
    sampled, data, gaps = whitened.full_model(problem, guide), own.data, []
    outputs = [
        sampled.logp(),
        *sampled.replace_rvs_by_values([sampled["cluster_effect"], sampled["eta"]]),
    ]
    function = pytensor.function(sampled.value_vars, outputs, mode=MODE)
    for seed in range(3):
        white, latent = np.split(
            np.random.default_rng(seed).normal(size=len(space) + 12), [len(space)]
        )

        def mapped(x, white=white):
            logp, effects, eta = function(white, x[:3, None], x[3:])
            return np.concatenate([[logp], effects.ravel(), eta])

        logp, effects, eta = np.split(mapped(latent), [1, 4])
        point = guide.points(white[None])[0]
        values = space.values(point)
        tau = (eta - spline_mean(data, values["beta"]) - effects[data["id"]]).reshape(3, 3)
        prior = se_matrix(values, [0, 5, 10], [0, 5, 10]) + problem.jitter * np.eye(3)
        expected = (
            stats.multivariate_normal(cov=prior).logpdf(tau).sum() + space.log_prior(point)[0]
        )
        expected += stats.norm(0, values["cluster_variance"] ** 0.5).logpdf(effects).sum()
        expected += stats.poisson.logpmf(data["y"], np.exp(eta)).sum()
        gaps.append(logp[0] - expected - np.linalg.slogdet(differences(mapped, latent)[:, 1:])[1])
    assert np.ptp(gaps) < 1e-5


def test_curves_on_one_grid_share_a_gp_that_users_can_extend():
    built = model(table("poisson", 5, 4, one_grid=True).drop(index=0), "poisson").build()
    assert isinstance(built, pm.Model)
    assert isinstance(built.gps[1], pm.gp.Latent)
    assert built.gps[1] is built.gps[4] is not built.gps[0]
    assert built.named_vars_to_dims["eta"] == ("obs",) or list(built.named_vars_to_dims["eta"]) == [
        "obs"
    ]
    with built:
        ahead = built.gps[0].conditional("ahead", np.array([[10.0], [11.0]]))
    last, drawn = pm.draw([built["tau_0"][-1], ahead[0]], random_seed=0, mode=MODE)
    assert drawn == pytest.approx(last, abs=0.02)
    assert not model().build().gps


@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_prior_predictive_draws_are_finite_and_valid(family, link):
    own = model(table(family, 4), family, link=link, varying=["x"], cluster="site")
    with own.build():
        prior = pm.sample_prior_predictive(30, random_seed=0, compile_kwargs={"mode": MODE})
    y = prior.prior_predictive["y"].to_numpy()
    assert y.shape == (1, 30, len(own.data))
    assert np.isfinite(y).all()
    assert family in ("gaussian", "t") or y.min() >= 0


def test_the_marginal_op_equals_the_engine():
    own = model(family="ordinal", linear=["x"])
    space, point = own._problem.space("ml"), some_point(own)
    values = space.values(point)
    symbols = {name: pt.tensor(shape=np.shape(value)) for name, value in values.items()}
    logp = own.marginal_likelihood(**symbols)
    outputs = [logp, *pt.grad(logp, list(symbols.values()))]
    value, *slopes = pytensor.function(list(symbols.values()), outputs, mode=MODE)(*values.values())
    expected, gradient = marginal(own, point)
    assert value == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(
        np.hstack([s.ravel() for s in slopes]) @ space.jacobian(point), gradient, atol=1e-4
    )
    with pytest.raises(ValueError, match="Give values for 'beta'"):
        own.marginal_likelihood(se_variance=1.0)
