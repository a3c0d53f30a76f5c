"""What a formula's groupings mean, and how a cycle reads the time."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support import K, recommended, stacked

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("error::ggpfr_pm.DataWarning")
RNG = np.random.default_rng(0)
DATA = stacked(RNG.normal(size=(30, 1)) + RNG.normal(size=(30, 6)), site=np.arange(30) // 5)


def read(right, data=DATA, **arguments):
    return gg.GGPFR.from_formula(
        f"y ~ {right}", data, time="t", curve="id", family="gaussian", **arguments
    )


def names(model):
    return [p.name for p in model._problem.parameters]


@pytest.mark.parametrize(
    ("right", "same"),
    [
        ("(1 | id)", "1"),
        ("(1 | site / id)", "(1 | site)"),
        ("(1 | copy) + (1 || site)", "(1 | site)"),
    ],
)
def test_an_intercept_for_each_curve_is_the_kernels_own(right, same):
    one, two = (read(own, DATA.assign(copy=DATA["id"] + 100)) for own in (right, same))
    assert names(one) == names(two) and one._problem.spec.cluster == two._problem.spec.cluster


def test_a_kernel_without_a_level_gets_the_curves_intercept():
    assert names(read("(1 | id)", kernel=None)) == [
        "beta",
        "cluster_variance",
        "sigma",
        "beta_variance",
    ]
    nested = read("(1 | site / id)", kernel=K.Matern32())
    assert repr(nested.kernel) == "Constant() + Matern32()" and nested._problem.n_blocks == 6


def test_slopes_for_each_curve_leave_one_level_and_one_gp():
    model = read("(1 + t | id)")
    assert repr(model.kernel) == "Matern32() + Matern12()"
    assert [name for name in names(model) if name.startswith("cluster")] == ["cluster_variance"]


def test_a_mistyped_site_is_named_with_its_curve_and_row():
    data = DATA.copy()
    data.loc[8, "site"] = 4
    message = "Curve 1 is in 0, but in row 8 it is in 4"
    with pytest.warns(gg.DataWarning, match=f"{message}.*crossed"):
        read("(1 | site)", data)
    for right, arguments in [("(t | site)", {}), ("(1 | site)", {"cluster_kernel": K.Matern32()})]:
        with pytest.raises(gg.DataError, match=message):
            read(right, data, **arguments)


@pytest.mark.parametrize("as_text", [True, False])
@pytest.mark.parametrize("spelling", ["2024-01-02T00:00", "2024/01/02", "2 Jan 2024"])
def test_a_known_date_in_another_spelling_is_not_a_new_level(as_text, spelling):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["t"] + DATA["id"] % 3, "D")
    data = DATA.assign(day=days.dt.strftime("%Y-%m-%d") if as_text else days)
    fit = read("(1 | day)", data, kernel=K.Constant()).fit()
    with pytest.raises(gg.DataError, match="the same date"):
        fit.predict(data[:1].assign(day=spelling))
    assert np.isfinite(fit.predict(data[:1].assign(day="2025-06-01"))).all(axis=None)


def test_a_duration_is_no_period_of_a_numeric_time():
    with pytest.raises(gg.DataError, match="period is a duration"):
        read("1", basis=gg.PSpline(period=pd.Timedelta(hours=24)))


@pytest.mark.parametrize(("n_days", "start"), [(3, 0.0), (14, 0.0), (14, 20_000.1)])
def test_an_hour_of_fractional_days_is_one_phase_in_every_cycle(n_days, start):
    hours, rng = np.arange(24 * n_days), np.random.default_rng(0)
    y = rng.normal(0, 0.1, (8, len(hours))) + 3 * (hours % 24 == 8)
    data = stacked(y).assign(t=lambda own: start + own["t"] / 24)
    fit = recommended("y ~ 1", data, basis=gg.PSpline(24, 1.0), kernel=None)
    found = fit.average(times=start + np.array([0, 8, 32]) / 24)["mean"]
    by_hour = y.reshape(-1, 24).mean(axis=0)
    assert list(found) == pytest.approx(by_hour[[0, 8, 8]], abs=0.03)


def test_a_daily_cycle_follows_the_local_clock(tmp_path):
    hours = pd.date_range("2024-10-20", "2024-11-03", freq="h", tz="Europe/Berlin")
    data = stacked(
        RNG.normal(0, 0.1, (2, len(hours))) + 3 * np.exp(-0.5 * (hours.hour.to_numpy() - 8) ** 2)
    )
    data["t"] = hours[data["t"]]
    basis = gg.PSpline(24, datetime.timedelta(days=1))
    recommended("y ~ 1", data, basis=basis, kernel=None).save(tmp_path / "fit.nc")
    eights = pd.DatetimeIndex(["2024-10-21 08:00", "2024-11-02 08:00"], tz="Europe/Berlin")
    found = gg.load(tmp_path / "fit.nc").average(times=eights.tz_convert("UTC"))
    assert list(found["time"]) == list(eights) and list(found["mean"]) == pytest.approx(
        [3, 3], abs=0.1
    )
    with pytest.raises(gg.DataError, match="change of the clocks"):
        read("1", data.assign(t=data["t"].map(pd.Timestamp.isoformat)), basis=basis)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "groups", ["", "+ (1 | site)", "+ (1 | rater)", "+ (1 | site) + (1 | rater)"]
)
def test_students_t_shrugs_off_entries_in_the_wrong_unit(groups):
    wrong = -1e7 if groups == "+ (1 | rater)" else 9999.0
    data = DATA.assign(arm=DATA["id"] % 2, rater=np.random.default_rng(1).integers(0, 6, len(DATA)))
    data["y"] += 5 * data["arm"]
    spoilt = data.copy()
    spoilt.loc[[7, 100], "y"] = wrong
    fit, clean = (recommended(f"y ~ arm {groups}", own, "t") for own in (spoilt, data))
    found, right = (own.terms().loc["arm"] for own in (fit, clean))
    assert fit.converged and found["mean"] == pytest.approx(right["mean"], abs=0.5 * right["sd"])
    # Such outliers bring nu down to about 1, which on normal noise is 60% efficient.
    assert 0.9 < found["sd"] / right["sd"] < 1.05 / np.sqrt(0.6)


def test_two_spellings_of_a_date_in_one_table_are_refused():
    data = DATA.assign(day="2020-01-0" + (DATA["site"] + 1).astype(str))
    data.loc[data["id"] == 29, "day"] = "2020/1/6"
    with pytest.raises(gg.DataError, match="the same date"):
        read("(1 | day)", data)


def test_a_cycles_observed_means_are_drawn_within_one_period():
    ax = read("1", basis=gg.PSpline(period=3)).fit().plot_average()
    dots = next(line for line in ax.lines if line.get_marker() == "o")
    np.testing.assert_allclose(dots.get_ydata(), DATA.groupby(DATA["t"] % 3)["y"].mean())
