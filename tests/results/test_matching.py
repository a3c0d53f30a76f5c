"""`compare_posteriors` pairs effects by their meaning, and not by their spelling."""

import numpy as np
import pandas as pd
import pytest

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")


def trial():
    rng, curve, time = np.random.default_rng(0), *np.divmod(np.arange(240), 4)
    arm, sex = rng.choice(3, 60, p=[0.5, 0.3, 0.2])[curve], curve % 2
    age = rng.normal(50, 10, 60)[curve]
    y = arm * (1 + sex) + age / 10 + rng.normal(size=60)[curve] + rng.normal(size=240)
    labels = {"arm": np.array(list("abc"))[arm], "sex": np.array(list("fm"))[sex]}
    return pd.DataFrame({"id": curve, "t": time, "age": age, "y": y} | labels)


DATA = trial()


def fit(formula, data=DATA, family="gaussian"):
    """By maximum likelihood, so that two codings are exactly one model."""
    terms = {"time": "t", "curve": "id", "family": family, "basis": gg.BSpline(4)}
    return gg.GGPFR.from_formula(formula, data, **terms, kernel=gg.kernels.Constant()).fit(
        estimate="ml"
    )


def assert_agree(other, reference):
    comparison = gg.compare_posteriors(other=other, reference=reference)
    found = comparison.table.loc["other"]
    everything = gg.compare_posteriors(same=reference, reference=reference).table.loc["same"]
    assert found.index.equals(everything.index)
    np.testing.assert_allclose(found["shift"], 0, atol=0.02)
    np.testing.assert_allclose(found["sd_ratio"], 1, atol=0.02)
    assert comparison.verdict.endswith("every result agrees with reference.")


@pytest.mark.parametrize(
    ("other", "reference"),
    [
        ("sex * arm", "arm * sex"),
        ("C(arm, ref='c') * sex", "arm / sex"),
        ("arm * scale(age)", "age * arm"),
        ("varying(C(arm, ref='b')) + center(age)", "varying(arm) + age"),
    ],
)
def test_one_model_under_two_spellings_agrees_in_every_row(other, reference):
    assert_agree(fit(f"y ~ {other}"), fit(f"y ~ {reference}"))


def test_the_order_of_a_tables_categories_and_rows_does_not_matter():
    other = DATA.assign(arm=pd.Categorical(DATA["arm"], list("bca"))).sample(frac=1, random_state=0)
    assert_agree(fit("y ~ arm", other), fit("y ~ arm"))


def test_rows_that_share_a_time_and_a_response_are_paired_under_any_coding():
    rng = np.random.default_rng(0)
    data = pd.concat([DATA.assign(eye=eye) for eye in ("left", "right")], ignore_index=True)
    data["y"] = data["y"] + 2 * (data["eye"] == "left") + rng.normal(size=len(data)) > 7
    assert_agree(*(fit(f"y ~ {x}", data, "bernoulli") for x in ("C(eye, ref='right')", "eye")))


def test_a_real_shift_is_measured_in_the_references_coding():
    other, reference = fit("y ~ C(arm, ref='b') + age"), fit("y ~ arm")
    right, base = (x.terms().loc["arm[c]"] for x in (fit("y ~ arm + age"), reference))
    found = gg.compare_posteriors(other=other, reference=reference).table.loc["other"]
    expected = (right["mean"] - base["mean"]) / base["sd"], right["sd"] / base["sd"]
    assert tuple(found.loc["coef[arm[c]]", ["shift", "sd_ratio"]]) == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.parametrize(
    ("other", "left_out"),
    [
        ("arm + sex + age", []),
        ("arm + sex + s(age)", []),
        ("arm + sex * age", ["coef[sex[m]]"]),
        ("arm", ["coef[sex[m]]", "contrast sex: m - f"]),
    ],
)
def test_what_means_something_else_is_left_out_and_named(other, left_out):
    comparison = gg.compare_posteriors(other=fit(f"y ~ {other}"), reference=fit("y ~ arm + sex"))
    rows, left_out = comparison.table.loc["other"].index, [*left_out, "β(t): Intercept"]
    assert "coef[arm[b]]" in rows and not rows.isin(left_out).any()
    assert comparison.verdict.endswith(f"the same as {', '.join(map(repr, left_out))}.")
