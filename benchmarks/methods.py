"""Each method's error and time against NUTS, and the coverage of its intervals."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import run, show, with_error
from real_models import pbc_model, ratings, seizures
from scipy.special import ndtri

import ggpfr_pm as gg

K = gg.kernels
N_DATA_SETS = 200


def compare(name: str, model: gg.GGPFR) -> None:
    sampling = {"random_seed": 0, "progressbar": False}
    with warnings.catch_warnings(action="ignore"):
        # This fills the compile caches.
        model.fit("importance", **sampling).posterior(10, "importance")
        model.sample(10, tune=10, **sampling)
    fits = {
        f"fit, {m}": model.fit(m, random_seed=0, progressbar=False)
        for m in ("laplace", "ep", "importance")
    }
    results: dict[str, Any] = fits | {
        "posterior, gaussian": fits["fit, laplace"].posterior(random_seed=0),
        "posterior, importance": fits["fit, laplace"].posterior(
            parameters="importance", random_seed=0
        ),
        **{
            f"NUTS, marginal {m}": model.sample(marginal=m, tune=200, chains=2, **sampling)
            for m in ("laplace", "ep")
        },
        "NUTS": (nuts := model.sample(**sampling)),
    }
    table, reference, rows = gg.compare_posteriors(**results).table, nuts.summary(), []
    for label, result in list(results.items())[:-1]:
        shift = (result.summary()["estimate"] - reference["estimate"]) / reference["sd"]
        row = {
            "method": label,
            "seconds": result.seconds,
            "worst parameter": f"{shift.abs().max():.2f}",
        }
        row["latent means"], row["latent sd ratio"] = table.loc[
            (label, "eta"), ["shift", "sd_ratio"]
        ].map("{:.2f}".format)
        if isinstance(result, gg.Fit):
            check = result.check(random_seed=0)
            row["log-likelihood error"] = f"{result.log_likelihood - check.log_likelihood:+.1f}"
            row["check"] = "passes" if check.ok else "fails"
        elif result.warnings:
            row["check"] = "warns"
        rows.append(row)
    show(name, [*rows, {"method": "NUTS", "seconds": nuts.seconds}])
    divergent = int(nuts.to_idata().sample_stats["diverging"].sum())
    print(
        f"NUTS: least bulk ESS {reference['ess_bulk'].min():.0f}, "
        f"R-hat up to {reference['r_hat'].max():.3f}, {divergent} divergences."
    )
    print(f"Pareto k of the importance posterior: {results['posterior, importance'].pareto_k:.2f}.")


def pbc() -> None:
    compare("PBC", pbc_model())


def counts() -> None:
    compare("Seizure counts", seizures())


def ordinal() -> None:
    compare("Ordinal ratings", ratings())


def covered(seed: int) -> dict[str, list[float]]:
    """60 binary curves of 6 points with a large latent variance, where Laplace is at its worst."""
    warnings.simplefilter("ignore")
    os.environ["GGPFR_THREADS"] = "1"
    rng = np.random.default_rng(seed)
    layout = gg.from_wide({"y": rng.integers(2, size=(60, 6))}, time=rng.uniform(0, 10, (60, 6)))
    arguments = {"response": "y", "time": "time", "curve": "curve", "family": "bernoulli"}
    arguments |= {"kernel": K.SquaredExponential(), "basis": gg.BSpline(2, 1)}
    truth = {"beta": [-1.0, 1.0], "se_variance": 6.0, "se_lengthscale": 4.0}
    table: pd.DataFrame = gg.GGPFR(layout, **arguments).simulate(truth, random_seed=rng)
    model = gg.GGPFR(table, **arguments)
    results: dict[str, Any] = {
        f"fit, {m}": model.fit(m, progressbar=False) for m in ("laplace", "ep")
    }
    results["fit, importance"] = model.fit(
        "importance", random_seed=rng, draws=256, progressbar=False
    )
    results["posterior, importance"] = results["fit, laplace"].posterior(400, "importance", rng)
    found, expected = {}, np.hstack(list(truth.values()))
    for name, result in results.items():
        summary, latent = result.summary(ci_prob=0.9), result.predict()
        inside = ((summary["lower"] < expected) & (expected < summary["upper"])).to_numpy()
        near = (latent["latent_mean"] - table["eta"]).abs() < ndtri(0.95) * latent["latent_sd"]
        found[name] = [inside[:2].mean(), *inside[2:], near.mean()]
    return found


def coverage() -> None:
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(covered, range(N_DATA_SETS)))
    rows = []
    for name in results[0]:
        shares = 100 * np.array([result[name] for result in results]).T
        columns = zip(("beta", "variance", "lengthscale", "eta"), shares, strict=True)
        rows.append({"method": name} | {column: with_error(own, 1) for column, own in columns})
    show(f"Coverage of 90% intervals over {N_DATA_SETS} data sets, %", rows)


if __name__ == "__main__":
    run({part.__name__: part for part in (pbc, counts, ordinal, coverage)})
