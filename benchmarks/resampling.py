"""Hold `contrast` against the standard analysis, on samples from real panels whose truth is known.

`python benchmarks/resampling.py` draws 40 samples of each panel and design. A first argument sets
their number, and any further ones choose panels by name.
"""

import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from common import geometric_mean, show
from panels import REAL, SIMULATED, Panel
from scipy.special import expit, stdtrit
from scipy.stats import rankdata

import ggpfr_pm as gg

N_CURVES, KEPT_SHARE = 120, 0.4
# Regression imputation predicts a visit from this many of those before it.
EARLIER_VISITS = 3
# An ordinal response is compared in its middle category, which proportional odds serve worst.
CATEGORY = 3
POPULATIONS, PANELS = ("curves", "model"), [*REAL, *SIMULATED]


@dataclass(frozen=True)
class Sample:
    y: np.ndarray
    """A row for each curve, with NaN where it was not seen."""
    arm: np.ndarray
    visits: np.ndarray
    truth: np.ndarray
    base: np.ndarray | None = None


def as_number(panel: Panel, y: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(y), np.nan, y == CATEGORY) if panel.family == "ordinal" else y


def complete(panel: Panel, rng: np.random.Generator) -> Sample:
    y, arm, visits = panel.curves
    numbers, drawn = as_number(panel, y), rng.integers(len(y), size=N_CURVES)
    truth = numbers[arm == 1].mean(axis=0) - numbers[arm == 0].mean(axis=0)
    return Sample(y[drawn], arm[drawn], visits, truth)


def dropout(panel: Panel, rng: np.random.Generator) -> Sample:
    """Curves leave after a high response: about 45% of one arm by the end, and 20% of the other."""
    sample = complete(panel, rng)
    rank = rankdata(sample.y, axis=0)[:, :-1] / N_CURVES
    chance = np.array([0.25, 0.7])[sample.arm, None] / rank.shape[1] * 2 * expit(4 * rank - 2)
    sample.y[:, 1:][np.cumsum(rng.random(rank.shape) < chance, axis=1) > 0] = np.nan
    return sample


def thinned(panel: Panel, rng: np.random.Generator) -> Sample:
    sample = complete(panel, rng)
    sample.y[rng.random(sample.y.shape) > KEPT_SHARE] = np.nan
    return sample


def randomised(panel: Panel, rng: np.random.Generator) -> Sample:
    """The arms are dealt out at random, and the first visit is a covariate."""
    sample, arm = complete(panel, rng), rng.permutation(N_CURVES) % 2
    return Sample(sample.y[:, 1:], arm, sample.visits[1:], 0 * sample.truth[1:], sample.y[:, 0])


# A standard analysis gives the differences at the visits, their errors and degrees of freedom.
Answer = tuple[np.ndarray, np.ndarray, Any]


def welch(y: np.ndarray, sample: Sample) -> Answer:
    arms = [y[sample.arm == level] for level in (0, 1)]
    means = np.array([np.nanmean(arm, axis=0) for arm in arms])
    counts = np.array([np.sum(~np.isnan(arm), axis=0) for arm in arms])
    squares = np.array([np.nanvar(arm, axis=0, ddof=1) for arm in arms]) / counts
    freedom = squares.sum(axis=0) ** 2 / (np.sum(squares**2 / (counts - 1), axis=0) + 1e-300)
    return means[1] - means[0], np.sqrt(squares.sum(axis=0)), np.maximum(freedom, 1)


def _imputed_means(y: np.ndarray) -> np.ndarray:
    """Of all the curves, and then without each in turn."""
    weights = np.vstack([np.ones(len(y)), 1 - np.eye(len(y))])
    filled = np.tile(y, (len(weights), 1, 1))
    for visit in range(1, y.shape[1]):
        is_seen, earlier = ~np.isnan(y[:, visit]), filled[..., :visit][..., -EARLIER_VISITS:]
        x = np.concatenate([np.ones((*weights.shape, 1)), earlier], axis=2)
        root = np.sqrt(weights[:, is_seen, None])
        slopes = np.linalg.pinv(root * x[:, is_seen]) @ (root * y[is_seen, visit, None])
        filled[:, ~is_seen, visit] = (x[:, ~is_seen] @ slopes)[..., 0]
    return np.einsum("wi,wit->wt", weights / weights.sum(axis=1, keepdims=True), filled)


def regression_imputation(y: np.ndarray, sample: Sample) -> Answer:
    """Within each arm, with the jackknife's errors."""
    means = [_imputed_means(y[sample.arm == level]) for level in (0, 1)]
    variance = sum((len(arm) - 2) * arm[1:].var(axis=0) for arm in means)
    return means[1][0] - means[0][0], np.sqrt(variance), N_CURVES - 2


def ancova(y: np.ndarray, sample: Sample) -> Answer:
    """With HC2 errors."""
    x = np.column_stack([sample.arm, np.ones(len(y)), sample.base])
    solver = np.linalg.pinv(x)
    squares = (y - x @ solver @ y) ** 2 / np.maximum(1 - np.sum(x * solver.T, axis=1), 1e-9)[
        :, None
    ]
    return solver[0] @ y, np.sqrt(solver[0] ** 2 @ squares), N_CURVES - 3


DESIGNS: dict[str, tuple[Callable[..., Sample], Callable[..., Answer]]] = {
    "complete": (complete, welch),
    "dropout": (dropout, regression_imputation),
    "thinned": (thinned, welch),
    "randomised": (randomised, ancova),
}


def fitted(panel: Panel, sample: Sample) -> gg.Fit:
    columns, formula = {"y": sample.y, "arm": sample.arm}, "y ~ varying(arm)"
    if sample.base is not None:
        columns["base"] = sample.base
        is_count = "poisson" in panel.family or "negativebinomial" in panel.family
        is_positive = panel.family in ("gamma", "wald", "beta")
        formula += " + log(base + 1)" if is_count else " + log(base)" if is_positive else " + base"
    table = gg.from_wide(columns).dropna()
    table["time"] = sample.visits[table["time"].to_numpy(int)]
    return gg.fit(
        formula, table, time="time", curve="curve", family=panel.family, progressbar=False
    )


def one_sample(case: tuple[int, str, int]) -> pd.DataFrame:
    """A row for each analysis and visit."""
    warnings.simplefilter("ignore")
    place, design, seed = case
    panel, (draw, standard) = PANELS[place], DESIGNS[design]
    sample = draw(panel, np.random.default_rng([place, list(DESIGNS).index(design), seed]))
    mean, error, freedom = standard(as_number(panel, sample.y), sample)
    reach = stdtrit(freedom, 0.975) * error
    found = {"standard": pd.DataFrame({"mean": mean, "lower": mean - reach, "upper": mean + reach})}
    try:
        fit = fitted(panel, sample)
    except gg.DataError:
        # A thinned sample of rare counts can hold nothing but zeros.
        return pd.DataFrame()
    for population in POPULATIONS:
        table = fit.contrast("arm", times=sample.visits, population=population)
        found[population] = table[table["category"] == CATEGORY] if "category" in table else table
    parts = [
        table[["mean", "lower", "upper"]].sub(sample.truth, axis=0).assign(analysis=name)
        for name, table in found.items()
    ]
    return pd.concat(parts).assign(panel=panel.name, design=design, seed=seed)


def by_panel(results: pd.DataFrame) -> pd.DataFrame:
    """The RMSE and the median width, over the standard analysis's; and the coverage, with its
    difference from the standard interval's in standard errors."""
    results = results.assign(
        square=results["mean"] ** 2,
        width=results["upper"] - results["lower"],
        covered=100.0 * ((results["lower"] <= 0) & (results["upper"] >= 0)),
    )
    keys = ["design", "panel", "seed", "analysis"]
    means = results.groupby(keys, sort=False)[["square", "width", "covered"]].mean().unstack()

    def over_samples(table: pd.DataFrame) -> Any:
        return table.groupby(level=["design", "panel"], sort=False)

    rmse, width = over_samples(means["square"]).mean() ** 0.5, over_samples(means["width"]).median()
    gaps = over_samples(means["covered"].sub(means["covered"]["standard"], axis=0))
    parts = {
        "RMSE": rmse.div(rmse["standard"], axis=0),
        "width": width.div(width["standard"], axis=0),
        "covered": over_samples(means["covered"]).mean(),
        "z": gaps.mean() / (gaps.sem() + 1e-12),
    }
    return pd.concat(parts, axis=1)


def report(results: pd.DataFrame) -> None:
    table = by_panel(results)
    shown = [(figure, name) for figure in ("RMSE", "width", "covered") for name in POPULATIONS]
    cells = table[[*shown, ("covered", "standard")]]
    cells.columns = [f"{figure}, {name}" for figure, name in cells.columns]
    show("Each panel, against the standard analysis", cells.reset_index().to_dict("records"))
    rows, is_real = [], table.index.isin([panel.name for panel in REAL], level="panel")
    parts = [*table[is_real].groupby(level="design", sort=False), ("all", table[is_real])]
    for design, part in [*parts, ("all, where the model is right", table[~is_real])]:
        for name in POPULATIONS if len(part) else ():
            rmse, clearly_under = part["RMSE"][name], part.index[part["z"][name] < -3]
            rows.append(
                {
                    "design": design,
                    "population": name,
                    "RMSE": geometric_mean(rmse),
                    "worst RMSE": f"{rmse.max():.2f} ({rmse.idxmax()[1]})",
                    "width": geometric_mean(part["width"][name]),
                    "covered, %": part["covered"][name].mean(),
                    "standard, %": part["covered"]["standard"].mean(),
                    "least covered, %": part["covered"][name].min(),
                    "clearly under the standard": len(clearly_under),
                }
            )
    show("In all: geometric means of the ratios, and mean coverage", rows)


if __name__ == "__main__":
    os.environ["GGPFR_THREADS"] = "1"
    count, names = int(sys.argv[1]) if sys.argv[1:] else 40, sys.argv[2:] or [""]
    places = [i for i, panel in enumerate(PANELS) if any(name in panel.name for name in names)]
    cases = [(i, design, seed) for design in DESIGNS for i in places for seed in range(count)]
    with ProcessPoolExecutor() as pool:
        report(pd.concat(pool.map(one_sample, cases, chunksize=4)))
