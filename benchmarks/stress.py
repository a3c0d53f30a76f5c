"""Fit random models to random data, and count what goes wrong."""

import collections
import functools
import operator
import signal
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import run, show, timed
from scipy.special import expit
from search import search

import ggpfr_pm as gg

N_MODELS, MOST_SECONDS = 600, 60
K = gg.kernels
KERNELS = [
    getattr(K, name)
    for name in K.__all__
    if name not in ("Kernel", "Pairs", "InputSummary", "FromPyMC")
]
FAMILIES = [getattr(gg.families, name) for name in gg.families.__all__]
FAMILIES = [family for family in FAMILIES if hasattr(family, "name")]


def random_table(rng: np.random.Generator, family: str) -> pd.DataFrame:
    n_curves, typical = rng.choice([1, 3, 10, 30, 100]), rng.choice([1, 3, 8, 25])
    sizes = 1 + rng.poisson(max(typical, 30 / n_curves) - 1, n_curves)
    curve = np.repeat(np.arange(n_curves), sizes)
    size = len(curve)
    t, x, n = rng.uniform(0, 10, size), rng.standard_t(4, size), rng.integers(1, 30, size)
    t = t.round() if rng.random() < 0.3 else t
    wave = np.sin(t * rng.choice([0.1, 0.6, 3]) + rng.uniform(0, 7, n_curves)[curve])
    eta = (
        rng.choice([0, 0.3, 1, 3]) * wave
        + rng.choice([0, 0.5, 2]) * rng.normal(size=n_curves)[curve]
    )
    eta += rng.choice([-3, 0, 0, 2]) + 0.5 * np.sin(t / 2) + 0.2 * np.tanh(x)
    unit, shape = 10.0 ** rng.integers(-6, 7), rng.choice([0.5, 3, 100])
    level = np.exp(eta + rng.choice([0, 0, 4, 10]))
    y = {
        "bernoulli": lambda: rng.binomial(1, expit(eta)),
        "binomial": lambda: rng.binomial(n, expit(eta)),
        "poisson": lambda: rng.poisson(level),
        "negativebinomial": lambda: rng.poisson(rng.gamma(shape, level / shape)),
        "gamma": lambda: rng.gamma(shape, np.exp(eta) / shape) * unit,
        "gaussian": lambda: rng.normal(eta + 100, 1 / shape) * unit,
        "beta": lambda: rng.beta(*(10 * shape * expit([eta, -eta]))).clip(1e-6, 1 - 1e-6),
        "beta_binomial": lambda: rng.binomial(n, rng.beta(*(3 * shape * expit([eta, -eta])))),
        "t": lambda: (eta + 100 + rng.standard_t(rng.choice([2, 4, 30]), size) / shape) * unit,
        "wald": lambda: rng.wald(np.exp(eta), shape * np.exp(eta.mean())) * unit,
        "zero_inflated_poisson": lambda: rng.poisson(level) * (rng.random(size) < 0.7),
        "zero_inflated_negativebinomial": lambda: (
            rng.poisson(rng.gamma(shape, level / shape)) * (rng.random(size) < 0.7)
        ),
        "ordinal": lambda: np.digitize(
            eta + rng.normal(size=size), np.arange(rng.integers(1, 6)) - 2
        ),
    }[family]()
    y = np.where(rng.random(size) < rng.choice([0, 0, 0.3]), np.nan, y)
    t = (t + rng.choice([0, 0, 2000])) * 10.0 ** rng.integers(-4, 7)
    columns = {"id": curve, "site": curve // 3, "t": t, "x": x * 10.0 ** rng.integers(-3, 4)}
    return pd.DataFrame(columns | {"n": n, "y": y, "rater": np.arange(size) % 7, "z": np.sin(n)})


def random_case(seed: int) -> tuple[gg.GGPFR, dict[str, Any]]:
    """Tables whose responses are all the same are drawn again, since they are refused."""
    rng = np.random.default_rng(seed)
    family = rng.choice(FAMILIES)
    table = random_table(rng, family.name)
    while (table["y"] / (table["n"] if family.uses_trials else 1)).nunique() < 2:
        table = random_table(rng, family.name)
    parts = [rng.choice(KERNELS)() for _ in range(rng.choice([0, 1, 1, 1, 2, 2]))]
    join = operator.mul if rng.random() < 0.25 else operator.add
    arguments: dict[str, Any] = {
        "kernel": functools.reduce(join, parts) if parts else None,
        "inputs": ["t", "x"][: rng.choice([1, 1, 2])],
        "trials": "n" if family.uses_trials else None,
        "cluster": "site" if rng.random() < 0.25 else None,
        "basis": gg.BSpline(int(rng.integers(4, 9))) if rng.random() < 0.4 else None,
        rng.choice(["linear", "varying"]): ["x"] if rng.random() < 0.4 else None,
    }
    if arguments["cluster"] and rng.random() < 0.5:
        arguments["cluster_kernel"] = rng.choice(KERNELS)()
    arguments["crossed"] = "rater" if rng.random() < 0.15 else None
    arguments["smooth"] = "z" if rng.random() < 0.15 else None
    model = gg.GGPFR(
        table,
        response="y",
        time="t",
        curve="id",
        family=family(rng.choice(family.links)),
        **arguments,
    )
    method = rng.choice(["laplace"] * 7 + ["ep"] * 2 + ["importance"])
    how = {"method": str(method), "estimate": str(rng.choice(["map", "ml"])), "random_seed": seed}
    return model, how


class OutOfTime(BaseException):
    """Not an Exception, so that no handler in the search takes it for a failed step."""


def _give_up(*_: Any) -> None:
    raise OutOfTime


def outcome(seed: int) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model, how = random_case(seed)
        except gg.DataError as error:
            print(f"seed {seed} is refused: {error}")
            return {"method": "none", "estimate": "none", "refused": True}
        signal.signal(signal.SIGVTALRM, _give_up)
        signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
        try:
            seconds, fit = timed(lambda: model.fit(**how, progressbar=False, threads=1))
            # That of Student's t may truly be infinite.
            predicted = fit.predict().drop(columns=["variance"] * (fit.params.get("nu", 3) <= 2))
            tables = [fit.summary(), predicted, fit.coefficients().iloc[:, 1:]]
        except Exception as error:
            print(f"seed {seed}: {error!r}")
            return how | {"crashed": True}
        except OutOfTime:
            print(f"seed {seed}: stopped, {how}", flush=True)
            return how | {"stopped": True}
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    kinds = {warning.category for warning in caught}
    finite = np.isfinite(fit.log_likelihood) and all(np.isfinite(t).all(axis=None) for t in tables)
    found = {
        "not finite": not finite,
        "converged": fit.converged,
        "unconverged, no warning": not fit.converged and gg.ConvergenceWarning not in kinds,
        "degenerate, with a warning": gg.DegenerateFitWarning in kinds,
        "NumPy warnings": RuntimeWarning in kinds,
    }
    if not (finite and fit.converged) or RuntimeWarning in kinds or seconds > 15:
        print(
            f"seed {seed}: {seconds:.0f} s, {how}, {[key for key, own in found.items() if own]}",
            flush=True,
        )
    return how | {"crashed": False} | found


def stress() -> None:
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(outcome, range(N_MODELS)))
    rows: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for result in results:
        counts = {key: int(own) for key, own in result.items() if isinstance(own, bool)}
        for group in dict.fromkeys(["all", result["method"], result["estimate"]]):
            rows[group].update({"models": 1} | counts)
    show("Random models", [{"fits": group, **counts} for group, counts in rows.items()])


if __name__ == "__main__":
    run({"stress": stress, "search": search})
