"""Check that the kernel, family and priors given to `load` are those of the saved result."""

import numpy as np

from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import Method, add_up, evaluate
from ggpfr_pm.latents.model import FINAL
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.storage.arguments import user_code
from ggpfr_pm.storage.fingerprint import Groups, fingerprints, same_fingerprint, saved_values
from ggpfr_pm.storage.labels import Json
from ggpfr_pm.support.arrays import Values

# Both limits are on the log-likelihood, and lie well above the error of a converged search.
_MOST_CHANGE, _MOST_GAIN = 1e-3, 0.02


def _same_likelihood(problem: Problem, values: Values, result: Json) -> bool:
    """Whether the saved log marginal likelihood is reproduced at the saved estimate."""
    method, outcome = Method(**result["method"]), result["outcome"]
    with problem.workload.workers(width=method.draws) as workers:
        totals = add_up(workers.run(evaluate, values, (), method, FINAL))
    if not (totals.converged or outcome["converged"]):
        return True
    saved = outcome["log_likelihood"]
    noise = 1e-8 * abs(saved) + 5 * np.sqrt(totals.log_z_variance)
    return bool(abs(totals.log_z - saved) <= _MOST_CHANGE + noise)


def _same_mode(problem: Problem, groups: Groups, result: Json, names: list[str]) -> bool:
    """Whether the saved MAP estimate is still the posterior mode under the given priors.

    A Newton step in the named parameters would gain g' H⁻¹ g / 2, with g the gradient and H the
    saved curvature. That must be negligible.
    """
    method, outcome, space = Method(**result["method"]), result["outcome"], problem.prior_space
    if outcome["estimate"] != "map" or not outcome["converged"] or method.is_sampled:
        return True
    point, curvature = (groups["optimiser"][name].to_numpy() for name in ("point", "curvature"))
    with problem.workload.workers() as workers:
        objective = Objective(workers, space, with_prior=True)
        log_density, slope = objective.log_density(point, objective.totals(point, method, FINAL))
    entries = [i for name in names for i in range(len(space))[space.slices.get(name, slice(0))]]
    gain = slope[entries] @ np.linalg.pinv(curvature[np.ix_(entries, entries)]) @ slope[entries] / 2
    return bool(np.isfinite(log_density) and gain <= _MOST_GAIN)


def _same_density(problem: Problem, values: Values, groups: Groups) -> bool:
    """Whether the saved pointwise log-likelihood is reproduced at the first draw."""
    likelihood = Likelihood.at(problem.structure, problem.rows, values)
    eta = groups["posterior"]["eta"].to_numpy()[0, 0]
    found = likelihood.log_density(eta) + likelihood.constant()
    saved = groups["log_likelihood"][problem.names.observed].to_numpy()[0, 0]
    return np.allclose(found, saved, rtol=1e-6, atol=1e-6, equal_nan=True)


def _differing(problem: Problem, saved: Json, groups: Groups) -> list[str]:
    """The arguments whose code gives other numbers than the file records."""
    values, result = saved_values(problem, groups), saved["result"]
    if "fingerprint" in saved or "joint" in saved:
        found, kept = fingerprints(problem, values), saved.get("fingerprint", {})
        return [key for key in kept if not same_fingerprint(found.get(key, []), kept[key])]
    code = user_code(saved["model"])
    # The first release wrote no fingerprint, so the numbers that it did write are computed again.
    if result["kind"] != "Fit":
        return ["family"] if "family" in code and not _same_density(problem, values, groups) else []
    suspects = [key for key in code if key != "priors"]
    if suspects and not _same_likelihood(problem, values, result):
        return suspects
    if "priors" in code and not _same_mode(problem, groups, result, code["priors"]):
        return ["priors"]
    return []


def verify(problem: Problem, saved: Json, groups: Groups) -> None:
    found = {p.name: list(p.shape) for p in problem.parameters}
    for part in problem.parts:
        kernels = part.problem.structure.kernel, part.problem.structure.cluster_kernel
        declared = (p for kernel in kernels for p in kernel.parameters(1.0, ()))
        found |= {part.names.get(p.name, p.name): list(p.shape) for p in declared}
    if found != saved["parameters"]:
        raise ValueError(
            f"The file holds the parameters {saved['parameters']}, but the kernel and family "
            f"given to load have {found}. Give those that the model was fitted with."
        )
    with np.errstate(all="ignore"):
        differing = _differing(problem, saved, groups)
    if differing:
        raise ValueError(
            f"The {' or '.join(differing)} given to load is not the saved one: it gives other "
            "numbers than the file records. Give it the settings that the model was fitted with."
        )
