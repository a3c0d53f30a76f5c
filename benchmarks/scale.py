"""How time and memory grow, a survey-sized fit, and the cost of an iteration on Dask."""

import multiprocessing
import resource
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import model_of, run, show, timed, workload
from scipy.special import expit

import ggpfr_pm as gg
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import SEARCH


def cost(table: pd.DataFrame, **arguments: Any) -> tuple[float, float]:
    """The seconds, and the peak bytes that Python and NumPy allocate."""

    def fit() -> gg.Fit:
        return model_of(table, "bernoulli", **arguments).fit(progressbar=False)

    seconds = timed(fit, 3)[0]
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def clustered(size: int) -> pd.DataFrame:
    return workload(20 * size, 20, "bernoulli").assign(site=lambda table: table["curve"] // size)


def growth() -> None:
    base = workload(600, 40, "bernoulli")
    rough, few = {"kernel": gg.kernels.Matern32()}, workload(60, 200, "bernoulli")
    pairs: dict[str, tuple[Any, ...]] = {
        "600 to 6,000 curves of 40": (base, workload(6000, 40, "bernoulli"), {}),
        "60 curves of 200 to 2,000 points": (few, workload(60, 2000, "bernoulli"), {}),
        "20 clusters of 30 to 300 curves": (clustered(30), clustered(300), {"cluster": "site"}),
        "600 × 40 put on one grid": (base, workload(600, 40, "bernoulli", one_grid=True), {}),
        "60 × 200 rounded to 17 times, Matérn 3/2": (
            few,
            few.assign(t=(2 * few["t"]).round() / 2),
            rough,
        ),
    }
    rows = []
    for name, (before, after, arguments) in pairs.items():
        time, memory = np.divide(cost(after, **arguments), cost(before, **arguments))
        rows.append({"change": name, "time, ×": time, "memory, ×": memory})
    show("Growth", rows)


def _survey() -> dict[str, Any]:
    rng, hour = np.random.default_rng(0), np.arange(1440) / 60
    values, vectors = np.linalg.eigh(np.exp(-0.5 * (np.subtract.outer(hour, hour) / 3) ** 2))
    root, mean = (
        vectors[:, -30:] * np.sqrt(np.abs(values[-30:])),
        -1 - 1.5 * np.cos(2 * np.pi * (hour - 3) / 24),
    )
    y = np.concatenate(
        [rng.random(1440) < expit(mean + root @ rng.standard_normal(30)) for _ in range(8700)]
    )
    table = pd.DataFrame(
        {"curve": np.repeat(np.arange(8700), 1440), "t": np.tile(hour, 8700), "y": y}
    )
    seconds, fit = timed(
        lambda: model_of(table, "bernoulli", basis=gg.BSpline(12)).fit(progressbar=False)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    found = {
        "variance (1)": fit.params["se_variance"],
        "lengthscale (3)": fit.params["se_lengthscale"][0],
    }
    return {"seconds": seconds, "peak GiB": peak, "converged": fit.converged, **found}


def survey() -> None:
    """In a process of its own, whose peak resident memory includes the table and the imports."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        show("8,700 curves × 1,440 binary minutes", [pool.submit(_survey).result()])


def one_iteration(model: gg.GGPFR, **where: Any) -> float:
    space = model._problem.prior_space
    with model._problem.workload.workers(**where) as workers:
        surface, steps = Objective(workers, space, with_prior=True), iter(np.arange(9) / 100)
        return timed(lambda: surface.totals(space.centre + next(steps), Method(), SEARCH), 6)[0]


def _nothing(_: Any) -> None:
    pass


def cluster() -> None:
    from distributed import Client, LocalCluster

    model = model_of(workload(10_000, 40, "bernoulli"), "bernoulli")
    serial, threaded = one_iteration(model, threads=1), one_iteration(model, threads=2)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as own, Client(own) as client:
        spread = one_iteration(model, client=client)
        # 100 workers hold two pieces each, and the one scheduler must pass on all their tasks.
        overhead = timed(lambda: client.gather(client.map(_nothing, range(200), pure=False)), 3)[0]
    rows = [
        {"400,000 rows on": "1 thread", "seconds": serial},
        {"400,000 rows on": "2 threads", "seconds": threaded},
        {"400,000 rows on": "2 Dask workers", "seconds": spread},
        {"400,000 rows on": "(200 empty tasks)", "seconds": overhead},
        {"400,000 rows on": "each of 100 workers, projected", "seconds": serial + overhead},
    ]
    show("One iteration", rows)


if __name__ == "__main__":
    run({part.__name__: part for part in (growth, survey, cluster)})
