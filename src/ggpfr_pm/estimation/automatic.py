"""method="auto": measure each approximation against the next, and move on only where it fails.

The limits are a little stricter than those of `Fit.check`, which takes far more draws.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.estimation.estimate import Estimate, blocks_with_missed_modes
from ggpfr_pm.estimation.optimiser import Optimum, positive_definite
from ggpfr_pm.estimation.search import Search
from ggpfr_pm.latents.discrepancy import compare
from ggpfr_pm.latents.marginal import EP, LAPLACE, Method
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import TooLargeError

_MOST_ERROR = 0.08
_MOST_SHIFT_IN_SD, _MOST_RELATIVE_SHIFT = 0.35, 0.04
_PILOT_DRAWS = 128


@dataclass(frozen=True)
class Errors:
    """Of one method against a better one, at the first one's estimates."""

    mean: float
    """Of the latent means, in posterior sd."""
    sd_ratio: float
    shift: float
    """The largest move of an estimate, in standard errors, of those that also move by 4%."""
    largest_shift: float
    is_reliable: bool
    missed_modes: int
    steps: Floats
    """The move of each estimate, in standard errors."""

    @property
    def matter(self) -> bool:
        worst = max(self.mean, abs(self.sd_ratio - 1))
        return self.missed_modes > 0 or not (
            worst <= _MOST_ERROR and self.shift <= _MOST_SHIFT_IN_SD
        )

    def __str__(self) -> str:
        return (
            f"latent means off by {self.mean:.2f} sd, latent sds by {abs(self.sd_ratio - 1):.0%}, "
            f"estimates by up to {self.largest_shift:.1f} standard errors"
        )


def _measure(search: Search, optimum: Optimum, method: Method, better: Method) -> Errors:
    frame, space, point = search.frame, search.space, search.frame.point(optimum.point)
    parts = search.objective.workers.run(compare, space.values(point), space.names, method, better)
    rows, mean, ratio, unreliable, *gradient = np.sum(parts, axis=0)
    inverse = np.linalg.inv(positive_definite(optimum.curvature, 1e-8))
    covariance = frame.axes @ inverse @ frame.axes.T
    step = covariance @ (gradient @ space.jacobian(point))
    steps = step / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    in_sd = np.abs(steps)
    large = in_sd[np.abs(step) > _MOST_RELATIVE_SHIFT * space.typical_change]
    shifts = (float(own.max(initial=0.0)) for own in (large, in_sd))
    found = mean / rows, ratio / rows, next(shifts), next(shifts), unreliable < 0.05 * rows
    return Errors(*found, blocks_with_missed_modes(search.objective, point, method), steps)


def fit_automatically(
    search: Search, is_exact: bool, importance: Method, reopen: Callable[[int], Workers]
) -> tuple[Estimate, str]:
    """The estimate by the cheapest method that is accurate, and how far off Laplace was."""
    start, best = search.highest_peak()
    if is_exact:
        return search.finish(best, LAPLACE), "exact for this model"
    if search.is_false(best):
        report = "ran to a false peak at a huge variance"
        if search.is_jagged(best):
            report = "has no proper peak, as some latent values have several modes"
        best = search.leave_false_peak(start)
    else:
        errors = _measure(search, best, LAPLACE, EP)
        report = f"{errors}, against EP"
        if not errors.matter:
            return search.finish(best, LAPLACE), f"accurate: {report}"
        best = search.refine(best, EP)
    with contextlib.suppress(TooLargeError):
        search.objective.workers = reopen(importance.draws)
        errors = _measure(search, best, EP, replace(importance, draws=_PILOT_DRAWS))
        if errors.matter and not search.objective.is_log_concave:
            # Heavy tails can make the sampled gradient noisier than EP's is wrong.
            errors, again = (
                _measure(search, best, EP, replace(importance, seed=importance.seed + k))
                for k in (1, 2)
            )
            if np.abs(errors.steps - again.steps).max(initial=0.0) > _MOST_SHIFT_IN_SD:
                return search.finish(best, EP), f"{report}; sampling is too noisy to improve on EP"
        if errors.is_reliable:
            method = importance if errors.matter else EP
            best = search.refine(best, method) if errors.matter else best
            return search.finish(best, method), report
    return search.finish(best, EP), f"{report}; the blocks are too large to check EP in turn"
