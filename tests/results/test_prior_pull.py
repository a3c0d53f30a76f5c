"""A prior that holds an answer away from the data is named, and is never undone in silence."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import ggpfr_pm as gg


def trial():
    """`x` is a confounder of the arm, and `z` is unrelated to it."""
    rng, curve, time = np.random.default_rng(0), *np.divmod(np.arange(400), 5)
    arm, (x, z, level) = curve % 2, rng.normal(size=(3, 40))[:, curve // 2]
    level = level + rng.normal(size=80)[curve] / 2
    y = 1.5 * arm + level + rng.normal(size=400) / 2
    columns = {"id": curve, "t": time, "arm": np.array(["a", "b"])[arm], "x": x + arm, "z": z}
    return pd.DataFrame(columns | {"y": y, "sum": y + x + arm + z, "growing": y + arm * time})


def fit(formula, priors=None, **more):
    return gg.fit(formula, trial(), time="t", curve="id", family="gaussian", priors=priors, **more)


def contrast(result, **more):
    with warnings.catch_warnings(record=True, action="always") as caught:
        mean = result.contrast("arm", over=(0, 4), **more)["mean"].item()
    return mean, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("y ~ arm", {"arm": pm.Normal.dist(0, 0.05)}),
        ("y ~ varying(arm)", {"arm": pm.Normal.dist(0, 0.05)}),
        ("y ~ arm", {"arm": pm.StudentT.dist(nu=100, mu=0, sigma=0.05)}),
        ("y ~ arm", {"coef": [0.0]}),
    ],
)
def test_a_sceptical_prior_is_named_and_the_model_is_not_blamed(formula, priors):
    sceptic, named = fit(formula, priors), f"prior for {next(iter(priors))!r}"
    mean, said = contrast(sceptic)
    assert abs(mean) < 0.2 and named in said
    assert "do not report" not in said and "varying" not in said
    assert named in " ".join(str(sceptic.diagnose()).split())
    mean, said = contrast(sceptic, population="curves")
    assert mean > 1 and named in said and "undoes" in said


@pytest.mark.parametrize(("sd", "is_named"), [(5, False), (0.05, True)])
def test_a_wrong_formula_is_still_blamed_beside_a_prior(sd, is_named):
    priors = {"arm": pm.Normal.dist(0, sd)}
    said = contrast(fit("growing ~ arm", priors, kernel=gg.kernels.Constant()))[1]
    assert "do not report" in said and "varying(arm)" in said
    assert ("prior for" in said) == is_named


def test_only_a_prior_that_would_move_the_answer_is_said_to_be_undone():
    tight = pm.Normal.dist(0, 0.02)
    confounded = fit("sum ~ arm + x + z", {"x": tight})
    (undone, said), (kept, _) = contrast(confounded), contrast(confounded, population="model")
    assert "prior for 'x'" in said and kept > undone + 0.5
    assert not contrast(fit("sum ~ arm + x + z", {"z": tight}))[1]


def test_the_pull_is_the_distance_to_a_fit_without_the_prior():
    variances = {"constant_variance": 1.25, "sigma": 0.5}
    terms = {"kernel": gg.kernels.Constant(), "intervals": "model"}
    free = fit("sum ~ varying(arm) + x + z", variances, **terms).terms()
    held = fit("sum ~ varying(arm) + x + z", variances | {"x": pm.Normal.dist(0, 0.05)}, **terms)
    expected = (held.terms()["mean"] - free["mean"]).abs() / free["sd"]
    found = {pull.effect: pull.size for pull in held._pulls}
    assert found == pytest.approx(expected[["x", "arm[b]"]].to_dict(), rel=0.05)
