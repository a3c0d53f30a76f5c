"""Precise means that jitter from visit to visit must not throw a curve far out between them."""

import re

import numpy as np
import pandas as pd
import pytest
from support import recommended

import ggpfr_pm as gg
from ggpfr_pm.terms.splines import _MOST_LEVERAGE

SCHEDULES = {
    "19 years": np.arange(19.0),
    "20 years": np.arange(20.0),
    "months, then years": np.append(np.arange(12.0), [24, 36, 48, 60]),
}


def jittering(visits):
    rng, (curve, visit) = (
        np.random.default_rng(0),
        np.divmod(np.arange(30 * len(visits)), len(visits)),
    )
    y = (-1.0) ** visit + rng.normal(0, 0.3, 30)[curve] + rng.normal(0, 0.1, len(visit))
    return pd.DataFrame({"id": curve, "t": visits[visit], "y": y})


def reach(fit):
    return fit.coefficients()["mean"].abs().max()


@pytest.mark.parametrize("name", SCHEDULES)
def test_the_default_basis_stays_near_the_visits_means(name):
    data = jittering(SCHEDULES[name])
    fit = recommended("y ~ 1", data)
    found = fit.average(times=SCHEDULES[name])["mean"]
    np.testing.assert_allclose(found, data.groupby("t")["y"].mean(), atol=0.1)
    assert reach(fit) < _MOST_LEVERAGE
    # Into a long gap a curve carries its last slope, but between close visits it has no room to.
    assert fit.coefficients(np.linspace(0, 11, 45))["mean"].abs().max() < 1.5
    assert not any("swings" in message for message in fit.warnings)


def test_a_basis_that_swings_says_so_and_its_remedy_works():
    data = jittering(SCHEDULES["19 years"])
    with pytest.warns(gg.DataWarning, match="swings wildly") as caught:
        assert reach(recommended("y ~ 1", data, basis=gg.PSpline(20))) > 20
    size = re.search(r"PSpline\((\d+)\)", " ".join(str(own.message) for own in caught))[1]
    assert reach(recommended("y ~ 1", data, basis=gg.PSpline(int(size)))) < _MOST_LEVERAGE


def test_a_smooth_effect_that_swings_says_so_and_its_remedy_works():
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(60), 10)
    dose = rng.permutation(np.arange(600) % 15)
    y = (-1.0) ** dose + rng.normal(0, 0.3, 60)[curve] + rng.normal(0, 0.1, 600)
    data = pd.DataFrame({"id": curve, "t": np.arange(600) % 10, "dose": dose, "y": y})
    with pytest.warns(gg.DataWarning, match=r"swings wildly.*C\(dose\)"):
        recommended("y ~ s(dose)", data).smooths()
    found = recommended("y ~ C(dose)", data).contrast("dose", (0, 1), times=[0])
    assert found["mean"][0] == pytest.approx(-2, abs=0.1)


@pytest.mark.parametrize(
    ("doses", "error"),
    [([0, 1, 2, 4, 8, 64], 0), ([0, 1, 2, 4, 8, 64], 0.02), ([0, 1, 10, 100, 1000], 0)],
)
def test_a_surface_follows_a_saturating_effect_between_a_few_doses(doses, error):
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(90), 3)
    dose = (np.resize(doses, 90) * rng.normal(1, error, 90))[curve]
    z = rng.uniform(size=90)[curve]
    y = 2 * dose / (dose + 1) * (1 + z) + rng.normal(0, 0.05, len(curve))
    data = pd.DataFrame({"id": curve, "t": np.arange(270) % 3, "dose": dose, "z": z, "y": y})
    grid = np.linspace(0, 0.9 * doses[-1], 100)
    found = recommended("y ~ s(dose, z)", data).smooths(values=(grid, [0.5]))["mean"]
    np.testing.assert_allclose(found + y.mean(), 3 * grid / (grid + 1), atol=0.5)


@pytest.mark.parametrize(
    "visits", [np.arange(13.0), np.array([0, 1, 2, 3, 7, 14, 28, 90, 180, 365])]
)
def test_a_surface_stays_near_its_values_at_the_visits(visits):
    data = jittering(visits)
    data["z"] = np.linspace(-1, 1, 30)[data["id"]]
    fit = recommended("y ~ s(z, t)", data.eval("y = y * z"))
    at_visits = fit.smooths(values=([1], visits))["mean"]
    np.testing.assert_allclose(np.abs(np.diff(at_visits)), 2, atol=0.2)
    between = fit.smooths(values=([1], np.linspace(0, visits[-1], 400)))["mean"]
    assert between.abs().max() < 1.5 * at_visits.abs().max()
