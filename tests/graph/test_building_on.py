"""The marginal likelihood and the built model as parts of a user's own."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from support import K, differences, model, python_mode, recommended, spline_mean, table

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DegenerateFitWarning")


def compiled(inputs, outputs):
    return pytensor.function(inputs, outputs, mode=python_mode())


def shuffled(family):
    """With a missing response, and a missing covariate."""
    data = table(family, 8, 5).sample(frac=1, random_state=0)
    return data.assign(y=data["y"].mask(data.index == 3), x=data["x"].mask(data.index == 11))


@pytest.mark.parametrize("method", ["laplace", "ep"])
@pytest.mark.parametrize(
    ("family", "arguments"),
    [("poisson", {}), ("bernoulli", {"cluster": "site"}), ("gamma", {"kernel": K.Matern32()})],
)
def test_an_offset_and_blocks_have_their_values_and_gradients(method, family, arguments):
    data = shuffled(family)
    own = model(data, family, linear="x", missing="drop", **arguments)
    params, key = own.fit().params, arguments.get("cluster", "id")
    offset, coef = pt.dvector(), pt.dvector()
    given = params | {"coef": coef, "offset": offset}
    blocks = own.marginal_likelihood(method, by_block=True, **given)
    weights = np.random.default_rng(0).normal(size=data[key].nunique())
    point = np.append(data["o"], 0.3)
    for value in (own.marginal_likelihood(method, **given), blocks @ weights):
        function = compiled([offset, coef], [value, *pt.grad(value, [offset, coef])])
        expected = differences(lambda x, f=function: f(x[:-1], x[-1:])[0], point, 1e-3)
        found = np.concatenate(function(point[:-1], point[-1:])[1:])
        np.testing.assert_allclose(found, expected, atol=2e-4, rtol=2e-4)
    found = compiled([offset, coef], blocks)(point[:-1], point[-1:])
    with_column = model(data, family, linear="x", offset="o", missing="drop", **arguments)
    total = with_column.marginal_likelihood(method, **params | {"coef": [0.3]})
    assert found.sum() == pytest.approx(compiled([], total)(), abs=1e-6)
    # An offset in the rows of one block moves that block's entry alone.
    moved = compiled([offset, coef], blocks)(
        point[:-1] + (data[key] == data[key].unique()[1]), [0.3]
    )
    assert np.flatnonzero(np.abs(moved - found) > 1e-6).tolist() == [1]


def test_a_penaltys_variance_is_not_asked_for_and_is_said_to_be_ignored():
    fit = recommended("y ~ varying(arm) + s(x)", table("poisson"), "poisson", method="ep")
    with pytest.warns(UserWarning, match="ignores 'beta_variance'.*nothing penalises 'beta'"):
        first = fit.model.marginal_likelihood("ep", **fit.params)
    needed = {k: v for k, v in fit.params.items() if k not in ("beta_variance", "smooth_variance")}
    with warnings.catch_warnings(action="error"):
        second = fit.model.marginal_likelihood("ep", **needed)
    np.testing.assert_allclose(compiled([], [first, second])(), fit.log_likelihood, atol=1e-4)


def test_an_offset_of_the_wrong_length_or_with_gaps_is_refused():
    own = model(data := table("poisson", 4), "poisson")
    params = own.fit().params
    with pytest.raises(ValueError, match=f"each of the {len(data)} rows"):
        own.marginal_likelihood(offset=np.zeros(4), **params)
    with pytest.raises(ValueError, match="another index"):
        own.marginal_likelihood(offset=data["o"][::-1], **params)
    with pytest.raises(ValueError, match="missing or infinite"):
        own.marginal_likelihood(offset=data["o"].shift(), **params)


@pytest.mark.parametrize("name", ["", "part"])
def test_the_variables_go_into_the_users_model(name):
    own = model(data := table("poisson", 4), "poisson", offset="o")
    with pm.Model(name, coords={"mine": [1, 2]}) as theirs:
        pm.Normal("extra", dims="mine")
        assert own.build(model=theirs) is theirs
        alone = own.build()
    assert [theirs.name_of(x.name) for x in theirs.free_RVs[1:]] == [x.name for x in alone.free_RVs]
    found, expected = (
        x.compile_logp(mode=python_mode())(x.initial_point()) for x in (theirs, alone)
    )
    assert found == pytest.approx(expected - np.log(2 * np.pi))
    beta, mean = pm.draw([theirs["beta"], theirs["eta_mean"]], mode=python_mode(), random_seed=0)
    np.testing.assert_allclose(mean, spline_mean(data, beta[0]) + data["o"])


def test_a_clash_of_names_leaves_the_users_model_as_it_was():
    own = model(table("poisson", 4), "poisson")
    with pm.Model(coords={"obs": [0]}) as theirs:
        pm.Normal("eta")
    with pytest.raises(ValueError, match="already uses 'eta'.* 'obs'"):
        own.build(model=theirs)
    assert list(theirs.named_vars) == ["eta"] and list(theirs.coords) == ["obs"]
    with pytest.raises(ValueError, match="takes a pm.Model"):
        own.build(model=gg)
