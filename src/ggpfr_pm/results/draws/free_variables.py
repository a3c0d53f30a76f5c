"""Our draws as the free variables of the PyMC model, so that PyMC's tools can read them."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.compiled import kalman_factor, ragged_cholesky
from ggpfr_pm.parallel.threads import serial_blas
from ggpfr_pm.parameters.parameter import typical_value, unconstrain
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.latent_order import CLUSTER_NOISE, STACKED_NOISE, LatentOrder
from ggpfr_pm.results.predictions.predictors import DrawsPredictor
from ggpfr_pm.solvers.loadings import Loadings
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.errors import TooLargeError
from ggpfr_pm.support.limits import require_memory

_SAMPLE = ("chain", "draw")
# More entries of covariance matrices take over a second, so z then waits until it is read.
_MOST_WORK_AT_ONCE = 3e7


class _Whitening:
    """The standard normal z that gives each draw of eta in the PyMC model, with its jitter.

    Draws of low rank have no jitter, so their z is small where only the jitter acts.
    """

    def __init__(
        self, layout: LatentOrder, predictor: DrawsPredictor, tau: Callable[[Ints], Floats]
    ) -> None:
        self.layout, self.predictor, self._tau = layout, predictor, tau
        prefixes = tuple(f"{leaf.name}_" for leaf in layout.kernel.leaves)
        # With an event, the rows' factors are part of the covariance.
        prefixes += ("",) * bool(layout.problem.grid)
        of_kernel = [x for name, x in predictor.draws.items() if any(p in name for p in prefixes)]
        table = np.hstack([x.reshape(len(x), -1) for x in of_kernel])
        # Draws that share the kernel's parameters share its factors.
        _, which, counts = np.unique(table, return_inverse=True, return_counts=True, axis=0)
        self.batches = np.split(np.argsort(which.ravel(), kind="stable"), np.cumsum(counts)[:-1])

    @property
    def work(self) -> float:
        """The cost of `z`, in entries of a covariance matrix."""
        if self.layout.markov is not None:
            return 10.0 * self.predictor.eta.size
        n = self.layout.grids.size.astype(float)
        return float(len(self.batches) * np.sum(n**2 * (1 + n / 1000)) + self.predictor.eta.size)

    def _inverse(self) -> Callable[[Values, Floats], Floats]:
        """From the parameters and draws of tau, laid end to end, to z."""
        order, jitter, kernel = self.layout, self.predictor.jitter, self.layout.kernel
        if (form := order.markov) is not None:
            noise = np.append(np.zeros(2 * len(form.states)), jitter)
            return lambda values, tau: kalman_factor.decorrelate(
                form.states, noise + form.settings(values), tau, *order.layout
            )
        left, right = order.packed_pairs()
        pairs, noise = (
            kernel.pairs(order.grids.points, left[None], right),
            order.jitter[left] * (left == right),
        )

        def covariance(values: Values) -> Floats:
            if (joint := order.joint) is None:
                return kernel.evaluate(pairs, values)[0]
            if isinstance(chunk := order.along_obs, JointChunk) and joint.association:
                loadings = Loadings(chunk, values).value[..., order.order]
                between = np.einsum("pmn,pmn->pn", loadings[..., left], loadings[..., right])
            else:
                response = order.response_of_point
                between = joint.term_covariances(values)[:, response[left], response[right]]
            return kernel.evaluate(pairs, joint.at_unit_variances(values), between)[0]

        return lambda values, tau: ragged_cholesky.decorrelate(
            covariance(values) + noise, tau, *order.layout
        )

    @functools.cached_property
    def z(self) -> Floats:
        layout, predictor = self.layout, self.predictor
        remedy = "Ask for fewer draws, or name other variables in var_names."
        require_memory(3 * predictor.eta.size, f"The draws of {STACKED_NOISE!r}", remedy)
        z, inverse = np.empty((len(predictor.eta), len(layout.order))), self._inverse()
        with serial_blas, np.errstate(all="ignore"):
            for batch in self.batches:
                tau = self._tau(batch).take(layout.order, axis=1).ravel()
                whitened = inverse(predictor.values(batch[0]), tau)
                z[batch] = whitened.reshape(len(batch), -1)[:, layout.places]
        return z

    def take(self, places: Ints | slice) -> Floats:
        return self.z[:, places]

    def variable(
        self, dims: list[str], places: Ints | slice, shape: tuple[int, ...]
    ) -> xr.Variable:
        array = _Deferred(functools.partial(self.take, places), shape)
        lazy = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(array))
        variable = xr.Variable((*_SAMPLE, *dims), lazy)
        return variable.load() if self.work <= _MOST_WORK_AT_ONCE else variable


class _Deferred(xr.backends.BackendArray):
    """An array that is computed when it is first read."""

    def __init__(self, compute: Callable[[], Floats], shape: tuple[int, ...]) -> None:
        self._compute, self.shape, self.dtype = compute, shape, np.dtype(float)

    def __getitem__(self, key: Any) -> Floats:
        whole, support = self._compute().reshape(self.shape), indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, whole.__getitem__)


def _curve_gps(
    layout: LatentOrder, predictor: DrawsPredictor, shared: dict[str, Floats], batch: Ints
) -> Floats:
    """Each curve's GP in these draws: eta less the mean and the clusters' parts, unscaled."""
    rows, names = layout.problem.rows, predictor.structure.coefficient_names
    if layout.problem.grid:
        return predictor.eta[batch] - [layout.along_obs.mean(predictor.values(i)) for i in batch]
    parts = [predictor.draws[name][batch].reshape(len(batch), -1) for name in names]
    tau = predictor.eta[batch] - np.hstack(parts) @ layout.design - rows.offset.sum(0)
    for term, column in enumerate(rows.random):
        tau -= shared["cluster_effect"][batch, :, term][:, rows.block] * column
    if "cluster_curve" in shared:
        tau -= shared["cluster_curve"][batch]
    for part in layout.problem.parts:
        if factor := part.problem.structure.gp_factor:
            scaling = predictor.draws[part.names[factor.coefficients.name]][batch]
            tau[:, part.rows] /= np.exp(scaling @ factor.design(part.problem.rows))
    return tau


def _of_clusters(posterior: xr.Dataset) -> dict[str, Floats]:
    names = [name for name in ("cluster_effect", "cluster_curve") if name in posterior]
    return {name: np.concatenate(posterior[name].to_numpy()) for name in names}


def unexplained_eta(problem: Problem, predictor: DrawsPredictor, posterior: xr.Dataset) -> Floats:
    """The curves' GPs in all the draws. In a model that has none, this is zero."""
    draws = np.arange(len(predictor.eta))
    return _curve_gps(LatentOrder(problem), predictor, _of_clusters(posterior), draws)


def _noises(
    problem: Problem, predictor: DrawsPredictor, posterior: xr.Dataset
) -> dict[str, xr.Variable]:
    shared, leading, noises = _of_clusters(posterior), posterior["eta"].shape[:2], {}
    for k, part in enumerate(problem.parts):
        if part.problem.spec.cluster_kernel:
            clusters, name = (
                LatentOrder(part.problem, of_clusters=True),
                part.prefix + CLUSTER_NOISE,
            )
            at_points = clusters.points.from_rows(shared["cluster_curve"][:, part.rows])
            curves = functools.partial(np.take, at_points, axis=0)
            own = replace(
                predictor,
                draws=problem.structure.values_of(k, predictor.draws),
                jitter=part.problem.jitter,
            )
            noises[name] = _Whitening(clusters, own, curves).variable(
                _default_dims(name, 1), slice(None), (*leading, at_points.shape[1])
            )
    if problem.spec.kernel:
        layout = LatentOrder(problem)
        tau = functools.partial(_curve_gps, layout, predictor, shared)
        variable = _Whitening(layout, predictor, tau).variable
        noises[STACKED_NOISE] = variable(["obs"], slice(None), (*leading, len(layout.order)))
        for name, places in layout.noises().items() if layout.has_separate_noises else ():
            noises[name] = variable(
                _default_dims(name, places.ndim), places, leading + places.shape
            )
    return noises


def _default_dims(name: str, count: int) -> list[str]:
    """What PyMC calls the dimensions of a variable that was given none."""
    return [f"{name}_dim_{i}" for i in range(count)]


def _parameters(
    problem: Problem, draws: Mapping[str, Floats], leading: tuple[int, ...]
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """The parameters that PyMC samples in another form, and the log prior of every free one."""
    space, renamed, log_prior = problem.prior_space, {}, {}
    all_flat = {
        p.name: draws[p.name].reshape(math.prod(leading), -1)
        for p in space.parameters
        if not p.fixed
    }
    all_flat |= {p.name: typical_value(p).reshape(1, -1) for p in space.parameters if p.fixed}
    for p in space.free:
        name, flat = space.variable_name(p), all_flat[p.name]
        recoded = p.recode(all_flat) if isinstance(p, Recoded) else flat
        entries, density = space.slices[p.name], space.densities.get(p.name)
        if penalty := space.penalty_of(p):
            value = penalty.standardise({**draws, p.name: recoded})
            terms = -0.5 * (value**2 + np.log(2 * np.pi))
        elif density:
            value, terms = flat[:, p.ordered :], np.array([density.terms(row) for row in flat])
        else:
            value = unconstrain(p, recoded, (len(flat),))
            mean, sd = space.centre[entries], space.prior_sd[entries]
            terms = -0.5 * ((value - mean) / sd) ** 2 - space.log_normaliser[entries]
            if name == p.name:
                # PyMC holds it in natural units, so a positive one has the log-normal density.
                terms = np.where(flat > p.lower, terms - value * (p.lower == 0), -np.inf)
                terms = terms.reshape(-1, *p.shape)
        dims = [*_SAMPLE, *(p.dims if name == p.name else _default_dims(name, 1))]
        if name != p.name:
            renamed[name] = xr.Variable(dims, value.reshape(*leading, -1).copy())
        log_prior[name] = xr.Variable(
            dims[: terms.ndim + 1], terms.reshape(leading + terms.shape[1:])
        )
    return renamed, log_prior


def pymc_groups(
    problem: Problem, predictor: DrawsPredictor, posterior: xr.Dataset
) -> dict[str, xr.Dataset]:
    """The posterior with every free variable of every layout, and the parameters' log prior. With
    classes the GPs' variables are left out, as a draw of eta does not determine them."""
    with np.errstate(all="ignore"):
        variables, log_prior = _parameters(problem, predictor.draws, posterior["eta"].shape[:2])
    if problem.spec.cluster:
        effects = posterior["cluster_effect"].variable
        sd = np.sqrt(problem.structure.cluster_variance(predictor.draws)).reshape(
            *effects.shape[:2], 1, -1
        )
        raw = variables["cluster_effect_raw"] = effects / np.where(sd > 0, sd, 1.0)
        if isinstance(problem.structure, JointStructure):
            inverse = np.linalg.inv(problem.structure.cluster_root(predictor.draws))
            raw.values = raw.to_numpy() @ inverse.mT.reshape(*effects.shape[:2], *inverse.shape[1:])
    # Past this limit there is no PyMC model either.
    with contextlib.suppress(TooLargeError):
        variables |= {} if problem.spec.has_classes else _noises(problem, predictor, posterior)

    def labelled(group: xr.Dataset) -> xr.Dataset:
        numbered = {dim: np.arange(size) for dim, size in group.sizes.items()}
        return group.assign_coords(
            numbered | {d: x for d, x in posterior.coords.items() if d in numbered}
        )

    groups = {"posterior": labelled(posterior.assign(variables))}
    return groups | ({"log_prior": labelled(xr.Dataset(log_prior))} if log_prior else {})
