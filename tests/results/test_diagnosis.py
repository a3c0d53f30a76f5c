"""`diagnose` passes a sound model, and names each planted fault."""

import numpy as np
import pandas as pd
import pytest
from support import FAMILIES, K, model, table

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")


def counts(seed=0):
    rng, curve = np.random.default_rng(seed), np.repeat(np.arange(40), 12)
    t = np.tile(np.arange(12.0), 40)
    rate = np.exp(1.7 + 0.3 * np.sin(t / 3) + rng.normal(0, 0.4, 40)[curve])
    return pd.DataFrame({"id": curve, "t": t, "y": rng.poisson(rate), "rate": rate}), rng


def failures(data, **arguments):
    found = gg.fit("y ~ 1", data, time="t", curve="id", family="poisson", **arguments).diagnose()
    assert found.ok == found.table["ok"].all()
    return found.table[~found.table["ok"]]


def test_sound_models_seldom_fail():
    failed = 0
    for seed, family in enumerate(FAMILIES * 2):
        own = model(table(family, 40), family, linear=["x"])
        data = own.simulate(own.fit().params, random_seed=seed)
        failed += not model(data, family, linear=["x"]).fit("ep").diagnose().ok
    assert failed <= 2


def test_an_outlier_is_named_by_its_row():
    data, _ = counts()
    data.loc[100, "y"] = 90
    assert "row 100" in failures(data)["finding"]["outliers"]


def test_excess_zeros():
    data, rng = counts()
    data.loc[rng.random(len(data)) < 0.2, "y"] = 0
    assert f"{(data['y'] == 0).sum()} responses are zero" in failures(data)["finding"]["zeros"]


def test_overdispersion_names_the_family():
    data, rng = counts()
    data["y"] = rng.poisson(rng.gamma(4, data["rate"] / 4))
    assert "negativebinomial" in failures(data, kernel=K.Constant())["remedy"]["dispersion"]


def test_a_stiff_mean_and_a_missed_part_of_the_kernel():
    data, rng = counts()
    bump = data.assign(y=rng.poisson(data["rate"] * np.where(data["t"] == 5, 1.6, 1)))
    assert "mean" in failures(bump, basis=gg.BSpline(2, 1)).index
    assert {"correlation", "standard errors"} <= set(failures(data, kernel=None).index)


def test_it_is_repeatable_and_draws_for_a_posterior_too():
    fit = model(family="poisson").fit()
    assert fit.diagnose().table.equals(fit.diagnose().table)
    found = fit.posterior(50, random_seed=0).diagnose()
    assert all(ax.has_data() for ax in found.plot())
    assert found.verdict[:25] in found._repr_html_()
