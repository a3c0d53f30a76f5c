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
