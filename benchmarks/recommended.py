"""The recommended model's error rates, and the cost of choosing its method."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import run, show, timed
from peers import TABLES, split
from scipy.special import expit, ndtr

import ggpfr_pm as gg

N_DATA_SETS = 100
FAMILIES = ("poisson", "bernoulli", "gaussian", "ordinal")
TERMS: dict[str, Any] = {"time": "t", "curve": "id", "progressbar": False}


def in_parallel(function: Any, cases: list[Any]) -> pd.DataFrame:
    os.environ["GGPFR_THREADS"] = "1"
    with ProcessPoolExecutor() as pool:
        found = pd.DataFrame(pool.map(function, cases))
    del os.environ["GGPFR_THREADS"]
    return found


def random_label(seed: int) -> dict[str, bool]:
    table = gg.datasets.load_activity().assign(t=lambda own: (own["minute"] - 1) // 10)
    table = table.groupby(["id", "t"])["active"].agg(y="sum", n="size").reset_index()
    table["label"] = np.random.default_rng(seed).permutation(25)[pd.factorize(table["id"])[0]] % 2
    fit = gg.fit("p(y, n) ~ varying(label)", table, family="binomial", **TERMS)
    band = fit.coefficients().query("term == 'label'")
    return {"left": ((band["simultaneous_lower"] > 0) | (band["simultaneous_upper"] < 0)).any()}


def labels() -> None:
    left = in_parallel(random_label, list(range(40)))["left"]
    print(f"\nA random label left the simultaneous 95% band in {left.sum()} of {len(left)} trials.")


def mean_of(t: Any, arm: Any) -> Any:
    return 0.5 * np.cos(3 * t) + arm * 0.6 * np.sin(2 * t)


def trial(family: str, seed: int, level: float = 0.0) -> pd.DataFrame:
    """40 curves of 10 points around `mean_of`, with a level and a wave of variance 0.41 in all."""
    rng, curve = np.random.default_rng([seed, FAMILIES.index(family)]), np.repeat(np.arange(40), 10)
    t = rng.random(len(curve))
    wave = rng.normal(0, 0.4, (2, 40))[:, curve] * [np.sin(5 * t), np.cos(5 * t)]
    eta = level + mean_of(t, curve % 2) + rng.normal(0, 0.5, 40)[curve] + wave.sum(axis=0)
    y = {
        "poisson": lambda: rng.poisson(np.exp(eta + 1)),
        "bernoulli": lambda: rng.binomial(1, expit(2 * eta)),
        "gaussian": lambda: rng.normal(eta, 0.5),
        "ordinal": lambda: np.digitize(rng.normal(eta), [-0.3, 0.8]),
    }[family]()
    return pd.DataFrame({"id": curve, "t": t, "arm": curve % 2, "y": y})


def true_average(family: str, t: Any, arm: int) -> Any:
    """For the ordinal family, the probability of the top category."""
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    eta = mean_of(t, arm)[:, None] + np.sqrt(0.41) * z
    means = {"poisson": np.exp(eta + 1), "bernoulli": expit(2 * eta), "ordinal": ndtr(eta - 0.8)}
    return means.get(family, eta) @ weights / weights.sum()


def sound_model(case: tuple[str, int]) -> dict[str, Any]:
    family, t = case[0], np.linspace(0.03, 0.97, 20)
    table = trial(*case).assign(noise=lambda own: own["id"] // 2 % 2)
    fit = gg.fit("y ~ varying(arm + noise)", table, family=family, **TERMS)
    average, contrast = fit.average("arm", times=t), fit.contrast("arm", times=t)
    if family == "ordinal":
        average, contrast = (own[own["category"] == 2] for own in (average, contrast))
    truth = np.array([true_average(family, t, arm) for arm in (0, 1)])

    def covers(own: pd.DataFrame, values: Any, band: str = "") -> Any:
        return (own[f"{band}lower"] < values) & (values < own[f"{band}upper"])

    return {
        "family": family,
        "average": covers(average, truth.ravel()).mean(),
        "contrast": covers(contrast, truth[1] - truth[0]).mean(),
        "simultaneous": covers(contrast, truth[1] - truth[0], "simultaneous_").all(),
        "p_zero < 0.05 of a null term": fit.terms().loc["noise", "p_zero"] < 0.05,
        "diagnose fails": not fit.diagnose().ok,
    }


def as_percent(results: pd.DataFrame, key: str) -> list[dict[str, Any]]:
    means = results.groupby(key, sort=False).mean()
    return list((100 * means).round(1).reset_index().to_dict("records"))


def intervals() -> None:
    results = in_parallel(sound_model, [(f, i) for f in FAMILIES for i in range(N_DATA_SETS)])
    show(f"Sound models: % of {N_DATA_SETS} data sets", as_percent(results, "family"))


def null_term(seed: int) -> dict[str, bool]:
    table = trial("bernoulli", seed).assign(noise=lambda own: own["id"] // 2 % 2)
    fit = gg.fit("y ~ varying(arm + noise)", table, family="bernoulli", **TERMS)
    return {"rejects": fit.terms().loc["noise", "p_zero"] < 0.05}


def nulls() -> None:
    rejects = in_parallel(null_term, list(range(1000)))["rejects"]
    print(f"\np_zero was under 0.05 in {rejects.sum()} of {len(rejects)} null binary trials.")


FAULTS = {
    "a fifth of excess zeros, counts near 4": ("poisson", "zeros"),
    "the same under the negative binomial": ("negativebinomial", "zeros"),
    "one count 8 times its curve's largest": ("poisson", "outliers"),
    "one Gaussian response 8 sd out": ("gaussian", "outliers"),
    "a missed slow part, Gaussian": ("gaussian", "slow"),
    "a missed slow part, counts": ("poisson", "slow"),
}


def faulty_model(case: tuple[str, int]) -> dict[str, Any]:
    (family, fault), rng = FAULTS[case[0]], np.random.default_rng([case[1], 1])
    table, options = trial(family.replace("negativebinomial", "poisson"), case[1]), {}
    if fault == "zeros":
        table.loc[rng.random(len(table)) < 0.2, "y"] = 0
    elif fault == "outliers":
        table.loc[5, "y"] += 4.0 if family == "gaussian" else 8 * max(table["y"][:10].max(), 3)
    else:
        # A strong fast part takes the one lengthscale, which then misses each curve's level.
        t = np.arange(60)
        eta = rng.multivariate_normal(0 * t, np.exp(-(np.subtract.outer(t, t) ** 2) / 8), 30)
        eta += rng.normal(0, 0.6, (30, 1))
        y = rng.normal(eta, 0.2) if family == "gaussian" else rng.poisson(np.exp(eta + 2))
        table = gg.from_wide({"y": y, "arm": np.arange(30) % 2})
        table = table.rename(columns={"curve": "id", "time": "t"})
        options["kernel"] = gg.kernels.SquaredExponential() + gg.kernels.Linear()
    fit = gg.fit("y ~ varying(arm)", table, family=family, **TERMS, **options)
    return {"fault": case[0], "detected": not fit.diagnose().ok}


def faults() -> None:
    results = in_parallel(faulty_model, [(name, i) for name in FAULTS for i in range(40)])
    show("Faults that diagnose finds, % of 40 data sets", as_percent(results, "fault"))


def automatic() -> None:
    rows = []
    for name, own in TABLES.items():
        table, trials = split(*own), {"trials": "n"} if own[4] == "binomial" else {}
        model = gg.GGPFR.from_formula("y ~ 1", table, time="t", curve="id", family=own[4], **trials)
        seconds, fit = timed(lambda m=model: m.fit("auto", progressbar=False), 2)
        direct = timed(lambda m=model, f=fit: m.fit(f.method, random_seed=0, progressbar=False), 2)[
            0
        ]
        row = {"table": name, "method": fit.method, "seconds": seconds}
        rows.append(row | {"× that method": seconds / direct, "check passes": fit.check(0).ok})
    show("method='auto'", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({part.__name__: part for part in (labels, nulls, intervals, faults, automatic)})
