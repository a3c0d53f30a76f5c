import numpy as np
import pymc as pm
import pytest
from support import KERNELS, K, differences, marginal, model, some_point, table

from ggpfr_pm.graph.covariance import at_pairs, covariance_function
from ggpfr_pm.parameters.densities import python_mode

COV = pm.gp.cov
SCALES = np.array([1.3, 0.6])
EXPRESSIONS = [
    *(own() for own in KERNELS),
    K.Matern32("t") * K.Linear("x") + K.Constant(),
    (K.SquaredExponential("t") + K.White()) * K.Periodic("t", period=4.0),
    K.Matern52("x") + K.Matern12("t") + K.Linear() + K.Constant(),
]


def bound(kernel, **values):
    own = model(kernel=kernel, inputs=["t", "x"], standardize=False)
    return own._problem.structure.kernel, own._problem.space("ml").values(some_point(own)) | values


def matrix(kernel, values, points):
    index = np.arange(len(points))
    left = np.tile(index[:, None], len(points))
    return kernel.evaluate(kernel.pairs(kernel.prepare(points.T.copy()), left, index), values)


@pytest.fixture
def points():
    found = np.random.default_rng(0).normal(size=(7, 2))
    return np.vstack([found, found[:1]])


@pytest.mark.parametrize(
    ("kernel", "name", "expected"),
    [
        (K.SquaredExponential(), "se", COV.ExpQuad(2, ls=SCALES)),
        (K.Matern12(), "matern12", COV.Matern12(2, ls=SCALES)),
        (K.Matern32(), "matern32", COV.Matern32(2, ls=SCALES)),
        (K.Matern52(), "matern52", COV.Matern52(2, ls=SCALES)),
        (K.RationalQuadratic(), "rq", COV.RatQuad(2, alpha=1.5, ls=SCALES)),
        (K.PoweredExponential(), "powexp", COV.ExpQuad(2, ls=SCALES / np.sqrt(2))),
        (K.Periodic(period=3.0), "periodic", COV.Periodic(2, period=3.0, ls=np.pi * SCALES / 3)),
        (K.Linear(), "linear", COV.Linear(2, c=0)),
        (K.Constant(), "constant", COV.Constant(1.0)),
        (K.White(), "white", COV.WhiteNoise(1.0)),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_matrix_equals_pymc(kernel, name, expected, points):
    given = {"variance": 2.0, "lengthscale": SCALES, "alpha": 1.5, "power": 2.0}
    own, values = bound(kernel, **{f"{name}_{key}": value for key, value in given.items()})
    wanted = 2 * expected(points).eval(mode=python_mode())
    np.testing.assert_allclose(matrix(own, values, points), wanted, atol=3e-6)


def test_piecewise_polynomial_equals_the_textbook(points):
    own, values = bound(K.PiecewisePolynomial(), pp_variance=1.0, pp_lengthscale=3 * SCALES)
    r, j = np.linalg.norm((points[:, None] - points) / (3 * SCALES), axis=2), 4
    expected = (
        np.maximum(1 - r, 0) ** (j + 2) * ((j * j + 4 * j + 3) * r * r + (3 * j + 6) * r + 3) / 3
    )
    np.testing.assert_allclose(matrix(own, values, points), expected, atol=1e-12)


@pytest.mark.parametrize("kernel", EXPRESSIONS, ids=repr)
def test_both_pytensor_forms_equal_numpy(kernel, points):
    own, values = bound(kernel)
    expected = matrix(own, values, points)
    values = {name: pm.pytensorf.pt.as_tensor(np.asarray(value)) for name, value in values.items()}
    found = covariance_function(own, 2, values)(points).eval(mode=python_mode())
    np.testing.assert_allclose(found, expected, atol=1e-5)
    left, right = np.triu_indices(len(points))
    packed = at_pairs(own, own.prepare(points.T.copy()), left, right, values)
    np.testing.assert_allclose(packed.eval(mode=python_mode()), expected[left, right], atol=1e-12)


@pytest.mark.parametrize("kernel", EXPRESSIONS, ids=repr)
def test_gradient_equals_finite_differences(kernel):
    own = model(table("poisson", 6), "poisson", kernel=kernel, inputs=["t", "x"])
    point = some_point(own)
    expected = differences(lambda x: marginal(own, x)[0], point, 1e-4)
    np.testing.assert_allclose(marginal(own, point)[1], expected, atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("n_points", [5, 45])
def test_compiled_kernels_equal_their_numpy_form(n_points):
    kernel = K.SquaredExponential() + K.Matern12("t") + K.Matern32() + K.Matern52("x") + K.Linear()
    own = model(
        table(n_curves=5, n_points=n_points), kernel=kernel + K.Constant(), inputs=["t", "x"]
    )
    assert own._problem.structure.kernel.is_compiled
    compiled = marginal(own, some_point(own))
    own._problem.structure.kernel.is_compiled = False
    for found, expected in zip(compiled, marginal(own, some_point(own)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.slow
def test_from_pymc_fits_like_the_built_in_kernel():
    data = table("poisson")
    ours = model(data, "poisson", kernel=K.Matern32()).fit()
    wrapped = model(data, "poisson", kernel=K.FromPyMC(COV.Matern32)).fit()
    assert wrapped.log_likelihood == pytest.approx(ours.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(
        wrapped.params["pymc_lengthscale"], ours.params["matern32_lengthscale"], rtol=1e-3
    )


def test_a_product_has_one_free_variance():
    own = model(kernel=K.Matern32() * K.Periodic(period=3))
    assert sum(name.endswith("variance") for name in own._problem.space("ml").names) == 1


def test_repeated_kernels_get_distinct_names():
    names = model(kernel=K.Matern32("t") + K.Matern32("x"), inputs=["t", "x"]).fit().params
    assert {"matern32_variance", "matern32_2_variance"} <= set(names)


def test_an_unknown_period_is_found():
    data = table("gaussian", 12, 20)
    data["y"] = np.sin(2 * np.pi * data["t"] / 2.5 + data["id"]) + 0.2 * data["x"]
    fit = model(data, "gaussian", kernel=K.Periodic()).fit()
    assert fit.params["periodic_period"][0] == pytest.approx(2.5, rel=0.02)
