"""Our time against GPBoost's, from DataFrame to fitted model; and the cost of first use."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from typing import Any

import gpboost
import numpy as np
import pandas as pd
from common import geometric_mean, model_of, run, show, timed, workload
from scipy.interpolate import BSpline
from threadpoolctl import threadpool_limits

import ggpfr_pm as gg
from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.latents import laplace
from ggpfr_pm.latents.model import SEARCH, LatentModel

DESIGN: dict[str, dict[str, Any]] = {
    "60 × 40 Bernoulli, one grid": {
        "n_curves": 60,
        "n_points": 40,
        "family": "bernoulli",
        "one_grid": True,
    },
    "600 × 40 Bernoulli": {"n_curves": 600, "n_points": 40, "family": "bernoulli"},
    "600 × 40 Poisson": {"n_curves": 600, "n_points": 40, "family": "poisson"},
    "3,000 × 8 Bernoulli": {"n_curves": 3000, "n_points": 8, "family": "bernoulli"},
    "40 × 300 Poisson": {"n_curves": 40, "n_points": 300, "family": "poisson"},
}
OTHERS: dict[str, dict[str, Any]] = {
    "600 × 40 Poisson, Matérn 3/2": DESIGN["600 × 40 Poisson"] | {"order": 1.5},
    "20 × 300 Poisson, Matérn 3/2": DESIGN["40 × 300 Poisson"] | {"order": 1.5, "n_curves": 20},
    "600 × 40 Poisson, 3 inputs": DESIGN["600 × 40 Poisson"] | {"n_inputs": 3},
    "600 × 40 ordinal": {"n_curves": 600, "n_points": 40, "family": "ordinal"},
    "4 × 1,000 Poisson, Matérn 1/2": {
        "n_curves": 4,
        "n_points": 1000,
        "family": "poisson",
        "order": 0.5,
    },
}
ACTIVITY: dict[str, dict[str, Any]] = {
    f"25 × 1,440 Bernoulli, Matérn {name}": {
        "family": "bernoulli",
        "order": order,
        "n_points": 1440,
        "real": True,
    }
    for name, order in (("1/2", 0.5), ("3/2", 1.5))
}
KERNELS = {
    None: gg.kernels.SquaredExponential,
    0.5: gg.kernels.Matern12,
    1.5: gg.kernels.Matern32,
}
# Past so many points GPBoost's exact setting takes minutes, and cannot be its best.
_LONGEST_EXACT = 500


def table_of(case: dict[str, Any]) -> pd.DataFrame:
    if not case.get("real"):
        return workload(**case)
    days = gg.datasets.load_activity()
    return pd.DataFrame({"curve": days["id"], "t": days["minute"] / 60, "y": days["active"]})


def inputs_of(table: pd.DataFrame) -> list[str]:
    return [column for column in table if column not in ("curve", "y")]


def fit_ours(table: pd.DataFrame, case: dict[str, Any]) -> gg.Fit:
    kernel = KERNELS[case.get("order")]()
    model = model_of(table, case["family"], kernel=kernel, inputs=inputs_of(table))
    return model.fit(estimate="ml", progressbar=False)


def peer_design(table: pd.DataFrame, t: pd.Series) -> Any:
    knots = np.pad(np.linspace(table["t"].min(), table["t"].max(), 6), 3, mode="edge")
    design = BSpline.design_matrix(t, knots, 3).toarray()
    design[:, 0] = 1.0
    return design


def peer_settings(case: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Exact, and Vecchia's approximation along time, which one neighbour makes exact for order 1/2.

    In the standing workloads Vecchia is the slower, or ends far from the optimum.
    """
    vecchia = {
        "gp_approx": "vecchia",
        "vecchia_ordering": "none",
        "matrix_inversion_method": "cholesky",
        "num_neighbors": 1 if case.get("order") == 0.5 else 10,
    }
    found = {} if case in DESIGN.values() else {"Vecchia": vecchia}
    return found | ({"exact": {}} if case["n_points"] <= _LONGEST_EXACT else {})


def fit_peer(table: pd.DataFrame, case: dict[str, Any], threads: int, **settings: Any) -> Any:
    inputs = inputs_of(table)
    model = gpboost.GPModel(
        gp_coords=table[inputs].to_numpy(),
        cov_function=("matern" if case.get("order") else "gaussian") + "_ard" * (len(inputs) > 1),
        cov_fct_shape=case.get("order", 1.5),
        likelihood={"bernoulli": "bernoulli_logit"}.get(case["family"], case["family"]),
        cluster_ids=table["curve"].to_numpy(),
        num_parallel_threads=threads,
        **settings,
    )
    model.fit(y=table["y"].to_numpy(), X=peer_design(table, table["t"]))
    return model


def race(name: str, case: dict[str, Any]) -> dict[str, Any]:
    """The median of our runs, against the peer's median under its best settings and threads."""
    table = table_of(case)
    fit = fit_ours(table, case)

    def our_runs() -> list[float]:
        return [timed(lambda: fit_ours(table, case))[0] for _ in range(5)]

    seconds = our_runs()
    row = {"workload": name, "ours, s": np.median(seconds)}
    if case["family"] == "ordinal":
        return row
    repeats, runs = 5 if len(table) < 5000 else 3 if case in DESIGN.values() else 1, []
    for label, settings in peer_settings(case).items():
        for threads in {1, os.cpu_count() or 1}:
            with contextlib.suppress(gpboost.basic.GPBoostError):
                peer_fit = functools.partial(fit_peer, table, case, threads, **settings)
                times, peers = zip(*(timed(peer_fit) for _ in range(repeats)), strict=True)
                runs.append((np.median(times), peers[0], label))
            # The speed of a shared machine drifts, so the two take turns.
            seconds += our_runs()
    ours = np.median(seconds)
    theirs, peer, label = min(runs, key=lambda own: own[0])
    gap = fit.log_likelihood + peer.get_current_neg_log_likelihood()
    if gap < -0.02 and (label == "exact" or case.get("order") == 0.5):
        sys.exit(f"On {name} our optimum is worse than GPBoost's, by {-gap:.3f}.")
    return row | {
        "ours, s": ours,
        "GPBoost, s": theirs,
        "its best setting": label,
        "times faster": theirs / ours,
        "our log-likelihood less theirs": f"{gap:+.3f}",
    }


def prediction_race() -> dict[str, Any]:
    case = DESIGN["600 × 40 Poisson"]
    table = workload(**case)
    fit, peer, new = (
        fit_ours(table, case),
        fit_peer(table, case, 1),
        table.assign(t=0.99 * table["t"]),
    )
    ours, found = timed(lambda: fit.predict(new), 3)
    arguments = {
        "gp_coords_pred": new[["t"]].to_numpy(),
        "cluster_ids_pred": new["curve"].to_numpy(),
    }
    theirs, expected = timed(
        lambda: peer.predict(X_pred=peer_design(table, new["t"]), predict_var=True, **arguments), 3
    )
    np.testing.assert_allclose(found["mean"], expected["mu"], rtol=0.02)
    return {
        "workload": "predict 24,000 new rows",
        "ours, s": ours,
        "GPBoost, s": theirs,
        "times faster": theirs / ours,
    }


def design() -> None:
    fit_ours(workload(60, 20, "bernoulli"), {"family": "bernoulli"})
    rows = [race(name, case) for name, case in DESIGN.items()]
    mean = geometric_mean(row["times faster"] for row in rows)
    show("The design's workloads", [*rows, {"workload": "geometric mean", "times faster": mean}])


def seeds() -> None:
    """A chance restart must not make one table far slower than the rest."""
    rows = []
    for name, case in DESIGN.items():
        tables = [workload(**case, seed=seed) for seed in range(12)]
        seconds = [timed(functools.partial(fit_ours, table, case), 3)[0] for table in tables]
        median = np.median(seconds)
        rows.append(
            {"workload": name, "median, s": median, "slowest / median": max(seconds) / median}
        )
    show("A dozen tables of each", rows)


def others() -> None:
    show(
        "Other workloads", [*(race(name, case) for name, case in OTHERS.items()), prediction_race()]
    )


def activity() -> None:
    show("Real days of activity", [race(name, case) for name, case in ACTIVITY.items()])


def hot_loop() -> None:
    """Forming and factoring I + F W F' takes n r² + r³ / 3 operations for each curve."""
    rows, square = [], np.random.default_rng(0).random((1000, 1000))
    with threadpool_limits(1):
        peak = 2 / timed(lambda: square @ square, 5)[0]
        for name in ("600 × 40 Poisson", "40 × 300 Poisson", "600 × 40 Poisson, 3 inputs"):
            case = (DESIGN | OTHERS)[name]
            fit = fit_ours(workload(**case), case)
            chunk = next(make_chunks(fit._problem.structure, fit._problem.rows))
            latent = LatentModel(chunk, fit._predictor.values, SEARCH, low_rank=True)
            precision = laplace.approximate(latent).precision
            seconds = timed(
                functools.partial(latent.solver.factorize, precision, chunk.all_blocks), 30
            )[0]
            rate = (
                np.sum(chunk.curve_size * latent.solver.rank**2 + latent.solver.rank**3 / 3)
                / seconds
                / 1e9
            )
            rows.append(
                {
                    "workload": name,
                    "mean rank": latent.solver.rank.mean(),
                    "GFLOP/s": rate,
                    "share": f"{rate / peak:.0%}",
                }
            )
    show(f"The hot loop on one core, against {peak:.1f} GFLOP/s of matrix multiplication", rows)


OUR_FIRST_FIT = """
import time; start = time.perf_counter()
import ggpfr_pm as gg; imported = time.perf_counter()
gg.GGPFR(gg.datasets.load_pbc(), response="hepato", time="day", curve="id", family="bernoulli",
         inputs=["day", "bili", "albumin", "protime"]).fit()
print(imported - start, time.perf_counter() - imported)
"""
PYMC_FIRST_GRADIENT = """
import time; start = time.perf_counter()
import numpy as np, pymc as pm; imported = time.perf_counter()
with pm.Model() as model:
    cov = pm.LogNormal("variance") * pm.gp.cov.ExpQuad(1, ls=pm.LogNormal("lengthscale"))
    f = pm.gp.Latent(cov_func=cov).prior("f", np.linspace(0, 1, 20)[:, None])
    pm.Bernoulli("y", logit_p=f, observed=np.arange(20) % 2)
model.compile_dlogp()(model.initial_point())
print(imported - start, time.perf_counter() - imported)
"""


def first_use() -> None:
    rows = []
    for name, script in {
        "our fit of PBC": OUR_FIRST_FIT,
        "PyMC's gradient of one small GP": PYMC_FIRST_GRADIENT,
    }.items():
        with tempfile.TemporaryDirectory() as cache:
            fresh = os.environ | {
                "NUMBA_CACHE_DIR": cache,
                "PYTENSOR_FLAGS": f"base_compiledir={cache}",
            }
            command = [sys.executable, "-c", script]
            cold, warm = (
                subprocess.run(command, env=fresh, capture_output=True, check=True)
                for _ in range(2)
            )
        imported, later = map(float, warm.stdout.split())
        rows.append(
            {
                "first use": name,
                "import, s": imported,
                "cold cache, s": float(cold.stdout.split()[1]),
                "warm cache, s": later,
            }
        )
    show("First use in a new process", rows)


if __name__ == "__main__":
    run({part.__name__: part for part in (design, seeds, others, activity, hot_loop, first_use)})
