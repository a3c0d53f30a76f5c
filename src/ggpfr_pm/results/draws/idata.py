"""Draws as the groups of an ArviZ container."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.parameters.parameter import typical_value
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.predictions.predictors import DrawsPredictor
from ggpfr_pm.support.arrays import Floats

RESPONSE_SEED = "response_seed"
DRAWS_ASKED_FOR = "draws_asked_for"
"""An attribute of `sample_stats`, only if the sampler stopped short of them."""


def dataset(problem: Problem, variables: Mapping[str, Floats], leading: tuple[str, ...]) -> Any:
    """Label parameters and latent values. Any other variable runs over `obs`."""
    dims = {p.name: tuple(p.dims) for p in problem.parameters}
    dims["cluster_effect"] = ("cluster", "cluster_term")
    labelled = xr.Dataset({k: (leading + dims.get(k, ("obs",)), v) for k, v in variables.items()})
    coords = {dim: np.arange(labelled.sizes[dim]) for dim in leading if dim in labelled.dims}
    return labelled.assign_coords(
        coords | {k: v for k, v in problem.names.coords(problem.obs).items() if k in labelled.dims}
    )


def by_chain(problem: Problem, draws: Mapping[str, Floats], chains: int) -> xr.Dataset:
    """Split and label draws whose chains follow one another, without the fixed parameters."""
    fixed = {p.name for p in problem.parameters if p.fixed}
    split = {k: v.reshape(chains, len(v) // chains, *v.shape[1:]) for k, v in draws.items()}
    return dataset(problem, {k: v for k, v in split.items() if k not in fixed}, ("chain", "draw"))


def finished_draws(posterior: xr.Dataset) -> dict[str, Any]:
    """The chains and draws to keep. After Ctrl-C, nutpie pads the unfinished chains with NaN. They
    must be equally long, so the shortest are dropped as far as that keeps more draws."""
    is_drawn = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]), bool)
    for variable in posterior.data_vars.values():
        if variable.dtype.kind == "f":
            is_drawn |= ~np.isnan(variable.to_numpy()).all(axis=tuple(range(2, variable.ndim)))
    if not (lengths := is_drawn.sum(axis=1)).any():
        raise ValueError("The sampler was stopped while tuning, so there are no draws.")
    length = max(sorted(lengths), key=lambda x: x * np.sum(lengths >= x))
    return {"chain": np.flatnonzero(lengths >= length), "draw": slice(length)}


def numeric_stats(stats: xr.Dataset) -> xr.Dataset:
    """The sampler's statistics that a file can hold, with the chains and draws numbered from 0."""
    kept = stats[[name for name, x in stats.data_vars.items() if x.dtype.kind in "biuf"]]
    return kept.drop_attrs().assign_coords({x: range(stats.sizes[x]) for x in ("chain", "draw")})


def data_groups(problem: Problem) -> dict[str, xr.Dataset]:
    rows, family = problem.rows, problem.spec.family
    observed = {problem.names.observed: rows.y.astype(np.int64 if family.is_discrete else float)}
    constant = {"curve": problem.names.curves[rows.curve], "time": rows.time.copy()}
    constant |= {"censored": rows.censored.astype(np.int64)} if rows.is_censored else {}
    constant |= {
        p.name: np.broadcast_to(p.typical, p.shape).copy() for p in problem.parameters if p.fixed
    }
    return {
        "observed_data": dataset(problem, observed, ()),
        "constant_data": dataset(problem, constant, ()),
    }


def with_labels(problem: Problem, group: xr.Dataset) -> xr.Dataset:
    """Say what the codes of a categorical response stand for: code i is ``labels[i]``."""
    name, labels = problem.names.observed, [str(label) for label in problem.encoder.labels]
    return group.assign({name: group[name].assign_attrs(labels=labels)}) if labels else group


def posterior_groups(
    problem: Problem, draws: Mapping[str, Floats], chains: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """`draws` has the chains one after another along its first axis.

    The posterior keeps a seed, from which `response_groups` follow when they are needed.
    """
    seed = {RESPONSE_SEED: int(rng.integers(2**63))}
    return {
        "posterior": by_chain(problem, draws, chains).assign_attrs(seed),
        **data_groups(problem),
    }


def response_groups(
    problem: Problem, predictor: DrawsPredictor, chains: int, seed: int
) -> dict[str, xr.Dataset]:
    """The posterior predictions and the log-likelihood, which are as large as eta each."""
    structure, rows, eta = problem.structure, problem.rows, predictor.eta
    name, names = problem.names.observed, structure.likelihood_parameters
    predicted, log_likelihood, rng = [], np.empty(eta.shape), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        for i, draw in enumerate(eta):
            if i == 0 or names:
                values = {name: predictor.draws[name][i] for name in names}
                likelihood = Likelihood.at(structure, rows, values)
                constant, keywords = likelihood.constant(), likelihood.keywords(ndim=1)
            predicted.append(structure.family.draw(rng, draw, **keywords))
            log_likelihood[i] = likelihood.log_density(draw) + constant
    return {
        "posterior_predictive": by_chain(problem, {name: np.array(predicted)}, chains),
        "log_likelihood": by_chain(problem, {name: log_likelihood}, chains),
    }


def with_effects(problem: Problem, group: xr.Dataset) -> xr.Dataset:
    """Lead the draws with `effect`, and put the largest variables last, for `az.summary`.

    One name cannot label two lengths. So where there are other terms than the coefficient curves,
    which `term` labels, the dimension is `effect_term`.
    """
    structure, schedule, sizes = problem.structure, problem.phases, group["eta"].shape[:2]
    by_name = {}
    for term in structure.terms:
        p = term.coefficients
        draws = group[p.name].to_numpy() if p.name in group else typical_value(p)[None, None]
        flat = np.broadcast_to(draws, sizes + p.shape).reshape(*sizes, -1)
        for name, effect in term.effects(schedule.times, schedule.shares).items():
            by_name[name] = flat @ effect.average
    dim = "term" if list(by_name) == structure.curves.names else "effect_term"
    effects = (("chain", "draw", dim), np.stack(list(by_name.values()), axis=-1))
    order = sorted(group.data_vars, key=lambda name: group[name].size)
    return group.assign(effect=effects).assign_coords({dim: list(by_name)})[["effect", *order]]
