"""The particle filter against a fine grid filter, and against nested quadrature."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit, logsumexp
from support import K, model, pointwise

import ggpfr_pm as gg
from ggpfr_pm.estimation.methods import filtered_peak, ladder
from ggpfr_pm.estimation.methods.accuracy import CHECK_LIMITS
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import FINAL

LEVEL = gg.BSpline(1, 0)
DAY = {"beta": -2.0, "matern12_variance": 20.0, "matern12_lengthscale": 25.0}


def days(count):
    data = gg.datasets.load_activity().query(f"id <= {count}")
    return pd.DataFrame({"id": data["id"], "t": data["minute"], "y": data["active"]})


def grid_filter(y, level, variance, lengthscale, smooth=False):
    """log Z of binary minutes under an Ornstein-Uhlenbeck process; and eta's mean and sd."""
    grid, carried = np.linspace(-6, 6, 161) * np.sqrt(variance), np.exp(-1 / lengthscale)
    move = stats.norm.pdf(grid, carried * grid[:, None], np.sqrt(variance * (1 - carried**2)))
    move /= move.sum(axis=1, keepdims=True)
    mass = np.exp(-0.5 * grid**2 / variance)
    likelihood = expit((2 * np.asarray(y)[:, None] - 1) * (level + grid))
    mass, filtered, log_z = mass / mass.sum(), [], 0.0
    for own in likelihood:
        log_z += np.log(mass @ own)
        filtered.append(mass * own / (mass @ own))
        mass = filtered[-1] @ move
    if not smooth:
        return log_z
    later, smoothed = np.ones(len(grid)), np.array(filtered)
    for row, own in zip(smoothed[::-1], likelihood[::-1], strict=True):
        row *= later / (row @ later)
        later = move @ (later * own) / later.max()
    return log_z, level + smoothed @ grid, np.sqrt(smoothed @ grid**2 - (smoothed @ grid) ** 2)


@pytest.fixture(scope="module")
def one_day():
    own = model(days(1), kernel=K.Matern12(), basis=LEVEL, priors=DAY)
    return own, *grid_filter(own.data["y"], *DAY.values(), smooth=True)


def test_the_check_is_conclusive_on_a_day_and_has_the_true_likelihood(one_day):
    own, log_z, mean, sd = one_day
    fit = own.fit()
    check = fit.check(0)
    assert check.trusted and not check.ok
    assert check.mcse < 0.25 and abs(check.log_likelihood - log_z) < 3 * check.mcse
    assert abs(fit.log_likelihood - log_z) > 10 * check.mcse
    error = np.mean(np.abs(fit.predict()["latent_mean"] - mean) / sd)
    assert check.table["mean_error"].item() == pytest.approx(error, abs=0.02)


def test_predictions_and_joint_draws_by_importance_have_the_true_moments(one_day):
    own, _, mean, sd = one_day
    fit = own.fit("importance", random_seed=0, draws=4096)
    found = fit.predict()
    assert np.mean(np.abs(found["latent_mean"] - mean) / sd) < 0.02
    assert np.mean(found["latent_sd"] / sd) == pytest.approx(1, abs=0.01)
    draws = fit.predict_draws(draws=1000, random_seed=0)["latent"].to_numpy()
    assert np.mean(np.abs(draws.mean(axis=0) - mean) / sd) < 0.06
    assert np.mean(draws.std(axis=0) / sd) == pytest.approx(1, abs=0.015)


def test_the_filters_gradient_is_the_grid_filters():
    data, values = days(4), np.array(list(DAY.values()))
    own = model(data, kernel=K.Matern12(), basis=LEVEL)._problem
    space = own.space("ml")
    point = space.point({name: np.full(1, value) for name, value in DAY.items()})

    def exact(x):
        return sum(grid_filter(y, x[0], *np.exp(x[1:])) for _, y in data.groupby("id")["y"])

    at = np.append(values[0], np.log(values[1:]))
    expected = np.array([exact(at + step) - exact(at - step) for step in 0.01 * np.eye(3)]) / 0.02
    with own.workload.workers() as workers:
        objective = Objective(workers, space, with_prior=False)
        by_ep, *filtered = (
            objective.log_density(point, objective.totals(point, method, FINAL))[1]
            for method in (EP, *(Method("importance", 512, seed) for seed in range(40)))
        )
    error = np.std(filtered, axis=0, ddof=1) / np.sqrt(len(filtered))
    assert np.all(np.abs(np.mean(filtered, axis=0) - expected) < 4 * error)
    assert np.linalg.norm(error) < np.linalg.norm(by_ep - expected) / 8


@pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
def test_a_sample_of_a_large_table_can_call_for_the_filter(monkeypatch):
    data = days(20).assign(id=lambda own: 2 * own["id"] + (own["t"] - 1) // 720)
    own = model(data, kernel=K.Matern12(), basis=LEVEL)
    expected = own.fit("importance", random_seed=0).summary()
    monkeypatch.setattr("ggpfr_pm.blocks.planning._CHUNK_ENTRIES", 50_000)
    monkeypatch.setattr("ggpfr_pm.parallel.workers._SAMPLE_STRIDE", 2)
    compared, compare = [], ladder._compare

    def counted(peak, workers, better):
        compared.append(sum(len(part.chunk) for part in workers.parts))
        return compare(peak, workers, better)

    monkeypatch.setattr(ladder, "_compare", counted)
    fit = own.fit("auto", random_seed=0)
    assert max(compared) < len(data)
    assert fit.method == "importance" and fit.converged and "_solved_chunks" in vars(fit)
    assert np.all(np.abs(fit.summary()["estimate"] - expected["estimate"]) < 0.3 * expected["sd"])


@pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
def test_a_filtered_fit_never_rests_on_one_noisy_slope(monkeypatch):
    own = model(days(4), kernel=K.Matern12(), basis=LEVEL)
    # However little the peak moves, and however wide the limits, one pass cannot show its noise.
    monkeypatch.setattr(filtered_peak, "CHECK_LIMITS", replace(CHECK_LIMITS, relative_shift=10.0))
    seeds, totals = set(), Objective.totals

    def counted(objective, point, method, *more):
        seeds.update([method.seed] * method.is_sampled)
        return totals(objective, point, method, *more)

    monkeypatch.setattr(Objective, "totals", counted)
    assert own.fit("importance", random_seed=0).converged
    assert len(seeds) >= 2


def test_a_long_curve_left_out_has_its_true_density():
    data = days(2)
    fit = model(data, kernel=K.Matern12(), basis=LEVEL, priors=DAY).fit()
    expected = [grid_filter(y, *DAY.values()) for _, y in data.groupby("id")["y"]]
    np.testing.assert_allclose(pointwise(fit.loo(by="curve", random_seed=0)), expected, atol=0.4)


@pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
def test_the_importance_fit_reaches_the_grid_filters_peak():
    data = days(2)
    fit = model(data, kernel=K.Matern12(), basis=LEVEL).fit("importance", "ml", 0, draws=2048)
    level, *others = np.hstack([np.ravel(own) for own in fit.params.values()])

    def cost(x):
        return -sum(grid_filter(y, x[0], *np.exp(x[1:])) for _, y in data.groupby("id")["y"])

    start = np.append(level, np.log(others))
    assert fit.converged and not fit.warnings
    assert cost(start) - minimize(cost, start, options={"gtol": 0.02}).fun < 0.05
    assert fit.log_likelihood == pytest.approx(-cost(start), abs=0.5)


def clusters(n_clusters, size):
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(n_clusters * size), 4)
    eta = rng.normal(0, 2.5, curve.max() + 1)[curve] + rng.normal(0, 1, n_clusters)[curve // size]
    t = np.arange(len(curve)) % 4
    return pd.DataFrame(
        {"id": curve, "site": curve // size, "t": t, "y": rng.binomial(1, expit(eta))}
    )


def nested_quadrature(data, level, curve_variance, cluster_variance):
    """log Z of random intercepts for curves within clusters."""
    z, total = np.linspace(-7, 7, 281), 0.0
    log_weight = stats.norm.logpdf(z) + np.log(z[1] - z[0])
    p = expit(level + np.sqrt(cluster_variance) * z[:, None] + np.sqrt(curve_variance) * z)
    by_count = np.log([(p**k * (1 - p) ** (4 - k)) @ np.exp(log_weight) for k in range(5)])
    for _, rows in data.groupby("site"):
        total += logsumexp(by_count[rows.groupby("id")["y"].sum()].sum(axis=0) + log_weight)
    return total


def test_the_check_is_conclusive_on_clusters_of_a_hundred_curves():
    data, params = (
        clusters(2, 100),
        {"beta": 0.2, "constant_variance": 6.0, "cluster_variance": 1.0},
    )
    fit = model(data, kernel=K.Constant(), basis=LEVEL, cluster="site", priors=params).fit()
    checks, expected = [*map(fit.check, range(5))], nested_quadrature(data, *params.values())
    assert all(check.trusted and not check.ok for check in checks)
    assert all(abs(check.log_likelihood - expected) < 3 * check.mcse for check in checks)
    assert np.median([check.mcse for check in checks]) < 0.2


def test_the_importance_fit_of_large_clusters_reaches_the_true_peak():
    data = clusters(6, 100)
    own = model(data, kernel=K.Constant(), basis=LEVEL, cluster="site")
    fit = own.fit("importance", "ml", 0, draws=2048)
    level, *others = np.hstack([np.ravel(own) for own in fit.params.values()])

    def cost(x):
        return -nested_quadrature(data, x[0], *np.exp(x[1:]))

    start = np.append(level, np.log(others))
    assert fit.converged and not fit.warnings
    assert cost(start) - minimize(cost, start, options={"gtol": 0.01}).fun < 0.05


def test_it_is_exact_for_a_gaussian_cluster_of_long_curves():
    data = days(3).assign(site=0, y=lambda own: own["y"] + np.sin(own["t"] ** 2))
    params = DAY | {"sigma": 0.7, "cluster_variance": 2.0}
    own = model(data, "gaussian", kernel=K.Matern12(), basis=LEVEL, cluster="site", priors=params)
    found, expected = own.fit("importance", random_seed=0), own.fit()
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    ours, exact = found.predict(), expected.predict()
    np.testing.assert_allclose(ours["latent_mean"], exact["latent_mean"], atol=1e-6)
    np.testing.assert_allclose(ours["latent_sd"], exact["latent_sd"], atol=1e-6)


@pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
def test_noise_does_not_fail_the_check_of_a_dispersion_that_a_rough_kernel_mimics():
    rng, t = np.random.default_rng(0), np.arange(2000) % 500
    tau = lfilter([0.27], [1, -0.4], rng.normal(size=len(t)))
    data = pd.DataFrame({"id": np.arange(2000) // 500, "t": t, "y": rng.gamma(60, np.exp(tau))})
    fit = model(data, "gamma", kernel=K.Matern12(), basis=LEVEL).fit("ep")
    assert all(fit.check(seed).ok for seed in range(4))


@pytest.mark.slow
def test_changing_variances_do_not_run_away_under_the_filter():
    days = gg.datasets.load_activity()
    terms = {
        "time": "minute",
        "curve": "id",
        "family": "bernoulli",
        "basis": gg.PSpline(period=1440),
    }
    own = gg.GGPFR.from_formula("active ~ varying(gender) + age", days, **terms)
    by_ep, exact = own.fit("ep"), own.fit("auto", random_seed=1)
    assert exact.converged and exact.log_likelihood > by_ep.check(0).log_likelihood - 5
