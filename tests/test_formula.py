"""Formulas, against the same model with its columns made by hand."""

import numpy as np
import pandas as pd
import pytest
from support import K, table

import ggpfr_pm as gg

DATA = table("poisson", 24).assign(
    dose=lambda d: 1 + d["id"] % 5, sex=lambda d: np.array(["f", "m"])[d["id"] // 2 % 2]
)
DATA["my dose"] = DATA["dose"]
B, M = 1.0 * (DATA["arm"] == "b"), 1.0 * (DATA["sex"] == "m")
PLAIN = {"time": "t", "curve": "id", "family": "poisson"}
SIMPLE = PLAIN | {"kernel": K.Constant(), "basis": gg.BSpline(2, 1)}


def by_hand(linear=(), varying=(), offset=None, **arguments):
    columns = {f"l{i}": own for i, own in enumerate(linear)}
    curves = {f"v{i}": own for i, own in enumerate(varying)}
    data = DATA.assign(**columns, **curves, exposure=0.0 if offset is None else offset)
    terms = {"linear": list(columns), "varying": list(curves), "offset": "exposure"}
    return gg.GGPFR(data, response="y", **SIMPLE, **terms, **arguments)


@pytest.mark.parametrize(
    ("right_side", "expected"),
    [
        ("1", {}),
        ("x + arm * sex", {"linear": [DATA["x"], B, M, B * M]}),
        ("arm:sex", {"linear": [(1 - B) * M, B * (1 - M), B * M]}),
        ("arm / x", {"linear": [B, (1 - B) * DATA["x"], B * DATA["x"]]}),
        ("(arm + sex + x) ** 2 - arm:x - sex:x", {"linear": [B, M, DATA["x"], B * M]}),
        ("log(`my dose`) + I(x ** 2 / 2)", {"linear": [np.log(DATA["dose"]), DATA["x"] ** 2 / 2]}),
        ("I(arm == 'b') + I(dose > 2)", {"linear": [B, 1.0 * (DATA["dose"] > 2)]}),
        ("C(dose, ref=3)", {"linear": [1.0 * (DATA["dose"] == d) for d in (1, 2, 4, 5)]}),
        (
            "scale(dose)",
            {"linear": [(DATA["dose"] - DATA["dose"].mean()) / DATA["dose"].std(ddof=0)]},
        ),
        ("arm * t", {"linear": [B, B * DATA["t"]]}),
        ("varying(arm * sex) + arm", {"varying": [B, M, B * M]}),
        ("offset(log(n)) + offset(o)", {"offset": np.log(DATA["n"]) + DATA["o"]}),
        ("(1 + x | site)", {"cluster": "site", "random": ["x"]}),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_formula_is_the_model_with_its_columns_made_by_hand(right_side, expected, tmp_path):
    fit = gg.GGPFR.from_formula(f"y ~ {right_side}", DATA, **SIMPLE).fit(estimate="ml")
    twin = by_hand(**expected).fit(estimate="ml")
    assert fit.log_likelihood == pytest.approx(twin.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(fit.params.get("coef", []), twin.params.get("coef", []), atol=5e-3)
    fit.save(tmp_path / "fit.nc")
    # A few rows alone have other means and fewer levels than the table.
    found = gg.load(tmp_path / "fit.nc").predict(DATA[:3].drop(columns="y"))
    np.testing.assert_allclose(found["mean"], twin.predict()["mean"][:3], rtol=2e-3)


def test_terms_are_named_as_they_were_written():
    fit = gg.fit("y ~ varying(arm) + log(dose) * sex", DATA, **PLAIN)
    assert list(fit.terms().index) == [
        "Intercept",
        "arm[b]",
        "log(dose)",
        "sex[m]",
        "log(dose):sex[m]",
    ]
    assert list(fit.model.data) == ["id", "t", "arm", "dose", "sex", "y"]
    assert isinstance(fit.model.basis, gg.PSpline)
    assert repr(fit.model.kernel) == "Constant() + Matern32() + Matern12()"


def test_trials_may_stand_in_the_formula():
    data, terms = table("binomial"), SIMPLE | {"family": "binomial"}
    one, two = gg.fit("p(y, n) ~ x", data, **terms), gg.fit("y ~ x", data, trials="n", **terms)
    assert one.log_likelihood == two.log_likelihood


@pytest.mark.parametrize(
    ("formula", "message", "pointed"),
    [
        ("y ~ x + dosse", "Did you mean 'dose'", "dosse"),
        ("y ~ varyng(arm)", "Did you mean 'varying'", "varyng"),
        ("y ~ x + + ", "Expected a term", ""),
        ("y ~ x arm", "Expected an operator", "arm"),
        ("y ~ log(x", "closing bracket", ""),
        ("y ~ `my dose", "Close every quote", "`my"),
        ("y ~ x ^ 2", r"write a power as \*\*", "^"),
        ("y ~ x ** 2", r"I\(x \*\* 2\)", "**"),
        ("y ~ I(-x ** 2)", "ambiguous", "**"),
        ("y ~ 0 + x", "intercept is always there", "0"),
        ("y ~ x - 1", "intercept is always there", "-"),
        ("y ~ x * varying(arm)", "stand alone", "varying"),
        ("y ~ x ~ arm", "one ~", "~ arm"),
        ("log(y) ~ x", "Add the transformed response", "log"),
        ("y ~ (x | site) + (x | arm)", "Only one grouping", "| arm"),
        ("y ~ eval('1')", "no function 'eval'", "eval"),
        ("y ~ factor(dose)", "write C", "factor"),
        ("y ~ np.log(dose)", "no function 'np.log'", "np.log"),
        ("y ~ __import__('os')", "no function '__import__'", "__import__"),
    ],
)
def test_a_mistake_is_pointed_at(formula, message, pointed):
    with pytest.raises(ValueError, match=message) as caught:
        gg.GGPFR.from_formula(formula, DATA, **PLAIN)
    line, caret = str(caught.value).splitlines()[-2:]
    assert line[caret.index("^") :].startswith(pointed)


def test_arguments_that_a_formula_expresses_are_refused():
    with pytest.raises(ValueError, match="Write varying in the formula"):
        gg.fit("y ~ 1", DATA, varying=["arm"], **PLAIN)
    with pytest.raises(ValueError, match="Did you mean 'kernel'"):
        gg.fit("y ~ 1", DATA, kernal=None, **PLAIN)


def test_a_transformation_that_is_not_finite_names_its_row():
    with pytest.raises(gg.DataError, match=r"'log\(site\)'.*row 0, value -inf"):
        gg.fit("y ~ log(site)", DATA, **PLAIN)


def test_other_tables_and_dates_work():
    import polars as pl

    dated = DATA.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["t"], unit="D"))
    one, two = (
        gg.fit("y ~ varying(arm) + C(site)", d, **PLAIN) for d in (DATA, pl.from_pandas(dated))
    )
    np.testing.assert_allclose(
        one.contrast("site")["mean"], two.contrast("site")["mean"], atol=2e-3
    )
