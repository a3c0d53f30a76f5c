"""Draws as the groups of an ArviZ container."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.arrays import Floats
from ggpfr_pm.problem import Problem


def dataset(problem: Problem, variables: Mapping[str, Floats], leading: tuple[str, ...]) -> Any:
    """Label parameters and latent values. Any other variable runs over `obs`."""
    dims = {p.name: tuple(p.dims) for p in problem.parameters}
    dims["cluster_effect"] = ("cluster", "cluster_term")
    found = xr.Dataset({k: (leading + dims.get(k, ("obs",)), v) for k, v in variables.items()})
    coords = {dim: np.arange(found.sizes[dim]) for dim in leading if dim in found.dims}
    return found.assign_coords(
        coords | {k: v for k, v in problem.coords.items() if k in found.dims}
    )


def data_groups(problem: Problem) -> dict[str, xr.Dataset]:
    rows, family = problem.rows, problem.spec.family
    observed = {problem.observed_name: rows.y.astype(np.int64 if family.is_discrete else float)}
    constant = {"curve": problem.curve_names[rows.curve], "time": rows.time.copy()}
    constant |= {
        p.name: np.broadcast_to(p.typical, p.shape).copy() for p in problem.parameters if p.fixed
    }
    return {
        "observed_data": dataset(problem, observed, ()),
        "constant_data": dataset(problem, constant, ()),
    }


def posterior_groups(
    problem: Problem, draws: Mapping[str, Floats], chains: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """`draws` has the chains one after another along its first axis."""
    structure, rows, eta = problem.structure, problem.rows, draws["eta"]
    family, y = structure.family, rows.y
    predicted, log_likelihood = [], np.empty(eta.shape)
    with np.errstate(all="ignore"):
        for i, own in enumerate(eta):
            keywords = {name: draws[name][i] for name in structure.family_parameters}
            keywords |= rows.family_data
            predicted.append(family.draw(rng, own, **keywords))
            if i == 0 or structure.family_parameters:
                constant = family.log_constant(y, **keywords)
            log_likelihood[i] = family.log_density(y, own, **keywords) + constant

    def labelled(variables: Mapping[str, Floats]) -> xr.Dataset:
        split = {k: v.reshape(chains, len(v) // chains, *v.shape[1:]) for k, v in variables.items()}
        return dataset(problem, split, ("chain", "draw"))

    fixed = {p.name for p in problem.parameters if p.fixed}
    return {
        "posterior": labelled({name: own for name, own in draws.items() if name not in fixed}),
        "posterior_predictive": labelled({problem.observed_name: np.array(predicted)}),
        "log_likelihood": labelled({problem.observed_name: log_likelihood}),
        **data_groups(problem),
    }
