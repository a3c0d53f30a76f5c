"""A parameter: its range, its default prior, and its map to the real line."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.special import expit, logit

from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.records import Record

Role: TypeAlias = Literal[
    "coefficient",
    "variance",
    "lengthscale",
    "scale",
    "period",
    "dispersion",
    "shape",
    "smoothing",
    "scaling",
    "loading",
    "correlation",
    "association",
    "membership",
]


@dataclass(frozen=True)
class Parameter(Record):
    """A parameter of a family or a kernel.

    Its default prior is normal on the unconstrained scale: log-normal for a positive
    parameter, logit-normal for one with two bounds.

    Parameters
    ----------
    name : str
    typical : float or array
        The median of the default prior.
    spread : float or array
        The sd of the default prior on the unconstrained scale.
    lower, upper : float
        The range. The default is a positive parameter.
    dims : mapping
        Dimension name -> labels, for a parameter that is an array.
    fixed : bool
        Hold it at `typical` unless `priors` says otherwise.
    ordered : bool
        An increasing vector whose first element is 0.
    role : str, optional
        How the search and the warnings treat it: as a ``"variance"``, which may be 0; a
        ``"lengthscale"``, another ``"scale"`` or a ``"period"``, which restarts vary; a
        ``"dispersion"``; or a ``"shape"``. By default the end of its name decides.
    start : float or array, optional
        Where the optimiser starts; by default at `typical`.
    """

    name: str
    typical: Any = 1.0
    spread: Any = 1.0
    lower: Any = 0.0
    upper: Any = np.inf
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    fixed: bool = False
    ordered: bool = False
    role: Role | None = None
    start: Any = None

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.dims.values())

    @functools.cached_property
    def _has_bounds(self) -> tuple[bool, bool]:
        """Whether every element has a lower bound, and whether an upper one."""
        return bool(np.isfinite(self.lower).all()), bool(np.isfinite(self.upper).all())

    @functools.cached_property
    def _mixed_ranges(self) -> "list[tuple[Ints, Parameter]]":
        """If only some elements have a bound: each set that is bounded alike, as a parameter."""
        lower, upper = np.broadcast_arrays(np.ravel(self.lower), np.ravel(self.upper))
        kinds = np.isfinite(lower) + 2 * np.isfinite(upper)
        if (kinds == kinds[0]).all():
            return []
        sets = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
        return [
            (places, replace(self, lower=lower[places], upper=upper[places])) for places in sets
        ]


@dataclass(frozen=True, kw_only=True)
class Tied(Parameter):
    """A positive vector some of whose elements are one number, with one entry in a point."""

    ties: Ints
    """The entry of each element."""

    @classmethod
    def of(cls, plain: Parameter, ties: Ints) -> Parameter:
        """The plain parameter itself, if no two elements share an entry."""
        return cls(**settings(plain), ties=ties) if ties.max() + 1 < len(ties) else plain


def settings(parameter: Parameter) -> dict[str, Any]:
    """The arguments of the plain `Parameter`."""
    return {part.name: getattr(parameter, part.name) for part in fields(Parameter)}


def free_elements(parameter: Parameter) -> Ints:
    """The flat element that each of its entries in a point stands for."""
    if isinstance(parameter, Tied):
        return np.unique(parameter.ties, return_index=True)[1]
    return np.arange(parameter.ordered, math.prod(parameter.shape))


def with_roles(parameters: list[Parameter], of_kernel: bool) -> list[Parameter]:
    """Give a role to those that declare none, as users' kernels and families may not.

    A kernel without a lengthscale probably has another word for one.
    """
    by_ending: dict[str, Role] = {"_variance": "variance", "_lengthscale": "lengthscale"}
    by_ending |= {"_period": "period"} if of_kernel else {"alpha": "dispersion"}
    roles = [
        p.role or next((role for end, role in by_ending.items() if p.name.endswith(end)), None)
        for p in parameters
    ]
    rest: Role = "scale" if of_kernel and "lengthscale" not in roles else "shape"
    return [replace(p, role=role or rest) for p, role in zip(parameters, roles, strict=True)]


def element_names(parameter: Parameter) -> list[str]:
    """Name each element as ArviZ does, such as ``se_lengthscale[day]``."""
    if not parameter.dims:
        return [parameter.name]
    axes = list(parameter.dims.values())
    return [
        f"{parameter.name}[{', '.join(axis[i] for axis, i in zip(axes, index, strict=True))}]"
        for index in np.ndindex(parameter.shape)
    ]


def typical_value(parameter: Parameter) -> Floats:
    return np.broadcast_to(np.asarray(parameter.typical, dtype=float), parameter.shape).copy()


def unconstrain(parameter: Parameter, value: Any, leading: tuple[int, ...] = ()) -> Floats:
    """The inverse of `constrain`: a log for one bound, a logit for two, log gaps if ordered.

    `leading` is the shape of any first axes of draws.
    """
    flat = np.array(value, dtype=float).reshape(*leading, -1)
    lower, upper = parameter.lower, parameter.upper
    if parameter.ordered:
        return np.log(np.diff(flat))
    if isinstance(parameter, Tied):
        return np.log(flat[..., free_elements(parameter)])
    if parts := parameter._mixed_ranges:
        for places, part in parts:
            flat[..., places] = unconstrain(part, flat[..., places], leading)
        return flat
    has_lower, has_upper = parameter._has_bounds
    if has_lower and has_upper:
        return logit((flat - lower) / (upper - lower))
    if has_lower:
        return np.log(flat - lower)
    return np.log(upper - flat) if has_upper else flat


def constrain(parameter: Parameter, free: Floats) -> tuple[Floats, Floats, Floats]:
    """From the real line to the flat value v(u), with dv/du and d log|dv/du| / du.

    v is lower + exp(u) or upper - exp(u) with one bound, lower + (upper - lower) expit(u) with
    two, and u with none. An ordered parameter is 0 followed by the cumulative sums of exp(u),
    and its derivatives are those of its gaps.
    """
    lower, upper, ones = parameter.lower, parameter.upper, np.ones(free.shape)
    if parameter.ordered:
        return np.cumulative_sum(np.exp(free), axis=-1, include_initial=True), np.exp(free), ones
    if isinstance(parameter, Tied):
        return np.exp(free)[..., parameter.ties], np.exp(free), ones
    if parts := parameter._mixed_ranges:
        found = np.empty((3, *free.shape))
        for places, part in parts:
            found[..., places] = constrain(part, free[..., places])
        return found[0], found[1], found[2]
    has_lower, has_upper = parameter._has_bounds
    if has_lower and has_upper:
        share, width = expit(free), upper - lower
        return lower + width * share, width * share * expit(-free), 1 - 2 * share
    if has_lower or has_upper:
        slope = np.exp(free) if has_lower else -np.exp(free)
        return (lower if has_lower else upper) + slope, slope, ones
    return free, ones, np.zeros(free.shape)


def central_differences(function: Callable[[Floats], Floats], value: Floats | float) -> Floats:
    """Differentiate by each element of `value`, for classes that give no derivative."""
    value = np.asarray(value, dtype=float)
    derivatives = []
    for index in np.ndindex(value.shape):
        step = np.zeros(value.shape)
        step[index] = 1e-5 * (abs(value[index]) or 1.0)
        derivatives.append((function(value + step) - function(value - step)) / (2 * step[index]))
    return np.stack(derivatives)
