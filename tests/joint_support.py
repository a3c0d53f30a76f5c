"""Small tables of several responses, and their covariance written out in full."""

import itertools

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import expit

import ggpfr_pm as gg

WHERE = {"time": "t", "curve": "id"}


def several(n_curves=24, n_points=4, seed=0, correlation=0.7, same_times=True):
    """`a` is in large units and has gaps. `cost` and `visits` have exact zeros."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.repeat(np.arange(n_curves), n_points)})
    size = len(table)
    table["t"] = np.tile(np.arange(n_points, dtype=float), n_curves)
    table["t"] += 0 if same_times else rng.uniform(0, 0.9, size)
    table["arm"], table["site"] = np.where(table["id"] % 2, "new", "old"), table["id"] // 3
    pair = [[1, correlation], [correlation, 1]]
    first, second = rng.multivariate_normal([0, 0], pair, n_curves)[table["id"]].T
    table["a"] = 1e4 * (first + 0.1 * table["t"] + rng.normal(0, 0.5, size))
    table["b"] = second + rng.normal(0, 0.5, size)
    table["count"] = rng.poisson(np.exp(0.7 * second))
    table["ill"] = rng.binomial(1, expit(first))
    is_positive = rng.random(size) < expit(0.5 + first)
    table["cost"] = is_positive * np.exp(0.7 * second + rng.normal(0, 0.5, size))
    table["visits"] = is_positive * (1 + rng.negative_binomial(3, 3 / (3 + np.exp(0.7 * second))))
    table.loc[rng.random(size) < 0.25, "a"] = np.nan
    return table


def some_values(model, seed=1):
    space = model._problem.prior_space
    steps = np.random.default_rng(seed).normal(0, 0.3, len(space))
    return space.values(space.centre + steps * space.typical_change)


def correlation_of(z, size):
    matrix = np.zeros((size, size))
    for value, (i, j) in zip(z, itertools.combinations(range(size), 2), strict=True):
        matrix[i, j] = matrix[j, i] = value
    found = expm(matrix)
    return found / np.sqrt(np.outer(np.diag(found), np.diag(found)))


def latent_covariance(values, names, rows, scales=1.0):
    """Of the recommended kernel and any clusters' intercepts. `rows` has `id`, `site`, `t`, and `k`
    for the response's place among the `names`."""
    k, gap = rows["k"].to_numpy(int), np.abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2))
    slow, fast = (
        np.sqrt(3) * gap / values["matern32_lengthscale"],
        gap / values["matern12_lengthscale"],
    )
    shapes = {"constant": 1.0, "matern32": (1 + slow) * np.exp(-slow), "matern12": np.exp(-fast)}

    def between(part):
        sd = np.sqrt([np.ravel(values[f"{name}_{part}_variance"])[0] for name in names])
        return (np.outer(sd, sd) * correlation_of(values[f"{part}_fisher_z"], len(names)))[
            np.ix_(k, k)
        ]

    def same(column):
        return np.equal.outer(*[rows[column].to_numpy()] * 2)

    found = sum(between(part) * shape for part, shape in shapes.items()) * same("id")
    found = found * np.outer(scales, scales)
    return found + (between("cluster") * same("site") if "cluster_fisher_z" in values else 0)


def stacked(table, names):
    parts = (table.assign(k=k, y=table[name]).dropna(subset="y") for k, name in enumerate(names))
    return pd.concat(parts, ignore_index=True)


def model_of(formulas, table, family, **arguments):
    return gg.GGPFR.from_formula(formulas, table, **WHERE, family=family, **arguments)
