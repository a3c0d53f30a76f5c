"""The likelihood of several responses and its gradient, by each solver."""

import numpy as np
import pytest
from event_support import event_model, mortal
from joint_support import latent_covariance, model_of, several, some_values, stacked
from scipy import stats

import ggpfr_pm as gg
from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.latents.marginal import EP, LAPLACE, Method, evaluate
from ggpfr_pm.latents.model import FINAL
from ggpfr_pm.parallel.workers import WarmChunk

K = gg.kernels


@pytest.fixture(params=["dense", "filter", "low rank"])
def solver(request, monkeypatch):
    monkeypatch.setattr(JointChunk, "suits_lanes", request.param == "dense")
    monkeypatch.setattr(JointChunk, "suits_state_space", request.param == "filter")


def totals(model, values, method, **options):
    problem = model._problem
    (chunk,) = make_chunks(problem.structure, problem.rows)
    return evaluate(WarmChunk(chunk), values, problem.prior_space.names, method, FINAL, **options)


def assert_gradient(model, method, tolerance=1e-4):
    space = model._problem.prior_space
    point = space.point(some_values(model))
    gradient = totals(model, space.values(point), method).gradient @ space.jacobian(point)
    by_block = totals(model, space.values(point), method, with_scores=True).gradient
    np.testing.assert_allclose(by_block @ space.jacobian(point), gradient, rtol=1e-5, atol=1e-7)
    rng = np.random.default_rng(0)
    for name in (p.name for p in space.free if p.role != "smoothing"):
        step = (
            rng.normal(size=len(space))
            * space.typical_change
            * space.where(lambda p, x=name: p.name == x)
        )
        above, below = (
            totals(model, space.values(point + x * step), method).log_z for x in (1e-4, -1e-4)
        )
        assert gradient @ step == pytest.approx(
            (above - below) / 2e-4, rel=tolerance, abs=tolerance
        ), name


@pytest.mark.parametrize("clusters", ["", " + (1 | site)"])
def test_gaussian_responses_have_the_density_of_one_normal_vector(solver, clusters):
    table, names = several(same_times=False), ["a", "b"]
    formulas = [f"{name} ~ arm{clusters}" for name in names]
    model = model_of(formulas, table, "gaussian", variance_by=["arm"], cluster_kernel=None)
    values, rows, mean, scales, noise = some_values(model), stacked(table, names), [], [], []
    for name in names:
        own = table.dropna(subset=name)
        is_old = 1.0 * (own["arm"] == "old")
        spline = model._problem.parts[names.index(name)].problem.structure.spline(
            own["t"].to_numpy()
        )
        mean += list(spline @ values[f"{name}_beta"][0] + values[f"{name}_coef"] * is_old)
        scales += list(np.exp(values[f"{name}_gp_scaling"] * (is_old - is_old.mean())))
        noise += list(
            values[f"{name}_sigma"]
            * np.exp(values[f"{name}_noise_scaling"] * (is_old - is_old.mean()))
        )
    covariance = latent_covariance(values, names, rows, scales) + np.diag(np.square(noise))
    sd = np.sqrt(np.diag(covariance))
    normal = stats.multivariate_normal(cov=covariance / np.outer(sd, sd))
    expected = normal.logpdf((rows["y"] - mean) / sd) - np.log(sd).sum()
    assert totals(model, values, LAPLACE).log_z == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", [LAPLACE, EP], ids=["laplace", "ep"])
def test_the_gradient_equals_finite_differences(solver, method):
    formulas = ["a ~ arm + (1 | site)", "count ~ varying(arm) + (t | site)"]
    assert_gradient(model_of(formulas, several(12), ["gaussian", "negativebinomial"]), method)


@pytest.mark.parametrize(
    ("formulas", "family", "arguments"),
    [
        (["b ~ 1", "ill ~ 1", "visits ~ 1"], ["gaussian", "bernoulli", "hurdle_poisson"], {}),
        (["censored(b, side) ~ 1", "count ~ 1"], ["gaussian", "ordinal"], {}),
        (
            ["b ~ 1", "ill ~ 1"],
            ["gaussian", "bernoulli"],
            {"kernel": K.SquaredExponential() * K.Linear() + K.White()},
        ),
        ("visits ~ arm", "hurdle_negativebinomial", {}),
        ("cost ~ arm", "hurdle_lognormal", {}),
    ],
)
def test_so_it_does_for_other_families_and_kernels(formulas, family, arguments):
    table = several(12)
    table["side"], table["b"] = np.where(table["b"] < -0.5, "left", "none"), table["b"].clip(-0.5)
    assert_gradient(model_of(formulas, table, family, **arguments), EP, 1e-3)


def test_importance_sampling_has_the_value_and_the_gradient_of_quadrature():
    table, basis = several(30), gg.BSpline(1, degree=0)
    model = model_of(
        ["b ~ 1", "ill ~ 1"], table, ["gaussian", "bernoulli"], kernel=K.Constant(), basis=basis
    )
    space, z = model._problem.prior_space, np.linspace(-7, 7, 141)
    first, second = (x.ravel() for x in np.meshgrid(z, z))

    def exact(point):
        v = space.values(point)
        rho = np.tanh(v["constant_fisher_z"][0])
        of_b = v["b_beta"].item() + np.sqrt(v["b_constant_variance"]) * first
        of_ill = v["ill_beta"].item() + np.sqrt(v["ill_constant_variance"]) * (
            rho * first + np.sqrt(1 - rho**2) * second
        )
        logs = stats.norm.logpdf(table[["b"]], of_b, v["b_sigma"])
        logs += table[["ill"]].to_numpy() * of_ill - np.logaddexp(0, of_ill)
        weights = stats.norm.pdf(first) * stats.norm.pdf(second) * 0.01
        return np.log(np.exp(logs.reshape(30, 4, -1).sum(axis=1)) @ weights).sum()

    point = space.point(some_values(model) | {"ill_constant_variance": 9.0})
    found = totals(model, space.values(point), Method("importance", 2048, 0))
    slopes = [(exact(point + x) - exact(point - x)) / 2e-4 for x in 1e-4 * np.eye(len(point))]
    assert found.log_z == pytest.approx(exact(point), abs=0.01)
    np.testing.assert_allclose(found.gradient @ space.jacobian(point), slopes, atol=0.02)


@pytest.mark.parametrize("method", [LAPLACE, EP])
def test_the_gradient_with_an_event(solver, method):
    formulas = ["y ~ arm", "count ~ 1", "event(end, died) ~ arm"]
    families = ["gaussian", "poisson", "hazard"]
    assert_gradient(event_model(mortal(12), formulas, families, variance_by=["arm"]), method)
