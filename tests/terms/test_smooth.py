"""Smooth effects of covariates."""

import numpy as np
import pandas as pd
import pytest
from support import K, model, table

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
TERMS = {"time": "t", "curve": "id", "family": "poisson", "kernel": K.Constant()}


def counts(effect):
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(60), 15)
    t, x = rng.random(900), rng.gamma(3, 1, 900)
    eta = 1.5 + t + effect(x) + rng.normal(0, 0.3, 60)[curve]
    return pd.DataFrame({"id": curve, "t": t, "x": x, "y": rng.poisson(np.exp(eta))})


def test_a_bent_effect_is_found_and_centred(tmp_path):
    data = counts(np.sin)
    fit = gg.fit("y ~ s(x)", data, **TERMS)
    found, truth = fit.smooths(values=data["x"]), np.sin(data["x"]) - np.sin(data["x"]).mean()
    assert abs(found["mean"].mean()) < 1e-9
    assert np.sqrt(np.mean((found["mean"] - truth) ** 2)) < 0.05
    assert truth.between(found["simultaneous_lower"], found["simultaneous_upper"]).all()
    row = fit.terms().loc["s(x)"]
    assert row["p_constant"] < 1e-6 and 4 < row["edf"] < 12
    assert row["mean"] == pytest.approx(np.polyfit(data["x"], found["mean"], 1)[0])
    ratio = fit.contrast("x", (1.5, 4.5), comparison="ratio", times=[0.5])["mean"].item()
    assert np.log(ratio) == pytest.approx(fit.smooths(values=[1.5, 4.5])["mean"].diff().iloc[1])
    assert fit.plot_smooths().get_xlabel() == "x"
    fit.save(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(gg.load(tmp_path / "saved.nc").smooths(), fit.smooths())
    with pytest.warns(gg.DataWarning, match="holds its end value"):
        fit.predict(data.iloc[:1].assign(x=99.0))


def test_a_straight_effect_equals_the_constant_coefficient():
    data = counts(lambda x: 0.2 * x)
    smooth, plain = (gg.fit(f"y ~ {x}", data, **TERMS).terms().loc[x] for x in ("s(x)", "x"))
    assert smooth["mean"] == pytest.approx(plain["mean"], abs=plain["sd"])
    assert smooth["p_constant"] > 0.05 and smooth["edf"] < 4


@pytest.mark.parametrize(
    ("column", "message"),
    [("t", "already has a smooth"), ("flag", "too few distinct"), ("arm", "must hold numbers")],
)
def test_an_unsuitable_column_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        model(table().assign(flag=lambda own: own["id"] % 2), smooth=column)


def test_the_figure_holds_the_whole_estimate():
    fit = gg.fit("y ~ s(x)", counts(lambda x: -0.3 * x), **TERMS)
    assert fit.smooths()["mean"].between(*fit.plot_smooths().get_ylim()).all()
