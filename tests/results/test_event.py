"""A joint model with an event, against quadrature over a curve's one level."""

import numpy as np
import pandas as pd
import pytest
from event_support import FAMILIES, FORMULAS, LINES, event_model, mortal
from scipy import stats

import ggpfr_pm as gg
from ggpfr_pm.data import events
from ggpfr_pm.families.base import normal_quadrature

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")


@pytest.fixture(scope="module")
def joint():
    return event_model(mortal(300), **LINES).fit("ep", estimate="ml")


class Exact:
    """With straight lines and one level, the hazard is Gompertz's, whose integral is known."""

    def __init__(self, joint):
        self.values, problem = joint.params, joint._problem
        nodes, self.weights = normal_quadrature(120)
        self.level = nodes * np.sqrt(self.values["y_constant_variance"])
        self.splines = [part.problem.structure.spline for part in problem.parts]
        self.centre = problem.structure.marker_centres[0]
        self.association = joint.associations()["mean"].item()

    def line(self, k, name, time):
        ends = self.splines[k](np.array([0.0, 1.0])) @ self.values[name][0]
        return ends[0] + (ends[1] - ends[0]) * time

    def log_hazard(self, time, arm):
        # A mean holds its value after the last visit.
        eta = self.line(0, "y_beta", np.minimum(time, 4.0)) + self.level - self.centre
        of_arm = self.values["event_coef"] * (arm == "old")
        return self.line(1, "event_beta", time) + of_arm + self.association * eta

    def survival(self, time, arm):
        total = 0.0
        for low, high in ((0, min(time, 4.0)), (4.0, time)):
            if high > low:
                first, last = (self.log_hazard(x, arm) for x in (low, high))
                total += (np.exp(last) - np.exp(first)) / (last - first) * (high - low)
        return np.exp(-total)

    def density(self, rows):
        eta = self.line(0, "y_beta", rows["t"].to_numpy())[:, None] + self.level
        return stats.norm.pdf(rows[["y"]], eta, self.values["y_sigma"]).prod(axis=0) * self.weights


def test_the_likelihood_is_that_of_the_responses_and_the_events_time(joint):
    exact, total = Exact(joint), 0.0
    for _, rows in mortal(300).groupby("id"):
        end, died, arm = rows.iloc[0][["end", "died", "arm"]]
        of_event = exact.survival(end, arm) * np.exp(died * exact.log_hazard(end, arm))
        total += np.log(exact.density(rows) @ of_event)
    assert joint.log_likelihood == pytest.approx(total, abs=0.1)


def test_the_truth_is_found(joint):
    association, effect = joint.associations().loc["y"], joint["event"].terms().loc["arm[old]"]
    assert association["lower"] < 1 < association["upper"] and association["sd"] < 0.2
    assert effect["lower"] < 0.5 < effect["upper"]
    assert "cohort in which nobody had it" in repr(joint["y"])


def test_survival_is_the_integral_over_new_curves(joint):
    exact, table = Exact(joint), joint["event"].average("arm", times=[0, 2, 4.5])
    expected = [np.sum(exact.weights * exact.survival(x.time, x.arm)) for x in table.itertuples()]
    np.testing.assert_allclose(table["mean"], expected, atol=0.008)
    gap = joint["event"].contrast("arm", times=[2])
    assert gap["mean"].item() == pytest.approx(table["mean"][4] - table["mean"][1])


def test_with_few_events_the_limits_of_survival_still_fall():
    table = mortal(50).assign(died=lambda x: x["died"] * (x["id"] < 12))
    with pytest.warns(gg.DataWarning, match="only . events"):
        found = event_model(table).fit()["event"].average().round(12)
    assert (found[["lower", "upper"]].diff().iloc[1:] <= 0).all(axis=None)
    assert (found["lower"] <= found["mean"]).all() and (found["mean"] <= found["upper"]).all()


def test_the_raw_steps_are_kaplan_and_meiers(joint):
    ends = mortal(300).groupby("id").first()
    censored = stats.CensoredData.right_censored(ends["end"], ends["died"] == 0)
    steps = joint["event"].plot_average().lines[1]
    expected = stats.ecdf(censored).sf.evaluate(steps.get_xdata() + 1e-9)
    np.testing.assert_allclose(steps.get_ydata(), expected)


def test_a_risk_is_given_the_early_rows_and_survival_until_then(joint):
    exact, new = Exact(joint), mortal(12, seed=1).query("end > 2")
    found = joint.risk(new, start=2, horizon=4)
    for curve, rows in new.groupby("id"):
        density, arm = exact.density(rows.query("t <= 2")), rows["arm"].iloc[0]
        kept = density @ exact.survival(4, arm) / (density @ exact.survival(2, arm))
        assert found.loc[curve, "mean"] == pytest.approx(1 - kept, abs=0.015)
    early = new.query("t <= 2").drop(columns=["end", "died"])
    pd.testing.assert_frame_equal(joint.risk(early, start=2, horizon=4), found)
    lines = joint.plot_risk(new, start=2, horizon=4).lines
    np.testing.assert_allclose([line.get_ydata()[-1] for line in lines], found["mean"])


def test_the_mean_curve_is_corrected_for_those_who_died():
    table, kernel = mortal(1500, slope_sd=0.4), gg.kernels.Constant() + gg.kernels.Linear()
    table["y"] += np.random.default_rng(0).normal(0, 1.5, len(table))
    given = {"kernel": kernel, "basis": LINES["basis"], "standardize": False}
    joint, alone = event_model(table, **given), event_model(table, "y ~ 1", "gaussian", **given)
    ours, theirs = (x.average(times=[4]).iloc[0] for x in (joint.fit()["y"], alone.fit()))
    assert theirs["upper"] < 0.8 and ours["lower"] < 0.8 < ours["upper"]


def test_a_finer_grid_moves_no_estimate(monkeypatch):
    table = mortal(100, slope_sd=0.2)
    coarse = event_model(table).fit("laplace")
    monkeypatch.setattr(events, "STEPS", 2 * events.STEPS)
    fine = event_model(table).fit("laplace")
    for ask in (lambda x: x.associations(), lambda x: x["event"].terms().iloc[1:]):
        assert ((ask(coarse) - ask(fine)[["mean"]])["mean"].abs() < 0.05 * ask(fine)["sd"]).all()


def test_units_order_and_dates_do_not_matter():
    table, origin = mortal(), pd.Timestamp("2020-01-01")
    plain = event_model(table, **LINES).fit().associations()
    dates = {name: origin + pd.to_timedelta(365 * table[name], "D") for name in ("t", "end")}
    typed = table.assign(**dates, y=1e4 * table["y"], died=table["died"] == 1)
    typed.loc[typed["t"] > origin, "end"] = pd.NaT
    typed = event_model(
        typed.sample(frac=1, random_state=0), FORMULAS[::-1], FAMILIES[::-1], **LINES
    )
    pd.testing.assert_frame_equal(1e4 * typed.fit().associations(), plain, rtol=0.01)


def test_a_fit_and_a_posterior_come_back_from_a_file(tmp_path, monkeypatch):
    table = mortal(60)
    fit = event_model(table, ["count ~ 1", *FORMULAS], ["hurdle_poisson", *FAMILIES], **LINES).fit()
    posterior = fit.posterior(200, random_seed=0)
    assert list(fit.associations().index) == ["count_zero", "count_positive", "y"]
    compared = gg.compare_posteriors(fit=fit, draws=posterior).table.loc["fit"]
    assert abs(compared.loc["association y", "shift"]) < 0.3
    monkeypatch.setattr(events, "STEPS", 3)
    for result in (fit, posterior):
        result.save(tmp_path / "joint.nc")
        loaded = gg.load(tmp_path / "joint.nc")
        for ask in (lambda x: x.associations(), lambda x: x.risk(table[:9], start=1, horizon=3)):
            pd.testing.assert_frame_equal(ask(loaded), ask(result), atol=1e-3)


def changed(column, rows, value):
    table = mortal()
    table.loc[table.eval(rows), column] = value
    return table


@pytest.mark.parametrize(
    ("table", "formula", "words"),
    [
        (changed("end", "id == 3", 0.5), FORMULAS[1], "Curve 3 has a response at t = 1"),
        (changed("end", "id == 3 and t == 0", 9.0), FORMULAS[1], "Curve 3 has several values"),
        (changed("end", "id == 3", np.nan), FORMULAS[1], "Curve 3 has no value"),
        (changed("died", "id == 3", 2), FORMULAS[1], "Curve 3 has the status 2.*Competing"),
        (changed("died", "id >= 0", 0), FORMULAS[1], "no events"),
        (mortal().eval("t = t + id\nend = end + id"), FORMULAS[1], "Late entry"),
        (mortal(), "event(t, end, died) ~ 1", "Late entry"),
        (mortal(), "died ~ 1", "does not suit its family"),
        (mortal().eval("site = id // 4"), "event(end, died) ~ (1 | site)", "clusters"),
    ],
)
def test_a_table_that_contradicts_its_event_is_refused(table, formula, words):
    with pytest.raises((ValueError, NotImplementedError), match=words):
        event_model(table, ["y ~ 1", formula])


def test_what_an_event_cannot_do_is_refused_by_name(joint):
    for ask, words in [
        (joint["event"].predict, "use joint.risk"),
        (lambda: joint["event"].average(over=(0, 1)), "not 'over'"),
        (joint.correlations, "associations"),
        (joint.model.simulate, "does not work with an event"),
        (lambda: joint.risk(mortal(), start=3, horizon=2), "later than the start"),
        (lambda: event_model(None, FORMULAS[1], "hazard"), "one of several responses"),
        (lambda: event_model(None, [*FORMULAS, FORMULAS[1]], [*FAMILIES, "hazard"]), "Competing"),
    ]:
        with pytest.raises((ValueError, NotImplementedError), match=words):
            ask()
