"""Whether draws from a user's PyMC model still have this model's eta and likelihood."""

import numpy as np
import xarray as xr

from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.latents import ep
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.latents.over_draws import Batch, ChunksOverDraws
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.results.draws.free_variables import unexplained_eta
from ggpfr_pm.results.draws.idata import response_groups
from ggpfr_pm.results.draws.latent_order import CLUSTER_NOISE, STACKED_NOISE
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.support.arrays import Floats

# A larger gap between the GP's standard normals and those that eta implies means another eta.
_TOLERANCE = 1e-3
_TESTED_DRAWS, _MOST_ERRORS = 400, 5.0
# The PyMC model's jitter moves Stein's statistic by less than this share of its terms.
_ROUNDING = 0.005


def noise_names(draws: xr.Dataset) -> list[str]:
    """The GPs' standard normal variables, in any layout."""
    names = (str(name) for name in draws.data_vars)
    return [
        x
        for x in names
        if x.endswith(CLUSTER_NOISE) or (x.startswith("tau_") and x.endswith("rotated_"))
    ]


def has_our_eta(few: Posterior, free: xr.Dataset, theirs: xr.Dataset) -> bool:
    """`free` has the free variables under which this model gives their eta in a few draws."""
    problem = few._problem
    names = [STACKED_NOISE] if STACKED_NOISE in theirs else noise_names(theirs)
    names += [
        str(x) for x in theirs.data_vars if str(x).endswith((CLUSTER_NOISE, "cluster_effect_raw"))
    ]
    for name in (name for name in names if name in free or problem.spec.kernel is None):
        if name not in free or free[name].shape != theirs[name].shape:
            return False
        if not np.allclose(free[name], theirs[name], rtol=0, atol=_TOLERANCE):
            return False
    if problem.spec.kernel:
        return any(name in free for name in names if name.startswith("tau_"))
    rest = unexplained_eta(problem, few._predictor, free)
    return bool(np.abs(rest).max() < 1e-6 * problem.structure.scale)


def has_our_densities(few: Posterior, log_likelihood: xr.Dataset) -> bool:
    ours = response_groups(few._problem, few._predictor, few._n_chains, 0)["log_likelihood"]
    return all(
        np.allclose(ours[name], x, rtol=1e-3, atol=1e-3) for name, x in log_likelihood.items()
    )


def follows_our_likelihood(posterior: Posterior) -> bool:
    """Whether the draws of eta, given the parameters, come from this model's posterior p.

    By Stein's identity, f'∇log p + div f then has a mean of zero, whatever the priors. Here f is
    Σ T (eta - m), for EP's mean m, covariance Σ and sites' precision T. EP need not be accurate.
    """
    problem, predictor = posterior._problem, posterior._predictor.thinned(_TESTED_DRAWS)

    def terms(state: Approximation, batch: Batch) -> Floats:
        state = ep.under_sites(state.latent, state.concave_sites)
        eta = predictor.eta[np.ix_(batch.index, batch.original.position)].ravel()
        solver, pull = state.latent.solver, state.precision * (eta - state.eta)
        leverage = solver.variance() * state.precision
        beyond_sites = state.latent.likelihood.derivatives(eta)[0] - state.score + pull
        by_row = pull * (solver.solve(beyond_sites)[1] - eta + state.eta) + leverage
        return np.array([batch.rows(x).sum(axis=1) for x in (by_row, leverage)])

    sums = np.zeros((2, len(predictor.eta)))
    with Threads() as threads:
        chunks = make_chunks(problem.structure, problem.rows)
        repeated = ChunksOverDraws(threads, chunks, EP, predictor.centre)
        for batch, found in repeated.each(terms, predictor.draws, "Checking the draws"):
            sums[:, batch.index] += found
    statistic, dimensions = sums[0], sums[1].mean()
    size = min(posterior._effective_size(statistic[:, None]).item(), len(statistic))
    # A chain that is stuck shows less than the variance of a chi-square.
    variance = max(statistic.var(), dimensions) / size + (_ROUNDING * dimensions) ** 2
    return bool(abs(statistic.mean()) <= _MOST_ERRORS * np.sqrt(variance))
