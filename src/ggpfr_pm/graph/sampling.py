"""Run NUTS on the whitened model, and transform its draws back to the model's parameters."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ggpfr_pm.graph import whitened
from ggpfr_pm.graph.arguments import sampler_arguments
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.parallel.threads import serial_blas
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws import posterior_draws
from ggpfr_pm.results.draws.class_draws import (
    ETA_BY_CLASS,
    PROBABILITIES,
    numbered_as,
    with_drawn_classes,
)
from ggpfr_pm.results.draws.idata import (
    DRAWS_ASKED_FOR,
    by_chain,
    finished_draws,
    numeric_stats,
    posterior_groups,
)
from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats


@contextlib.contextmanager
def _quiet_pymc() -> Iterator[None]:
    """Silence PyMC's log, which would name the whitened variables that users never see."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        with warnings.catch_warnings(), serial_blas:
            # A user's kernel is called back in Python, as it must be.
            warnings.filterwarnings("ignore", "Numba will use object mode")
            yield
    finally:
        logger.setLevel(level)


def _variables(
    problem: Problem, whitening: whitened.Whitening, draws: xr.Dataset, rng: np.random.Generator
) -> dict[str, Floats]:
    """The parameters and whatever latents were sampled, the chains one after another."""
    latents = "cluster_effect", "cluster_curve", "eta", PROBABILITIES, ETA_BY_CLASS
    kept = (name for name in (whitened.WHITENED, *latents) if name in draws)
    flat = {name: np.concatenate(draws[name].to_numpy()) for name in kept}
    z = flat.pop(whitened.WHITENED, np.zeros((draws.sizes["chain"] * draws.sizes["draw"], 0)))
    flat = with_drawn_classes(problem, flat, rng) if PROBABILITIES in flat else flat
    found = whitening.space.many_values(whitening.points(z)) | flat
    return numbered_as(problem, whitening.space, found, whitening.centre)


def _check_fixed(problem: Problem, space: Space) -> None:
    """Refuse to fix a parameter at another value than the model has fixed it at."""
    for p, held in zip(problem.parameters, space.parameters, strict=True):
        if p.fixed and not np.allclose(p.typical, held.typical, rtol=1e-12, atol=0):
            raise ValueError(
                f"fixed gives {p.name!r} the value {held.typical}, but the model holds it at "
                f"{p.typical}. Make a model with that value in priors instead."
            )


@compat.double_precision()
def sample(
    problem: Problem, space: Space, draws: int, marginal: str | None, given: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """Draw from the posterior, as ArviZ groups. `marginal` names a method that integrates out the
    latents.
    """
    _check_fixed(problem, space)
    has_gp = bool(problem.spec.kernel or problem.spec.cluster_kernel)
    is_recommended = any(leaf.pace for leaf in problem.structure.kernel.leaves)
    arguments = sampler_arguments(given, bool(marginal), has_gp, is_recommended)
    rng = np.random.default_rng(arguments.pop("random_seed", None))
    if not len(space) and (marginal or not (problem.spec.cluster or problem.spec.kernel)):
        raise ValueError("Every parameter is fixed, so there is nothing for NUTS to sample.")
    n_iterations = (draws + arguments["tune"]) * arguments["chains"]
    posterior_draws.require_room_for_draws(problem, 2 * n_iterations)
    whitening = whitened.Whitening.find(problem, space)
    if marginal:
        model = whitened.marginal_model(problem, whitening, Method(marginal))
    else:
        model = whitened.full_model(problem, whitening)
    with _quiet_pymc():
        trace = pm.sample(draws, model=model, random_seed=int(rng.integers(2**31)), **arguments)
    finished = finished_draws(compat.unpack(trace, "posterior"))
    posterior = compat.unpack(trace, "posterior").isel(finished)
    chains, found = posterior.sizes["chain"], _variables(problem, whitening, posterior, rng)
    if marginal:
        found = posterior_draws.draw_latents(problem, found, Method(marginal), rng)
    groups = posterior_groups(problem, found, chains, rng)
    groups["sample_stats"] = numeric_stats(compat.unpack(trace, "sample_stats").isel(finished))
    if chains < arguments["chains"] or posterior.sizes["draw"] < draws:
        groups["sample_stats"].attrs[DRAWS_ASKED_FOR] = draws * arguments["chains"]
    if arguments["tune"] and not arguments.get("discard_tuned_samples", True):
        tuning, stats = (
            compat.unpack(trace, name).isel(chain=finished["chain"])
            for name in ("warmup_posterior", "warmup_sample_stats")
        )
        groups["warmup_posterior"] = by_chain(
            problem, _variables(problem, whitening, tuning, rng), chains
        )
        groups["warmup_sample_stats"] = numeric_stats(stats)
    return groups
