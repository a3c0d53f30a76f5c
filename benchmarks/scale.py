"""How time and memory grow, and the cost of an iteration on Dask."""

import functools
import resource
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import model_of, on_its_own, run, show, timed, workload
from scipy.signal import lfilter

import ggpfr_pm as gg
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import SEARCH


def cost(table: pd.DataFrame, family: str = "bernoulli", **arguments: Any) -> tuple[float, float]:
    """The seconds, and the peak bytes that Python and NumPy allocate."""

    def fit() -> gg.Fit:
        return model_of(table, family, **arguments).fit(progressbar=False)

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
    rough = {"kernel": gg.kernels.Matern32(), "family": "poisson"}
    few = workload(60, 200, "bernoulli")
    pairs: dict[str, tuple[Any, ...]] = {
        "600 to 6,000 curves of 40": (base, workload(6000, 40, "bernoulli"), {}),
        "60 curves of 200 to 2,000 points": (few, workload(60, 2000, "bernoulli"), {}),
        "20 clusters of 30 to 300 curves": (clustered(30), clustered(300), {"cluster": "site"}),
        "600 × 40 put on one grid": (base, workload(600, 40, "bernoulli", one_grid=True), {}),
        "4 rough curves of 1,000 to 10,000": (*(rough_curves(4, n) for n in (1000, 10_000)), rough),
        "4 rough curves of 10,000 to 100,000": (
            *(rough_curves(4, n) for n in (10**4, 10**5)),
            rough,
        ),
    }
    rows = []
    for name, (before, after, arguments) in pairs.items():
        time, memory = np.divide(cost(after, **arguments), cost(before, **arguments))
        rows.append({"change": name, "time, ×": time, "memory, ×": memory})
    show("Growth", rows)


def rough_curves(n_curves: int, n_points: int) -> pd.DataFrame:
    """Counts at irregular times, around an Ornstein-Uhlenbeck process of lengthscale 20."""
    rng, shape = np.random.default_rng(0), (n_curves, 4 * n_points)
    carried = np.exp(-1 / 80)
    tau = lfilter([np.sqrt(1 - carried**2)], [1, -carried], rng.standard_normal(shape))
    kept = 4 * np.arange(n_points) + rng.integers(4, size=(n_curves, n_points))
    y = rng.poisson(np.exp(np.take_along_axis(tau, kept, axis=1)))
    curve = np.repeat(np.arange(n_curves), n_points)
    return pd.DataFrame({"curve": curve, "t": kept.ravel() / 4, "y": y.ravel()})


def _measured(model: Callable[[], gg.GGPFR]) -> dict[str, Any]:
    seconds, fit = timed(lambda: model().fit(progressbar=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    kernel = {k: np.ravel(own)[0] for k, own in fit.params.items() if k.startswith("matern")}
    found = {"seconds": seconds, "peak GiB": peak}
    return found | {"converged": fit.converged, **kernel}


def _million() -> dict[str, Any]:
    table, terms = rough_curves(1, 10**6), {"time": "t", "curve": "curve", "family": "poisson"}
    return _measured(lambda: gg.GGPFR.from_formula("y ~ 1", table, **terms))


def activity_model(table: pd.DataFrame) -> gg.GGPFR:
    terms = {"time": "minute", "curve": "id", "family": "bernoulli"}
    return gg.GGPFR.from_formula("active ~ 1", table, basis=gg.PSpline(period=1440), **terms)


def joined_days() -> None:
    """Real days of activity, and the same ten times as long."""
    days, seconds = gg.datasets.load_activity(), []
    place = pd.factorize(days["id"])[0]
    for count in (1, 10):
        joined = days.assign(id=place // count, minute=days["minute"] + 1440 * (place % count))
        model = activity_model(joined[joined["id"] < 2])
        seconds.append(timed(functools.partial(model.fit, progressbar=False), 2)[0])
    row = {"a day, s": seconds[0], "ten days, s": seconds[1], "time, ×": seconds[1] / seconds[0]}
    show("Two curves of activity", [row])


def million() -> None:
    show("One curve of a million counts, recommended model", [on_its_own(_million)])


def nuts_gradient() -> None:
    rows = []
    for n_points in (1000, 10_000):
        built = model_of(rough_curves(4, n_points), "poisson", kernel=gg.kernels.Matern32()).build()
        gradient, point = built.compile_dlogp(), built.initial_point()
        seconds = timed(functools.partial(gradient, point), 20)[0]
        rows.append({"points on each of 4 curves": n_points, "ms": 1e3 * seconds})
    show("One gradient of the PyMC model, Matérn 3/2", rows)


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
    run({part.__name__: part for part in (growth, joined_days, million, nuts_gradient, cluster)})
