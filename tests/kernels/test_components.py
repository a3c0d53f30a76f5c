"""`PrincipalComponents`, and `components()` of any kernel."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit
from support import FAMILIES, K, model, pointwise, recommended, stacked, table

import ggpfr_pm as gg
from ggpfr_pm.parameters.densities import python_mode

PHASE = np.linspace(0, np.pi, 30)
SHAPES = np.sqrt(2) * np.array([np.sin(PHASE), -np.cos(3 * PHASE)])
TWO = K.PrincipalComponents(2)


def simulate(n_curves, seed=0):
    """The latent curves, their scores, and the generator for what follows."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n_curves, 2)) * [1.5, 1.0]
    return scores @ SHAPES, scores, rng


def correlations(found):
    curves = found.curves
    truth = [np.interp(curves.index, np.arange(30), shape) for shape in SHAPES]
    return np.array(
        [np.corrcoef(a, b)[0, 1] for a, b in zip(truth, curves.to_numpy().T, strict=False)]
    )


@pytest.fixture(scope="module")
def noisy():
    latent, _, rng = simulate(120)
    return latent + rng.normal(0, 0.5, latent.shape)


@pytest.fixture(scope="module")
def fit(noisy):
    return recommended("y ~ 1", stacked(noisy), kernel=TWO)


def test_dense_gaussian_curves_give_plain_pca(fit, noisy):
    trapezoid = np.sqrt([0.5, *[1] * 28, 0.5])
    left, sizes, right = np.linalg.svd((noisy - noisy.mean(axis=0)) * trapezoid, False)
    right /= trapezoid
    found = fit.components()
    for k, name in enumerate(["PC1", "PC2"]):
        curve = np.interp(np.arange(30), found.curves.index, found.curves[name])
        assert abs(np.corrcoef(curve, right[k])[0, 1]) > 0.99
        assert abs(np.corrcoef(found.scores[name], left[:, k])[0, 1]) > 0.99
    np.testing.assert_allclose(found.shares, sizes[:2] ** 2 / np.sum(sizes[:2] ** 2), atol=0.02)
    np.testing.assert_allclose(found.scores[["PC1_sd", "PC2_sd"]], 0.5 / np.sqrt(30), rtol=0.1)


@pytest.mark.parametrize(("n_curves", "share_seen"), [(200, 1.0), (600, 0.3)])
def test_binary_curves_give_back_their_components(n_curves, share_seen):
    latent, _, rng = simulate(n_curves)
    y = np.where(rng.random(latent.shape) < share_seen, rng.binomial(1, expit(latent)), np.nan)
    found = recommended("y ~ 1", stacked(y), "bernoulli", kernel=TWO).components()
    assert (correlations(found) > 0.95).all()


def test_the_scores_intervals_cover():
    latent, scores, rng = simulate(300)
    found = recommended("y ~ 1", stacked(rng.poisson(np.exp(latent - 1))), "poisson", kernel=TWO)
    found = found.components().scores
    errors = found[["PC1", "PC2"]].to_numpy() - (scores - scores.mean(axis=0))
    assert np.mean(np.abs(errors) < 1.96 * found[["PC1_sd", "PC2_sd"]].to_numpy()) > 0.88


def test_signs_and_order_do_not_depend_on_the_rows_or_the_labels(fit, noisy):
    data = stacked(noisy).sample(frac=1, random_state=0).eval("id = -id")
    other = recommended("y ~ 1", data, kernel=TWO).components()
    pd.testing.assert_frame_equal(other.curves, fit.components().curves, atol=2e-3)


def test_select_finds_their_number(fit):
    kernels = [K.PrincipalComponents(n) for n in (1, 2, 3, 4)]
    assert gg.select(fit.model, kernel=kernels).best.model.kernel.n == 2


def test_a_missed_shape_is_named_and_the_remedy_works(noisy):
    plain = recommended("y ~ 1", stacked(noisy))
    assert "PrincipalComponents" in plain.diagnose().table.loc["shape", "remedy"]
    with pytest.warns(gg.DataWarning, match="kernel's rather than the data's"):
        plain.components()
    kernel = plain.model.kernel + K.PrincipalComponents(3)
    mended = recommended("y ~ 1", stacked(noisy), kernel=kernel, variance_by=["t"])
    assert mended.diagnose().table.loc["shape", "ok"]


def test_any_kernel_has_the_components_of_its_matrix():
    own = model(table("gaussian", one_grid=True), "gaussian", kernel=K.Matern12()).fit()
    times, params = np.linspace(0, 10, 7), own.params
    matrix = np.exp(-np.abs(times[:, None] - times) / params["matern12_lengthscale"][0])
    sizes, vectors = np.linalg.eigh(matrix)
    found = own.components(3)
    np.testing.assert_allclose(found.shares, sizes[::-1][:3] / 7, rtol=1e-5)
    np.testing.assert_allclose(
        found.curves.abs(), np.abs(vectors[:, ::-1][:, :3]) * 7**0.5, atol=1e-4
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_takes_them_with_covariates(family):
    found = model(table(family, 24), family, kernel=TWO, linear=["x"]).fit()
    assert found.converged
    assert np.isfinite(found.components().scores.to_numpy()).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "kernels",
    [
        {"kernel": TWO + K.Matern12()},
        {"kernel": K.Constant(), "cluster_kernel": K.PrincipalComponents(1), "cluster": "site"},
        {"kernel": TWO, "basis": gg.PSpline(6, period=11)},
    ],
    ids=["in a sum", "of clusters", "cyclic"],
)
def test_they_are_drawn_rebuilt_by_pymc_and_saved(kernels, tmp_path):
    fit = model(table("poisson", 24, 6), "poisson", **kernels).fit()
    posterior, built = fit.posterior(40, random_seed=0), fit.model.build()
    draws = posterior.to_idata().posterior
    eta = pm.pytensorf.compile(
        built.free_RVs, built["eta"], mode=python_mode(), on_unused_input="ignore"
    )
    free = [draws[x.name].to_numpy()[0, 0].astype(x.dtype) for x in built.free_RVs]
    np.testing.assert_allclose(eta(*free), draws["eta"][0, 0], atol=1e-3)
    assert np.isfinite(pointwise(fit.loo())).all()
    for result in (fit, posterior):
        result.save(tmp_path / "saved.nc")
        again = gg.load(tmp_path / "saved.nc").components(1)
        pd.testing.assert_frame_equal(again.scores, result.components(1).scores, atol=1e-4)


def test_the_plot_has_a_panel_for_each(fit):
    assert [ax.get_title()[:3] for ax in np.ravel(fit.components().plot())] == ["PC1", "PC2"]


def test_too_many_are_refused(fit, noisy):
    with pytest.raises(ValueError, match="only 2 components"):
        fit.components(3)
    with pytest.raises(gg.DataError, match="Lower n"):
        recommended("y ~ 1", stacked(noisy[:, :2]), kernel=TWO)
