"""Leave-one-out densities, with the latents integrated out at each draw of the parameters."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.blocks.stacking import response_of
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.latents import ep, left_out
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.batch_weights import CopiedPosteriors, fixed_normals
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.latents.over_draws import Batch, ChunksOverDraws, Draws, count_of
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.hurdle_rows import HurdleRows
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.predictions.predictors import DrawsPredictor, Predictor
from ggpfr_pm.sampling.integration import integrate
from ggpfr_pm.sampling.pareto import smooth
from ggpfr_pm.sampling.peak import posterior_peak
from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.errors import ApproximationWarning, check_choice, check_count, warn
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.probability import Seed
from ggpfr_pm.support.rows import Rows

_LATENT_DRAWS = 128


class _Densities:
    """Each unit's log density given the others, at every draw so far."""

    def __init__(
        self,
        problem: Problem,
        threads: Threads,
        by: str,
        centre: Values,
        seed: int,
        rows: Rows | None = None,
    ) -> None:
        """Of the whole model's rows, or of these."""
        self._by_curve, self._seed, whole = by == "curve", seed, problem.whole
        rows = whole.rows if rows is None else rows
        self._size = len(problem.encoder.groups.curves if self._by_curve else rows)
        chunks = list(make_chunks(whole.structure, rows, _LATENT_DRAWS * self._by_curve))
        # EP's error changes little with the parameters, so it is measured once.
        self._correction = np.zeros((self._size, 1))
        measure = left_out.long_curve_error if self._by_curve else left_out.cavity_error
        for chunk, error in zip(chunks, threads.map(measure, chunks, centre, seed), strict=True):
            self._correction[_Densities._units(self, chunk), 0] = error
        self._repeated = ChunksOverDraws(
            threads, self._to_solve(chunks), EP, centre, self._is_copied
        )
        self._normals = functools.cache(lambda chunk: fixed_normals(chunk, _LATENT_DRAWS, seed))
        self._own = slice(None) if self._by_curve else problem.own_rows
        self.batches: list[Floats] = []

    def _to_solve(self, chunks: list[Chunk]) -> Iterable[Chunk]:
        return chunks

    def _units(self, chunk: Chunk) -> Ints:
        return chunk.of_first_class(chunk.curve_id if self._by_curve else chunk.position)

    def _is_copied(self, chunk: Chunk) -> bool:
        return not (self._by_curve and len(chunk.rows.random))

    def _at(self, state: Approximation, batch: Batch) -> tuple[Floats, Floats]:
        """Each block's log Z, and each unit's log density."""
        if not self._by_curve:
            memberships = batch.memberships(state.log_z)
            by_row = left_out.point_log_density(batch.original, memberships, state)
            return memberships.log_z.ravel(), by_row
        if batch.chunk.count:
            left_out_z = CopiedPosteriors(state).log_z(self._normals(batch.original))[0]
        else:
            left_out_z = left_out.curve_log_density(state, _LATENT_DRAWS, self._seed)
        if len(left_out_z) != len(state.log_z):
            return state.log_z, left_out_z
        return (mixed := batch.memberships(left_out_z).log_z.ravel()), mixed

    def add(self, draws: Draws) -> Floats:
        """Returns the log-likelihood at each of these draws."""
        count = count_of(draws)
        totals, table = np.zeros(count), np.zeros((self._size, count))
        for batch, (log_z, left_out_z) in self._repeated.each(self._at, draws, "Leaving out"):
            totals[batch.index] += batch.rows(log_z).sum(axis=1)
            table[np.ix_(self._units(batch.original), batch.index)] = batch.rows(left_out_z).T
        self.batches.append((table + self._correction)[self._own])
        return totals


class _HurdleDensities(_Densities):
    """By point. A response's density takes the place of its zero part's."""

    def __init__(self, problem: Problem, threads: Threads, centre: Values, seed: int) -> None:
        self._rows, self._structure = HurdleRows(problem), problem.structure.whole
        super().__init__(problem, threads, "point", centre, seed)
        zero, positive = self._rows.places[:2, self._rows.is_positive]
        self._correction[zero] += self._correction[positive]

    def _to_solve(self, chunks: list[Chunk]) -> Iterable[Chunk]:
        return make_chunks(self._structure, self._rows.rows)

    def _units(self, chunk: Chunk) -> Ints:
        return self._rows.places[0, self._rows.in_chunk(chunk)[0]]

    def _at(self, state: Approximation, batch: Batch) -> tuple[Floats, Floats]:
        places = self._rows.in_chunk(batch.original, len(batch.index))[1]
        return state.log_z, self._rows.log_densities(state, places, ep.left_out_log_density(state))


class _CurvesGivenOthers(_Densities):
    """By curve, for one of several responses: given the curve's other responses."""

    def __init__(
        self, problem: Problem, threads: Threads, centre: Values, seed: int, others: Rows
    ) -> None:
        if problem.spec.cluster:
            raise NotImplementedError(
                "With several responses and clusters, loo leaves out points. Use by='point'."
            )
        super().__init__(problem, threads, "curve", centre, seed)
        self._of_others = _Densities(problem, threads, "curve", centre, seed, others)

    def add(self, draws: Draws) -> Floats:
        totals = super().add(draws)
        self._of_others.add(draws)
        self.batches[-1] -= self._of_others.batches.pop()
        return totals


def _densities(
    problem: Problem, threads: Threads, by: str, centre: Values, seed: int
) -> _Densities:
    if by == "point" and isinstance(problem.spec.family, Hurdle):
        return _HurdleDensities(problem, threads, centre, seed)
    if by == "curve" and isinstance(whole := problem.structure.whole, JointStructure):
        rows = problem.whole.rows
        if len(others := rows.take(~np.isin(response_of(rows), whole.focus))):
            return _CurvesGivenOthers(problem, threads, centre, seed, others)
    return _Densities(problem, threads, by, centre, seed)


def _weighted_densities(
    problem: Problem, predictor: Predictor, by: str, draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    seed, space = int(rng.integers(2**63)), problem.prior_space
    with Threads() as threads:
        if isinstance(predictor, DrawsPredictor):
            varies = any(np.ptp(x, axis=0).any() for x in predictor.draws.values())
            predictor = predictor.thinned(draws if varies else 1)
            densities = _densities(problem, threads, by, predictor.centre, seed)
            densities.add(predictor.draws)
            log_weights = np.full(len(predictor.eta), -np.log(len(predictor.eta)))
        else:
            with problem.workload.workers() as workers:
                peak = posterior_peak(workers, space, problem.structure.whole, predictor.centre)
            densities = _densities(problem, threads, by, space.values(peak.centre), seed)
            with np.errstate(all="ignore"):
                log_weights = integrate(
                    lambda points: densities.add(space.many_values(points)),
                    space,
                    peak,
                    draws // 2,
                    rng,
                    budget=3 * draws,
                ).log_weights
    usable = np.isfinite(log_weights)
    return np.hstack(densities.batches)[:, usable], log_weights[usable]


def _coordinates(problem: Problem, by: str) -> tuple[str, dict[str, Any]]:
    """The dimension of the pointwise values, what tells their rows or curves apart, and what is
    scored in each. A curve has the sums over its rows."""
    rows, spec, counts = problem.rows, problem.spec, problem.summary.rows_of_curve
    dim, curves = ("obs", rows.curve) if by == "point" else ("curve", np.flatnonzero(counts))

    def read_from(columns: Any, values: Any) -> xr.Variable:
        return xr.Variable(dim, np.array(values), {"column": ", ".join(map(str, columns))})

    coords = {"curve": read_from(spec.curve, problem.names.curves[curves])}
    scored = {"response": rows.y, "censored": rows.censored}
    scored["discrete"] = np.full(len(rows), float(spec.family.is_discrete))
    if by == "curve":
        scored["censored"] = np.abs(rows.censored)
        coords |= {name: (dim, np.bincount(rows.curve, x)[curves]) for name, x in scored.items()}
        return dim, coords | {"n_rows": read_from([spec.response], counts[curves])}
    coords["time"] = read_from([spec.time], rows.time)
    return dim, {dim: problem.obs, **coords} | {name: (dim, x.copy()) for name, x in scored.items()}


def loo(self: Inference, by: str = "point", *, draws: int = 400, random_seed: Seed = 0) -> Any:
    """Cross-validate by Pareto smoothing over the parameters, the latents integrated out.

    A `Fit` draws the parameters from their posterior under the model's priors, so its
    method does not affect the result.

    Parameters
    ----------
    by : {"point", "curve"}
        Leave out one row, or one whole curve.
    draws : int
        The number of draws of the parameters.
    random_seed : int or numpy.random.Generator

    Returns
    -------
    arviz.ELPDData
        ``az.compare`` takes a dict of these. The pointwise values are in the table's order, and
        it pairs them by position, so fit every model to the same rows in the same order. A
        `DataWarning` says when they differ, or score other things: y and log(y), or densities and
        the probabilities of censored or discrete responses.
    """
    from ggpfr_pm.results.checks.loo_result import ELPDData

    problem, predictor = self._problem, self._predictor
    draws, rng = check_count("draws", draws, least=50), np.random.default_rng(random_seed)
    check_choice("setting of by", by, ("point", "curve"))
    problem.require_local("loo")
    problem.require_unweighted("loo")
    units = problem.summary.n_fitted if by == "point" else problem.n_curves
    require_memory(
        8 * units * draws, f"loo with {draws:,} draws", "Use by='curve', or fewer draws."
    )
    densities, log_weights = _weighted_densities(problem, predictor, by, draws, rng)
    if by == "curve":
        densities = densities[np.flatnonzero(problem.summary.rows_of_curve)]
    smoothed, k = smooth(log_weights - densities)
    elpd = logsumexp(smoothed + densities, axis=1)
    p = float(np.sum(logsumexp(log_weights + densities, axis=1) - elpd))
    dim, coords = _coordinates(problem, by)
    pointwise, shapes = (xr.DataArray(x, coords, [dim]) for x in (elpd, k))
    result = compat.loo_result(ELPDData, pointwise, shapes, p, len(log_weights))
    if result["warning"]:
        warn(
            f"Pareto k exceeds {result['good_k']:.2f} for {np.sum(k > result['good_k'])} of the "
            f"{by}s, so their terms are uncertain. Raise draws, or call loo on model.sample().",
            ApproximationWarning,
        )
    return result
