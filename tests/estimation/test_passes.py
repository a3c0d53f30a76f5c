"""A fit and its print solve the table few times, and lose nothing by that."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import K, model, table

import ggpfr_pm as gg
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import FINAL

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")


@pytest.fixture(scope="module")
def pbc():
    data = gg.datasets.load_pbc()
    return data.assign(high=data.groupby("id")["bili"].transform("first") > 2)


def readme_fit(pbc):
    return gg.fit("hepato ~ varying(high) + age", pbc, time="day", curve="id", family="bernoulli")


def test_the_readmes_fit_and_print_take_at_most_25_solves(pbc, monkeypatch):
    """A solve finds the Gaussian posterior of every row, by any method."""
    rows, gaussian = [], Method.gaussian

    def counted(method, latent, start=None):
        rows.append(len(latent.chunk))
        return gaussian(method, latent, start)

    monkeypatch.setattr(Method, "gaussian", counted)
    fit = readme_fit(pbc)
    assert "by EP" in repr(fit)
    assert 0 < sum(rows) <= 25 * pbc["hepato"].count()


def test_a_loaded_fit_finds_the_sites_that_the_search_handed_over(pbc, tmp_path):
    fit = readme_fit(pbc)
    assert "_solved_chunks" in vars(fit)
    fit.save(tmp_path / "fit.nc")
    assert gg.load(tmp_path / "fit.nc").terms().equals(fit.terms())


@pytest.mark.parametrize("kind", ["one response", "classes", "several"])
def test_a_large_table_keeps_only_its_sites_and_answers_the_same(pbc, monkeypatch, kind):
    def answers():
        formula = ["albumin ~ 1", "hepato ~ 1"] if kind == "several" else "hepato ~ 1"
        family = ["gaussian", "bernoulli"] if kind == "several" else "bernoulli"
        given = {"time": "day", "curve": "id", "family": family, "method": "ep"}
        more = {"classes": 2} if kind == "classes" else {}
        fit = gg.fit(formula, pbc[pbc["id"] < 40], kernel=gg.kernels.Constant(), **given, **more)
        one = fit["hepato"] if kind == "several" else fit
        return one.average(times=[1000]), one._solved_chunks[0].chunk

    with warnings.catch_warnings(action="ignore"):
        expected, _ = answers()
        monkeypatch.setattr("ggpfr_pm.parallel.workers._MOST_ROWS_KEPT", 0)
        found, chunk = answers()
    assert chunk is None
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("method", ["laplace", "ep"])
def test_a_large_table_that_starts_on_a_sample_ends_at_the_same_peak(monkeypatch, method):
    table = gg.datasets.simulate_binary(300, 20, random_seed=0)
    model = gg.GGPFR.from_formula("y ~ 1", table, time="t", curve="curve", family="bernoulli")
    expected = model.fit(method).summary()
    monkeypatch.setattr("ggpfr_pm.blocks.planning._CHUNK_ENTRIES", 6000)
    monkeypatch.setattr("ggpfr_pm.blocks.planning._LEAST_ENTRIES_TO_SPLIT", 0)
    with model._problem.workload.workers() as workers:
        assert workers.sample() is not None
    found = model.fit(method).summary()
    # Each of the two searches leaves the smoothing variances within a seventh of their sd.
    limits = np.where(expected.index.str.startswith("beta_variance"), 2 / 7, 0.15)
    assert np.all(np.abs(found["estimate"] - expected["estimate"]) <= limits * expected["sd"])


def test_smoothing_updates_that_overshoot_close_in_on_their_fixed_point(pbc, monkeypatch):
    terms = {"time": "day", "curve": "id", "family": "gaussian"}
    expected = gg.fit("albumin ~ 1", pbc, **terms)._point

    def overshooting(objective, point, *_):
        step = (expected - point) * objective.space.where(lambda p: p.role == "smoothing")
        calls.append(step)
        return point + 2 * step, 100 * float(step @ step)

    calls = []
    monkeypatch.setattr("ggpfr_pm.estimation.search.update_smoothing", overshooting)
    fit = gg.fit("albumin ~ 1", pbc, **terms)
    assert fit.converged and len(calls) > 4
    np.testing.assert_allclose(fit._point, expected, atol=0.05)


@pytest.mark.parametrize("method", ["laplace", "ep"])
def test_the_estimate_is_polished_although_the_searches_before_it_are_rough(pbc, method):
    terms = {"time": "day", "curve": "id", "family": "gamma", "method": method}
    fit = gg.fit("bili ~ varying(high)", pbc, **terms)
    with fit._workers() as workers:
        objective = Objective(workers, fit._space, with_prior=True)
        totals = objective.totals(fit._point, Method(method), FINAL)
    searched = ~fit._space.where(lambda p: p.role == "smoothing")
    gradient = objective.log_density(fit._point, totals)[1][searched]
    covariance = fit._measured.curvature.covariance
    step = np.linalg.solve(np.linalg.inv(covariance)[np.ix_(searched, searched)], gradient)
    assert np.all(np.abs(step) < 0.02 * np.sqrt(np.diag(covariance))[searched])


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize(("method", "share"), [("laplace", 1e-3), ("ep", 0.1)])
def test_the_skew_is_the_slope_of_the_informations_log_determinant(method, share, crossed):
    """Under EP the skew holds the cavities' widths still, so it is not exact."""
    data = table("bernoulli", 60)
    data["rater"] = np.random.default_rng(0).integers(0, 5, len(data))
    formula = "y ~ x" + " + (1 | rater)" * crossed
    terms = {"time": "t", "curve": "id", "family": "bernoulli", "kernel": K.Constant()}
    fit = gg.fit(formula, data, method=method, **terms)
    space, point, curvature = fit._space, fit._point, fit._measured.curvature
    with fit._workers() as workers:
        objective = Objective(workers, space, with_prior=True)

        def height(step):
            moved = point + np.pad(step, (0, len(point) - len(step)))
            information = objective.information(moved, Method(method))
            return -np.linalg.slogdet(information + objective.prior_precision(point))[1] / 2

        axes = curvature.whitening.T
        expected = np.array([height(0.05 * axis) - height(-0.05 * axis) for axis in axes]) / 0.1
    assert np.linalg.norm(axes @ curvature.skew - expected) < share * np.linalg.norm(expected)


def test_a_parameter_that_the_search_warned_of_is_not_also_called_flat(tmp_path):
    data = table("gaussian").assign(copy=lambda rows: rows["x"])
    with pytest.warns(gg.DegenerateFitWarning, match="cannot tell"):
        fit = model(data, "gaussian", linear=["x", "copy"]).fit(estimate="ml")
    fit.save(tmp_path / "fit.nc")
    for result in fit, gg.load(tmp_path / "fit.nc"):
        assert any("coef[x]" in fault.labels for fault in result._measured.faults(()))
        assert not any("flat" in text and "coef[x]" in text for text in result._warnings)
