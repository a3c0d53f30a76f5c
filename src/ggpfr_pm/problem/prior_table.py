"""A model's priors, as PyMC distributions and as a table."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.parameters.parameter import Parameter, Tied, constrain, element_names, typical_value
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.display import Card, Displayed, number

_SHARES = np.array([0.5, 0.025, 0.975])
# This many draws put the limits of a user's prior within a few percent.
_DRAWS = 4000
# A parameter with more elements, such as a spline's coefficients, gets one row for them all.
_MOST_ROWS = 4
# A row holds the distribution's name, its median and its limits.
_Row = tuple[Any, ...]


def _name_of(dist: Any) -> str:
    return str(getattr(dist.owner.op, "_print_name", [type(dist.owner.op).__name__])[0])


def _quantiles(dist: Any) -> Floats:
    """A column for each element; NaN for a density that cannot be drawn from."""
    import pymc as pm

    try:
        draws = pm.draw(dist, _DRAWS, random_seed=0, mode=python_mode())
    except NotImplementedError:
        return np.full((len(_SHARES), 1), np.nan)
    return np.quantile(draws.reshape(_DRAWS, -1), _SHARES, axis=0)


def _times(matrix: Floats, vector: Any) -> Any:
    return (matrix * vector).sum(1)


def _default_name(p: Parameter) -> str:
    lower, upper = np.min(p.lower), np.max(p.upper)
    if p.ordered:
        return "LogNormal steps"
    if np.isfinite(upper):
        return f"LogitNormal from {number(lower)} to {number(upper)}"
    if np.isfinite(lower):
        return "LogNormal" + f" above {number(lower)}" * bool(lower)
    return "Normal"


def _given(problem: Problem, effect: str) -> Any:
    """The prior that the user gave by the effect's name or its label's, if any."""
    key = problem.resolved.user_priors.of_effects.get(effect)
    is_of_parameter = any(p.name == key for p in problem.parameters)
    return None if key is None or is_of_parameter else problem.spec.priors[key]


class Priors(Displayed, Mapping[str, Any]):
    """From each name that `priors=` takes to a PyMC tensor with that prior, or to a fixed value."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._space = problem, problem.prior_space
        self._parameters = {p.name: p for p in self._space.parameters}
        self._effects = {
            part.prefix + name: (*pair, _given(part.problem, name))
            for part in problem.parts
            for term in part.problem.structure.terms
            if term.coefficients.name not in part.problem.spec.priors
            or part.problem.prior_space.penalty_of(term.coefficients)
            for name, pair in term.effect_priors().items()
            if name not in part.names
        }
        """The mean and sd of each effect's normal prior, and any prior that the user gave."""

    def __iter__(self) -> Iterator[str]:
        return iter([*self._effects, *self._parameters])

    def __len__(self) -> int:
        return len(self._effects) + len(self._parameters)

    def __getitem__(self, name: str) -> Any:
        import pymc as pm

        if name in self._effects:
            mean, sd, given = self._effects[name]
            return pm.Normal.dist(mean, sd) if given is None else given
        p, space = self._parameters[name], self._space
        if p.fixed:
            return typical_value(p)[()]
        if name in space.densities:
            return space.densities[name].dist
        entries = space.slices[name]
        centre, spread = space.centre[entries], space.prior_sd[entries]
        if penalty := space.penalty_of(p):
            variances = _times(penalty.membership, self[penalty.variance.name])
            parts = pm.Normal.dist(0, (penalty.fixed_variance + variances) ** 0.5)
            return self._decoded(p, penalty.centre + _times(penalty.loadings, parts))
        if isinstance(p, Recoded):
            return self._decoded(p, pm.Normal.dist(centre, spread))
        if isinstance(p, Tied):
            return pm.LogNormal.dist(centre, spread)[p.ties]
        centre, spread = (x.reshape((-1,) if p.ordered else p.shape) for x in (centre, spread))
        if np.isfinite(p.upper).any():
            return p.lower + (p.upper - p.lower) * pm.LogitNormal.dist(centre, spread)
        if not np.isfinite(p.lower).any():
            return pm.Normal.dist(centre, spread)
        positive = pm.LogNormal.dist(centre, spread)
        if p.ordered:
            return positive.cumsum()
        return p.lower + positive if np.any(p.lower) else positive

    def _decoded(self, p: Parameter, flat: Any) -> Any:
        if isinstance(p, Recoded):
            flat = p.decode(flat, {name: self[name] for name in p.others}, _times)
        return flat.reshape(p.shape)

    def _effect_row(self, name: str) -> _Row:
        mean, sd, given = self._effects[name]
        if given is None or _name_of(given) == "Normal":
            return f"Normal({number(mean)}, {number(sd)})", *(mean + sd * ndtri(_SHARES))
        return _name_of(given), *_quantiles(given)[:, 0]

    def _parameter_rows(self, p: Parameter) -> dict[str, _Row]:
        space, names = self._space, element_names(p)
        if penalty := space.penalty_of(p):
            return {p.name: (f"Normal, given {penalty.variance.name}", np.nan, np.nan, np.nan)}
        if p.fixed:
            text, limits = "fixed", np.tile(typical_value(p).ravel(), (len(_SHARES), 1))
        elif density := space.densities.get(p.name):
            text, limits = _name_of(density.dist), _quantiles(density.dist)
            names = names[p.ordered :]
        else:
            entries = space.slices[p.name]
            free = space.centre[entries] + np.outer(ndtri(_SHARES), space.spread[entries])
            text, limits = _default_name(p), constrain(p, free)[0]
            if p.ordered:
                limits, names = np.exp(free), [f"{name}, its step" for name in names[1:]]
        if len(names) > _MOST_ROWS or limits.shape[1] != len(names):
            overall = np.median(limits[0]), limits[1].min(), limits[2].max()
            return {f"{p.name}[...]": (text, *overall)}
        return {name: (text, *column) for name, column in zip(names, limits.T, strict=True)}

    @functools.cached_property
    def _table(self) -> pd.DataFrame:
        rows = {name: self._effect_row(name) for name in self._effects}
        for p in self._parameters.values():
            # The constant coefficients are there already, under their terms' names.
            prefix = p.name.removesuffix("coef")
            names = p.dims.get(f"{prefix}linear_term", [None])
            if not {f"{prefix}{name}" for name in names} <= set(self._effects):
                rows |= self._parameter_rows(p)
        return pd.DataFrame.from_dict(rows, "index", columns=["prior", "median", "lower", "upper"])

    def _card(self) -> Card:
        links = dict.fromkeys(part.problem.spec.family.link for part in self._problem.parts)
        facts = {
            "lower, upper": "hold 95% of the prior, in the data's units",
            "effects": f"on the {' or '.join(links)} scale, for each unit of a column",
        }
        return Card("Priors", facts, self._table)
