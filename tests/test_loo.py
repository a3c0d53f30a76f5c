import arviz as az
import numpy as np
import pytest
from scipy.special import logsumexp
from support import K, intercept_posterior, model, table

pytestmark = pytest.mark.filterwarnings("ignore::ggpfr_pm.ApproximationWarning")
FIXED = {"beta": [0.2, 0.4, -0.1, 0.3], "se_variance": 1.0, "se_lengthscale": 2.0}


def pointwise(result):
    return np.asarray(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)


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
