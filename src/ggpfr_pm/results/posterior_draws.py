"""Posterior draws without MCMC: of the parameters, and of the latents given them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import make_chunks
from ggpfr_pm.estimation.noncentring import sample_parameters
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.uncertainty import (
    NormalApproximation,
    effective_size,
    posterior_peak,
)
from ggpfr_pm.latents import conditional, importance
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import SEARCH
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.pareto import smooth
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import ApproximationWarning, warn
from ggpfr_pm.support.limits import require_memory

_PILOT_DRAWS = 128
_FEWEST_PROPOSALS = 400


def require_room_for_draws(problem: Problem, draws: int) -> None:
    require_memory(
        4 * draws * problem.summary.n_fitted,
        f"{draws:,} draws of {problem.summary.n_fitted:,} latent values",
        "Ask for fewer draws, or use predict() and summary(), which keep none.",
    )


def draw_latents(
    problem: Problem,
    values: Sequence[Values],
    chosen: Sequence[int] | Floats,
    method: Method,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """Draw i is at values[chosen[i]]. Returns every variable, the draws along the first axis."""
    used, which, counts = np.unique(chosen, return_inverse=True, return_counts=True)
    places = np.split(np.argsort(which, kind="stable"), np.cumsum(counts)[:-1])
    values = [values[i] for i in used]
    found = {name: np.array([own[name] for own in values])[which] for name in values[0]}
    centre = {name: np.median(draws, axis=0) for name, draws in found.items()}
    eta, seed = np.empty((len(which), len(problem.rows))), int(rng.integers(2**63))
    # A cluster with no responses keeps its prior.
    sd = np.sqrt(found.get("cluster_variance", np.zeros((len(which), 0))))[:, None]
    effects = sd * rng.standard_normal((len(sd), len(problem.encoder.groups.clusters), sd.shape[2]))

    def draw(state: Approximation, i: int) -> tuple[Floats, Floats]:
        own = np.random.default_rng([seed, state.latent.chunk.block_id[0], i])
        return conditional.draw(state, method, int(counts[i]), own)

    width = max(method.draws, int(counts.max()) * (4 if method.is_sampled else 1))
    with Threads() as threads:
        chunks = make_chunks(problem.structure, problem.rows, width)
        for chunk, i, (own, shared) in conditional.ChunksOverDraws(
            threads, chunks, method, centre
        ).each(draw, values):
            eta[np.ix_(places[i], chunk.position)] = own.T
            if problem.spec.cluster:
                effects[np.ix_(places[i], chunk.block_id)] = np.moveaxis(shared, 2, 0)
    return found | ({"cluster_effect": effects} if problem.spec.cluster else {}) | {"eta": eta}


def laplace_tilt(problem: Problem, values: Sequence[Values], centre: Values) -> float:
    """The sd, over these parameters, of the gap between Laplace's log-likelihood and EP's."""
    gaps, chunks = np.zeros(len(values)), list(make_chunks(problem.structure, problem.rows))
    with Threads() as threads:
        for name, sign in (("laplace", 1), ("ep", -1)):
            repeated = conditional.ChunksOverDraws(threads, chunks, Method(name), centre)
            for _, i, log_z in repeated.each(lambda state, _: state.log_z.sum(), values):
                gaps[i] += sign * log_z
    return float(gaps.std())


def log_posteriors(
    problem: Problem, points: Floats, log_likelihoods: Callable[[list[Values]], Floats]
) -> Floats:
    """The log posterior of the parameters at each point."""
    space = problem.prior_space
    priors = np.array([space.log_prior(point)[0] for point in points])
    total = priors + log_likelihoods([space.values(point) for point in points])
    return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)


@dataclass(frozen=True)
class Integrated:
    values: list[Values]
    weights: Floats
    method: Method
    pareto_k: float
    ess: float


def _proposal(problem: Problem, seed: int) -> tuple[NormalApproximation, Method]:
    """EP's Gaussian, moved by one Newton step toward the exact peak; and the draws needed."""
    space, pilot = problem.prior_space, Method("importance", _PILOT_DRAWS, seed)
    with problem.workload.workers() as workers:
        peak = posterior_peak(workers, space, problem.structure)
    with problem.workload.workers(width=_PILOT_DRAWS) as workers:
        objective = Objective(workers, space, with_prior=True)
        totals = objective.totals(peak.centre, pilot, SEARCH)
    if totals.log_z_variance > 0.05 * totals.n_blocks or not totals.converged:
        warn(
            "The curves or clusters are too large for importance sampling, so EP stands in for "
            "it in the latent values. For an exact answer use model.sample().",
            ApproximationWarning,
        )
        return peak, EP
    # The same draws serve every point, so their error tilts the posterior as 1 / sqrt(draws).
    draws = _PILOT_DRAWS * (4 if totals.log_z_variance > 0.01 * totals.n_blocks else 1)
    gradient = objective.log_density(peak.centre, totals)[1]
    # The smoothing variances are at the peak of their own marginal, not of the joint density.
    step = peak.covariance @ (gradient * space.where(lambda p: p.role != "smoothing"))
    return NormalApproximation(peak.centre + step, peak.covariance), Method(
        "importance", draws, seed
    )


def integrate_parameters(problem: Problem, draws: int, rng: np.random.Generator) -> Integrated:
    start, method = _proposal(problem, int(rng.integers(2**63)))

    def log_z(state: Approximation, _: int) -> float:
        own = importance.sample(state, method.draws, method.seed) if method.is_sampled else state
        return float(own.log_z.sum())

    with Threads() as threads:
        chunks = make_chunks(problem.structure, problem.rows, method.draws)
        repeated = conditional.ChunksOverDraws(
            threads, chunks, method, problem.prior_space.values(start.centre)
        )

        def log_likelihoods(values: list[Values]) -> Floats:
            totals = np.zeros(len(values))
            for _, i, own in repeated.each(log_z, values):
                totals[i] += own
            return totals

        count = max(_FEWEST_PROPOSALS, draws // 2)
        points, log_weights = sample_parameters(
            lambda points: log_posteriors(problem, points, log_likelihoods),
            problem.prior_space,
            start,
            count,
            rng,
        )
    (smoothed,), (k,) = smooth(log_weights[None])
    values: list[Values] = [problem.prior_space.values(point) for point in points]
    # Picking one draw of the latents needs fewer candidates than their integral does.
    method = Method(method.name, method.draws // 4)
    return Integrated(values, np.exp(smoothed), method, float(k), effective_size(smoothed))
