"""Answers that would be wrong in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import K, model, table

import ggpfr_pm as gg


def with_slow_part(seed=0):
    rng, t = np.random.default_rng(seed), np.arange(60)
    fast = rng.multivariate_normal(0 * t, np.exp(-(np.subtract.outer(t, t) ** 2) / 8), 60)
    y = fast + rng.normal(0, 0.7, (60, 1)) + rng.normal(0, 0.05, fast.shape)
    data = gg.from_wide({"y": y, "arm": np.arange(60) % 2})
    return data.rename(columns={"curve": "id", "time": "t"})


@pytest.mark.parametrize("term", ["linear", "varying"])
def test_a_missed_slow_part_is_warned_of_wherever_errors_are_reported(term, tmp_path):
    fit = model(with_slow_part(), "gaussian", **{term: ["arm"]}).fit()
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore"):
        posterior = fit.posterior(20, random_seed=0)
    loaded = gg.load(tmp_path / "fit.nc")
    reports = [fit.summary, fit.coefficients, fit.predict, loaded.summary]
    for report in [*reports, posterior.summary, posterior.coefficients]:
        with pytest.warns(gg.DataWarning, match="standard errors are too small"):
            report()
    assert len(fit.warnings) == 1
    right = model(fit.model.data, "gaussian", kernel=K.SquaredExponential() + K.Constant()).fit()
    right.summary()
    assert not right.warnings


def test_the_sandwich_of_a_glm_is_that_of_bell_and_mccaffrey():
    data = table("poisson", 40)
    fit = model(data, "poisson", kernel=None, basis=gg.BSpline(1, 0), linear=["x"]).fit("ep", "ml")
    design = np.column_stack([np.ones(len(data)), data["x"]])
    mean = np.exp(design @ np.append(fit.params["beta"], fit.params["coef"]))
    scaled, residuals = design * np.sqrt(mean)[:, None], (data["y"] - mean) / np.sqrt(mean)
    bread, variance = np.linalg.inv(scaled.T @ scaled), 0.0
    for rows in data.groupby("id").indices.values():
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - scaled[rows] @ bread @ scaled[rows].T)
        adjusted = vectors / np.sqrt(values) @ vectors.T @ residuals.iloc[rows]
        variance += (bread @ scaled[rows].T @ adjusted)[1] ** 2
    found = fit._sandwich_table["sd_ratio"]["the effect of 'x'"]
    assert found == pytest.approx(np.sqrt(variance / bread[1, 1]), rel=1e-3)


def test_the_print_and_the_diagnosis_give_one_ratio():
    fit = model(with_slow_part(), "gaussian", linear=["arm"]).fit(intervals="auto")
    plain = fit.model.fit()
    with warnings.catch_warnings(action="ignore"):
        of_terms = (fit.terms()["sd"] / plain.terms()["sd"]).max()
        ratio, of_plain = (
            x.diagnose().table.loc["standard errors", "statistic"] for x in (fit, plain)
        )
    assert ratio == pytest.approx(of_terms) and ratio > 1.3
    assert f"{ratio:.2f} times" in " ".join(repr(fit).split())
    assert f"about {of_plain:.1f} times" in plain.warnings[0]


def visits(weeks):
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(40), len(weeks))
    data = pd.DataFrame({"id": curve, "t": np.tile(weeks, 40), "arm": curve % 2})
    return data.assign(y=rng.poisson(3, len(data)), name=np.array(["a", "b"])[curve % 2])


def test_a_prediction_in_a_long_gap_warns_and_one_between_regular_visits_does_not():
    fit = model(visits([0, 2, 4, 8, 12, 26, 52]), "poisson", basis=None).fit()
    with pytest.warns(gg.DataWarning, match=r"No data lie near 1 of the rows \(first: t = 38"):
        fit.predict(pd.DataFrame({"id": 0, "t": [3, 38]}))
    regular = model(visits([0, 4, 8, 12]), "poisson").fit()
    with warnings.catch_warnings(action="error"):
        assert len(regular.predict(pd.DataFrame({"id": 0, "t": np.linspace(0, 12)}))) == 50


@pytest.mark.parametrize("estimate", ["map", "ml"])
@pytest.mark.parametrize("column", ["arm", "name"])
@pytest.mark.parametrize("stopped", [0, 1])
def test_an_arm_that_stopped_early_has_a_wide_band_and_a_warning(stopped, column, estimate):
    data = visits(np.arange(12))
    kept = data[(data["arm"] != stopped) | (data["t"] < 5)]
    with warnings.catch_warnings(action="ignore"):
        fit = model(kept, "poisson", varying=[column], basis=gg.BSpline(6)).fit(estimate=estimate)
    with pytest.warns(gg.DataWarning, match=f"No data lie near.* for {column} ="):
        found = fit.predict(data.query("t == 10 and arm == @stopped"))
    assert ((found["lower"] < 1) & (found["upper"] > 10)).all()
    seen = fit.predict(kept.query("t == 2 and arm == @stopped"))
    assert ((seen["lower"] > 1) & (seen["upper"] < 10)).all()


@pytest.mark.parametrize("method", ["laplace", "ep"])
@pytest.mark.parametrize("rare_is_reference", [False, True])
@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("bernoulli", "logit"),
        ("bernoulli", "probit"),
        ("binomial", "cloglog"),
        ("poisson", "log"),
        ("negativebinomial", "log"),
        ("ordinal", "probit"),
    ],
)
def test_a_level_without_events_warns_under_map(family, link, rare_is_reference, method):
    data = table(family, 30, 8, one_grid=True)
    data["u"] = 1 * ((data["id"] == 0) != rare_is_reference)
    data.loc[data["id"] == 0, "y"] = 0
    with pytest.warns(gg.DegenerateFitWarning, match=r"'coef\[u\]' can grow without bound"):
        model(data, family, link=link, linear=["u"]).fit(method)
    data.loc[3, "y"] = 1
    assert not model(data, family, link=link, linear=["u"]).fit(method).warnings


def test_the_posterior_of_a_level_without_events_expects_none(tmp_path):
    data = table("poisson", 30, 8, one_grid=True).assign(u=lambda own: 1 * (own["id"] == 0))
    data.loc[data["id"] == 0, "y"] = 0
    with pytest.warns(gg.DegenerateFitWarning):
        model(data, "poisson", linear=["u"]).fit().save(tmp_path / "fit.nc")
    posterior = gg.load(tmp_path / "fit.nc").posterior(400, random_seed=0)
    assert posterior.predict()["upper"][:8].max() < 1


def test_a_warning_points_at_the_users_line():
    with pytest.warns(gg.ConvergenceWarning) as caught:
        model().fit(max_iterations=1)
    assert caught[0].filename == __file__


def test_bic_of_a_few_clusters_is_warned_of():
    own = model(table("poisson", 8), "poisson", cluster="site")
    with pytest.warns(gg.DataWarning, match="BIC counts clusters, and with 2"):
        best = gg.select(own, basis=[1, 4]).best
    with pytest.warns(gg.DataWarning, match="BIC"):
        assert best.bic < best.aic


@pytest.mark.parametrize("arguments", [{"family": "gaussian"}, {"kernel": None}], ids=str)
def test_the_check_of_an_exact_model_draws_nothing_and_claims_no_more(arguments):
    fit = model(**arguments).fit()
    check = fit.check(draws=10**12)
    assert check.ok
    assert (check.log_likelihood, check.mcse, len(check.table)) == (fit.log_likelihood, 0, 16)
    assert "integration only" in check.verdict
    assert "_measured" not in vars(fit)
