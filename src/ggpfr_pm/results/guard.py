"""Hold the mean's standard errors against the sandwich, which needs no right kernel."""

import numpy as np
import pandas as pd

from ggpfr_pm.arrays import Floats
from ggpfr_pm.inference.sandwich import Scores, variance_ratios
from ggpfr_pm.problem import Problem

_FALSE_ALARMS = 0.04
_LEAST_SD_RATIO = 1.2


def _effects(problem: Problem) -> dict[str, Floats]:
    """Directions of the mean's coefficients: a constant effect of each term, and a common trend."""
    spec, size = problem.spec, problem.basis.size
    varying, linear = (problem.encoder.names(own) for own in (spec.varying, spec.linear))
    unit = np.eye(size * (1 + len(varying)) + len(linear))
    free, found = problem.prior_space.names, {}
    if "beta" in free:
        for j, name in enumerate(["the mean level", *(f"the effect of {x!r}" for x in varying)]):
            found[name] = unit[j * size : (j + 1) * size].sum(axis=0)
        if size > 1:
            found["the mean's trend"] = np.linspace(-1, 1, size) @ unit[:size]
    for name, row in zip(linear if "coef" in free else (), unit[-len(linear) :], strict=False):
        found[f"the effect of {name!r}"] = row
    return found


def sandwich_table(problem: Problem, scores: Scores) -> pd.DataFrame:
    """For each effect, the sandwich's sd over the model's, and a p-value that allows for all."""
    effects = _effects(problem)
    if not effects:
        return pd.DataFrame({"sd_ratio": [], "p": []})
    axes = np.array(list(effects.values())).T
    axes /= np.sqrt(np.maximum(np.diag(axes.T @ scores.information @ axes), 1e-300))
    contrasts = axes @ np.linalg.pinv(axes.T @ scores.information @ axes, 1e-9, hermitian=True)
    # The level is taken at the covariates' centre. It shows a missed slow part best, so it gets
    # half of the false alarms.
    contrasts[:, 0] = axes[:, 0]
    ratio, p = variance_ratios(scores, contrasts)
    shares = np.append(1.0, np.full(len(p) - 1, 1 / max(len(p) - 1, 1)))
    p = np.minimum(p * shares.sum() / shares, 1.0)
    return pd.DataFrame({"sd_ratio": np.sqrt(ratio), "p": p}, index=list(effects))


def understated(problem: Problem, scores: Scores) -> str | None:
    """The warning, if standard errors are clearly too small."""
    table = sandwich_table(problem, scores)
    ratios = table["sd_ratio"][(table["p"] < _FALSE_ALARMS) & (table["sd_ratio"] > _LEAST_SD_RATIO)]
    if ratios.empty:
        return None
    units = "clusters" if problem.spec.cluster else "curves"
    return (
        f"The standard errors are too small: judged by the spread between {units}, that of "
        f"{ratios.idxmax()} should be about {ratios.max():.1f} times as large. The {units} differ "
        "more than the kernel allows, most often because it misses a slow part. Use a kernel of "
        "several scales, such as Constant() + Matern32() + Matern12()."
    )
