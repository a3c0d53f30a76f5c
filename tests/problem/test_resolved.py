"""The resolved model says what the defaults chose, and which priors the user gave."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import K, as_in_format_2, model, stacked, table

import ggpfr_pm as gg


def from_formula(formula="y ~ varying(arm) + x", data=None, family="gaussian", **arguments):
    data = table(family) if data is None else data
    return gg.GGPFR.from_formula(formula, data, time="t", curve="id", family=family, **arguments)


def test_the_choices_are_those_that_the_model_has():
    built = from_formula("y ~ varying(arm) + (1 | site)")
    choices, problem = built.choices, built._problem
    assert list(choices) == ["value", "reason"] and choices["reason"].str.len().min() > 20
    values = choices["value"]
    assert values["basis"] == repr(built.basis) and values["variance_by"] == "t, arm"
    assert values["scale of the effects' priors"] == pytest.approx(built.data["y"].std(ddof=0))
    assert values["knots of the cluster curve"] == len(problem.structure.cluster_knots.values)
    for name in ("matern32_lengthscale", "matern12_lengthscale"):
        median = built.priors._table["median"][f"{name}[t]"]
        assert values[f"prior median of {name}"] == pytest.approx(median)


@pytest.mark.parametrize(
    ("formula", "shape", "choice", "value", "reason"),
    [
        ("y ~ 1", (5, 4), "variance_by", "nothing", "20 rows are too few"),
        ("y ~ C(t)", (20, 4), "basis", "a constant", "each time a mean"),
        ("y ~ 1", (60, 30), "basis", "PSpline(size=32)", "30 visits"),
    ],
)
def test_a_choice_names_the_rule_that_made_it(formula, shape, choice, value, reason):
    data = stacked(np.random.default_rng(0).normal(size=shape))
    row = from_formula(formula, data).choices.loc[choice]
    assert row["value"] == value and reason in row["reason"]


def test_the_choices_show_the_knots_of_smooths_and_the_windows_of_input_curves():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(360, 5)), columns=["y", "x", "z", "u", "v"])
    data = data.assign(id=np.repeat(range(30), 12), t=np.tile(2.0 * np.arange(12), 30))
    formula = "y ~ s(x) + s(z, t) + lagged(u, 4) + ff(v)"
    built = gg.GGPFR.from_formula(formula, data, time="t", curve="id", family="gaussian")
    values = built.choices["value"]
    assert values["knots of s(x)"] == 14
    # The rows at the first two times lack their lags, which leaves ten times.
    assert values["knots of s(z, t) along z"] == 6 and values["knots of s(z, t) along t"] == 10
    assert values["window of lagged(u, 4)"] == "3 lags, 0 to 4"
    assert values["window of ff(v)"] == "45 times, 0 to 22"
    assert "every 2," in built.choices.loc["window of ff(v)", "reason"]


def test_the_value_is_frozen_and_knows_how_it_was_built():
    recommended, plain = from_formula()._problem.resolved, model()._problem.resolved
    assert recommended.recommended and not plain.recommended
    assert (recommended.population, plain.population) == ("curves", "model")
    for record in (recommended, recommended.response, *recommended.response.terms):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(record, dataclasses.fields(record)[0].name, None)


@pytest.mark.parametrize(
    ("priors", "expected"),
    [
        ({"sigma": 0.4}, {}),
        ({"arm": pm.Normal.dist(0, 1)}, {"arm[b]": "arm"}),
        ({"x": pm.Laplace.dist(0, 1)}, {"x": "x"}),
        ({"coef": 0.3}, {"x": "coef"}),
        ({"beta": pm.Normal.dist(0, 1)}, {"Intercept": "beta", "arm[b]": "beta"}),
    ],
)
def test_it_knows_the_effects_whose_prior_the_user_gave(priors, expected):
    assert from_formula(priors=priors)._problem.resolved.user_priors.of_effects == expected


def test_the_printed_kernel_typed_back_in_says_that_its_priors_differ():
    typed = K.Constant() + K.Matern32() + K.Matern12()
    assert repr(typed) == repr(from_formula().kernel)
    with pytest.warns(UserWarning, match="has the paper's priors"):
        from_formula(kernel=typed, variance_by="auto")
    with pytest.warns(UserWarning, match="has the paper's priors"):
        model(kernel=typed)
    with warnings.catch_warnings(action="error"):
        model(kernel=typed, priors={"matern32_lengthscale": 4.0, "matern12_lengthscale": 1.0})
        from_formula(kernel=K.Constant() + K.Matern32())


def test_the_models_kernel_keeps_its_priors_and_names_the_defaults_that_it_turns_off():
    default = from_formula()
    with pytest.warns(UserWarning, match="turns off variance_by, even"):
        from_formula(kernel=default.kernel)
    with pytest.warns(UserWarning, match="turns off variance_by and cluster_kernel"):
        from_formula("y ~ (1 | site)", kernel=default.kernel)
    with warnings.catch_warnings(action="error"):
        again = from_formula(kernel=default.kernel, variance_by="auto")
    assert repr(again.priors) == repr(default.priors)


def test_an_outlier_widens_the_priors_of_students_t_only_in_format_2():
    data = table("t")
    data.loc[3, "y"] = 1000.0
    new = from_formula(data=data, family="t")
    scales = [built._problem.resolved.response.scale for built in (as_in_format_2(new), new)]
    assert scales[0] == pytest.approx(data["y"].std(ddof=0)) and scales[1] < 3
