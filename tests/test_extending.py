"""A family and a kernel, each one class, from outside the package."""

import numpy as np
import pymc as pm
import pytest
from support import K, differences, marginal, model, some_point, table

import ggpfr_pm as gg
from ggpfr_pm.parameters.densities import python_mode


class Exponential(gg.families.Family):
    name, links, support = "exponential", ("log",), "positive numbers"

    def is_valid(self, y, **_):
        return y > 0

    def log_density(self, y, eta, **_):
        return -eta - y * np.exp(-eta)

    def derivatives(self, y, eta, **_):
        ratio = y * np.exp(-eta)
        return ratio - 1, ratio, -ratio

    def mean(self, eta, **_):
        return np.exp(eta)

    def variance(self, eta, **_):
        return np.exp(2 * eta)

    def draw(self, rng, eta, **_):
        return rng.exponential(np.exp(eta))

    def node(self, name, eta, observed, dims, **_):
        return pm.Exponential(name, pm.math.exp(-eta), observed=observed, dims=dims)


class Cauchy(gg.kernels.Kernel):
    default_name = "cauchy"

    def parameters(self, inputs):
        return [gg.Parameter("width", typical=inputs.sd[0])]

    def evaluate(self, pairs, width):
        return 1 / (1 + (pairs.difference**2).sum(axis=0) / (2 * width**2))


@pytest.fixture(scope="module")
def own():
    return model(table("gamma", 10), Exponential(), kernel=Cauchy())


@pytest.mark.parametrize("method", ["laplace", "ep", "importance"])
def test_they_fit_like_their_built_in_equals(own, method):
    twin = model(
        own.data, "gamma", kernel=K.RationalQuadratic(), priors={"alpha": 1, "rq_alpha": 1}
    )
    found, expected = (m.fit(method, "ml", random_seed=0) for m in (own, twin))
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=5e-3)
    np.testing.assert_allclose(found.predict(), expected.predict(), rtol=0.03, atol=0.02)


def test_their_gradient_equals_finite_differences(own):
    expected = differences(lambda x: marginal(own, x)[0], some_point(own))
    np.testing.assert_allclose(marginal(own, some_point(own))[1], expected, atol=1e-4)


@pytest.mark.parametrize("layout", ["per_curve", "stacked"])
def test_pymc_differentiates_them(layout):
    built = model(table("gamma", 2, 4, one_grid=True), Exponential(), kernel=Cauchy()).build(layout)
    logp = built.compile_logp(mode=python_mode())
    point = {
        v.name: np.full(built.values_to_rvs[v].shape.eval(mode=python_mode()), 0.4)
        for v in built.value_vars
    }
    expected = differences(
        lambda x: logp(point | {"cauchy_width_log__": x.reshape(())}), np.array([0.4])
    )
    found = built.compile_dlogp([built["cauchy_width"]], mode=python_mode())(point)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_load_asks_for_them(own, tmp_path):
    fit, path = own.fit(), tmp_path / "fit.nc"
    fit.save(path)
    with pytest.raises(ValueError, match=r"'Cauchy'.*gg.load\(path, kernel="):
        gg.load(path)
    with pytest.raises(ValueError, match=r"'Exponential'.*family="):
        gg.load(path, kernel=Cauchy())
    with pytest.raises(ValueError, match="not the saved one"):
        gg.load(path, kernel=K.Matern32(), family=Exponential())
    assert gg.load(path, kernel=Cauchy(), family=Exponential()).predict().equals(fit.predict())
