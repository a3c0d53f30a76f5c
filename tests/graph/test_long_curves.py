"""The PyMC model of a Markov kernel, whose Cholesky factor takes linear time."""

import numpy as np
import pytest
from scipy import stats
from support import K, differences, model, table, uncompiled_nuts

import ggpfr_pm as gg
from ggpfr_pm.blocks import chunks
from ggpfr_pm.compiled import kalman_factor
from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.results.draws.latent_order import LatentOrder

# The routines are compiled once, in one process.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("long curves")]
KERNEL = K.Matern32() + K.White()


@pytest.mark.parametrize(("layout", "one_grid"), [("stacked", False), ("per_curve", True)])
def test_density_and_gradient_equal_those_of_the_dense_factor(layout, one_grid, monkeypatch):
    own = model(table("poisson", 3, 30, one_grid=one_grid), "poisson", kernel=KERNEL)

    def evaluate():
        built, rng = own.build(layout), np.random.default_rng(0)
        point = {k: x + 0.3 * rng.normal(size=x.shape) for k, x in built.initial_point().items()}
        return built.compile_fn([built.logp(), built.dlogp()], mode=python_mode())(point)

    ours = evaluate()
    monkeypatch.setattr(chunks, "LONGEST_FACTOR", 10**6)
    for found, expected in zip(ours, evaluate(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def test_the_guide_has_exact_gradients():
    order = LatentOrder(
        model(table("poisson", 2, 26, one_grid=True), "poisson", kernel=KERNEL)._problem
    )
    rng, states, n = np.random.default_rng(0), order.markov.states, len(order.order)
    weights, precision = rng.normal(size=n), 0.1 + rng.random(n)
    point = np.concatenate([[1.2, 1.2, 0.8, 0.8, 0.1], rng.normal(size=3 * n), precision])
    is_seen = np.arange(n) % 5 > 0

    def arguments(x):
        *first, precision = np.split(x, [5, 5 + 2 * n, 5 + 3 * n])
        return *first, precision * is_seen, *order.layout

    def forward(x):
        return kalman_factor.guide(states, *arguments(x))

    inputs = arguments(point)[1:]
    found = kalman_factor.guide_adjoint(
        states, forward(point)[2], weights, np.full(1, 0.7), *inputs
    )
    expected = differences(lambda x: forward(x)[0] @ weights + 0.7 * forward(x)[1][0], point)
    found = np.concatenate(found)
    # The two states of one kernel share their rate.
    for own in (found, expected):
        own[2:4] = own[2:4].sum()
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_for_a_gaussian_likelihood_the_guide_leaves_the_marginal_likelihood():
    data = table("gaussian", 1, 30, one_grid=True)
    order, y = LatentOrder(model(data, "gaussian", kernel=KERNEL)._problem), data["y"].to_numpy()
    settings, noise = np.array([1.2, 1.2, 0.8, 0.8, 0.1]), np.random.default_rng(0).normal(size=60)
    sites = 4 * y, np.full(30, 4.0)
    tau, correction, _ = kalman_factor.guide((0, 0), settings, noise, *sites, *order.layout)
    s = 0.8 * np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    covariance = 1.44 * (1 + s) * np.exp(-s) + 0.35 * np.eye(30)
    expected = stats.multivariate_normal(0 * y, covariance).logpdf(y)
    assert stats.norm.logpdf(y, tau, 0.5).sum() + correction[0] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::ggpfr_pm.ConvergenceWarning")
def test_nuts_agrees_with_the_particle_filter():
    own = model(table("bernoulli", 1, 120, one_grid=True), kernel=KERNEL)
    params = own.fit().params | {"matern32_variance": 6.0}
    exact = model(own.data, kernel=KERNEL, priors=params).fit("importance", "ml", 0, draws=8192)
    nuts = own.sample(500, fixed=params, **uncompiled_nuts(chains=2, tune=150, random_seed=0))
    row = gg.compare_posteriors(exact=exact, nuts=nuts).table.loc[("exact", "eta")]
    assert abs(row["shift"]) < 0.06 and row["sd_ratio"] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("time", ["t", "x"])
def test_our_draws_give_the_built_model_its_eta(time):
    own = model(table("poisson", 3, 30), "poisson", kernel=KERNEL, inputs=[time])
    draw = own.fit().to_idata(3, random_seed=0).posterior.isel(chain=0, draw=1)
    built = own.build("stacked")
    given = {variable: draw[variable.name].to_numpy() for variable in built.free_RVs}
    np.testing.assert_allclose(built["eta"].eval(given, mode=python_mode()), draw["eta"], atol=1e-8)
