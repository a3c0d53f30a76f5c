"""Build the PyMC model that `GGPFR.build` returns, with non-centred GPs and cluster effects."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from ggpfr_pm.blocks.runs import starts
from ggpfr_pm.graph.censoring import response_node
from ggpfr_pm.graph.classes import observe_classes, sites_of_responses
from ggpfr_pm.graph.correlations import correlated_effects
from ggpfr_pm.graph.covariance import covariance_function, joint_covariance_function
from ggpfr_pm.graph.terms import LatentTensors, end_to_end, family_keywords, gp_scale, times_vector
from ggpfr_pm.parameters.densities import Density, default_transform
from ggpfr_pm.parameters.parameter import Parameter, Tied, typical_value
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.part import Part
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.latent_order import CLUSTER_NOISE, STACKED_NOISE
from ggpfr_pm.support.arrays import Tensor, Values
from ggpfr_pm.support.compat import double_precision
from ggpfr_pm.support.errors import listing

# Each further pm.gp.Latent adds several seconds of compilation.
_MOST_GPS = 2


def constant(parameter: Parameter) -> Tensor:
    return pt.constant(typical_value(parameter), name=parameter.name, dtype="float64")


def prepend_zero(increasing: Tensor) -> Tensor:
    return pt.concatenate([np.zeros(1), increasing])


def constrain(parameter: Parameter, free: Tensor) -> tuple[Tensor, Tensor]:
    """`parameters.constrain` for a tensor: the value, and the log of the Jacobian."""
    lower, upper = np.float64(parameter.lower), np.float64(parameter.upper)
    if parameter.ordered:
        return prepend_zero(pt.cumsum(pt.exp(free))), free.sum()
    if isinstance(parameter, Tied):
        return pt.exp(free)[parameter.ties], free.sum()
    if parts := parameter._mixed_ranges:
        value, log_jacobian = pt.zeros_like(free), pt.zeros(())
        for places, part in parts:
            elements, more = constrain(
                replace(part, dims={"part": [""] * len(places)}), free[places]
            )
            value, log_jacobian = value[places].set(elements), log_jacobian + more
    elif np.isfinite(lower).all() and np.isfinite(upper).all():
        value = lower + (upper - lower) * pt.sigmoid(free)
        log_jacobian = np.log(upper - lower) - pt.softplus(free) - pt.softplus(-free)
    elif np.isfinite(lower).all() or np.isfinite(upper).all():
        value = lower + pt.exp(free) if np.isfinite(lower).all() else upper - pt.exp(free)
        log_jacobian = free
    else:
        value, log_jacobian = free, pt.zeros(1)
    return (value.reshape(parameter.shape) if parameter.shape else value[0]), log_jacobian.sum()


def _double(variable: Tensor) -> Tensor:
    """PyMC's samplers need free variables in floatX, but all that follows them is in float64."""
    return variable.astype("float64")


def _transform(p: Parameter, density: Density) -> Any:
    """The transform to the real line for a parameter with a user's prior."""
    if p.ordered:
        return transforms.Ordered(positive=True)
    if (usual := default_transform(density.dist)) is not None and usual.name != "interval":
        same = {"log": (0, np.inf), "logodds": (0, 1)}.get(usual.name, (p.lower, p.upper))
        if np.all(p.lower == same[0]) and np.all(p.upper == same[1]):
            return usual
    ends = [np.reshape(x, p.shape) if np.isfinite(x).any() else None for x in (p.lower, p.upper)]
    if usual is None and all(end is None for end in ends):
        return None
    return transforms.Interval(bounds_fn=lambda *_: ends)


def _user_prior(name: str, p: Parameter, density: Density, dtype: str) -> Tensor:
    """A variable with the user's prior.

    Its starting value is its support point, since PyMC cannot copy a model with an initval.
    """
    dist, start = density.dist, typical_value(p)[1:] if p.ordered else typical_value(p)
    core = ",".join("ij"[: dist.owner.op.ndim_supp])
    return pm.CustomDist(
        name,
        start,
        dist=lambda start, size: density.variable().astype(dtype),
        logp=lambda value, start: pm.logp(dist, _double(value)),
        support_point=lambda rv, size, start: start,
        signature=f"({core})->({core})",
        class_name=getattr(dist.owner.op, "_print_name", ["Prior"])[0],
        default_transform=_transform(p, density),
        dims=None if p.ordered else tuple(p.dims) or None,
    )


def flat_tensors(values: Values) -> dict[str, Tensor]:
    return {name: pt.flatten(value) for name, value in values.items()}


def _recoded_normal(space: Space, p: Recoded, values: Values, dtype: str) -> Tensor:
    """Correlated normals. Each element's log density is that given the elements after it."""
    entries, inverse = space.slices[p.name], np.linalg.inv(p.own)
    centre = p.decode(pt.constant(space.centre[entries]), flat_tensors(values), times_vector)
    if not p.mixes_elements:
        sd = p.sd.reshape(p.shape)
        return pm.Normal(p.name, centre.reshape(p.shape), sd, dims=tuple(p.dims), dtype=dtype)

    def draw(mean: Tensor, size: Any) -> Tensor:
        moves = times_vector(inverse, pm.Normal.dist(0.0, p.sd))
        return (mean + moves.reshape(p.shape)).astype(dtype)

    def log_density(value: Tensor, mean: Tensor) -> Tensor:
        z = times_vector(p.own, pt.flatten(_double(value) - mean)) / p.sd
        return (-0.5 * z**2 - space.log_normaliser[entries]).reshape(p.shape)

    return pm.CustomDist(
        p.name,
        centre.reshape(p.shape),
        dist=draw,
        logp=log_density,
        support_point=lambda rv, size, mean: mean,
        class_name="CorrelatedNormal",
        dims=tuple(p.dims),
    )


def _variable(space: Space, p: Parameter, values: Values, dtype: str) -> Tensor:
    """A parameter as a constant, or as a variable with the user's or the default prior."""
    if p.fixed:
        return constant(p)
    if penalty := space.penalty_of(p):
        z = pm.Normal(space.variable_name(p), shape=len(penalty.centre), dtype=dtype)
        a = _double(z) * pt.sqrt(penalty_variances(penalty, values))
        flat = a if penalty.is_diagonal else penalty.centre + times_vector(penalty.loadings, a)
        if isinstance(p, Recoded):
            flat = p.decode(flat, flat_tensors(values), times_vector)
        return pm.Deterministic(p.name, flat.reshape(p.shape), dims=tuple(p.dims))
    if isinstance(p, Recoded):
        return _double(_recoded_normal(space, p, values, dtype))
    name, dims, entries = space.variable_name(p), tuple(p.dims) or None, space.slices[p.name]
    centre, spread = space.centre[entries], space.spread[entries]
    if p.name in space.densities:
        value = _double(_user_prior(name, p, space.densities[p.name], dtype))
        return pm.Deterministic(p.name, prepend_zero(value), dims=dims) if p.ordered else value
    if name == p.name:
        family, shape = pm.LogNormal if np.all(p.lower == 0) else pm.Normal, p.shape
        value = family(name, centre.reshape(shape), spread.reshape(shape), dims=dims, dtype=dtype)
        return _double(value)
    free = pm.Normal(name, centre, spread, shape=len(centre), dtype=dtype)
    return pm.Deterministic(p.name, constrain(p, _double(free))[0], dims=dims)


def penalty_variances(penalty: Penalty, values: Values) -> Tensor:
    """`Penalty.variances` for tensors."""
    by_group = pt.maximum(values[penalty.variance.name], penalty.least_variance)
    return penalty.fixed_variance + times_vector(penalty.membership, by_group)


def _separate_gps(model: pm.Model, tensors: LatentTensors, values: Values, dtype: str) -> Tensor:
    """tau = L z, with one `pm.gp.Latent` for each grid; z is N(0, I) and L L' = C + jitter I."""
    grids, problem, gps = tensors.grids, tensors.problem, []
    stacked = (
        None if tensors.has_separate_noises else pm.Normal(STACKED_NOISE, dims="obs", dtype=dtype)
    )
    noises = [
        pm.Normal(name, size=places.shape, dtype=dtype)
        if stacked is None
        else pm.Deterministic(name, stacked[places])
        for name, places in tensors.noises().items()
    ]
    tau, first = None, starts(grids.size * tensors.counts)
    if tensors.markov is not None:
        # The filter gives the same Cholesky factor, in linear time.
        tau = tensors.correlate(values, pt.concatenate([z.ravel() for z in noises]))
    for i, (z, places) in enumerate(zip(noises, tensors.noises().values(), strict=True)):
        # This is `gp.prior`, which cannot take its standard normals as an argument.
        gp = pm.gp.Latent(cov_func=model.covariance)
        gp.X = np.ascontiguousarray(grids.inputs[:, grids.start[i] : grids.start[i + 1]].T)
        jitter = tensors.jitter[grids.start[i] : grids.start[i + 1]]
        if tau is not None:
            f = tau[first[i] : first[i + 1]].reshape(places.shape)
        else:
            root = pt.linalg.cholesky(pm.gp.util.stabilize(gp.cov_func(gp.X), jitter))
            f = root.dot(_double(z).T).T
        gp.f = pm.Deterministic(f"tau_{i}", f)
        # PyMC's jitter is absolute, and swamps a response in small units.
        gp.conditional = functools.partial(gp.conditional, jitter=jitter.min())
        gps.append(gp)
    labels = problem.encoder.groups.curve_labels
    owners = sorted(zip(tensors.curve_id, tensors.grid_of_curve, strict=True))
    model.gps = {labels[curve]: gps[grid] for curve, grid in owners}
    return pt.concatenate([gp.f.ravel() for gp in gps])


def observe(problem: Problem, eta: Tensor, values: Values) -> None:
    """Add eta and the likelihood of the response to the current model."""
    eta = pm.Deterministic("eta", pt.specify_shape(eta, len(problem.rows)), dims="obs")
    for k, part in enumerate(problem.parts):
        rows, family = part.problem.rows, part.problem.structure.family
        own = eta if part.problem is problem else pt.specify_shape(eta[part.rows], len(rows))
        keywords = family_keywords(part.problem, problem.structure.values_of(k, values))
        response_node(family, part.observed, own, rows, part.dim, keywords)


def _cluster_curve(part: Part[Problem], values: Values, dtype: str) -> Tensor:
    if not part.problem.spec.cluster_kernel:
        return np.zeros(len(part.problem.rows))
    shared = LatentTensors(part.problem, of_clusters=True)
    z = pm.Normal(part.prefix + CLUSTER_NOISE, shape=len(shared.order), dtype=dtype)[shared.order]
    return shared.at_rows(shared.correlate(values, z)[shared.places])


def _depends_on_others(space: Space, p: Parameter) -> bool:
    return bool(space.penalty_of(p) or (isinstance(p, Recoded) and p.others))


def _check_room(theirs: Any, ours: pm.Model) -> None:
    """Before anything is added, so that a refusal leaves their model as it was."""
    if not isinstance(theirs, pm.Model):
        raise ValueError(f"model takes a pm.Model, not {type(theirs).__name__}.")
    names = [*ours.named_vars, *ours.coords]
    taken = [name for name in names if theirs.name_for(name) in theirs.named_vars]
    for name, labels in theirs.coords.items():
        if name in ours.named_vars or ours.coords.get(name, labels) != labels:
            taken.append(name)
    if taken:
        raise ValueError(
            f"Your model already uses {listing(taken)}, which build() needs for its own variables "
            "and dimensions. Rename yours. To put a variable of yours in the place of one of "
            "these, use pm.do after build()."
        )


def build(problem: Problem, layout: str, model: pm.Model | None = None) -> pm.Model:
    if problem.grid and layout == "per_curve":
        raise NotImplementedError(
            "layout='per_curve' does not work with an event, whose rows mix the responses' GPs. "
            "Leave layout out."
        )
    if layout == "per_curve":
        problem.require_no_classes("layout='per_curve'", "Leave layout out")
    layout = "stacked" if problem.grid else layout
    if model is None:
        model = pm.Model(model=None)
    else:
        _check_room(model, build(problem, layout))
    tensors, space, kernel = LatentTensors(problem), problem.prior_space, problem.structure.kernel
    model.add_coords(problem.coords)
    with double_precision() as dtype, model:
        model.gps, model.covariance, effects = {}, None, None
        values: dict[str, Tensor] = {}
        for p in sorted(space.parameters, key=lambda p: _depends_on_others(space, p)):
            values[p.name] = _variable(space, p, values, dtype)
        # The free variables keep the order of the parameters, with the penalised ones last.
        order = sorted(space.free, key=lambda p: bool(space.penalty_of(p)))
        names = {model.name_for(space.variable_name(p)): i for i, p in enumerate(order)}
        model.free_RVs.sort(key=lambda variable: names.get(variable.name, -1))
        if kernel.leaves:
            given = len(problem.spec.inputs), values
            model.covariance = (
                joint_covariance_function(tensors.joint, *given)
                if tensors.joint
                else covariance_function(kernel, *given)
            )
        if problem.spec.has_classes:
            observe_classes(tensors, values, sites_of_responses(problem))
            return model
        if problem.spec.cluster:
            dims = ("cluster", "cluster_term")
            standard = pm.Normal("cluster_effect_raw", dims=dims, dtype=dtype)
            if tensors.joint:
                standard = correlated_effects(tensors.joint, values, standard)
            scaled = standard * pt.sqrt(problem.structure.cluster_variance(values, pt))
            effects = pm.Deterministic("cluster_effect", scaled, dims=dims)
        eta = pm.Deterministic("eta_mean", tensors.mean(values, effects), dims="obs")
        if problem.spec.cluster_kernel:
            curve = end_to_end(
                [
                    _cluster_curve(part, problem.structure.values_of(k, values), dtype)
                    for k, part in enumerate(problem.parts)
                ]
            )
            eta = eta + pm.Deterministic("cluster_curve", curve, dims="obs")
        if kernel.leaves:
            if layout == "per_curve" or (layout == "auto" and len(tensors.counts) <= _MOST_GPS):
                tau = _separate_gps(model, tensors, values, dtype)
            else:
                z = pm.Normal(STACKED_NOISE, dims="obs", dtype=dtype)[tensors.order]
                tau = tensors.correlate(values, z)
            tau = tau[tensors.places]
            if (scale := gp_scale(problem, values)) is not None:
                tau = tau * scale
            eta = eta + tau
        observe(problem, eta, values)
    return model
