"""Each coefficient curve β(t), with its pointwise and simultaneous bands."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError, DataWarning, warn
from ggpfr_pm.support.probability import tail_shares

_GRID_SIZE = 101


def read_times(problem: Problem, times: Any) -> Floats:
    low, high = problem.structure.spline.span
    if times is None:
        return np.linspace(low, high, _GRID_SIZE)
    found = problem.encoder.time.read(pd.Series(times, name=problem.spec.time))
    if not (len(found) and np.isfinite(found).all()):
        raise DataError("times must hold one time or more, and no missing or infinite one.")
    if problem.structure.spline.period is None and (found.min() < low or found.max() > high):
        warn(
            "Some times lie outside the fitted range, where β(t) holds its end value.", DataWarning
        )
    return found


def coefficient_table(
    problem: Problem,
    times: Any,
    ci_prob: float,
    draws: Floats,
    exact: tuple[Floats, Floats] | None = None,
) -> pd.DataFrame:
    """From draws of beta; `exact` holds its mean and covariance where it is normal."""
    shares = tail_shares(ci_prob)
    spline, time = problem.structure.spline, read_times(problem, times)
    # The simultaneous band covers the whole range, whichever times are asked for.
    basis, size = spline(np.append(time, read_times(problem, None))), spline.size
    tables = []
    for j, term in enumerate(problem.structure.curves.names):
        curves = draws[:, j] @ basis.T
        if exact is None:
            mean, sd = curves.mean(axis=0), curves.std(axis=0)
            lower, upper = np.quantile(curves, shares, axis=0)
        else:
            own = exact[1][j * size : (j + 1) * size, j * size : (j + 1) * size]
            mean = basis @ exact[0][j]
            sd = np.sqrt(np.maximum(np.einsum("ta,ab,tb->t", basis, own, basis), 0.0))
            lower, upper = mean + ndtri(shares)[:, None] * sd
        distance = (np.abs(curves - mean) / np.where(sd > 0, sd, np.inf))[:, len(time) :]
        reach = np.quantile(distance.max(axis=1), ci_prob) * sd
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        columns["simultaneous_lower"] = np.minimum(mean - reach, lower)
        columns["simultaneous_upper"] = np.maximum(mean + reach, upper)
        keys = {"term": term, "time": problem.encoder.time.restore(time)}
        tables.append(pd.DataFrame(keys | {k: v[: len(time)] for k, v in columns.items()}))
    return pd.concat(tables, ignore_index=True)
