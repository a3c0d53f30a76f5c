"""Simulated trials with no effect, whose variances depart from one stationary law.

`python benchmarks/departures.py` runs all designs, and a further argument sets their number.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import show
from recommended import TERMS, in_parallel

import ggpfr_pm as gg

VISITS = np.arange(7.0)
Rng = np.random.Generator


def courses(rng: Rng, count: int) -> Any:
    """Of unit variance: a level, a part that fades over a few visits, and noise."""
    gaps = np.abs(np.subtract.outer(VISITS, VISITS))
    correlation = 0.35 + 0.45 * 0.75**gaps + 0.2 * (gaps == 0)
    return rng.standard_normal((count, len(VISITS))) @ np.linalg.cholesky(correlation).T


def trial(y: Any, arm: Any, **further: Any) -> pd.DataFrame:
    table = gg.from_wide({"y": y, "arm": arm, **further})
    return table.rename(columns={"curve": "id", "time": "t"}).dropna()


def stationary(rng: Rng, count: int = 80) -> pd.DataFrame:
    return trial(courses(rng, count) + 0.2 * VISITS, np.arange(count) % 2)


def unequal_arms(rng: Rng) -> pd.DataFrame:
    arm = np.repeat([1, 0], [20, 60])
    return trial(courses(rng, 80) * (1 + arm[:, None]) + 0.2 * VISITS, arm)


def growing(rng: Rng, dropout: float = 0.0) -> pd.DataFrame:
    """A control leaves with the chance `dropout` after each score in the worst third."""
    standard, arm = courses(rng, 80), np.arange(80) % 2
    leaves = (arm[:, None] == 0) & (standard > 0.43) & (rng.random(standard.shape) < dropout)
    y = standard * np.linspace(0.5, 3, len(VISITS)) + 0.2 * VISITS
    y[:, 1:][np.cumsum(leaves, axis=1)[:, :-1] > 0] = np.nan
    return trial(y, arm)


def unequal_counts(rng: Rng) -> pd.DataFrame:
    arm = np.arange(160) % 2
    sd = np.array([0.4, 1.1])[arm, None]
    return trial(rng.poisson(5 * np.exp(sd * courses(rng, 160) - sd**2 / 2)), arm)


def sites(rng: Rng, count: int, drift: float) -> pd.DataFrame:
    """Whole sites get one arm. Each has a level, and a random walk with steps of sd `drift`."""
    site = np.repeat(np.arange(count), 8)
    walks = np.cumsum(rng.normal(0, [0.5, *[drift] * (len(VISITS) - 1)], (count, len(VISITS))), 1)
    return trial(courses(rng, len(site)) + walks[site], site % 2, site=site)


DESIGNS: dict[str, Callable[[Rng], pd.DataFrame]] = {
    "arms of 20 and 60; the smaller has twice the sd": unequal_arms,
    "the sd grows sixfold over seven visits": growing,
    "the same, with dropout at random in one arm": lambda rng: growing(rng, dropout=0.35),
    "counts of equal mean, with log sds of 0.4 and 1.1": unequal_counts,
    "20 sites that drift apart": lambda rng: sites(rng, 20, drift=0.3),
    "stationary": stationary,
    "stationary, 8 sites": lambda rng: sites(rng, 8, drift=0.0),
    "stationary, 10 subjects": lambda rng: stationary(rng, 10),
}


def one_trial(case: tuple[str, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    name, seed = case
    table = DESIGNS[name](np.random.default_rng([list(DESIGNS).index(name), seed]))
    formula = "y ~ varying(arm)" + " + (1 | site)" * ("site" in table)
    terms = TERMS | {"family": "poisson" if "counts" in name else "gaussian"}
    fit = gg.fit(formula, table, **terms)
    contrast = fit.contrast("arm", times=VISITS)
    row = {"design": name, "p_zero": fit.terms().loc["arm", "p_zero"], "warns": bool(fit.warnings)}
    for end, place in (("first", 0), ("last", -1)):
        row |= {f"{end} {key}": contrast[key].iloc[place] for key in ("mean", "lower", "upper")}
    if name.startswith("stationary"):
        plain = gg.fit(formula, table, **terms, variance_by=None, cluster_kernel=None)
        row["square"] = np.mean(contrast["mean"] ** 2)
        row["plain square"] = np.mean(plain.contrast("arm", times=VISITS)["mean"] ** 2)
    return row | {"diagnose fails": not fit.diagnose().ok}


def summary(results: pd.DataFrame) -> dict[str, Any]:
    """The width is set against that of a normal interval which knew the errors' mean square."""
    row = {"design": results["design"].iloc[0]}
    for end in ("first", "last"):
        mean, lower, upper = (results[f"{end} {key}"] for key in ("mean", "lower", "upper"))
        row[f"{end} visit covered, %"] = 100 * np.mean((lower < 0) & (upper > 0))
        row[f"{end} width / need"] = np.mean(upper - lower) / (3.92 * np.mean(mean**2) ** 0.5)
    # Counts of equal mean and unequal spread do differ on the log scale, which p_zero tests.
    if "counts" not in row["design"]:
        row["p_zero < 0.05, %"] = 100 * np.mean(results["p_zero"] < 0.05)
    row |= {f"{key}, %": 100 * results[key].mean() for key in ("warns", "diagnose fails")}
    if "square" in results:
        row["RMSE / plain"] = np.sqrt(results["square"].mean() / results["plain square"].mean())
    return row


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 300
    rows = [summary(in_parallel(one_trial, [(name, i) for i in range(count)])) for name in DESIGNS]
    show(f"Trials with no effect, {count} of each design", rows)
