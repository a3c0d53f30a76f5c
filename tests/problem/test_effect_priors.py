"""The default priors of the effects, which must not depend on how a covariate is coded."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import differences, some_point

import ggpfr_pm as gg
from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.results.predictions.simulation import _draw_parameters

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RICH = "y ~ varying(arm) + arm * sex + arm:year + year + I(year ** 2)"


@pytest.fixture(scope="module")
def data():
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(36), 4)
    arm = rng.choice(list("abc"), 36, p=[0.6, 0.25, 0.15])
    columns = {"arm": arm, "sex": rng.choice(["f", "m"], 36), "year": rng.uniform(10, 20, 36)}
    columns = {name: values[curve] for name, values in columns.items()}
    times = {"id": curve, "t": np.tile(np.arange(4.0), 36), "y": rng.poisson(3, len(curve))}
    return pd.DataFrame(columns | times)


def build(formula, data, **more):
    return gg.GGPFR.from_formula(formula, data, time="t", curve="id", family="poisson", **more)


def covariance_of_the_mean(model):
    """X S⁻¹ X' over the rows, at the typical smoothing variances."""
    problem = model._problem
    design = np.vstack([term.columns(problem.rows).matrix() for term in problem.structure.terms])
    precision = problem.prior_space.coefficient_precision(problem.prior_space.centre, True)
    return design.T @ np.linalg.solve(precision, design)


@pytest.mark.parametrize("basis", [{}, {"basis": gg.BSpline(4)}], ids=["penalised", "plain"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ arm + year",
        "y ~ arm * sex * year",
        "y ~ varying(arm * year)",
        "y ~ arm:sex",
        "y ~ sex / arm",
        RICH,
    ],
)
def test_the_prior_of_the_mean_ignores_origins_units_and_reference_levels(data, formula, basis):
    recoded = data.assign(
        year=3 * data["year"] - 200,
        arm=pd.Categorical(data["arm"], list("cab")),
        sex=pd.Categorical(data["sex"], ["m", "f"]),
    )
    found, expected = (covariance_of_the_mean(build(formula, d, **basis)) for d in (recoded, data))
    np.testing.assert_allclose(found, expected, atol=1e-5 * expected.max())


def test_every_two_levels_differ_by_the_documented_step(data):
    model = build("y ~ arm", data)
    first = data.drop_duplicates("arm").index
    covariance = covariance_of_the_mean(model)[np.ix_(first, first)]
    pairs = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]])
    scale = model.choices.loc["scale of the effects' priors", "value"]
    np.testing.assert_allclose(np.sqrt(np.diag(pairs @ covariance @ pairs.T)), 1.5 * scale)


def test_a_labels_curves_share_their_smoothing_variance_unless_it_is_given(data):
    variances = build("y ~ varying(arm)", data).fit().params["beta_variance"]
    assert variances[1] == variances[2] != variances[0]
    given = build("y ~ varying(arm)", data, priors={"beta_variance": [0.1, 0.2, 0.3]}).fit()
    assert list(given.params["beta_variance"]) == [0.1, 0.2, 0.3]


PRIORS = [{}, {"coef": 0.01}, {"year": pm.HalfNormal.dist(1)}, {"arm": pm.Normal.dist(1, 0.2)}]


@pytest.mark.parametrize("priors", PRIORS)
def test_the_log_priors_gradient_and_curvature_equal_finite_differences(data, priors):
    space = build(RICH, data, priors=priors)._problem.prior_space
    point = space.centre + 0.01 * np.random.default_rng(0).normal(size=len(space))
    expected = differences(lambda x: space.log_prior(x)[0], point, 1e-6)
    np.testing.assert_allclose(space.log_prior(point)[1], expected, rtol=1e-4, atol=1e-3)
    gap = space.log_priors(np.array([point, space.centre])) @ [1, -1]
    assert gap == pytest.approx(space.log_prior(point)[0] - space.log_prior(space.centre)[0])
    if not space.densities:
        step = np.where(np.arange(len(space)) < space.n_coefficients, point - space.centre, 0)
        change = space.log_prior(point)[1] - space.log_prior(point + step)[1]
        expected = space.coefficient_precision(point, True) @ step[: space.n_coefficients]
        np.testing.assert_allclose(change[: len(expected)], expected, rtol=1e-6, atol=1e-6)


def test_pymcs_density_equals_ours(data):
    model = build(RICH, data, basis=gg.BSpline(4), kernel=None, variance_by=None)
    space, built, point = model._problem.prior_space, model.build(), some_point(model)
    density = built.compile_logp(built.free_RVs, mode=python_mode())
    assert density(space.values(point)) == pytest.approx(space.log_prior(point)[0])


@pytest.mark.parametrize("basis", [{}, {"basis": gg.BSpline(4)}], ids=["penalised", "plain"])
def test_our_draws_pymcs_and_those_of_the_table_of_priors_have_that_covariance(data, basis):
    fixed = {} if basis else {"beta_variance": 0.01}
    model = build(RICH, data, priors=fixed, **basis)
    space, built = model._problem.prior_space, model.build()
    root = np.linalg.cholesky(space.coefficient_precision(space.centre, True))
    ours = _draw_parameters(space, 600, np.random.default_rng(0))
    options = {"draws": 600, "random_seed": 0, "mode": python_mode()}
    for beta, coef in (
        [np.array([draw[name] for draw in ours]) for name in ("beta", "coef")],
        pm.draw([built["beta"], built["coef"]], **options),
    ):
        z = (np.hstack([beta.reshape(600, -1), coef]) - space.centre[: len(root)]) @ root
        np.testing.assert_allclose(z.T @ z / 600, np.eye(len(root)), atol=0.25)
    sds = pm.draw(model.priors["beta"], **options).std(axis=0)
    np.testing.assert_allclose(sds, beta.std(axis=0), rtol=0.2)


def test_a_prior_by_name_is_for_the_effect_as_terms_reports_it(data):
    model = build(RICH, data, priors={"arm[c]": pm.Normal.dist(0.7, 1e-3)})
    assert model.fit().terms().loc["arm[c]", "mean"] == pytest.approx(0.7, abs=3e-3)
    model = build(RICH, data, priors={"sex": pm.Normal.dist(-0.4, 1e-3)})
    assert model.fit().terms().loc["sex[m]", "mean"] == pytest.approx(-0.4, abs=3e-3)


@pytest.mark.parametrize("origin", [2000, 20240100])
def test_an_interaction_and_a_square_far_from_zero_are_those_of_least_squares(data, origin):
    x, is_male = data["year"] - 15, data["sex"] == "m"
    y = 0.5 * x * is_male + 0.1 * x**2 + np.random.default_rng(1).normal(0, 0.2, len(data))
    design = np.column_stack([x**0, is_male, x, x**2, x * is_male]).astype(float)
    expected = np.linalg.lstsq(design, y)[0][-2:]
    far = data.assign(y=y, year=data["year"] + origin)
    fit = gg.fit("y ~ sex * year + I(year ** 2)", far, time="t", curve="id", family="gaussian")
    found = fit.terms().iloc[-2:]
    assert (abs(found["mean"] - expected) < 0.5 * found["sd"]).all() and found["sd"].max() < 0.03
    assert "far from zero" in repr(fit.model)


def test_a_term_without_its_margin_keeps_its_origin(data):
    assert "far from zero" not in repr(
        build("y ~ year + year:sex", data.assign(year=1e6 + data["year"]))
    )


@pytest.mark.parametrize(
    "formula", ["varying(sex) + sex * year", "sex + year + I(year ** 2) + I(year ** 3)"]
)
def test_a_posterior_of_binary_curves_ignores_the_origin(data, formula):
    lasting = data.assign(y=1 * (data["y"] + 2 * (data["id"] % 3) > 5))
    near, far = (
        gg.fit(f"y ~ {formula}", rows, time="t", curve="id", family="bernoulli")
        .posterior(400, random_seed=0)
        .contrast("sex", times=[2], population="model")
        .iloc[0]
        for rows in (lasting, lasting.assign(year=data["year"] + 2000))
    )
    assert far["mean"] == pytest.approx(near["mean"], abs=0.15 * near["sd"])
    assert far["sd"] == pytest.approx(near["sd"], rel=0.1)
