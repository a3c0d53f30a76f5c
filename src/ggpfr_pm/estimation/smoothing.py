"""Smoothing variances by restricted maximum likelihood: the coefficients are integrated out.

Around b₀ the log-likelihood is taken as g'(b - b₀) - (b - b₀)'I(b - b₀)/2, with Fisher's
information I. Under a prior precision S, integrating over b leaves the peak's height less
log|I + S| / 2. That is maximised with no further pass over the data.
"""

import functools

import numpy as np
from scipy.optimize import minimize

from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import Totals
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats

# This far from its typical value, in logs, a smoothing variance is as good as zero or infinite.
_REACH = 18.0
# Without a prior, the criterion is flat where a variance has vanished. So each update starts no
# further than this below the typical value, in logs.
_LOWEST_START = 3.0
# A rough start puts the variances this far above their typical values, in logs.
_ROUGH_START = 4.0
# A rougher peak must gain this much, or it is only the same peak reached anew.
_HIGHER_PEAK = 0.1


def update_smoothing(
    objective: Objective, point: Floats, totals: Totals, least_gain: float = 0.0
) -> tuple[Floats, float]:
    """The point with new smoothing variances and their coefficients, and the criterion's gain.

    The criterion can have one peak for a smooth curve, and another for one that follows each visit.
    So where the nearest peak gains less than `least_gain`, a rough start is tried too.
    """
    space, count = objective.space, objective.space.n_coefficients
    free = space.where(lambda p: p.role == "smoothing")
    information = space.on_free_scale(totals.information, point)
    score = (totals.gradient @ space.jacobian(point))[:count]
    # The variances change the prior's gradient only through the penalties' pull, -S @ distance.
    distance = np.zeros(count)
    for penalty in space.penalties:
        entries = space.slices[penalty.coefficients]
        distance[entries] = point[entries] - penalty.centre
    rest = objective.log_prior(point)[1][:count] + objective.prior_precision(point) @ distance

    @functools.cache
    def peak(logs: tuple[float, ...]) -> tuple[Floats, float, Floats]:
        moved = point.copy()
        moved[free] = logs
        prior = objective.prior_precision(moved)
        step = solve_positive(information + prior, score + rest - prior @ distance)
        moved[:count] += step
        value, gradient = objective.restricted_prior(moved, information)
        return moved, value + step @ (score - information @ step / 2), gradient[free]

    def cost(logs: Floats) -> tuple[float, Floats]:
        _, value, gradient = peak(tuple(logs))
        return -value, -gradient

    if not free.any():
        return peak(())[0], 0.0
    bounds = space.centre[free, None] + [-_REACH, _REACH]
    start = point[free]
    if not objective.with_prior:
        start = np.maximum(start, space.centre[free] - _LOWEST_START)
    search = functools.partial(
        minimize, cost, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 0.01}
    )
    best, here = search(start), cost(point[free])[0]
    bends = [penalty.variance.name for penalty in space.penalties if not penalty.is_random]
    is_bend = space.where(lambda p: p.name in bends)[free]
    rough = np.where(is_bend, np.maximum(best.x, space.centre[free] + _ROUGH_START), best.x)
    if here - best.fun < least_gain and (rough > best.x).any():
        rival = search(rough)
        best = rival if rival.fun < best.fun - _HIGHER_PEAK else best
    return peak(tuple(best.x))[0], here - best.fun


class SmoothingSteps:
    """The other parameters follow an update, and can send the next one back. The steps are then
    halved, so that they close in on the point between."""

    def __init__(self) -> None:
        self._share, self._last = 1.0, np.zeros(1)

    def damped(self, space: Space, old: Floats, new: Floats, gain: float) -> tuple[Floats, float]:
        is_smoothing = space.where(lambda p: p.role == "smoothing")
        step = (new - old) * is_smoothing
        self._share /= 1 + (np.sum(step * self._last) < 0)
        self._last = step
        return new - (1 - self._share) * step, self._share * gain


def effective_dimensions(information: Floats, prior_precision: Floats) -> Floats:
    """Each coefficient's share of the effective degrees of freedom: diag((I + S)⁻¹ I)."""
    return np.diag(solve_positive(information + prior_precision, information))
