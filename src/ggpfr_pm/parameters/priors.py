"""The user's priors and fixed values, in the forms that the optimiser and PyMC both need."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ggpfr_pm.parameters.densities import (
    Density,
    default_transform,
    python_mode,
    search_support,
    sized,
    transform_ends,
)
from ggpfr_pm.parameters.parameter import Parameter, constrain, settings, typical_value
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats, Tensor, Values
from ggpfr_pm.support.compat import double_precision
from ggpfr_pm.support.errors import unknown


def is_distribution(prior: Any) -> bool:
    return getattr(prior, "owner", None) is not None


def is_symbolic(value: Any) -> bool:
    return hasattr(value, "owner")


def checked_value(parameter: Parameter, given: Any) -> Floats:
    """A user's value for a parameter, in its full shape."""
    name, shape = parameter.name, parameter.shape
    try:
        value = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name!r} takes a number or a PyMC distribution made with .dist(), such as "
            f"pm.HalfNormal.dist(1), not {given!r}."
        ) from None
    if parameter.ordered and value.size == shape[0] - 1:
        value = np.append(0.0, value)
    try:
        value = np.broadcast_to(value, shape).copy() if shape else value.reshape(()).copy()
    except ValueError:
        raise ValueError(
            f"{name!r} has the shape {shape}, over {dict(parameter.dims)}, "
            f"but was given the shape {value.shape}."
        ) from None
    if parameter.ordered:
        if value[0] != 0 or not np.all(np.diff(value) > 0) or not np.isfinite(value).all():
            raise ValueError(f"{name!r} must start at 0 and increase, not be {value.tolist()}.")
        return value
    may_vanish = parameter.role in ("variance", "smoothing") and parameter.lower == 0
    inside = (value > parameter.lower) | (may_vanish & (value == 0))
    if not np.all(inside & (value <= parameter.upper) & np.isfinite(value)):
        raise ValueError(
            f"{name!r} must be finite and lie between {parameter.lower} and {parameter.upper}, "
            f"not be {value.tolist()}."
        )
    return value


def _check_distribution(name: str, dist: Tensor, shape: tuple[int, ...]) -> None:
    import pymc as pm
    from pymc.pytensorf import rvs_in_graph

    if not hasattr(dist.owner.op, "ndim_supp") or not dist.dtype.startswith("float"):
        raise ValueError(f"The prior of {name!r} must be a continuous PyMC distribution's .dist().")
    given = tuple(int(n) for n in dist.shape.eval(mode=python_mode()))
    if len(given) > len(shape) or any(
        a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"The prior of {name!r} must be of one number or of the shape {shape}, not {given}."
        )
    if rvs_in_graph(pm.logp(dist, dist.type(), warn_rvs=False)):
        raise ValueError(
            f"The prior of {name!r} depends on another random variable. Give it constants, or "
            "write the hierarchy in a PyMC model around model.marginal_likelihood()."
        )
    if dist.owner.op.ndim_supp and (transform := default_transform(dist)) is not None:
        raise ValueError(
            f"The prior of {name!r} ties its elements together by a constraint ({transform.name}), "
            "and here each must be free to move. Use a prior such as pm.MvNormal.dist(), or "
            "write a PyMC model around model.marginal_likelihood()."
        )


def _truncated(dist: Tensor, parameter: Parameter) -> Any:
    import pymc as pm

    bounds = [x if np.isfinite(x) else None for x in (parameter.lower, parameter.upper)]
    if hasattr(dist.owner.op, "base_rv_op"):
        *inputs, lower, upper = dist.owner.inputs
        dist = dist.owner.op.base_rv_op.make_node(*inputs).outputs[-1]
        lower, upper = (x.eval(mode=python_mode()) for x in (lower, upper))
        ends = np.maximum(lower, parameter.lower), np.minimum(upper, parameter.upper)
        bounds = [x if np.isfinite(x).any() else None for x in ends]
    try:
        dist = pm.Truncated.dist(dist, *bounds)
        pm.logp(dist, dist.type())
    except (NotImplementedError, TypeError, ValueError):
        raise ValueError(
            f"The prior of {parameter.name!r} reaches outside {parameter.lower} to "
            f"{parameter.upper} and cannot be truncated. Use a distribution within that range."
        ) from None
    return dist


def _with_density(parameter: Parameter, dist: Tensor) -> tuple[Parameter, Density]:
    shape = (parameter.shape[0] - 1,) if parameter.ordered else parameter.shape
    with double_precision():
        _check_distribution(parameter.name, dist, shape)
        if getattr(default_transform(dist), "name", "") == "circular" and not parameter.ordered:
            # From zero, the way uphill may lead round the circle to the far end of the range.
            mean = dist.owner.op.dist_params(dist.owner)[0].eval(mode=python_mode())
            parameter = replace(parameter, typical=np.asarray(mean, dtype=float))
        # The ends of PyMC's transform come first: they set the scale on which files store a fit.
        try:
            ends = getattr(dist.tag, "ends", None)
            return _within(
                parameter, dist, shape, transform_ends(sized(dist, shape)) if ends is None else ends
            )
        except ValueError:
            usual = typical_value(parameter)[1:] if parameter.ordered else typical_value(parameter)
            if (found := search_support(sized(dist, shape), usual)) is None:
                raise
        start = parameter.typical if parameter.ordered else found[2]
        return _within(replace(parameter, typical=start), dist, shape, found[:2])


def _within(
    parameter: Parameter, dist: Tensor, shape: tuple[int, ...], ends: tuple[Floats, Floats]
) -> tuple[Parameter, Density]:
    name, skip = parameter.name, int(parameter.ordered)
    low, high = (np.broadcast_to(end, shape).ravel() for end in ends)
    lower, upper = np.maximum(low, parameter.lower), np.minimum(high, parameter.upper)
    if np.any(lower >= upper) or (skip and (np.any(lower > 0) or np.isfinite(upper).any())):
        raise ValueError(
            f"The prior of {name!r} does not suit its range, {parameter.lower} to "
            f"{parameter.upper}. Use a distribution that covers it, such as pm.LogNormal.dist()."
        )
    identical = not dist.owner.op.ndim_supp and all(n == 1 for n in dist.type.shape)
    if np.any(lower > low) or np.any(upper < high):
        dist = _truncated(dist, parameter)
    density = Density(sized(dist, shape), shape, skip, identical)
    if not skip:
        typical = typical_value(parameter).ravel()
        parameter = replace(parameter, lower=lower, upper=upper)
        middle = constrain(parameter, np.zeros(len(typical)))[0]
        typical = np.where((typical > lower) & (typical < upper), typical, middle)
        parameter = replace(parameter, typical=typical.reshape(shape))
    return _recentred(parameter, density), density


def _recentred(parameter: Parameter, density: Density) -> Parameter:
    """Start the optimiser where the user's prior and the data's scale agree best."""
    custom, default = Space([parameter], {parameter.name: density}), Space([parameter], {})

    def cost(scaled: Floats) -> tuple[float, Floats]:
        point = default.centre + default.spread * scaled
        (first, by_first), (second, by_second) = custom.log_prior(point), default.log_prior(point)
        return -first - second, -(by_first + by_second) * default.spread

    try:
        usable = np.isfinite(cost(np.zeros(len(default)))[0])
    except ValueError as error:
        raise ValueError(
            f"The prior of {parameter.name!r} has invalid arguments: {error}"
        ) from None
    if not usable:
        raise ValueError(
            f"The prior of {parameter.name!r} has no density at usual values. Widen it."
        )
    with np.errstate(all="ignore"):
        best = minimize(cost, np.zeros(len(default)), jac=True, method="L-BFGS-B").x
        at_best, steps = cost(best)[1], 1e-4 * np.eye(len(best))
        curvatures = [(cost(best + step)[1] - at_best) @ step / 1e-8 for step in steps]
    spread = default.spread / np.sqrt(np.maximum(np.nan_to_num(curvatures), 1.0))
    typical = default.values(default.centre + default.spread * best)[parameter.name]
    spread = np.append(np.ones(int(parameter.ordered)), spread).reshape(parameter.shape)
    return replace(parameter, typical=typical, spread=spread)


def apply_priors(
    parameters: Sequence[Parameter],
    priors: Mapping[str, Any],
    penalties: Sequence[Penalty],
    ranges: Mapping[str, Values],
) -> tuple[Space, Space]:
    """The space of maximum likelihood, which sees only the fixed values, and that of the priors.

    `ranges` holds the bounds that belong to default priors. A prior or a value that the user
    gives replaces a parameter's bounds, and its penalty.
    """
    by_name = {parameter.name: parameter for parameter in parameters}
    if len(by_name) < len(parameters):
        raise ValueError("Two parameters have the same name. Give a kernel another name=.")
    for name, prior in priors.items():
        if name not in by_name:
            raise ValueError(unknown("parameter", name, by_name))
        # The user's prior is for each element as it is.
        by_name[name] = Parameter(**settings(by_name[name]))
        if is_distribution(prior):
            by_name[name] = replace(by_name[name], fixed=False)
        else:
            value = checked_value(by_name[name], prior)
            by_name[name] = replace(by_name[name], typical=value, fixed=True)
    for name, parameter in by_name.items():
        if parameter.ordered and parameter.shape == (1,):
            by_name[name] = replace(parameter, fixed=True)
    for penalty in (penalty for penalty in penalties if penalty.coefficients in priors):
        by_name[penalty.variance.name] = replace(by_name[penalty.variance.name], fixed=True)
    penalties = [penalty for penalty in penalties if penalty.coefficients not in priors]
    plain, densities = Space(list(by_name.values()), {}, penalties), {}
    by_name |= {k: replace(by_name[k], **v) for k, v in ranges.items() if k not in priors}
    for name, prior in priors.items():
        if not by_name[name].fixed:
            by_name[name], densities[name] = _with_density(by_name[name], prior)
    return plain, Space(list(by_name.values()), densities, penalties)
