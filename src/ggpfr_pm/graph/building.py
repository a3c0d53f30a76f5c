"""The model as PyMC users would write it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ggpfr_pm.arrays import Values
from ggpfr_pm.graph import ragged
from ggpfr_pm.graph.covariance import covariance_function
from ggpfr_pm.graph.layout import Layout
from ggpfr_pm.inference.space import Space
from ggpfr_pm.parameters import Parameter, typical_value
from ggpfr_pm.priors import sized
from ggpfr_pm.problem import Problem

# Each further pm.gp.Latent adds several seconds of compilation.
_MOST_GPS = 2


def constant(parameter: Parameter) -> Any:
    return pt.constant(typical_value(parameter), name=parameter.name, dtype="float64")


def after_zero(rising: Any) -> Any:
    return pt.concatenate([np.zeros(1), rising])


def constrain(parameter: Parameter, free: Any) -> tuple[Any, Any]:
    """`parameters.constrain` for a tensor: the value, and the log of the Jacobian."""
    lower, upper = np.float64(parameter.lower), np.float64(parameter.upper)
    if parameter.ordered:
        return after_zero(pt.cumsum(pt.exp(free))), free.sum()
    if np.isfinite(lower).all() and np.isfinite(upper).all():
        value = lower + (upper - lower) * pt.sigmoid(free)
        slope = np.log(upper - lower) - pt.softplus(free) - pt.softplus(-free)
    elif np.isfinite(lower).all() or np.isfinite(upper).all():
        value = lower + pt.exp(free) if np.isfinite(lower).all() else upper - pt.exp(free)
        slope = free
    else:
        value, slope = free, pt.zeros(1)
    return (value.reshape(parameter.shape) if parameter.shape else value[0]), slope.sum()


def _custom_variable(model: Any, p: Parameter, density: Any) -> Any:
    dist, start = sized(density.dist, density.shape), typical_value(p)
    if not p.ordered:
        return model.register_rv(dist, p.name, dims=tuple(p.dims) or None, initval=start)
    transform = pm.distributions.transforms.Ordered(positive=True)
    rising = model.register_rv(
        dist, f"{p.name}_free", default_transform=transform, initval=start[1:]
    )
    return pm.Deterministic(p.name, after_zero(rising), dims=tuple(p.dims))


def _variable(model: Any, space: Space, p: Parameter) -> Any:
    if p.fixed:
        return constant(p)
    if p.name in space.densities:
        return _custom_variable(model, p, space.densities[p.name])
    dims, own = tuple(p.dims) or None, space.slices[p.name]
    centre, spread = space.centre[own], space.spread[own]
    if not p.ordered and np.all(p.upper == np.inf) and np.all(np.isin(p.lower, (0, -np.inf))):
        family = pm.LogNormal if np.all(p.lower == 0) else pm.Normal
        return family(p.name, centre.reshape(p.shape), spread.reshape(p.shape), dims=dims)
    free = pm.Normal(f"{p.name}_unconstrained", centre, spread, shape=len(centre))
    return pm.Deterministic(p.name, constrain(p, free)[0], dims=dims)


def _separate_gps(model: Any, layout: Layout) -> Any:
    grids, problem, pieces = layout.grids, layout.problem, []
    gps = [pm.gp.Latent(cov_func=model.covariance) for _ in layout.counts]
    for i, (gp, count) in enumerate(zip(gps, layout.counts.tolist(), strict=True)):
        inputs = np.ascontiguousarray(grids.inputs[:, grids.start[i] : grids.start[i + 1]].T)
        tau = gp.prior(f"tau_{i}", inputs, n_outputs=count, jitter=np.float64(problem.jitter))
        pieces.append(tau.ravel())
    labels = problem.encoder.groups.curve_labels
    owners = sorted(zip(layout.curve_id, layout.grid_of_curve, strict=True))
    model.gps = {labels[curve]: gps[grid] for curve, grid in owners}
    return pt.concatenate(pieces)


def _stacked_gps(layout: Layout, values: Values) -> Any:
    z = pm.Normal("tau_rotated_", dims="obs")
    return ragged.correlate(layout.packed_covariance(values), z[layout.order], layout.table)[0]


def observe(problem: Problem, eta: Any, values: Values) -> None:
    rows, structure = problem.rows, problem.structure
    eta = pm.Deterministic("eta", pt.specify_shape(eta, len(rows)), dims="obs")
    keywords = {name: values[name] for name in structure.family_parameters} | rows.family_data
    structure.family.node(problem.observed_name, eta, rows.y, "obs", **keywords)


def build(problem: Problem, choice: str) -> Any:
    layout, space, kernel = Layout(problem), problem.prior_space, problem.structure.kernel
    with pm.Model(coords=problem.coords, model=None) as model:
        model.gps, model.covariance, effects = {}, None, None
        values = {p.name: _variable(model, space, p) for p in space.parameters}
        if problem.spec.cluster:
            dims = ("cluster", "cluster_term")
            standard = pm.Normal("cluster_effect_raw", dims=dims)
            scaled = standard * pt.sqrt(values["cluster_variance"])
            effects = pm.Deterministic("cluster_effect", scaled, dims=dims)
        eta = layout.mean(values, effects)
        if kernel.leaves:
            model.covariance = covariance_function(kernel, len(problem.spec.inputs), values)
            separate = (
                len(layout.counts) <= _MOST_GPS if choice == "auto" else choice == "per_curve"
            )
            tau = _separate_gps(model, layout) if separate else _stacked_gps(layout, values)
            eta = eta + tau[layout.places]
        observe(problem, eta, values)
    return model
