"""Posterior draws without MCMC: of the parameters, and of the latents given them."""

from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.estimation.faults.warnings import missed_modes
from ggpfr_pm.latents import conditional
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.classes import in_drawn_class
from ggpfr_pm.latents.importance import MOST_DIMENSIONS
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.modes import count_missed
from ggpfr_pm.latents.over_draws import Batch, ChunksOverDraws, Draws, count_of, log_z_by
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.class_draws import CURVE_CLASS, numbered_as
from ggpfr_pm.sampling.exact_likelihood import ExactLikelihood
from ggpfr_pm.sampling.integration import WeightedPoints, integrate
from ggpfr_pm.sampling.pareto import smooth
from ggpfr_pm.sampling.peak import posterior_peak
from ggpfr_pm.sampling.variance_tails import variance_tails
from ggpfr_pm.sampling.whitening import StandardCoordinates
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import ApproximationWarning, warn
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.probability import systematic
from ggpfr_pm.uncertainty.normal import Peak

# The parameters' weights must reach an effective size of `_EFFECTIVE_SHARE` of the draws, as NUTS
# about does, and of at least `_LEAST_EFFECTIVE`, which gives a mean to a twentieth of an sd.
_EFFECTIVE_SHARE, _LEAST_EFFECTIVE = 0.6, 400


def require_room_for_draws(problem: Problem, draws: int) -> None:
    require_memory(
        4 * draws * problem.summary.n_fitted,
        f"{draws:,} draws of {problem.summary.n_fitted:,} latent values",
        "Ask for fewer draws, or use predict() and summary(), which keep none.",
    )


def draw_parameters(space: Space, peak: Peak, count: int, rng: np.random.Generator) -> Draws:
    """Normal in the standard coordinates. A normal distribution of the parameters themselves would
    pair rough curves with small smoothing variances, and overstate the sum of the variances."""
    z = rng.standard_normal((count, len(space)))
    if not len(space):
        return space.many_values(z)
    coordinates = StandardCoordinates(space, peak)
    return space.many_values(coordinates.points(coordinates.mean + z)[0])


def _centre(draws: Draws) -> Values:
    return {name: np.median(values, axis=0) for name, values in draws.items()}


def draw_latents(
    problem: Problem, draws: Draws, method: Method, rng: np.random.Generator
) -> dict[str, Floats]:
    """Add a draw of the latents to each of the parameters, along the first axis."""
    count, seed = count_of(draws), int(rng.integers(2**63))
    is_fixed = not any(np.ptp(values, axis=0).any() for values in draws.values())
    # If all the draws of the parameters are the same, one solve serves all those of the latents.
    per_solve = count if is_fixed else 1
    eta = np.empty((count, len(problem.rows)))
    # A cluster with no responses keeps its prior.
    variance = problem.structure.cluster_variance(draws)
    sd = np.sqrt(np.zeros((count, 0)) if variance is None else variance)[:, None]
    effects = sd * rng.standard_normal((count, len(problem.encoder.groups.clusters), sd.shape[2]))

    shared_curve = np.zeros((count, len(problem.rows) * bool(problem.spec.cluster_kernel)))
    has_classes, curves = problem.spec.has_classes, np.flatnonzero(problem.summary.rows_of_curve)
    classes = np.zeros((count, len(curves) * has_classes), dtype=int)

    def draw(state: Approximation, batch: Batch) -> list[Floats]:
        batch_rng = np.random.default_rng([seed, batch.original.block_id[0], batch.index[0]])
        log_z = (
            log_z_by(state, batch, method, int(batch_rng.integers(2**63))) if has_classes else None
        )
        eta, variables = conditional.draw(state, method, per_solve, batch_rng)
        parts = eta, *state.latent.shared.split(variables)
        found = [np.moveaxis(x, -1, 0) if is_fixed else batch.rows(x[..., 0]) for x in parts]
        if log_z is None:
            return [*found, np.zeros(0)]
        drawn = batch.memberships(log_z).draw(batch_rng, len(found[0]))
        return [in_drawn_class(batch.original, found[0], drawn), *found[1:], drawn]

    width = max(method.draws, per_solve * (4 if method.is_sampled else 1))
    # A filter of few particles makes calls so short that threads would only wait for each other.
    is_long = problem.summary.rows_of_curve.max() > MOST_DIMENSIONS
    is_filtered = method.is_sampled and is_long and problem.structure.kernel.markov is not None
    with Threads(1 if is_filtered and not is_fixed else None) as threads:
        chunks = make_chunks(problem.structure, problem.rows, width)
        repeated = ChunksOverDraws(threads, chunks, method, _centre(draws), lambda _: not is_fixed)
        distinct = {name: values[:1] for name, values in draws.items()} if is_fixed else draws
        results = repeated.each(draw, distinct, "Drawing the latent values")
        for batch, (batch_eta, batch_effects, batch_curve, drawn) in results:
            places, once = (
                np.arange(count) if is_fixed else batch.index,
                batch.original.of_first_class,
            )
            eta[np.ix_(places, once(batch.original.position))] = batch_eta
            if has_classes:
                classes[np.ix_(places, np.searchsorted(curves, once(batch.original.curve_id)))] = (
                    drawn
                )
            if problem.spec.cluster:
                effects[np.ix_(places, batch.original.block_id)] = batch_effects
            if problem.spec.cluster_kernel:
                shared_curve[np.ix_(places, batch.original.position)] = batch_curve
    of_clusters = {"cluster_effect": effects} if problem.spec.cluster else {}
    of_clusters |= {"cluster_curve": shared_curve} if problem.spec.cluster_kernel else {}
    return {**draws, **of_clusters, **({CURVE_CLASS: classes} if has_classes else {}), "eta": eta}


def laplace_error_sd(problem: Problem, draws: Draws) -> float:
    """The sd, over these parameters, of the gap between Laplace's log-likelihood and EP's."""
    gaps = np.zeros(count_of(draws))
    with Threads() as threads:
        for name, sign in (("laplace", 1), ("ep", -1)):
            chunks = make_chunks(problem.structure, problem.rows)
            repeated = ChunksOverDraws(threads, chunks, Method(name), _centre(draws))
            for batch, log_z in repeated.each(lambda state, _: state.log_z, draws, "Checking"):
                gaps[batch.index] += sign * batch.memberships(log_z).log_z.sum(axis=1)
    return float(gaps.std())


@dataclass(frozen=True)
class Integrated:
    """Draws of the parameters, how to draw their latents, and what `Posterior` reports of them."""

    draws: Draws
    method: Method
    quality: dict[str, float]


def integrate_parameters(
    problem: Problem, draws: int, rng: np.random.Generator, near: Values | None = None
) -> Integrated:
    """Any classes are those of the values `near`."""
    space = problem.prior_space
    with problem.workload.workers() as workers:
        peak = posterior_peak(workers, space, problem.structure, near)
        tails = variance_tails(workers, space, problem.structure, peak)
        centre = space.values(peak.centre)
        if missed := sum(workers.run(count_missed, centre, Method("importance", 256))):
            warn(missed_modes(missed, problem.n_blocks), ApproximationWarning)
    with Threads() as threads:
        seed = int(rng.integers(2**63))
        exact = ExactLikelihood(threads, problem.structure, problem.rows, space, peak.centre, seed)
        if not exact.is_reliable:
            warn(
                "The curves or clusters are too large for importance sampling, so EP stands in for "
                "it in the latent values. For an exact answer use model.sample().",
                ApproximationWarning,
            )
        wanted = max(int(_EFFECTIVE_SHARE * draws), _LEAST_EFFECTIVE)
        with np.errstate(all="ignore"):
            weighted = integrate(exact, space, peak, wanted, rng, tails=tails)
    (smoothed,), (k,) = smooth(weighted.log_weights[None])
    chosen = rng.permutation(systematic(np.exp(smoothed), draws, rng))
    size = WeightedPoints(weighted.points, smoothed).effective_size if len(space) else draws
    quality = {"pareto_k": float(k), "ess": size, "mcse": weighted.error}
    values = numbered_as(problem, space, space.many_values(weighted.points[chosen]), centre)
    return Integrated(values, exact.for_latents, quality)
