"""Tables that are not what their owner thinks, and sound ones that resemble them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ggpfr_pm as gg
from ggpfr_pm.data.mistakes import sample

pytestmark = pytest.mark.filterwarnings("error::ggpfr_pm.DataWarning")
ROLES = {"time": "t", "curve": "id", "family": "gaussian"}


def trial(count=60, times=range(4), seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.repeat(range(count), len(times)), "t": np.tile(times, count)})
    table["b"] = table["id"] % 2
    table["arm"] = np.where(table["b"], "b", "a")
    table["z"] = rng.uniform(1, 3, count)[table["id"]]
    table["eta"] = rng.normal(size=count)[table["id"]]
    return table.assign(y=table["eta"] + 0.5 * rng.normal(size=len(table)))


def model(formula, table, **arguments):
    return gg.GGPFR.from_formula(formula, table, **ROLES | arguments)


def fitted(formula, table, **arguments):
    return model(formula, table, **arguments).fit(progressbar=False)


def warns(text):
    return pytest.warns(gg.DataWarning, match=text)


RESPONSES = {
    "exact": ("gaussian", lambda rng, eta: rng.normal(eta, 0.5)),
    "rounded": ("gaussian", lambda rng, eta: np.round(rng.normal(10 * eta, 0.2), 1)),
    "floor": ("gaussian", lambda rng, eta: np.maximum(rng.normal(eta, 0.5), 0)),
    "binary": ("bernoulli", lambda rng, eta: rng.logistic(2 * eta) > 0),
    "rare": ("bernoulli", lambda rng, eta: rng.logistic(eta) > 3),
    "count": ("poisson", lambda rng, eta: rng.poisson(np.exp(eta))),
}


def drawn(kind, table, seed=0):
    family, draw = RESPONSES[kind]
    return table.assign(y=draw(np.random.default_rng(seed), table["eta"])), family


@pytest.mark.parametrize("kind", ["exact", "rounded", "floor", "binary", "count"])
def test_rows_that_a_merge_repeats_are_counted(kind):
    table, family = drawn(kind, trial())
    merged = table.merge(pd.DataFrame({"id": [*range(60), *range(5, 15)], "note": range(70)}))
    with warns(r"In 40 of 280 rows.*curve 5 at t = 0.*drop_duplicates\(\['id', 't', 'y'\]\)"):
        model("y ~ arm", merged, family=family)
    model("y ~ arm", merged.drop_duplicates(["id", "t", "y"]), family=family)


@pytest.mark.parametrize("kind", RESPONSES)
@pytest.mark.parametrize("share", [0.03, 1.0])
def test_true_replicates_are_not_copies(kind, share):
    for seed in range(5):
        table = pd.concat([trial(), trial().sample(frac=share, random_state=seed)])
        table, family = drawn(kind, table, seed)
        model("y ~ arm", table, family=family)


def test_copies_are_found_among_true_replicates():
    table, _ = drawn("exact", pd.concat([trial()] * 2))
    with warns("In 96 of 576 rows"):
        model("y ~ arm", pd.concat([table, table.iloc[::5]]))


def test_a_large_table_is_checked_on_whole_curves(monkeypatch):
    monkeypatch.setattr(sample, "_MOST_ROWS", 80)
    with warns("In 40 of 80 rows"):
        model("y ~ arm", pd.concat([trial()] * 2))


def test_copies_in_different_partitions_are_found():
    dd = pytest.importorskip("dask.dataframe")
    table = pd.concat([trial(), trial().head(9)], ignore_index=True)
    with warns("In 9 of 249 rows"):
        model("y ~ arm", dd.from_pandas(table, npartitions=3))


def test_a_loaded_model_is_not_checked_again(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        fitted("y ~ 1", pd.concat([trial(10), trial(10).head(1)])).save(tmp_path / "fit.nc")
    assert len(gg.load(tmp_path / "fit.nc").model.data) == 41


@pytest.mark.parametrize("column", ["arm", "b"])
@pytest.mark.parametrize("design", ["balanced", "unequal", "gaps", "irregular"])
def test_ids_that_start_again_in_each_arm(column, design):
    table = {
        "balanced": trial(),
        "unequal": trial().query("b == 0 or id < 16"),
        "gaps": trial().sample(frac=0.7, random_state=0),
        "irregular": trial().eval("t = t * z"),
    }[design].eval("id = id // 2")
    with warns(rf"start again in each '{column}'.*curve=\['{column}', 'id'\].*\(1 \| id\)"):
        model(f"y ~ {column}", table)
    for formula in (f"y ~ {column}", f"y ~ {column} + (1 | id)"):
        apart = model(formula, table, curve=[column, "id"])
        assert apart._problem.n_curves == len(table.groupby([column, "id"]))


def test_a_label_that_switches_within_curves_is_no_restart():
    table = trial(times=[0, 1, 2, 2, 3, 4])
    model("y ~ on", table.assign(on=(table.index % 6 > 2) ^ (table["b"] == 1)))


def with_visits(labels, **order):
    table = trial(20, range(len(labels)))
    return table.assign(t=pd.Categorical(np.array(labels)[table["t"]], ordered=True, **order))


@pytest.mark.parametrize(
    "labels",
    [
        ["Week 0", "Week 2", "Week 12"],
        ["V1", "V2", "V10"],
        ["1", "2", "10"],
        ["Baseline", "Week 2", "Month 3"],
        ["Baseline", "3 months", "6 months"],
        ["Baseline", "Week 4", "Follow-up"],
        ["Screening", "Baseline", "Week 1"],
        ["Day -7", "Day -1", "Day 1"],
        ["C1D1", "C1D8", "C1D15"],
        ["Jan", "Feb", "Mar"],
        ["November 2020", "December 2020", "January 2021"],
        ["pre", "post"],
        ["Baseline", "Visit 1", "End of study"],
    ],
)
def test_visits_in_the_order_of_the_alphabet(labels):
    with warns("order of the alphabet"):
        model("y ~ 1", with_visits(labels))
    model("y ~ 1", with_visits(labels, categories=labels))


@pytest.mark.parametrize(
    "labels",
    [
        ["Baseline", "Day 3", "Week 1", "Week 2", "Year 1"],
        ["Baseline", "Follow-up 1", "Follow-up 2"],
        ["V-1", "V-2", "V-3"],
        ["Week 02", "Week 04", "Week 12"],
        ["Dec 2020", "Jan 2021"],
        ["2020 Q4", "2021 Q1"],
        ["A", "B", "C"],
    ],
)
def test_the_alphabet_may_be_right(labels):
    model("y ~ 1", with_visits(labels))


def with_baseline(table, change=lambda x: x):
    return table.assign(base=change(table.groupby("id")["y"].transform("first")))


@pytest.mark.parametrize("change", [np.positive, np.exp, lambda x: 3 - 2 * x, lambda x: x.round(1)])
def test_the_baseline_as_a_covariate_and_a_response(change):
    table = with_baseline(trial(), change)
    with warns("'base' is the response at t = 0"):
        model("y ~ arm + center(base)", table)
    model("y ~ arm + center(base)", table.query("t > 0"))


def test_a_baseline_after_screening_at_irregular_times_or_as_labels():
    table = trial()
    with warns("'base' is the response at t = 1"):
        model("y ~ base", table.assign(base=table["y"][1::4].to_numpy().repeat(4)))
    with warns("each curve's first visit"):
        model("y ~ base", with_baseline(table).eval("t = t + z"))
    labelled = with_baseline(table.assign(y=np.where(table["y"] > 0, "good", "poor")))
    with warns("'base' is the response"):
        model("y ~ base", labelled, family="bernoulli")


def test_groups_that_lie_apart_are_no_baseline():
    model("y ~ arm + z", trial().eval("y = y + 20 * b + 5 * z"))


def test_a_change_from_baseline_at_irregular_times():
    table = with_baseline(trial().eval("y = y + 10")).eval("y = 100 * y / base").eval("t = t + z")
    with warns("All the responses at each curve's first visit are the same"):
        gg.GGPFR(table, response="y", **ROLES)


@pytest.mark.parametrize("text", ["<1.7", "> 100", "<LOQ", "BLQ", "≤0.5", "not detected", "ND"])
def test_a_limit_as_text_points_to_censoring(text):
    table = trial().astype({"y": str})
    table.loc[[2, 7], "y"] = "n/a", text
    with pytest.raises(gg.DataError, match=r"1 row gives a limit.*row 7.*censored\(y, status\)"):
        model("y ~ 1", table)
    with pytest.raises(gg.DataError, match="na_values"):
        model("y ~ 1", table.drop(7))


@pytest.mark.parametrize(
    ("made", "column", "values", "example"),
    [
        ("b * z", "b", None, r"b \* z"),
        ("b * z", "arm", None, r"arm \* z"),
        ("(b - 0.5) * (z - 2)", "z", (1, 2), r"z \* b"),
        ("b * t", "b", None, r"b \* t"),
        ("b * (id % 4 < 2)", "arm", None, r"arm \* old"),
        ("(z - 2) ** 2 / 10", "z", (1, 2), r"I\(z \*\* 2\)"),
        ("log(z)", "z", (1, 2), r"s\(z\)"),
    ],
)
def test_a_column_computed_by_hand_is_named_by_the_contrast(made, column, values, example):
    table = trial().eval("old = id % 4 < 2")
    table["made"] = table.eval(made).round(4)
    formula = f"y ~ {'arm' if column == 'arm' else 'b'} + z + old + made"
    fit = fitted(formula, table, kernel=gg.kernels.Constant())
    fit.average(times=[1])
    with warns(f"'made' is computed from '{column}'.*{example}"):
        fit.contrast(column, values, times=[1])


def test_a_product_in_the_formula_gives_the_whole_effect_in_silence():
    table = trial().eval("y = 0.1 * y + 2 * b * z").eval("near = z + 0.05 * eta")
    fit = fitted("y ~ b * z + near", table)
    assert fit.contrast("b", times=[1])["mean"][0] == pytest.approx(2 * table["z"].mean(), abs=0.1)
    fit.contrast("z", (1, 2), times=[1])


@pytest.mark.parametrize("term", ["varying(on)", "on", "varying(phase)", "varying(C(on, ref=1))"])
def test_a_stepped_wedge_warns_where_a_level_has_no_curves(term):
    table = trial(60, range(6)).eval("on = 1 * (t > id % 3)")
    table["phase"] = np.where(table["on"], "treated", "control")
    fit, column = fitted(f"y ~ {term}", table), "phase" if "phase" in term else "on"
    fit.contrast(column, times=[1, 2])
    fit.contrast(column, over=(1, 2))
    for asked in ({"times": [0]}, {"times": [5]}, {"over": (1, 4)}):
        with warns(f"No curve of .*{column}.*Ask for times from 1 to 2"):
            fit.contrast(column, **asked)


def test_only_the_levels_that_are_compared_need_curves():
    table = trial(60).eval("group = id % 3").query("group < 2 or t < 2")
    fit = fitted("y ~ C(group)", table)
    fit.contrast("group", (0, 1), times=[3])
    with warns(r"No curve of C\(group\) = 2"):
        fit.contrast("group", times=[3])


VISITS = ["Entry", "Early", "Late", "Exit"]


@pytest.mark.parametrize("formula", ["arm * t", "t + arm + arm:t", "t * arm + varying(z)"])
def test_labelled_visits_in_an_interaction_have_an_effect_each(formula, tmp_path):
    table = trial(100)
    table["y"] += table["b"] * np.array([0, 1, 2, 0])[table["t"]]
    raw = table.pivot_table("y", "t", "b").diff(axis=1)[1].to_numpy()
    table["t"] = pd.Categorical.from_codes(table["t"], VISITS, ordered=True)
    fitted(f"y ~ {formula}", table).save(tmp_path / "fit.nc")
    found = gg.load(tmp_path / "fit.nc").contrast("arm")
    assert list(found["time"]) == VISITS
    np.testing.assert_allclose(found["mean"], raw, atol=0.05)


def test_labelled_visits_are_read_alike_from_dask():
    dd = pytest.importorskip("dask.dataframe")
    table = with_visits(VISITS, categories=VISITS)
    local, spread = (model("y ~ arm * t", x) for x in (table, dd.from_pandas(table, npartitions=2)))
    assert spread._problem.encoder.data_names() == local._problem.encoder.data_names()


@pytest.mark.parametrize("zones", [(None, "UTC"), (None, "Asia/Tokyo"), ("Asia/Tokyo", None)])
def test_a_known_date_does_not_become_new_through_its_zone(zones):
    table = trial(10)
    days = pd.Timestamp("2023-05-01") + pd.to_timedelta(table["id"], unit="D")
    fit = fitted("y ~ 1", table.assign(id=days.dt.tz_localize(zones[0])))
    new = table.assign(id=days.dt.tz_localize(zones[1]))
    with pytest.raises(gg.DataError, match="'id'.*but for a time zone"):
        fit.predict(new)
    assert fit.predict(new.assign(id=new["id"] + pd.Timedelta(days=99)))["mean"].notna().all()


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ 1", "multinomial", "unordered.*ordinal.*bernoulli"),
        ("y ~ 1", "Categorical", "unordered"),
        ("censored(y, z, status) ~ 1", "gaussian", r"censored\(y, status\).*Interval censoring"),
        ("censored(y) ~ 1", "gaussian", "the response and its status"),
        ("censored(y, status) ~ 1", "gaussian", "Interval censoring is not supported"),
        ("p(y) ~ 1", "binomial", "successes and the trials"),
        ("y ~ name", "gaussian", r"240 distinct values.*limit is 200.*astype\('category'\)"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(formula, family, message):
    table = trial().assign(status="interval", name=lambda x: "n" + x.index.astype(str))
    with pytest.raises(ValueError, match=message):
        model(formula, table, family=family)


def test_restarted_ids_are_found_without_a_shared_time_and_a_changing_treatment_is_not():
    table = trial(times=range(6))
    table["t"] += np.random.default_rng(1).uniform(0, 3, len(table))
    with warns("back and forth.*curve=.'arm', 'id'"):
        model("y ~ arm", table.assign(id=table["id"] // 2))
    model("y ~ arm", table.assign(id=table["id"] // 2), curve=["arm", "id"])
    on = np.random.default_rng(2).random(len(table)) < 0.5
    model("y ~ on", table.assign(on=on, y=table["y"] + 3 * on))


def test_a_middle_visit_that_one_arm_lacks_is_named():
    table = trial(times=range(5)).query("not (t == 2 and arm == 'b')")
    fit = fitted("y ~ varying(arm)", table)
    fit.contrast("arm", times=[1, 3])
    with warns("No curve of arm = b has a response near t = 2"):
        fit.contrast("arm", times=[2])
