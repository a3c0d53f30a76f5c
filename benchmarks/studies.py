"""The paper's simulation studies: its figures, an oracle's and ours."""

import functools
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import run, show, with_error
from nonparametric import Components
from scipy.special import expit, softmax
from threadpoolctl import threadpool_limits

import ggpfr_pm as gg
from ggpfr_pm.support.arrays import Flags, Floats

K, designs = gg.kernels, gg.datasets
N_TEST = 30
QUIET: dict[str, Any] = {"progressbar": False, "threads": 1}
KERNELS = {
    "SE": K.SquaredExponential,
    "MC": K.Matern32,
    "RQ": K.RationalQuadratic,
    "PP": K.PiecewisePolynomial,
}
PAPER_BINARY = {20: (0.3193, 0.8771), 40: (0.2639, 0.8886), 60: (0.2387, 0.9072)}
PAPER_PARAMETERS = {
    20: (0.6927, 0.0022, 0.0992),
    40: (1.1044, 0.0691, 0.0705),
    60: (1.066, 0.0481, 0.0816),
}
PAPER_KERNELS = {
    "GP": {
        "SE": (0.2526, 0.9045),
        "MC": (0.2692, 0.883),
        "RQ": (0.2818, 0.8643),
        "PP": (0.294, 0.854),
        "NP": (0.3995, 0.7419),
    },
    "Chebyshev": {
        "SE": (0.3141, 0.9708),
        "MC": (0.3151, 0.9595),
        "RQ": (0.2604, 0.9826),
        "PP": (0.2682, 0.984),
        "NP": (0.3196, 0.9531),
    },
}


def _start_worker() -> None:
    warnings.simplefilter("ignore")
    threadpool_limits(1)


def repeat(
    function: Callable[..., dict[Any, Any]], count: int, *arguments: Any
) -> dict[Any, Floats]:
    """Each of the function's results, over the seeds 0 to count - 1."""
    with ProcessPoolExecutor(initializer=_start_worker) as pool:
        results = list(pool.map(functools.partial(function, *arguments), range(count)))
    return {key: np.array([result[key] for result in results]) for key in results[0]}


def wide(table: pd.DataFrame, column: str) -> Floats:
    return table[column].to_numpy().reshape(table["curve"].nunique(), -1)


@functools.lru_cache(maxsize=1)
def prior_curves(
    design: Callable[..., pd.DataFrame], count: int, n_points: int
) -> tuple[Floats, Floats]:
    parts = (design(10_000, n_points, random_seed=[1, i]) for i in range(count // 10_000))
    eta, y = zip(*((wide(part, "eta"), wide(part, "y")) for part in parts), strict=True)
    return np.vstack(eta), np.vstack(y)


def random_part(shape: tuple[int, ...], share: float, rng: np.random.Generator) -> Flags:
    return rng.permuted(
        np.tile(np.arange(shape[1]) < round(share * shape[1]), (shape[0], 1)), axis=1
    )


def model_of(train: pd.DataFrame, family: str, **arguments: Any) -> gg.GGPFR:
    return gg.GGPFR(
        train, response="y", time="t", curve="curve", family=family, standardize=False, **arguments
    )


def completed(fit: gg.Fit, test: pd.DataFrame, seen: Flags, column: str) -> Floats:
    test = test.assign(curve=test["curve"] + 10_000)
    return fit.predict(test, observed=test[seen.ravel()])[column].to_numpy().reshape(seen.shape)


def binary_repetition(
    design: Any, n_curves: int, n_points: int, compare: bool, seed: int
) -> dict[Any, Any]:
    rng = np.random.default_rng([0, seed])
    train, test = (design(count, n_points, random_seed=rng) for count in (n_curves, N_TEST))
    y, truth = wide(test, "y"), wide(test, "eta")
    seen, prior = random_part(y.shape, 2 / 3, rng), prior_curves(design, 30_000, n_points)[0]
    weights = softmax((seen * y) @ prior.T - seen @ np.logaddexp(0, prior).T, axis=1)
    best = gg.select(model_of(train, "bernoulli"), basis=range(4, 9), estimate="ml", **QUIET).best
    fits = {"SE": best, "MAP": best.model.fit(**QUIET)}
    for name in list(KERNELS)[1:] if compare else ():
        own = model_of(
            train, "bernoulli", kernel=KERNELS[name]() + K.Linear(), basis=best.model.basis
        )
        fits[name] = own.fit(estimate="ml", **QUIET)
    curves = {name: completed(fit, test, seen, "latent_mean") for name, fit in fits.items()}
    curves["oracle"] = weights @ prior
    if compare:
        baseline = Components.fit(wide(train, "t")[0], wide(train, "y"))
        curves["NP"] = np.array([baseline.predict(*own) for own in zip(y, seen, strict=True)])
    found: dict[Any, Any] = {}
    for name, own in curves.items():
        pairs = [(a[~s], b[~s]) for a, b, s in zip(own, truth, seen, strict=True)]
        found[name, "rmse"] = np.mean([np.sqrt(np.mean((a - b) ** 2)) for a, b in pairs])
        found[name, "r"] = np.mean([np.corrcoef(a, b)[0, 1] for a, b in pairs])
    for name in ("SE", "MAP"):
        params = fits[name].params
        found[name, "params"] = (
            params["se_lengthscale"][0] ** -2,
            params["se_variance"],
            params["linear_variance"],
        )
    return found


def binary() -> None:
    accuracy, recovery = [], []
    for n in PAPER_BINARY:
        found = repeat(binary_repetition, 30, designs.simulate_binary, 60, n, False)
        row: dict[str, Any] = {"N": n}
        for score, paper in zip(("rmse", "r"), PAPER_BINARY[n], strict=True):
            row |= {
                f"{score}: paper": paper,
                f"{score}: oracle": with_error(found["oracle", score]),
            }
            row[f"{score}: ours"] = with_error(found["SE", score])
        for name, label in (("SE", "ML"), ("MAP", "MAP")):
            row[f"{label} / oracle"] = with_error(found[name, "rmse"] / found["oracle", "rmse"])
        accuracy.append(row)
        for i, (name, truth) in enumerate((("w", 1.0), ("v", 0.04), ("a", 0.1))):
            row = {"parameter": name, "N": n, "truth": truth, "paper": PAPER_PARAMETERS[n][i]}
            for key, label in (("SE", "ML"), ("MAP", "MAP")):
                low, middle, high = np.quantile(found[key, "params"][:, i], [0.1, 0.5, 0.9])
                row[label] = f"{middle:.3f} ({low:.3f} to {high:.3f})"
            recovery.append(row)
    show("Latent curves", accuracy)
    show(
        "Parameters: median (10% to 90%)",
        sorted(recovery, key=lambda row: "wva".index(row["parameter"])),
    )


def kernels() -> None:
    rows = []
    for data, design, shape in (
        ("GP", designs.simulate_binary, (60, 40)),
        ("Chebyshev", designs.simulate_chebyshev, (100, 50)),
    ):
        found = repeat(binary_repetition, 20, design, *shape, True)
        for name in ("oracle", *KERNELS, "NP"):
            row = {"data": data, "method": name}
            for score, paper in zip(
                ("rmse", "r"), PAPER_KERNELS[data].get(name, ("", "")), strict=True
            ):
                row |= {f"{score}: paper": paper, f"{score}: here": with_error(found[name, score])}
            rows.append(row)
    show("Kernels", rows)


def ordinal_repetition(seed: int) -> dict[Any, Any]:
    rng = np.random.default_rng([0, seed])
    train, test = (designs.simulate_ordinal(count, random_seed=rng) for count in (40, N_TEST))
    y, prior = wide(test, "y"), prior_curves(designs.simulate_ordinal, 200_000, 40)[1]
    model = gg.select(model_of(train, "ordinal"), basis=range(4, 9), **QUIET).best.model
    fits = {"Laplace, ML": model.fit(estimate="ml", **QUIET), "Laplace, MAP": model.fit(**QUIET)}
    fits["EP, MAP"] = model.fit("ep", **QUIET)
    fits["importance, MAP"] = model.fit("importance", random_seed=seed, draws=256, **QUIET)
    tasks = {
        "interpolation": random_part(y.shape, 0.5, rng),
        "extrapolation": np.tile(np.arange(40) < 20, (N_TEST, 1)),
    }
    found, indicators = {}, [(prior == k).astype("f4") for k in range(3)]
    for task, seen in tasks.items():
        matches = sum((seen & (y == k)).astype("f4") @ own.T for k, own in enumerate(indicators))
        nearest = (matches == matches.max(axis=1, keepdims=True)).astype("f4")
        guesses = {"oracle": np.argmax([nearest @ own for own in indicators], axis=0)}
        guesses |= {name: completed(fit, test, seen, "mode") for name, fit in fits.items()}
        found |= {(name, task): 100 * np.mean((own != y)[~seen]) for name, own in guesses.items()}
    return found


def error_rows(found: dict[Any, Floats], paper: dict[str, tuple[float, float]]) -> list[Any]:
    rows: dict[str, dict[str, Any]] = {}
    for (name, task), errors in found.items():
        row = rows.setdefault(name, {"method": name})
        row[f"{task}: paper"] = paper[name][task == "extrapolation"] if name in paper else ""
        row[f"{task}: here"] = with_error(errors, 1)
    return list(rows.values())


def ordinal() -> None:
    show(
        "Ordinal error rates, %",
        error_rows(repeat(ordinal_repetition, 20), {"Laplace, ML": (5.0, 5.75)}),
    )


def standing_repetition(seed: int) -> dict[Any, Any]:
    rng = np.random.default_rng([0, seed])
    table, signals = designs.simulate_standing_up(random_seed=rng), [f"x{i}" for i in range(1, 9)]
    train, test = table[table["repetition"] < 5], table[table["repetition"] == 5]
    shared = {
        "response": "phase",
        "time": "t",
        "curve": ["patient", "repetition"],
        "family": "ordinal",
        "basis": gg.BSpline(4),
    }
    models = {
        "clustered GGPFR": {
            "inputs": signals,
            "varying": ["height"],
            "cluster": "patient",
            "random": signals,
        },
        "GGPFR": {"inputs": signals, "varying": ["height"]},
        "varying coefficients": {"kernel": None, "varying": signals},
    }
    tasks = {
        "interpolation": random_part((7, 60), 2 / 3, rng).ravel(),
        "extrapolation": np.tile(np.arange(60) < 40, 7),
    }
    found = {}
    for name, arguments in models.items():
        fit = gg.GGPFR(train, **shared, **arguments).fit(**QUIET)
        for task, seen in tasks.items():
            guess = fit.predict(test[~seen], observed=test[seen])["mode"]
            found[name, task] = 100 * np.mean(guess != test["phase"][~seen].astype(str))
    return found


def standing() -> None:
    paper = {
        "clustered GGPFR": (5.31, 20.12),
        "GGPFR": (14.99, 23.57),
        "varying coefficients": (29.96, 21.01),
    }
    show(
        "Simulated standing up, error rates, %", error_rows(repeat(standing_repetition, 12), paper)
    )


def consistency() -> None:
    """Binary curves with the latent sin(t), under the kernel of variance and lengthscale 1."""
    rng, rows, n_curves = np.random.default_rng(0), [], 100
    priors = {"beta": 0.0, "se_variance": 1.0, "se_lengthscale": 1.0}
    for n in (10, 40, 160, 640):
        t = rng.uniform(-4, 4, (n_curves, n))
        y = rng.binomial(1, expit(np.sin(t)))
        truth, divergences = -np.logaddexp(0, (1 - 2 * y) * np.sin(t)).sum(axis=1), []
        for part in np.split(np.arange(n_curves), 20):
            table = gg.from_wide({"y": y[part], "t": t[part]})
            fit = model_of(
                table,
                "bernoulli",
                kernel=K.SquaredExponential(),
                priors=priors,
                basis=gg.BSpline(4),
            ).fit("ep")
            divergences.append((truth[part].sum() - fit.log_likelihood) / y[part].size)
        matrices = (np.eye(n) + np.exp(-0.5 * np.subtract.outer(own, own) ** 2) for own in t[:20])
        regret = [np.linalg.slogdet(matrix)[1] / n for matrix in matrices]
        rows.append(
            {
                "n": n,
                "divergence / n": with_error(divergences, 4),
                "regret / n": with_error(regret, 4),
            }
        )
    show("Information consistency", rows)


if __name__ == "__main__":
    run({part.__name__: part for part in (binary, kernels, ordinal, standing, consistency)})
