"""What `pm.sample` returns for a built model, or for one that extends it, as a `Posterior`."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.parameters.parameter import typical_value
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws import extension
from ggpfr_pm.results.draws.class_draws import (
    CURVE_CLASS,
    ETA_BY_CLASS,
    PROBABILITIES,
    numbered_as,
    with_drawn_classes,
)
from ggpfr_pm.results.draws.free_variables import pymc_groups
from ggpfr_pm.results.draws.idata import (
    DRAWS_ASKED_FOR,
    finished_draws,
    numeric_stats,
    posterior_groups,
)
from ggpfr_pm.results.draws.latent_order import CLUSTER_NOISE
from ggpfr_pm.results.draws.posterior_draws import draw_latents
from ggpfr_pm.results.extended_posterior import CHANGES
from ggpfr_pm.results.joint.whole import fit_class
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.result import HasProblem, Result
from ggpfr_pm.sampling.peak import posterior_peak
from ggpfr_pm.support import compat
from ggpfr_pm.support.errors import DataWarning, listing, warn

_FEW_DRAWS = 4


def is_container(thing: Any) -> bool:
    return not isinstance(thing, Result) and hasattr(thing, "posterior")


def _latent_shapes(problem: Problem) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {"eta": (len(problem.rows),)}
    if problem.spec.has_classes:
        shapes[CURVE_CLASS] = (problem.n_curves,)
    if problem.spec.cluster:
        shapes["cluster_effect"] = len(problem.encoder.groups.clusters), len(problem.rows.random)
    return shapes | ({"cluster_curve": shapes["eta"]} if problem.spec.cluster_kernel else {})


class TheirDraws:
    """A user's container, read as draws of one model."""

    def __init__(self, model: HasProblem, container: Any) -> None:
        self._model, self._container, self._problem = model, container, model._problem
        whole = self._group("posterior")
        self.seconds = float(whole.attrs.get("sampling_time", np.nan))
        self._finished, self._asked = (
            finished_draws(whole),
            whole.sizes["chain"] * whole.sizes["draw"],
        )
        self._draws = whole.isel(self._finished)
        # What `pm.do` has set to a number is among the data.
        leading = {name: self._draws.sizes[name] for name in ("chain", "draw")}
        self._variables = {
            name: x.expand_dims(leading) for name, x in self._group("constant_data").items()
        } | dict(self._draws.data_vars)
        if {PROBABILITIES, ETA_BY_CLASS} <= self._variables.keys():
            self._draw_classes()

    def _draw_classes(self) -> None:
        problem, sizes = self._problem, self._draws[PROBABILITIES].shape[:2]
        count = problem.structure.n_classes
        shapes: dict[str, tuple[int, ...]] = {
            PROBABILITIES: (count, problem.n_curves),
            ETA_BY_CLASS: (count, len(problem.rows)),
        }
        if not self._lacking(shapes):
            flat = {name: np.concatenate(self._variables[name].to_numpy()) for name in shapes}
            for name, x in with_drawn_classes(problem, flat, np.random.default_rng(0)).items():
                self._variables[name] = xr.DataArray(x.reshape(*sizes, -1))

    def _group(self, name: str) -> xr.Dataset:
        if not hasattr(self._container, name):
            return xr.Dataset()
        group = compat.unpack(self._container, name)
        # A named model puts its name before those of its variables.
        plain = {key: str(key).rpartition("::")[2] for key in group.data_vars}
        if len(set(plain.values())) == len(plain):
            group = group.rename_vars(plain)
        if "draw" in group.dims and "chain" not in group.dims:
            group = group.expand_dims("chain")
        return group.transpose("chain", "draw", ..., missing_dims="ignore")

    def _lacking(self, shapes: dict[str, tuple[int, ...]]) -> list[str]:
        found = {name: x.shape[2:] for name, x in self._variables.items()}
        return [name for name, shape in shapes.items() if found.get(name) != shape]

    @property
    def lacking_parameters(self) -> list[str]:
        return self._lacking({p.name: p.shape for p in self._problem.parameters if not p.fixed})

    @property
    def lacking_latents(self) -> list[str]:
        return self._lacking(_latent_shapes(self._problem))

    @property
    def lacking_for_check(self) -> list[str]:
        """Without these, nothing tells whether their eta is this model's."""
        spec, noises = self._problem.spec, extension.noise_names(self._draws)
        of_clusters = [
            x.prefix + CLUSTER_NOISE for x in self._problem.parts if x.problem.spec.cluster_kernel
        ]
        lacking = [name for name in of_clusters if name not in noises]
        if spec.kernel and spec.has_classes:
            lacking += [] if self.is_ours or "tau_whitened" in self._draws else ["tau_whitened"]
        elif spec.kernel and not set(noises) - set(of_clusters):
            lacking.append("tau_rotated_")
        return self.lacking_latents + lacking

    @property
    def has_other_data(self) -> bool:
        group = self._group("observed_data")
        pairs = (
            (group[x.observed], x.problem.rows.y)
            for x in self._problem.parts
            if x.observed in group
        )
        return any(theirs.shape != y.shape or not np.allclose(theirs, y) for theirs, y in pairs)

    @property
    def moved_constants(self) -> list[str]:
        """The parameters that this model fixes, and that have other values in theirs."""
        fixed = (p for p in self._problem.parameters if p.fixed and p.name in self._variables)
        return [
            p.name
            for p in fixed
            if self._lacking({p.name: p.shape})
            or not np.allclose(self._variables[p.name], typical_value(p))
        ]

    @property
    def holds_a_parameter(self) -> bool:
        """Whether one that this model estimates has the same value in all their draws."""
        draws = (self._variables[p.name] for p in self._problem.prior_space.free)
        return any((x == x[0, 0]).all() for x in draws)

    @property
    def is_ours(self) -> bool:
        """Whether `to_idata` made it. Its eta may then be approximate."""
        return "effect" in self._draws and hasattr(self._container, "log_prior")

    @functools.cached_property
    def groups(self) -> dict[str, xr.Dataset]:
        problem, rng = self._problem, np.random.default_rng(0)
        chains, count = self._draws.sizes["chain"], self._draws.sizes["draw"]
        flat = {
            p.name: np.broadcast_to(typical_value(p), (chains * count, *p.shape))
            for p in problem.parameters
        }
        names = [p.name for p in problem.parameters if not p.fixed]
        names += [name for name in _latent_shapes(problem) if name not in self.lacking_latents]
        flat |= {
            name: np.concatenate(self._variables[name].to_numpy(), dtype=float) for name in names
        }
        if self.lacking_latents:
            flat = draw_latents(problem, flat, EP, rng)
        if problem.spec.has_classes:
            flat[CURVE_CLASS] = flat[CURVE_CLASS].astype(int)
        if problem.spec.has_classes and not self.is_ours:
            with problem.workload.workers() as workers:
                peak = posterior_peak(workers, space := problem.prior_space, problem.structure)
            flat = numbered_as(problem, space, flat, space.values(peak.centre))
        groups = posterior_groups(problem, flat, chains, rng)
        if stats := self._group("sample_stats"):
            groups["sample_stats"] = numeric_stats(stats.isel(self._finished))
            if (asked := stats.attrs.get(DRAWS_ASKED_FOR, self._asked)) > chains * count:
                groups["sample_stats"].attrs[DRAWS_ASKED_FOR] = asked
        return groups

    def posterior(self) -> Posterior[Any]:
        groups = {name: group.copy() for name, group in self.groups.items()}
        return fit_class(self._problem)._posterior_class(
            self._model, groups, "pm.sample", self.seconds
        )

    def few(self, group: xr.Dataset) -> xr.Dataset:
        """Some draws of each chain."""
        places = np.unique(np.linspace(0, self._draws.sizes["draw"] - 1, _FEW_DRAWS).astype(int))
        return group.isel(draw=places)

    @functools.cached_property
    def _few(self) -> Posterior[Any]:
        return Posterior(
            self._model, {"posterior": self.few(self.groups["posterior"]).copy()}, "", 0.0
        )

    @functools.cached_property
    def free_variables(self) -> xr.Dataset:
        """Those under which this model gives their parameters and their eta, in a few draws."""
        if self._problem.spec.has_classes:
            return self.few(self._draws)
        given = self._problem, self._few._predictor, self._few._groups["posterior"]
        return pymc_groups(*given)["posterior"]

    def _has_further_variables(self) -> bool:
        ours = pymc_groups(self._problem, self._few._predictor, self._few._groups["posterior"])
        known = {*ours["posterior"].data_vars, "eta_mean", "effect", PROBABILITIES, ETA_BY_CLASS}
        others = (str(name) for name in self._draws.data_vars if name not in known)
        return any(not (name.startswith("tau_") or name.endswith("__")) for name in others)

    def evident_change(self) -> str | None:
        """A key of `CHANGES`, if a few draws prove it."""
        responses, observed = (
            [x.observed for x in self._problem.parts],
            self._group("observed_data"),
        )
        if observed and not set(responses) <= set(observed):
            return "likelihood"
        if self.lacking_for_check:
            return "unknown" if self._has_further_variables() else None
        if self._problem.spec.has_classes:
            return None
        densities = self._group("log_likelihood")
        if present := [name for name in responses if name in densities]:
            theirs = self.few(densities[present].isel(self._finished))
            if not extension.has_our_densities(self._few, theirs):
                return "likelihood"
        is_same = extension.has_our_eta(self._few, self.free_variables, self.few(self._draws))
        return None if is_same else "eta"


def as_posterior(name: str, container: Any, results: Sequence[Result]) -> Posterior:
    """Under the model of whichever result has the most parameters, all of which were drawn."""

    def lacking(draws: TheirDraws) -> list[str]:
        return draws.lacking_parameters + ["eta"] * ("eta" in draws.lacking_latents)

    by_size = sorted(results, key=lambda result: -len(result._problem.prior_space.free))
    draws = min((TheirDraws(x.model, container) for x in by_size), key=lambda x: len(lacking(x)))
    if lacking(draws):
        raise ValueError(
            f"{name!r} has no draws of {listing(lacking(draws))} in the shape of the other "
            "results. Sample model.build() of one of their models, and keep all its variables."
        )
    if draws.has_other_data:
        raise ValueError(
            f"{name!r} comes from different data, or from rows in another order. Sample "
            "model.build() of one of the other results' models."
        )
    if change := draws.evident_change():
        warn(
            f"{name!r} comes from another model: {CHANGES[change]}. So read only the rows of the "
            "effects, the parameters and eta. Its averages and contrasts are not that model's.",
            DataWarning,
        )
    return draws.posterior()._as_asked()
