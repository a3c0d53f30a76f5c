"""Simulation-based calibration (Talts and others, 2018), and small hard tables against NUTS.

NUTS samples the model of `build`, which nutpie compiles once, with the responses as data.
"""

import contextlib
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm
import pytensor
from common import run, show
from scipy import stats

import ggpfr_pm as gg

FAMILIES = ("bernoulli", "poisson", "ordinal")
QUANTITIES = ("beta", "matern32_variance", "matern32_lengthscale", "eta")
N_DATA_SETS, N_HARD, KEPT, BINS = 120, 17, 99, 10


def model_of(table: Any, family: str, is_hard: bool) -> gg.GGPFR:
    """The hard tables' priors are as wide as the defaults."""
    level, variance = (-1.5, 2.0) if family == "poisson" else (0.5, 4.0)
    priors = {
        "beta": pm.Normal.dist(level, 8.0 if is_hard else 0.5),
        "matern32_variance": pm.LogNormal.dist(
            *((0.0, 2.0) if is_hard else (np.log(variance), 0.5))
        ),
        "matern32_lengthscale": pm.LogNormal.dist(0.7, 1.0 if is_hard else 0.5),
    }
    if family == "ordinal":
        priors["thresholds"] = pm.LogNormal.dist(0.3, 1.5 if is_hard else 0.3)
    terms = {"kernel": gg.kernels.Matern32(), "basis": gg.BSpline(2, 1), "priors": priors}
    return gg.GGPFR(table, response="y", time="time", curve="curve", family=family, **terms)


def cases(family: str, is_hard: bool) -> Iterator[tuple[gg.GGPFR, dict[str, Any], Any]]:
    """Models of tables drawn from the narrow priors, each with its truth and its draws by NUTS."""
    warnings.simplefilter("ignore")
    os.environ["GGPFR_THREADS"] = "1"
    n_curves, n_values = 10 if is_hard else 40, 3 if family == "ordinal" else 2
    layout = gg.from_wide({"y": np.arange(4 * n_curves).reshape(-1, 4) % n_values})
    built = model_of(layout, family, is_hard).build("stacked")
    (observed,) = built.observed_RVs
    y = pytensor.shared(layout["y"].to_numpy("i8"), "responses", shape=(len(layout),))
    built.rvs_to_values[observed], built.values_to_rvs[y] = y, observed
    compiled, source = nutpie.compile_pymc_model(built), model_of(layout, family, False)
    effort = (
        {"draws": 3000, "chains": 2, "target_accept": 0.9}
        if is_hard
        else {"draws": 500, "chains": 1}
    )
    for seed in range(N_HARD if is_hard else N_DATA_SETS):
        table = source.simulate(random_seed=seed)
        # Passing over a table for what it holds leaves the ranks uniform.
        if family != "poisson" and table["y"].nunique() < n_values:
            continue
        with contextlib.suppress(gg.DataError):
            model, own = (
                model_of(table, family, is_hard),
                compiled.with_data(responses=table["y"].to_numpy("i8")),
            )
            nuts = nutpie.sample(own, tune=300, seed=seed, cores=1, progress_bar=False, **effort)
            yield model, table.attrs["params"] | {"eta": table["eta"].to_numpy()}, nuts.posterior


def first_elements(posterior: Any) -> dict[str, Any]:
    arrays = {name: np.asarray(posterior[name]) for name in QUANTITIES}
    return {
        name: own.reshape(own.shape[0] * own.shape[1], -1)[:, 0] for name, own in arrays.items()
    }


def _ranks(family: str) -> dict[str, list[list[int]]]:
    found: dict[str, list[list[int]]] = {"Laplace": [], "importance": [], "NUTS": []}
    for seed, (model, truth, nuts) in enumerate(cases(family, is_hard=False)):
        fit = model.fit(progressbar=False)
        ours = [
            fit.posterior(KEPT, how, seed)._groups["posterior"]
            for how in ("gaussian", "importance")
        ]
        for ranks, posterior in zip(found.values(), [*ours, nuts], strict=True):
            draws = {
                k: own[:: len(own) // KEPT][:KEPT] for k, own in first_elements(posterior).items()
            }
            ranks.append([int(np.sum(draws[k] < np.ravel(truth[k])[0])) for k in QUANTITIES])
    return found


def ranks() -> None:
    with ProcessPoolExecutor(3) as pool:
        results = dict(zip(FAMILIES, pool.map(_ranks, FAMILIES), strict=True))
    figure, grid = plt.subplots(
        3, 4, figsize=(11, 6.5), sharex=True, sharey=True, layout="constrained"
    )
    rows, shares = [], np.arange(KEPT + 2) / (KEPT + 1)
    for axes, (family, found) in zip(grid, results.items(), strict=True):
        for method, own in found.items():
            row = {"family": family, "method": method, "tables": len(own)}
            for ax, name, column in zip(axes, QUANTITIES, np.transpose(own), strict=True):
                counts = np.bincount(column, minlength=KEPT + 1)
                ax.plot(shares, np.append(0, counts.cumsum()) / len(own) - shares, label=method)
                row[name] = f"{stats.chisquare(counts.reshape(BINS, -1).sum(axis=1)).pvalue:.2g}"
            rows.append(row)
        # Pointwise at 99.7%, which about holds a whole curve 95% of the time.
        reach = 3 * np.sqrt(shares * (1 - shares) / len(own))
        for ax in axes:
            ax.fill_between(shares, -reach, reach, color="0.88", zorder=0)
        axes[0].set_ylabel(family)
    for ax, name in zip(grid[0], QUANTITIES, strict=True):
        ax.set_title(name.removeprefix("matern32_"))
    figure.supxlabel("rank of the truth among the draws")
    figure.supylabel("share of tables up to that rank, less the uniform share")
    grid[0, 0].legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "calibration.png", dpi=75)
    show("The p-value of uniform ranks", rows)


def _hard(family: str) -> list[dict[str, Any]]:
    rows = []
    for seed, (model, _, nuts) in enumerate(cases(family, is_hard=True)):
        found, errors, r_hat = (
            model.fit(progressbar=False).posterior(1000, "importance", seed),
            [],
            [],
        )
        for name in model._problem.prior_space.names:
            both = [np.asarray(own[name]) for own in (found._groups["posterior"], nuts)]
            both = [own.reshape(*own.shape[:2], -1)[..., name == "thresholds" :] for own in both]
            ours, theirs = both if name == "beta" else map(np.log, both)
            errors += list(
                np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / theirs.std(axis=(0, 1))
            )
            r_hat.append(float(az.rhat(theirs[..., 0])))
        rows.append({"error": max(errors), "warned": not found.converged, "r_hat": max(r_hat)})
    return rows


def hard() -> None:
    with ProcessPoolExecutor(3) as pool:
        results = dict(zip(FAMILIES, pool.map(_hard, FAMILIES), strict=True))
    rows = []
    for family, found in results.items():
        row = {
            "family": family,
            "tables": len(found),
            "warned": sum(own["warned"] for own in found),
        }
        silent = [own for own in found if not own["warned"]]
        row["worst silent error, sd"] = max(own["error"] for own in silent)
        row["where NUTS's R-hat < 1.02"] = max(
            own["error"] for own in silent if own["r_hat"] < 1.02
        )
        rows.append(row | {"such tables": sum(own["r_hat"] < 1.02 for own in found)})
    show("Ten curves of four points, under wide priors", rows)


if __name__ == "__main__":
    run({"ranks": ranks, "hard": hard})
