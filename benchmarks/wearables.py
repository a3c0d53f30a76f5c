"""Days of 1,440 binary minutes, simulated from a fit to the 25 real days of activity."""

import resource
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import on_its_own, run, show, timed

import ggpfr_pm as gg

GIVEN: dict[str, Any] = {"time": "minute", "curve": "id", "family": "bernoulli"}


def days(count: int) -> pd.DataFrame:
    """With two arms that do not differ."""
    real = gg.datasets.load_activity()
    model = gg.GGPFR.from_formula("active ~ 1", real, basis=gg.PSpline(period=1440), **GIVEN)
    params, seeds = model.fit("ep", progressbar=False).params, range(count // real["id"].nunique())
    active = [model.simulate(params, random_seed=i)["active"].to_numpy("i1") for i in seeds]
    people = np.repeat(np.arange(count, dtype="i2"), 1440)
    minute = np.tile(np.arange(1, 1441, dtype="i2"), count)
    columns = {"id": people, "minute": minute, "arm": people % 2, "active": np.concatenate(active)}
    return pd.DataFrame(columns)


def fitted(table: pd.DataFrame, **arguments: Any) -> gg.Fit:
    return gg.fit("active ~ varying(arm)", table, **GIVEN, progressbar=False, **arguments)


def whole_answer(count: int, method: str) -> dict[str, Any]:
    table = days(count)
    seconds, fit = timed(lambda: fitted(table, method=method))
    steps = {
        "print": fit.__repr__,
        "contrast": lambda: fit.contrast("arm"),
        "diagnose": fit.diagnose,
    }
    found = {"fit": seconds} | {name: timed(step)[0] for name, step in steps.items()}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    facts = {"peak GiB": peak, "method": fit.method, "converged": fit.converged}
    return {"days": count} | found | {"all, s": sum(found.values())} | facts


def study() -> None:
    for count, method in [(50, "ep"), (50, "auto"), (500, "ep"), (500, "auto")]:
        show(f"method={method!r}", [on_its_own(whole_answer, count, method)])


def survey() -> None:
    show("A survey", [on_its_own(whole_answer, 5000, "auto")])


def gaps(fit: gg.Fit, other: gg.Fit) -> dict[str, Any]:
    here = fit.summary()
    moved = np.concatenate([np.ravel(x) for x in other.params.values()]) - here["estimate"]
    in_sd = (moved / here["sd"]).abs()
    found = {"largest gap, in sd": in_sd.max(), "of": in_sd.idxmax()}
    return found | {"of the arm's effect": in_sd.filter(regex=r"^beta\[arm").max()}


def dask() -> None:
    """Beside it stands the particle filter's own noise: how far another seed moves the fit."""
    from distributed import Client

    table = days(300)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as own:
        for method in ("ep", "auto"):
            fit = fitted(table, method=method, random_seed=0)
            by_dask = fitted(table, method=method, random_seed=0, client=own)
            show(f"300 days by Dask and by threads, method={method!r}", [gaps(fit, by_dask)])
    show("Other seeds", [gaps(fit, fitted(table, random_seed=seed)) for seed in (1, 2, 3)])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({"study": study, "survey": survey, "dask": dask})
