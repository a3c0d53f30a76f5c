"""The PyMC model of classes: its density, and the numbering of its draws."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from class_support import log_joint, model_of, two_classes
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import ggpfr_pm as gg
from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.results.draws.class_draws import numbered_as

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DegenerateFitWarning")


@pytest.mark.parametrize(
    ("visits", "kernel"), [(4, gg.kernels.Constant()), (30, gg.kernels.Matern12())]
)
def test_the_density_of_gaussian_curves_is_their_marginal_whatever_the_noise(visits, kernel):
    """The sites are then exact, so the standard normals are independent of the data."""
    fit = model_of(two_classes(12, visits, separation=0.5), kernel=kernel, class_by="arm").fit()
    fixed = model_of(fit.model.data, kernel=kernel, class_by="arm", priors=fit.params)
    built = fixed.build()
    (probabilities,) = built.replace_rvs_by_values([built["class_probability"]])
    function = pytensor.function(
        built.value_vars, [built.logp(), probabilities], mode=python_mode()
    )
    z = np.random.default_rng(0).standard_normal(built.initial_point()["tau_whitened"].shape)
    log_density, found = function(z)
    assert log_density - norm.logpdf(z).sum() == pytest.approx(fit.log_likelihood, abs=1e-3)
    assert pytest.approx(fit.memberships().to_numpy(), abs=1e-4) == found.T


def test_the_marginal_likelihood_and_its_slope_by_an_offset_are_the_mixture_s():
    built, offset = model_of(two_classes(12), class_by="arm"), pt.vector()
    values = built.fit().params
    by_block = built.marginal_likelihood(offset=offset, by_block=True, **values)
    function = pytensor.function(
        [offset], [by_block, pt.grad(by_block.sum(), offset)], mode=python_mode()
    )
    found, slopes = function(np.zeros(60))
    joint = np.array([log_joint(built, values, x) for _, x in built.data.groupby("id")])
    assert found == pytest.approx(logsumexp(joint, axis=1))
    assert softmax(joint, axis=1).max() < 1
    step = 1e-5 * np.eye(60)[7]
    assert slopes[7] == pytest.approx((function(step)[0] - found).sum() / 1e-5, abs=1e-3)


def test_swapped_classes_get_their_numbers_back():
    fit = model_of(two_classes(60), classes=3, class_by="arm").fit()
    problem, rng = fit._problem, np.random.default_rng(0)
    draws = {name: np.array([x] * 8) for name, x in fit.params.items()}
    order, drawn = np.argsort(rng.random((8, 3))), rng.integers(0, 3, (8, 60))
    swapped = problem.structure.classes.renumbered(draws, order)
    swapped["curve_class"] = np.take_along_axis(np.argsort(order), drawn, axis=1)
    found = numbered_as(problem, problem.prior_space, swapped, fit.params)
    assert (found["curve_class"] == drawn).all()
    assert all(np.allclose(found[name], x) for name, x in draws.items())


@pytest.mark.slow
def test_nuts_agrees_with_the_fit():
    fit = model_of(two_classes(100, family="poisson"), "poisson").fit("ep")
    nuts = fit.model.sample(400, chains=2, cores=1, random_seed=0, progressbar=False)
    ends = ["share", "lower", "upper"]
    assert nuts.classes()[ends].to_numpy() == pytest.approx(fit.classes()[ends], abs=0.025)
    assert (nuts.memberships() - fit.memberships()).abs().max().max() < 0.12
    assert fit.model.from_idata(nuts.to_idata()).classes().equals(nuts.classes())
