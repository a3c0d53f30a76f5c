"""The way back from PyMC: find what the user's model has changed, and make its `Posterior`."""

from typing import Any

import numpy as np
import pytensor
import xarray as xr

from ggpfr_pm.graph.building import build
from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.extension import follows_our_likelihood
from ggpfr_pm.results.draws.from_pymc import TheirDraws, is_container
from ggpfr_pm.results.extended_posterior import ExtendedPosterior
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.result import HasProblem
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError, DataWarning, listing

_SAME_LOG_DENSITY = 1e-4


def _log_densities(problem: Problem, free: xr.Dataset) -> Floats:
    """Of the built model, in the coordinates of its samplers."""
    built, mode = build(problem, "stacked"), python_mode()
    if not all(variable.name in free for variable in built.free_RVs):
        return np.full(free.sizes["chain"] * free.sizes["draw"], np.nan)
    natural = [variable.type() for variable in built.free_RVs]
    transformed = [
        transform.forward(x, *variable.owner.inputs)
        if (transform := built.rvs_to_transforms[variable])
        else x
        for variable, x in zip(built.free_RVs, natural, strict=True)
    ]
    forward = pytensor.function(natural, transformed, mode=mode, allow_input_downcast=True)
    inputs = [built.rvs_to_values[variable] for variable in built.free_RVs]
    log_density = pytensor.function(inputs, built.logp(), mode=mode, allow_input_downcast=True)
    columns = (np.concatenate(free[variable.name].to_numpy()) for variable in built.free_RVs)
    return np.array([log_density(*forward(*draw)) for draw in zip(*columns, strict=True)])


def _is_unchanged(problem: Problem, draws: TheirDraws) -> bool:
    """Whether the sampler saw this model's density. Samplers differ in its name and its sign."""
    stats = draws.groups.get("sample_stats", xr.Dataset())
    if (name := next((name for name in ("lp", "logp") if name in stats), None)) is None:
        return False
    theirs, ours = (
        np.ravel(draws.few(stats)[name]),
        _log_densities(problem, draws.free_variables),
    )
    return min(np.ptp(theirs - ours), np.ptp(theirs + ours)) < _SAME_LOG_DENSITY


def _check(draws: TheirDraws) -> None:
    if lacking := draws.lacking_parameters:
        raise ValueError(
            f"These draws lack {listing(lacking)}, in the shape that model.priors shows. Sample "
            "model.build(), or a model that extends it and keeps those names."
        )
    if moved := draws.moved_constants:
        raise ValueError(
            f"This model fixes {listing(moved)}, but these draws have other values. Use the model "
            "that was built, or make one without that entry of priors."
        )
    if draws.has_other_data:
        raise DataError(
            "These draws come from other responses, or from rows in another order. Use the model "
            "whose build() was sampled."
        )


def from_idata(model: HasProblem, idata: Any) -> Posterior[Any]:
    if not is_container(idata):
        raise ValueError(
            "from_idata takes all of what pm.sample returns, but this "
            f"{type(idata).__name__} has no group 'posterior'."
        )
    _check(draws := TheirDraws(model, idata))
    change, posterior = draws.evident_change(), draws.posterior()
    is_open = not (change or draws.is_ours or draws.lacking_for_check)
    if is_open and (draws.holds_a_parameter or not _is_unchanged(model._problem, draws)):
        is_ours = not model._problem.spec.has_classes and follows_our_likelihood(posterior)
        change = "priors" if is_ours else "likelihood"
    if change and (model._problem.parts[1:] or model._problem.spec.has_classes):
        raise NotImplementedError(
            "With several responses, a hurdle or classes, from_idata takes only draws of build() "
            "itself, and yours are of another model. Summarise them with ArviZ."
        )
    if change:
        posterior = ExtendedPosterior(model, draws.groups, draws.seconds, change)
        spec = model._problem.spec
        if change == "priors" and not (spec.kernel or spec.cluster):
            posterior._warn(
                "Your model's density is not this one's. Without latent curves, nothing shows "
                "whether its priors differ or its likelihood. The answers take it to be the "
                "priors. If it is the likelihood, use only summary() and terms().",
                DataWarning,
            )
    elif lacking := draws.lacking_for_check:
        posterior._warn(
            f"These draws lack {listing(lacking)}, so nothing shows whether your model has changed "
            "eta or the likelihood. The answers take it that it has not, and any missing latent "
            "values are drawn by EP. To have that checked, sample without var_names.",
            DataWarning,
        )
    return posterior._warn_of_faults()._as_asked()
