import pickle
import warnings

import arviz as az
import numpy as np
import pytest
from scipy.special import logsumexp
from support import K, intercept_posterior, model, pointwise, table

import ggpfr_pm as gg

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.ApproximationWarning")
FIXED = {"beta": [0.2, 0.4, -0.1, 0.3], "se_variance": 1.0, "se_lengthscale": 2.0}


@pytest.mark.parametrize("by", ["point", "curve"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_equals_refits_at_fixed_parameters(family, by):
    data = table(family, 8, 3, one_grid=True)
    priors = FIXED | {"cluster_variance": 0.5} | ({"sigma": 0.5} if family == "gaussian" else {})

    def fit(rows):
        return model(rows, family, cluster="site", priors=priors).fit(
            "importance", random_seed=0, draws=8192
        )

    whole, units = fit(data), data.index if by == "point" else data["id"]
    expected = [
        whole.log_likelihood - fit(data[units != u]).log_likelihood for u in np.unique(units)
    ]
    tolerance = 1e-5 if family == "gaussian" else 0.06
    np.testing.assert_allclose(pointwise(whole.loo(by)), expected, atol=tolerance)


@pytest.mark.parametrize("by", ["point", "curve"])
@pytest.mark.parametrize("as_posterior", [False, True])
def test_equals_refits_with_the_parameter_integrated_out(by, as_posterior):
    data = table("poisson", 10, 3, one_grid=True)
    own = model(data, "poisson", kernel=K.Constant(), priors={"beta": 0.2})
    logs, space = np.linspace(-7, 3, 31), own._problem.prior_space

    def curve_evidence(rows):
        mean = np.full(len(rows), 0.2)
        grid = ({"constant_variance": np.exp(x)} for x in logs)
        return np.array(
            [intercept_posterior(rows, mean, params, "poisson", "log")[0] for params in grid]
        )

    curves = {label: curve_evidence(rows) for label, rows in data.groupby("id")}
    joint = sum(curves.values()) - 0.5 * ((logs - space.centre) / space.spread) ** 2
    if by == "curve":
        rests = [joint - own_ for own_ in curves.values()]
    else:
        rests = [
            joint - curves[label] + curve_evidence(data[data["id"] == label].drop(index=row))
            for row, label in data["id"].items()
        ]
    result = own.fit().posterior(800, "importance", 0) if as_posterior else own.fit()
    expected = logsumexp(joint) - logsumexp(rests, axis=1)
    np.testing.assert_allclose(pointwise(result.loo(by)), expected, atol=0.08)


@pytest.mark.parametrize("by", ["point", "curve"])
def test_arviz_compares_the_results(by):
    data = table("poisson", level=1)
    kernels = {"none": None, "gp": K.SquaredExponential()}
    results = {
        k: model(data, "poisson", kernel=own).fit().loo(by, draws=100) for k, own in kernels.items()
    }
    assert list(az.compare(results).index) == ["gp", "none"]
    assert "elpd" in str(results["gp"])


def loo_of(data, by="point", **arguments):
    return model(data, "poisson", priors=FIXED, **arguments).fit().loo(by)


def test_pointwise_values_keep_the_tables_order_and_name_their_rows():
    data = table("poisson", 6)
    shuffled = data.sample(frac=1, random_state=0)
    found = loo_of(shuffled)
    np.testing.assert_allclose(pointwise(found), pointwise(loo_of(data))[shuffled.index])
    rows = pickle.loads(pickle.dumps(found))["pareto_k"]
    assert list(rows["curve"].to_numpy()) == list(shuffled["id"].astype(str))
    np.testing.assert_array_equal(rows["time"], shuffled["t"])


@pytest.mark.parametrize(
    ("by", "first", "second"),
    [
        ("point", lambda d: d, lambda d: d[::-1]),
        ("point", lambda d: d.drop(index=0), lambda d: d.drop(index=1)),
        ("curve", lambda d: d.drop(index=0), lambda d: d),
        ("curve", lambda d: d.query("id != 0"), lambda d: d.query("id != 1")),
    ],
)
def test_comparing_other_rows_warns(by, first, second):
    data = table("poisson", 6, one_grid=True)
    results = {"a": loo_of(first(data), by), "b": loo_of(second(data), by, offset="o")}
    with pytest.warns(gg.DataWarning, match="pairs them by position"):
        az.compare(results)


@pytest.mark.filterwarnings("error::ggpfr_pm.DataWarning")
def test_comparing_the_same_rows_does_not():
    data = table("poisson", 6).eval("days = 7 * t").sample(frac=1, random_state=0)
    results = {"a": loo_of(data), "b": loo_of(data, time="days", curve=["site", "id"])}
    gaps = pointwise(results["a"]) - pointwise(results["b"])
    expected = np.sqrt(len(gaps)) * gaps.std()
    assert az.compare(results)["dse"].max() == pytest.approx(expected, rel=0.05)
    az.compare({"a": loo_of(data, "curve"), "b": loo_of(data[::-1], "curve", offset="o")})


@pytest.mark.parametrize("by", ["point", "curve"])
def test_comparing_scores_of_other_things_warns(by):
    data = table("poisson", 6).eval("y = y + 1").eval("copy = y").assign(never="none")
    data = data.assign(log=np.log(data["y"]), status=np.where(data["y"] == 1, "left", "none"))

    def scores(family="gaussian", data=data, **arguments):
        return model(data, family, kernel=K.Constant(), **arguments).fit().loo(by, draws=50)

    plain = scores()
    for other, message in [
        (scores(response="log"), "different responses"),
        (scores(data=data.eval("y = 10 * y")), "different responses"),
        (scores(censored="status"), "which responses are censored"),
        (scores("poisson"), "discrete family"),
    ]:
        with pytest.warns(gg.DataWarning, match=message):
            az.compare({"plain": plain, "other": other})
    alike = {"plain": plain, "gamma": scores("gamma", response="copy", censored="never")}
    with warnings.catch_warnings(action="error", category=gg.DataWarning):
        az.compare(alike)
