"""Run the search for the estimate, and put what went wrong into words."""

import itertools
import math
from typing import Any

from tqdm import tqdm

from ggpfr_pm.arrays import Flags
from ggpfr_pm.errors import ApproximationWarning, ConvergenceWarning, DegenerateFitWarning, listing
from ggpfr_pm.inference.estimation import Estimate, Search
from ggpfr_pm.inference.marginal import Method
from ggpfr_pm.inference.space import Space
from ggpfr_pm.inference.surface import Surface
from ggpfr_pm.problem import Problem

_SECONDS_BEFORE_PROGRESS = 2.0
_MOST_DIMENSIONS = 100
_FEWEST_BLOCKS_FOR_BIC = 10
_LEAST_EFFECTIVE_SHARE = 0.1


def search(
    problem: Problem,
    method: Method,
    estimate: str,
    max_iterations: int,
    progressbar: bool,
    threads: int | None,
    client: Any,
) -> Estimate:
    bar = tqdm(
        bar_format="Fitting: pass {n} over the data, {elapsed}{postfix}",
        mininterval=0.5,
        delay=_SECONDS_BEFORE_PROGRESS,
        disable=not progressbar,
    )

    def advance(log_likelihood: float) -> None:
        if math.isfinite(log_likelihood):
            bar.set_postfix_str(f"log-likelihood {log_likelihood:,.2f}", refresh=False)
        bar.update()

    with bar, problem.workers(threads, client, method.draws) as workers:
        surface = Surface(workers, problem.space(estimate), estimate == "map", advance)
        return Search(surface, problem.structure, max_iterations).run(method)


def flagged(space: Space, flags: Flags) -> list[str]:
    return list(itertools.compress(space.labels, flags))


def bic_caveat(problem: Problem) -> str | None:
    if problem.n_blocks >= _FEWEST_BLOCKS_FOR_BIC:
        return None
    return (
        f"BIC counts {'clusters' if problem.spec.cluster else 'curves'}, and with "
        f"{problem.n_blocks} it charges only {math.log(problem.n_blocks):.1f} for a parameter, "
        "where AIC charges 2. So it favours large models: compare by AIC or by loo()."
    )


def _runaway(label: str, rising: bool) -> str:
    name = label.partition("[")[0]
    if name.endswith("_variance") and not rising:
        return f"{label} is at zero: the data show no such variation, so drop that term"
    if name.endswith("_lengthscale") and rising:
        return f"{label} runs off to infinity: the curves do not bend along that input, so drop it"
    if name.endswith("_lengthscale"):
        return f"{label} runs off to zero: the term acts as noise, which White() says directly"
    if name == "alpha" and rising:
        return (
            f"{label} runs off to infinity: no dispersion is left, so simplify the family or kernel"
        )
    return (
        f"{label} runs off to the {'top' if rising else 'bottom'} of its range, so fix it in priors"
    )


def complaints(
    space: Space, found: Estimate, method: Method, estimate: str
) -> list[tuple[str, type[Warning]]]:
    said: list[tuple[str, type[Warning]]] = []
    with_priors = " Or use estimate='map', whose priors hold it." if estimate == "ml" else ""
    if not found.converged:
        message = (
            "The fit stopped before it converged, so its estimates are provisional. Raise "
            f"max_iterations, or simplify the kernel or the basis.{with_priors}"
        )
        said.append((message, ConvergenceWarning))
    if found.undetermined.any():
        message = (
            f"The data cannot tell {listing(flagged(space, found.undetermined))} apart: a column "
            "is constant or repeats others, or basis functions have no data. These coefficients "
            "mean nothing, and nor do predictions for rows unlike those that were fitted. Drop a "
            "column, or use a smaller basis."
        )
        said.append((message, DegenerateFitWarning))
    if found.separated.any():
        message = (
            f"{listing(flagged(space, found.separated))} can grow without bound, because some rows "
            "are fitted perfectly, as when a level has no events. The estimate is arbitrary, and "
            "its intervals and bands reach where the data rule them out. Merge rare levels, use a "
            "smaller basis, or give it a prior. fit.posterior() gives the one-sided answer."
        )
        said.append((message, DegenerateFitWarning))
    if found.runaway.any():
        rising = (found.point > space.centre)[found.runaway]
        parts = map(_runaway, flagged(space, found.runaway), rising)
        said.append((f"{'; '.join(parts)}.{with_priors}", DegenerateFitWarning))
    if found.false_peak:
        message = (
            "The latent variance is so large that Laplace's approximation overstates the "
            "likelihood, so these estimates may be far off. Use method='ep' or 'importance'."
        )
        said.append((message, ApproximationWarning))
    size, effective = found.totals.largest_dimension, found.totals.least_effective_size
    if method.is_sampled and (
        size > _MOST_DIMENSIONS or effective < _LEAST_EFFECTIVE_SHARE * method.draws
    ):
        message = (
            f"The blocks are too large for importance sampling: up to {size} latent dimensions, "
            f"and as few as {effective:.0f} effective draws of {method.draws}. Use method='ep', "
            "which is accurate on long curves, or raise draws."
        )
        said.append((message, ApproximationWarning))
    return said
