"""Curves of known classes, and their mixture by dense algebra."""

import numpy as np
import pandas as pd
from scipy.special import expit, log_softmax
from scipy.stats import multivariate_normal

import ggpfr_pm as gg

WHERE = {"time": "t", "curve": "id"}
LINES = {"kernel": gg.kernels.Constant(), "basis": gg.BSpline(2, degree=1)}


def two_classes(n=120, visits=5, seed=0, separation=1.0, family="gaussian"):
    """A flat class and a rising one, which arm b makes likelier."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, visits)
    arm = rng.integers(0, 2, n)
    true = rng.random(n) < expit(1.2 * arm - 1.3)
    eta = separation * true[:, None] * (0.5 + 2 * t) + 0.5 * rng.standard_normal((n, 1))
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.4)
    by_curve = {"id": np.arange(n), "arm": np.array(["a", "b"])[arm], "true": 1 * true}
    columns = {name: np.repeat(x, visits) for name, x in by_curve.items()}
    return pd.DataFrame(columns | {"t": np.tile(t, n), "y": y.ravel()})


def model_of(table, family="gaussian", classes=2, **arguments):
    given = LINES | arguments
    return gg.GGPFR(table, response="y", **WHERE, family=family, classes=classes, **given)


def log_joint(model, values, curve):
    """Of one Gaussian curve's responses and each class, under `LINES` and class_by='arm'."""
    is_b = model.data["arm"] == "b"
    x = [1, ((curve["arm"].iloc[0] == "b") - is_b.mean()) / is_b.std(ddof=0)]
    covariance = values["constant_variance"] + values["sigma"] ** 2 * np.eye(len(curve))
    densities = [
        multivariate_normal(m, covariance).logpdf(curve["y"]) for m in means(values, curve)
    ]
    return log_softmax(np.append(0, values["class_logit"] @ x)) + densities


def means(values, rows):
    beta, t = values["beta"], rows["t"].to_numpy()
    return (beta[0] + np.vstack([[0, 0], beta[1:]])) @ np.array([1 - t, t])
