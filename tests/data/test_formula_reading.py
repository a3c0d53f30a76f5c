"""Formulas against patsy's design matrices, against their own printed form, and against noise."""

import re
import traceback

import numpy as np
import pandas as pd
import patsy
import pytest
from support import K

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning")
RNG, SIZE = np.random.default_rng(0), 720
DATA = pd.DataFrame({"id": np.arange(SIZE) // 4, "t": np.arange(SIZE) % 4.0}).assign(
    **{name: RNG.normal(size=SIZE) for name in ("y", "x", "z")},
    **{k: RNG.choice(list(v), SIZE) for k, v in {"a": "pq", "b": "rst", "c": "uv"}.items()},
    dose=RNG.choice([0, 0.5, 2], SIZE),
    site=lambda d: d["id"] // 10,
)
PLAIN = {"time": "t", "curve": "id", "family": "gaussian", "kernel": None}
PLAIN |= {"basis": gg.BSpline(1, 0)}


def read(formula, data=DATA, **arguments):
    return gg.GGPFR.from_formula(formula, data, **PLAIN | arguments)


def design(model):
    problem = model._problem
    return np.vstack([term.columns(problem.rows).matrix() for term in problem.structure.terms]).T


def random_terms(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["a", "b", "c", "x", "z", "C(dose)", "I(x ** 2)"])
    sign = rng.choice(["+", "+", ":", ":", "*", "/", "-"])
    text = f"{random_terms(rng, depth - 1)} {sign} {random_terms(rng, depth - 1)}"
    return rng.choice([text, f"({text})", f"({text} + b + x) ** 2"], p=[0.45, 0.5, 0.05])


@pytest.mark.parametrize("seed", range(4))
def test_random_formulas_have_patsys_span_and_full_rank(seed):
    rng, rank = np.random.default_rng(seed), np.linalg.matrix_rank
    for _ in range(30):
        right = random_terms(rng, 3)
        try:
            ours = design(read(f"y ~ {right}"))
        except ValueError as error:
            assert "For the power of a column" in str(error)
            continue
        theirs = np.asarray(patsy.dmatrix(right, DATA))
        assert ours.shape == theirs.shape, right
        assert rank(ours) == rank(theirs) == rank(np.hstack([ours, theirs])), right


@pytest.mark.parametrize(
    "right",
    [
        "varying(a:b) + a + a:c",
        "varying(x:a) + x",
        "varying(a) + a:t + b:t",
        "a * b + (a:b | site)",
    ],
)
def test_terms_of_different_kinds_do_not_repeat_each_other(right):
    matrix = design(read(f"y ~ {right}", basis=gg.BSpline(2, 1)))
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(0 < dose < 1)", DATA["dose"] == 0.5),
        ("I(2 >= dose > x != 3)", DATA["dose"] > DATA["x"]),
        ("I((0 < dose) < 1)", DATA["dose"] == 0),
        ("I('p' == a)", DATA["a"] == "p"),
        ('I(ill == "Crohn\'s")', DATA["a"] == "p"),
        ("log(dose + 1e-3)", np.log(DATA["dose"] + 0.001)),
        ("{x * 2.}", 2 * DATA["x"]),
    ],
)
def test_a_transformation_means_what_it_says(term, expected):
    data = DATA.assign(ill=np.where(DATA["a"] == "p", "Crohn's", "other"))
    np.testing.assert_allclose(design(read(f"y ~ {term}", data))[:, 1], 1.0 * expected)


def test_an_offset_counts_once():
    rows = read("y ~ offset(x) + offset(z) + offset((x))")._problem.rows
    np.testing.assert_allclose(rows.offset[0], DATA["x"] + DATA["z"])


def test_a_compared_label_must_be_there_and_spelt_one_way():
    with pytest.raises(gg.DataError, match="no level of a called 'placebo'"):
        read("y ~ I(a == 'placebo')")
    with pytest.raises(gg.DataError, match="look like one.*value 2.0"):
        read("y ~ I(dose == '2')")
    with pytest.raises(gg.DataError, match="look like one.*row 0, value 'P '"):
        read("y ~ I(a != 'p')").fit().predict(DATA[:1].assign(a="P "))


@pytest.mark.parametrize("right", ["varying(a * b) - a:b", "s(x) + x - x", "(x | site) - x"])
def test_a_subtracted_term_that_would_stay_is_refused(right):
    with pytest.raises(ValueError, match="would stay"):
        read(f"y ~ {right}")


@pytest.mark.parametrize(
    ("column", "right"),
    [("a:b", "a * b"), ("log(x)", "log(x)"), ("a[q]", "a"), ("s(x)", "s(x)"), ("Intercept", "x")],
)
def test_a_column_with_the_name_of_a_term_is_refused(column, right):
    with pytest.raises(ValueError, match="Rename"):
        read(
            f"y ~ {right} + `{column}`", DATA.assign(**{column: DATA["z"], "x": np.exp(DATA["x"])})
        )


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"linear": ["my x", "a"], "varying": "b", "offset": "z", "smooth": "dose"},
        {"cluster": "site", "random": "my x", "crossed": "c"},
        {"family": "binomial", "response": "hit", "trials": "n"},
        {"censored": "status"},
    ],
)
def test_the_printed_formula_gives_the_model_again(arguments):
    data = DATA.assign(**{"my x": DATA["x"]}, hit=1 * (DATA["y"] > 0), n=2, status="none")
    model = gg.GGPFR(data, **PLAIN | {"response": "y"} | arguments)
    for _ in range(2):
        printed = re.search(r"formula +(.*)", repr(model))[1]
        again = read(printed, data, family=arguments.get("family", "gaussian"))
        assert repr(again) == repr(model)
        model = again


def test_any_text_gives_a_model_or_one_of_our_errors():
    pieces = (
        "a b x z t y site id dose + + + - * : / ** ( ( ) ) | || ~ , = == < 1 0 2 1e999 . ` ' \" { }"
    )
    pieces = [*pieces.split(), " ", "'p'", "True", "é", "\n", "ref", "\0", "²"]
    pieces += [f"{name}(" for name in ("I", "C", "s", "log", "scale", "varying", "offset", "p")]
    valid = [
        "varying(a * b)",
        "s(x)",
        "(1 + x | site)",
        "I(a == 'p')",
        "C(dose, ref=2)",
        "offset(z)",
        "a:x",
    ]
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(3000):
        tokens = re.findall(
            r"\w+\(?|\S", "y ~ " + " + ".join(rng.choice(valid, 2)).replace("==", "<")
        )
        for place in rng.integers(0, len(tokens), rng.integers(1, 4)):
            tokens[place : place + rng.integers(2)] = [rng.choice(pieces)]
        try:
            read(" ".join(tokens), DATA[:80])
            outcomes.add("model")
        except ValueError as error:
            origin = list(traceback.walk_tb(error.__traceback__))[-1][0].f_globals["__name__"]
            assert origin.startswith("ggpfr_pm") and str(error).rstrip("^ ").count(" ") > 3, tokens
            assert type(error).__module__.startswith(("builtins", "ggpfr_pm")), tokens
            outcomes.add("error")
    assert outcomes == {"model", "error"}


@pytest.mark.parametrize(
    ("right", "reason"),
    [
        ("(" * 3000 + "x" + ")" * 3000, "nests more than 100 deep"),
        ("I(" + " + ".join(["x"] * 3000) + ")", "nests more than 100 deep"),
        (" + ".join(["x"] * 9000), "36,001 characters"),
        ("(" + " + ".join(f"I(x * {i})" for i in range(30)) + ") ** 1e9", "more than 1,000 terms"),
        (" * ".join(f"I(x * {i})" for i in range(30)), "more than 1,000 terms"),
        ("varying(C(id))", "coefficients or more, and the limit is 2,000"),
        ("C(id):C(site):b:C(t)", "combinations of levels"),
    ],
    ids=range(7),
)
def test_a_formula_past_a_limit_is_refused_for_that_reason(right, reason):
    with pytest.raises(gg.TooLargeError, match=reason):
        read(f"y ~ {right}", basis=gg.PSpline())


def test_a_long_formula_and_a_high_power_are_read():
    assert design(read("y ~ " + " + ".join(["x", "a"] * 1000))).shape[1] == 3
    assert design(read("y ~ (x + z + a) ** 9")).shape[1] == 8


def test_too_many_splines_or_times_are_refused():
    with pytest.raises(gg.TooLargeError, match="at most 1,000 functions"):
        gg.PSpline(10**6)
    fit = read("y ~ 1", kernel=K.Constant()).fit()
    with pytest.raises(gg.TooLargeError, match="limit is 100,000"):
        fit.average(times=np.zeros(10**6))


def test_a_column_in_single_precision_is_compared_in_it():
    data = DATA.assign(dose=(DATA["dose"] / 10).astype("float32"))
    np.testing.assert_array_equal(design(read("y ~ I(dose >= 0.2)", data))[:, 1], DATA["dose"] == 2)
    np.testing.assert_array_equal(design(read("y ~ I(dose > 0.05)", data))[:, 1], DATA["dose"] == 2)
