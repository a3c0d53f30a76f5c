"""Draws as the groups of an ArviZ container."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.blocks.stacking import response_of
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.parameters.parameter import typical_value
from ggpfr_pm.problem.part import Part
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.class_draws import CURVE_CLASS
from ggpfr_pm.results.predictions.predictors import DrawsPredictor
from ggpfr_pm.support.arrays import Floats, Values

RESPONSE_SEED = "response_seed"
DRAWS_ASKED_FOR = "draws_asked_for"
"""An attribute of `sample_stats`, only if the sampler stopped short of them."""


def dataset(problem: Problem, variables: Mapping[str, Floats], leading: tuple[str, ...]) -> Any:
    """Label parameters and latent values. Any other variable runs over `obs`."""
    dims = {p.name: tuple(p.dims) for p in problem.parameters}
    dims["cluster_effect"] = ("cluster", "cluster_term")
    dims[CURVE_CLASS] = ("curve",)
    dims |= {part.observed: (part.dim,) for part in problem.parts}
    labelled = xr.Dataset({k: (leading + dims.get(k, ("obs",)), v) for k, v in variables.items()})
    coords = {dim: np.arange(labelled.sizes[dim]) for dim in leading if dim in labelled.dims}
    return labelled.assign_coords(
        coords | {k: v for k, v in problem.coords.items() if k in labelled.dims}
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


def _observed(part: Part[Problem]) -> Floats:
    return part.problem.rows.y.astype(np.int64 if part.problem.spec.family.is_discrete else float)


def data_groups(problem: Problem) -> dict[str, xr.Dataset]:
    rows, parts = problem.rows, problem.parts
    observed = {part.observed: _observed(part) for part in parts}
    constant = {"curve": problem.names.curves[rows.curve], "time": rows.time.copy()}
    if parts[1:]:
        constant["response"] = np.array([part.label for part in parts], object)[response_of(rows)]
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
    for part in problem.parts:
        if labels := [str(label) for label in part.problem.encoder.labels]:
            group = group.assign({part.observed: group[part.observed].assign_attrs(labels=labels)})
    return group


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


def _responses_at_draws(
    problem: Problem, draws: Values, eta: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """For a model of one response: new responses, and the log-likelihood of those observed."""
    structure, names = problem.structure, problem.structure.likelihood_parameters
    predicted, log_likelihood = [], np.empty(eta.shape)
    with np.errstate(all="ignore"):
        for i, draw in enumerate(eta):
            if i == 0 or names:
                values = {name: draws[name][i] for name in names}
                likelihood = Likelihood.at(structure, problem.rows, values)
                constant, keywords = likelihood.constant(), likelihood.keywords(ndim=1)
            predicted.append(structure.family.draw(rng, draw, **keywords))
            log_likelihood[i] = likelihood.log_density(draw) + constant
    return np.array(predicted), log_likelihood


def response_groups(
    problem: Problem, predictor: DrawsPredictor, chains: int, seed: int
) -> dict[str, xr.Dataset]:
    """The posterior predictions and the log-likelihood, which are as large as eta each."""
    predicted, log_likelihood, rng = {}, {}, np.random.default_rng(seed)
    for k, part in enumerate(problem.parts):
        given = problem.structure.values_of(k, predictor.draws), predictor.eta[:, part.rows], rng
        predicted[part.observed], log_likelihood[part.observed] = _responses_at_draws(
            part.problem, *given
        )
    return {
        "posterior_predictive": by_chain(problem, predicted, chains),
        "log_likelihood": by_chain(problem, log_likelihood, chains),
    }


def with_effects(problem: Problem, group: xr.Dataset) -> xr.Dataset:
    """Lead the draws with `effect`, and put the largest variables last, for `az.summary`.

    One name cannot label two lengths. So where there are other terms than the coefficient curves,
    which `term` labels, the dimension is `effect_term`.
    """
    by_name, sizes, parts = {}, group["eta"].shape[:2], problem.parts
    for part in parts:
        schedule, start = part.problem.phases, f"{part.label}: " * bool(parts[1:])
        for term in part.problem.structure.terms:
            p = next(p for p in problem.parameters if p.name == part.names[term.coefficients.name])
            draws = (
                group[p.name].to_numpy()
                if p.name in group
                else typical_value(term.coefficients)[None, None]
            )
            flat = np.broadcast_to(draws, sizes + p.shape).reshape(*sizes, -1)
            for name, effect in term.effects(schedule.times, schedule.shares).items():
                by_name[start + name] = flat @ effect.average
    dim = "term" if list(by_name) == parts[0].problem.structure.curves.names else "effect_term"
    effects = (("chain", "draw", dim), np.stack(list(by_name.values()), axis=-1))
    order = sorted(group.data_vars, key=lambda name: group[name].size)
    return group.assign(effect=effects).assign_coords({dim: list(by_name)})[["effect", *order]]
