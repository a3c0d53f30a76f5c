"""The other solvers against the low-rank one, and against plain matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import K, dense_laplace, differences, marginal, model, some_point, table

import ggpfr_pm as gg
from ggpfr_pm.blocks import chunks, planning
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import FINAL, LatentModel
from ggpfr_pm.solvers.dual import DualSolver
from ggpfr_pm.solvers.low_rank import LowRankSolver
from ggpfr_pm.solvers.state_space import StateSpaceSolver

# Each number of states is compiled anew, so these have only 1, 2 and 4.
KERNELS = {
    "components and 1/2": K.PrincipalComponents(2) + K.Matern12("t"),
    "1/2": K.Matern12("t"),
    "white": K.White(),
    "3/2 of another input": K.Matern32("x"),
    "5/2 with a slope and noise": K.Matern52("t") + K.Linear("x") + K.White(),
    "three scales": K.Constant() + K.Matern32("t") + K.Matern12("t"),
}
CLUSTERS = {"cluster": "site", "random": ["x"]}


def long_table(family="poisson"):
    """With irregular times, of which some repeat, and curves of very unequal length."""
    data = table(family, 8, 30)
    return data.assign(t=np.where(data.index % 3, data["t"], data["t"].round()))


def by_both(function, monkeypatch):
    found = function()
    for name in ("suits_state_space", "suits_lanes"):
        monkeypatch.setattr(chunks.Chunk, name, False)
    return found, function()


@pytest.mark.parametrize("method", ["laplace", "ep"])
@pytest.mark.parametrize("clusters", [{}, CLUSTERS], ids=["curves", "clusters"])
@pytest.mark.parametrize("name", KERNELS)
def test_both_solvers_give_one_likelihood_and_gradient(name, clusters, method, monkeypatch):
    data = long_table("negativebinomial")
    own = model(data, "negativebinomial", kernel=KERNELS[name], inputs=["t", "x"], **clusters)
    ours, other = by_both(lambda: marginal(own, some_point(own), Method(method)), monkeypatch)
    assert ours[0] == pytest.approx(other[0], abs=1e-7)
    np.testing.assert_allclose(ours[1], other[1], atol=1e-6)


@pytest.mark.parametrize("clusters", [{}, CLUSTERS], ids=["curves", "clusters"])
@pytest.mark.parametrize("name", [*KERNELS, "the paper's"])
def test_short_curves_get_the_same_from_their_dense_matrices(name, clusters, monkeypatch):
    kernel = KERNELS.get(name, K.SquaredExponential() + K.Linear())
    own = model(table("poisson", 21, 7), "poisson", kernel=kernel, inputs=["t", "x"], **clusters)
    ours, other = by_both(lambda: marginal(own, some_point(own)), monkeypatch)
    assert ours[0] == pytest.approx(other[0], abs=1e-7)
    np.testing.assert_allclose(ours[1], other[1], atol=1e-6)


def test_long_rough_curves_of_two_inputs_share_their_lanes(monkeypatch):
    kernel = K.Constant() + K.Matern32() + K.Matern12("t")
    own = model(
        table("poisson", 9, 240, one_grid=True), "poisson", kernel=kernel, inputs=["t", "x"]
    )
    structure, rows = own._problem.structure, own._problem.rows
    assert any(chunk.suits_lanes for chunk in planning.make_chunks(structure, rows))
    ours, other = by_both(lambda: marginal(own, some_point(own)), monkeypatch)
    assert ours[0] == pytest.approx(other[0], abs=1e-6)
    np.testing.assert_allclose(ours[1], other[1], atol=1e-5)


@pytest.mark.parametrize("clusters", [{}, CLUSTERS], ids=["curves", "clusters"])
@pytest.mark.parametrize("kind", ["low rank", "matrices", "filter"])
def test_many_columns_are_solved_as_each_is_alone(clusters, kind):
    kernel = K.Matern32(inputs="x") + K.Constant() if kind == "filter" else K.Matern32()
    terms = {"inputs": ["t", "x"], "kernel": kernel, "variance_by": ["t"], **clusters}
    problem = model(long_table(), "poisson", **terms)._problem
    chunk, space = next(planning.make_chunks(problem.structure, problem.rows)), problem.prior_space
    rng = np.random.default_rng(0)
    values = space.values(space.centre + rng.normal(0, 0.2, len(space)))
    solver = LatentModel(chunk, values, FINAL, low_rank=kind == "low rank").solver
    assert type(solver) is {"low rank": LowRankSolver, "matrices": DualSolver}.get(
        kind, StateSpaceSolver
    )
    solver.factorize(rng.random(len(chunk)), chunk.all_blocks)
    columns = rng.normal(size=(len(chunk), 11))
    expected = [solver.solve(own)[1] for own in columns.T.copy()]
    np.testing.assert_allclose(solver.times_covariance(columns).T, expected, atol=1e-10)


def test_the_gradient_equals_finite_differences():
    kernel = KERNELS["5/2 with a slope and noise"]
    own = model(long_table(), "poisson", kernel=kernel, inputs=["t", "x"], **CLUSTERS)
    point = some_point(own)
    expected = differences(lambda x: marginal(own, x)[0], point, 1e-4)
    np.testing.assert_allclose(marginal(own, point)[1], expected, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("lengthscale", [1e-7, 1e-2, 1.0, 1e3, 1e7])
def test_any_lengthscale_equals_the_dense_calculation(lengthscale):
    data = long_table().query("id == 0 or id == 1").assign(id=0)
    params = {"beta": [0.3] * 4, "matern52_variance": 2.0, "matern52_lengthscale": [lengthscale]}
    params["constant_variance"] = 0.5
    fit = model(data, "poisson", kernel=K.Matern52() + K.Constant(), priors=params).fit()
    s = np.sqrt(5) * np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2)) / lengthscale
    prior = 0.5 + 2 * (1 + s + s**2 / 3) * np.exp(-s)
    log_z, mode, covariance = dense_laplace(data["y"], np.full(len(data), 0.3), prior, "poisson")
    assert fit.log_likelihood == pytest.approx(log_z, abs=1e-7)
    found = fit.predict()
    np.testing.assert_allclose(found["latent_mean"], mode, atol=1e-7)
    np.testing.assert_allclose(found["latent_sd"] ** 2, np.diag(covariance), atol=1e-7)
    draws = fit.predict_draws(draws=20_000, random_seed=0)["latent"].to_numpy()
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.05


def test_counts_in_the_billions_keep_their_precision(monkeypatch):
    data = table("poisson", 3, 40, level=21.0, one_grid=True)
    own = model(data, "poisson", kernel=KERNELS["three scales"])
    ours, other = by_both(lambda: marginal(own, some_point(own)), monkeypatch)
    assert ours[0] == pytest.approx(other[0], abs=5e-3)
    np.testing.assert_allclose(ours[1], other[1], rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
@pytest.mark.parametrize("clusters", [{}, CLUSTERS], ids=["curves", "clusters"])
def test_both_solvers_give_one_prediction(clusters, monkeypatch):
    data = long_table()
    fit = model(data, "poisson", kernel=KERNELS["three scales"], **clusters).fit()
    new = pd.concat([data.assign(t=0.97 * data["t"]), data.assign(id=data["id"] + 100)])

    def tables():
        asked = [fit.predict(new, new_curves=own) for own in ("prior", "mean")]
        return [*asked, fit.predict_left_out()]

    for ours, other in zip(*by_both(tables, monkeypatch), strict=True):
        columns = ["latent_mean", "latent_sd", "mean", "lower", "upper"]
        np.testing.assert_allclose(ours[columns], other[columns], rtol=1e-4, atol=1e-5)


def test_joint_draws_of_new_rows_and_clusters_have_the_other_solvers_covariance(monkeypatch):
    data = long_table()
    own = model(data, "poisson", kernel=KERNELS["three scales"], **CLUSTERS)
    fit = model(data, "poisson", kernel=own.kernel, priors=own.fit().params, **CLUSTERS).fit()
    new = pd.DataFrame(
        {"id": np.repeat([0, 1, 50], 5), "site": 0, "t": [9, 1, 5, 5, 3] * 3, "x": 1}
    )

    def moments():
        eta = fit.predict_draws(new, draws=20_000, random_seed=0)["latent"].to_numpy()
        effects = fit.posterior(4000, "fixed", 0).to_idata().posterior["cluster_effect"][0]
        return eta, effects.to_numpy().reshape(4000, -1)

    for ours, other in zip(*by_both(moments, monkeypatch), strict=True):
        sd, noise = other.std(axis=0), 6 / np.sqrt(len(ours))
        assert np.abs((ours.mean(axis=0) - other.mean(axis=0)) / sd).max() < noise
        assert np.abs((np.cov(ours.T) - np.cov(other.T)) / np.outer(sd, sd)).max() < 1.5 * noise


class Rougher(K.Matern32):
    def evaluate(self, pairs, **params):
        return super().evaluate(pairs, **params) ** 2


@pytest.mark.parametrize(
    ("kernel", "n_points", "expected"),
    [
        (K.Matern12("t"), 60, StateSpaceSolver),
        (K.Matern12("t"), 10, DualSolver),
        (K.Matern12(), 90, DualSolver),
        (K.Matern12(), 410, LowRankSolver),
        (K.Matern12("t") + K.Matern12("x"), 410, LowRankSolver),
        (K.Matern12("t") * K.Linear("t"), 60, LowRankSolver),
        (K.Constant() + K.Linear(), 60, LowRankSolver),
        (Rougher("t"), 60, LowRankSolver),
    ],
)
def test_the_cheaper_solver_is_picked_where_it_is_exact(kernel, n_points, expected):
    problem = model(
        table("poisson", 3, n_points, one_grid=True), "poisson", kernel=kernel, inputs=["t", "x"]
    )._problem
    chunk, space = next(planning.make_chunks(problem.structure, problem.rows)), problem.prior_space
    assert type(LatentModel(chunk, space.values(space.centre), FINAL).solver) is expected


def test_a_curve_of_a_hundred_thousand_points_needs_no_square_matrix(monkeypatch):
    monkeypatch.setenv("GGPFR_MEMORY_GIB", "0.25")
    rng, t = np.random.default_rng(0), np.arange(100_000)
    tau = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=len(t)))
    data = pd.DataFrame({"id": 0, "t": t, "y": rng.normal(tau, 0.5)})
    params = model(data, "gaussian", kernel=K.Matern12()).fit(progressbar=False).params
    assert params["matern12_lengthscale"][0] == pytest.approx(-1 / np.log(0.95), rel=0.1)
    assert params["sigma"] == pytest.approx(0.5, rel=0.02)


@pytest.mark.filterwarnings("error::ggpfr_pm.SlowFitWarning")
@pytest.mark.parametrize(
    "arguments",
    [{"priors": {"se_lengthscale": 0.01}}, {"kernel": K.PoweredExponential()}],
    ids=["short", "rough"],
)
def test_a_slow_kernel_warns_before_the_first_pass(arguments):
    with pytest.raises(gg.SlowFitWarning, match="3,000 points.*Matern12, Matern32"):
        model(table("poisson", 4, 3000, one_grid=True), "poisson", **arguments).fit()


@pytest.mark.filterwarnings("error::ggpfr_pm.SlowFitWarning")
@pytest.mark.parametrize("kernel", [K.SquaredExponential(), K.Matern12()])
def test_a_fast_kernel_does_not_warn(kernel):
    assert model(table("poisson", 4, 3000, one_grid=True), "poisson", kernel=kernel).fit().converged


@pytest.mark.filterwarnings("error::ggpfr_pm.SlowFitWarning")
def test_softplus_warns_of_counts_that_range_from_zero_to_thousands():
    rng, (curve, t) = np.random.default_rng(0), np.divmod(np.arange(120), 4)
    data = pd.DataFrame({"id": curve, "t": t, "y": rng.lognormal(4, 2, 120).round() * (t > 0)})
    terms = {"time": "t", "curve": "id", "family": "negativebinomial"}
    with pytest.raises(gg.SlowFitWarning, match="Use the log link"):
        gg.fit("y ~ 1", data, link="softplus", **terms)
    assert gg.fit("y ~ 1", data, **terms).converged
