"""Our NUTS on PBC against a plain padded-Cholesky PyMC model, and against importance sampling."""

import multiprocessing
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from common import run, show, timed
from real_models import pbc_model

SETTINGS: dict[str, Any] = {
    "tune": 300,
    "chains": 2,
    "cores": 2,
    "random_seed": 0,
    "progressbar": False,
}
DRAWS = 1000


def padded() -> tuple[float, int]:
    """The same priors and sampler, with the distances computed beforehand."""
    import arviz as az
    import pymc as pm
    import pytensor.tensor as pt

    problem = pbc_model()._problem
    rows, space = problem.rows, problem.prior_space
    place = np.arange(len(rows)) - np.searchsorted(rows.curve, rows.curve)
    x, real = (
        np.zeros((problem.n_curves, place.max() + 1, 4)),
        np.zeros((problem.n_curves, place.max() + 1)),
    )
    sd = rows.inputs.std(axis=1)
    x[rows.curve, place], real[rows.curve, place] = (
        (rows.inputs.T - rows.inputs.mean(axis=1)) / sd,
        1,
    )
    mask = real[:, :, None] * real[:, None]
    diagonal = np.eye(real.shape[1]) * (1 - real + problem.jitter)[:, None]
    with pm.Model():
        beta, variance, scales, slope = (
            (pm.Normal if name == "beta" else pm.LogNormal)(
                name, space.centre[own], space.spread[own]
            )
            for name, own in space.slices.items()
        )
        r2 = pt.dot(((x[:, :, None] - x[:, None]) ** 2).reshape(-1, 4), (sd / scales) ** 2).reshape(
            mask.shape
        )
        covariance = (
            variance[0] * mask * pt.exp(-0.5 * r2)
            + slope[0] * (x @ x.transpose(0, 2, 1))
            + diagonal
        )
        z = pt.zeros(real.shape)[rows.curve, place].set(pm.Normal("z", shape=len(rows)))
        tau = (pt.linalg.cholesky(covariance) * z[:, None]).sum(axis=2)[rows.curve, place]
        pm.Bernoulli("y", logit_p=problem.structure.spline(rows.time) @ beta + tau, observed=rows.y)
        idata = pm.sample(
            DRAWS, var_names=space.names, compute_convergence_checks=False, **SETTINGS
        )
    least = az.summary(idata, var_names=space.names)["ess_bulk"].min()
    return float(least), int(idata.sample_stats["diverging"].sum())


def ours(draws: int = DRAWS) -> tuple[float, int]:
    posterior = pbc_model().sample(draws, **SETTINGS)
    return posterior.summary()["ess_bulk"].min(), int(
        posterior.to_idata().sample_stats["diverging"].sum()
    )


def measured(sampler: Any) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    seconds, (least, divergent) = timed(sampler)
    return {
        "seconds": seconds,
        "least bulk ESS": least,
        "divergences": divergent,
        "ESS a second": least / seconds,
    }


def against_padding() -> None:
    """Each in a new process with empty compile caches."""
    rows, before = [], dict(os.environ)
    for sampler in (ours, padded):
        with tempfile.TemporaryDirectory() as cache:
            os.environ.update(NUMBA_CACHE_DIR=cache, PYTENSOR_FLAGS=f"base_compiledir={cache}")
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows.append({"model": sampler.__name__} | pool.submit(measured, sampler).result())
    os.environ.clear()
    os.environ.update(before)
    ratio = rows[0]["ESS a second"] / rows[1]["ESS a second"]
    show(f"NUTS on PBC: ours is {ratio:.1f} times as fast", rows)


def against_importance() -> None:
    """With warm caches. Two runs give the time at which the ESS would reach 400."""
    warnings.simplefilter("ignore")
    pbc_model().sample(10, **SETTINGS | {"tune": 10})
    short, long = (measured(lambda n=n: ours(n)) for n in (100, 1000))
    needed = 1000 * 400 / long["least bulk ESS"]
    nuts = short["seconds"] + (long["seconds"] - short["seconds"]) * (needed - 100) / 900
    drawn = timed(lambda: pbc_model().fit().posterior(parameters="importance", random_seed=0), 2)[0]
    show(
        "Time to a posterior",
        [{"NUTS to a bulk ESS of 400, s": nuts, "importance, s": drawn, "share": drawn / nuts}],
    )


if __name__ == "__main__":
    run({part.__name__: part for part in (against_padding, against_importance)})
