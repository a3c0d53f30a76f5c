"""The coverage of a fit's predictions, and the false alarms of the guard on standard errors."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import run, show, with_error

import ggpfr_pm as gg

K = gg.kernels
N_DATA_SETS = 150
N_HELD_OUT = 20
# Family, curves, points, kernel, and the kernel's and the family's true parameters.
DESIGNS: dict[str, tuple[str, int, int, Any, dict[str, Any]]] = {
    "24 × 8 counts, a random level": ("poisson", 24, 8, K.Constant(), {"constant_variance": 0.16}),
    "30 × 15 counts": ("poisson", 30, 15, None, {"se_variance": 0.4}),
    "60 × 10 binary": ("bernoulli", 60, 10, None, {"se_variance": 3.0}),
    "40 × 8 ordinal": ("ordinal", 40, 8, None, {"se_variance": 1.0, "thresholds": [0, 1, 2]}),
    "20 × 10 positive": ("gamma", 20, 10, None, {"se_variance": 0.3, "alpha": 5.0}),
    "12 × 20 Gaussian": ("gaussian", 12, 20, None, {"se_variance": 1.0, "sigma": 0.7}),
}


def simulated(name: str, seed: int) -> tuple[pd.DataFrame, gg.GGPFR, dict[str, Any], Any]:
    """A trial with further curves held out; its model; the true parameters; and the family."""
    family, n_curves, n_points, kernel, truth = DESIGNS[name]
    rng, shape = np.random.default_rng(seed), (n_curves + N_HELD_OUT, n_points)
    y = 1 + rng.integers(2 if family == "bernoulli" else 4, size=shape)
    layout = gg.from_wide({"y": y, "arm": np.arange(len(y)) % 2}, time=np.sort(rng.random(shape)))
    arguments = {"response": "y", "time": "time", "curve": "curve", "family": family}
    arguments |= {"varying": "arm", "basis": gg.BSpline(5)}
    if kernel is None:
        truth = truth | {"se_lengthscale": 0.3, "linear_variance": 0.1}
    else:
        arguments["kernel"] = kernel
    truth = truth | {"beta": [[1, 1, 0.5, -0.3, 0], [0, 0.1, 0.3, 0.4, 0.5]]}
    table = gg.GGPFR(layout, **arguments).simulate(truth, random_seed=rng)
    model = gg.GGPFR(table[table["curve"] < n_curves], **arguments)
    return table, model, truth, model._problem.spec.family


def fitted_model(model: gg.GGPFR, seed: int, is_recommended: bool) -> gg.Fit:
    if is_recommended:
        terms = {"time": "time", "curve": "curve", "family": model._problem.spec.family.name}
        return gg.fit("y ~ varying(arm)", model.data, **terms, progressbar=False)
    for method in ("laplace", "ep", "importance"):
        fit = model.fit(method, random_seed=seed, progressbar=False)
        if fit.check(seed, draws=512).ok:
            break
    return fit


def one_data_set(case: tuple[str, int, bool]) -> dict[str, float]:
    warnings.simplefilter("ignore")
    os.environ["GGPFR_THREADS"] = "1"
    table, model, truth, family = simulated(*case[:2])
    fit = fitted_model(model, *case[1:])
    params = {key: np.array(truth[key]) for key in ("thresholds", "alpha", "sigma") if key in truth}
    labels = {"scores": np.arange(1, 5)} if family.name == "ordinal" else {}
    table["truth"] = family.mean(table["eta"].to_numpy(), **params, **labels)
    table["y"] -= family.name == "bernoulli"
    held = table["curve"] >= DESIGNS[case[0]][1]
    early = table["time"] < 0.5
    seen = table[held & early].assign(y=lambda own: own["y"] + (family.name == "bernoulli"))
    cases = {"fitted": (~held, None), "partly seen": (held & ~early, seen), "new": (held, None)}
    found = {}
    for kind, (chosen, observed) in cases.items():
        rows = table[chosen]
        own = fit.predict(rows, observed=observed)
        found[kind] = rows["truth"].between(own["lower"], own["upper"]).mean()
    found["one observation"] = (
        rows["y"].between(own["response_lower"], own["response_upper"]).mean()
    )
    plug_in = fit.predict(parameters="fixed")
    found["fitted, plug-in"] = (
        table["truth"][~held].between(plug_in["lower"], plug_in["upper"]).mean()
    )
    return found | {"false alarms": any("too small" in message for message in fit.warnings)}


def bands(is_recommended: bool) -> None:
    rows = []
    with ProcessPoolExecutor() as pool:
        for name in DESIGNS:
            cases = [(name, seed, is_recommended) for seed in range(N_DATA_SETS)]
            results = pd.DataFrame(pool.map(one_data_set, cases))
            rows.append({"design": name} | {k: with_error(100 * v, 1) for k, v in results.items()})
    which = "gg.fit" if is_recommended else "the true model"
    show(f"Coverage of the 95% bands of {which} over {N_DATA_SETS} data sets, %", rows)


if __name__ == "__main__":
    run({"true": lambda: bands(False), "recommended": lambda: bands(True)})
