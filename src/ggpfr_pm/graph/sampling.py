"""Run NUTS, and bring its draws back to the model's own names."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ggpfr_pm import compat
from ggpfr_pm.arrays import Floats
from ggpfr_pm.errors import check_count
from ggpfr_pm.graph import guided
from ggpfr_pm.inference.marginal import Method
from ggpfr_pm.inference.space import Space
from ggpfr_pm.inference.threads import serial_blas, thread_count
from ggpfr_pm.priors import python_mode
from ggpfr_pm.problem import Problem
from ggpfr_pm.results import drawing
from ggpfr_pm.results.groups import posterior_groups

_NOT_OURS = ("model", "step", "trace", "var_names", "initvals")


@contextlib.contextmanager
def _without_notices() -> Iterator[None]:
    """PyMC would describe the whitened variables, which users never see."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        with warnings.catch_warnings(), serial_blas:
            warnings.filterwarnings("ignore", "Numba will use object mode")
            yield
    finally:
        logger.setLevel(level)


def _arguments(given: dict[str, Any], marginal: str | None) -> dict[str, Any]:
    refused = [key for key in _NOT_OURS if given.get(key) is not None]
    if refused or given.get("return_inferencedata") is False:
        raise ValueError(
            f"sample() works in its own coordinates and keeps every variable, so it cannot take "
            f"{(refused or ['return_inferencedata'])[0]}. Call pm.sample on model.build() instead."
        )
    chains = check_count("chains", given.get("chains") or 4)
    found = {"tune": 400, "cores": min(chains, thread_count(None)), **given, "chains": chains}
    # Our Op is Python that holds the GIL: it needs processes, and nothing is worth compiling.
    if marginal and found.setdefault("nuts_sampler", "pymc") == "pymc" and "backend" not in found:
        found.setdefault("compile_kwargs", {"mode": python_mode()})
    if not {"init", "callback", "backend", "compile_kwargs"} & set(found):
        found.setdefault("nuts_sampler", compat.default_sampler())
    # The Posterior runs the checks itself, and always has a log-likelihood.
    return found | {"compute_convergence_checks": False, "idata_kwargs": None}


def sample(
    problem: Problem, space: Space, draws: int, marginal: str | None, given: dict[str, Any]
) -> dict[str, xr.Dataset]:
    arguments = _arguments(given, marginal)
    rng = np.random.default_rng(arguments.pop("random_seed", None))
    if not len(space) and (marginal or not (problem.spec.cluster or problem.spec.kernel)):
        raise ValueError("Every parameter is fixed, so there is nothing for NUTS to sample.")
    drawing.require_room_for_draws(problem, 2 * (draws + arguments["tune"]) * arguments["chains"])
    guide = guided.Guide.find(problem, space)
    if marginal:
        model = guided.marginal_model(problem, guide, Method(marginal))
    else:
        model = guided.full_model(problem, guide)
    with _without_notices():
        trace = pm.sample(draws, model=model, random_seed=int(rng.integers(2**31)), **arguments)
    posterior = compat.unpack(trace, "posterior")
    chains, count = posterior.sizes["chain"], posterior.sizes["chain"] * posterior.sizes["draw"]

    def flat(name: str) -> Floats:
        return posterior[name].to_numpy().reshape(count, *posterior[name].shape[2:])

    whitened = flat(guided.WHITENED) if len(space) else np.zeros((count, 0))
    points = guide.peak.centre + whitened @ guide.peak.root.T
    if marginal:
        values = [space.values(point) for point in points]
        found = drawing.draw_latents(problem, values, np.arange(count), Method(marginal), rng)
    else:
        found = space.many_values(points)
        found |= {name: flat(name) for name in ("cluster_effect", "eta") if name in posterior}
    stats = compat.unpack(trace, "sample_stats").drop_attrs()
    stats = stats[[name for name, own in stats.data_vars.items() if own.dtype.kind in "biuf"]]
    return posterior_groups(problem, found, chains, rng) | {"sample_stats": stats}
