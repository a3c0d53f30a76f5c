"""The warnings about a search for the parameters, each with its remedy."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ggpfr_pm.estimation.estimate import Estimate
from ggpfr_pm.estimation.optimiser import positive_definite
from ggpfr_pm.latents.importance import MOST_DIMENSIONS
from ggpfr_pm.parameters.parameter import Role, constrain, element_names
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Flags
from ggpfr_pm.support.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DegenerateFitWarning,
    listing,
)

# With a smaller share of effective draws, a block's log Z rests on a handful of them.
_LEAST_EFFECTIVE_SHARE = 0.1
# If the log of an estimate's distance to a bound has this slope and this sd, the data alone would
# put the estimate at least half an sd beyond that bound.
_PRESSING_SLOPE, _PRESSED_SD = 0.5, 0.8


class Fault(NamedTuple):
    message: str
    category: type[Warning]
    labels: Sequence[str] = ()
    """The parameters that it is about."""


def flagged(space: Space, flags: Flags) -> list[str]:
    return list(itertools.compress(space.labels, flags))


def _runaway(label: str, role: Role | None, rising: bool) -> str:
    if role == "variance" and not rising:
        return f"{label} is at zero: the data show no such variation, so drop that term"
    if role == "lengthscale" and rising:
        return f"{label} runs off to infinity: the curves do not bend along that input, so drop it"
    if role == "lengthscale":
        return f"{label} runs off to zero: the term acts as noise, which White() says directly"
    if role == "dispersion" and rising:
        return (
            f"{label} runs off to infinity: no dispersion is left, so simplify the family or kernel"
        )
    end = "top" if rising else "bottom"
    return f"{label} runs off to the {end} of its range, so fix it in priors"


def missed_modes(count: int, n_blocks: int) -> str:
    return (
        f"The latent values of {count:,} of {n_blocks:,} curves or clusters have a second mode "
        "that this result misses, so their bands are too narrow. A fit's check() names them. "
        "Look at their outliers or zeros, or use model.sample()."
    )


def search_warnings(space: Space, result: Estimate, estimate: str) -> Iterator[Fault]:
    with_priors = " Or use estimate='map', whose priors hold it." if estimate == "ml" else ""
    if not result.converged:
        message = (
            "The fit stopped before it converged, so its estimates are provisional. Raise "
            f"max_iterations, or simplify the kernel or the basis.{with_priors}"
        )
        yield Fault(message, ConvergenceWarning)
    yield from (Fault(message, DegenerateFitWarning) for message in result.needless_classes)
    if labels := flagged(space, result.undetermined):
        message = (
            f"The data cannot tell {listing(labels)} apart: a column "
            "is constant or repeats others, or basis functions have no data. These coefficients "
            "mean nothing, and nor do predictions for rows unlike those that were fitted. Drop a "
            "column, center() one that lies far from zero, or use basis=gg.PSpline()."
        )
        yield Fault(message, DegenerateFitWarning, labels)
    if labels := flagged(space, result.separated):
        message = (
            f"{listing(labels)} can grow without bound, because some "
            "rows are fitted perfectly, as when a level has no events. The estimate is arbitrary, "
            "and its intervals and bands reach where the data rule them out. Merge rare levels, "
            "or give those terms a prior. fit.posterior() gives the one-sided answer, and so do "
            "averages with population='curves'."
        )
        yield Fault(message, DegenerateFitWarning, labels)
    if labels := flagged(space, result.runaway):
        rising = (result.point > space.centre)[result.runaway]
        roles = {label: p.role for p in space.free for label in element_names(p)}
        parts = map(_runaway, labels, map(roles.get, labels), rising)
        yield Fault(f"{'; '.join(parts)}.{with_priors}", DegenerateFitWarning, labels)
    if result.false_peak and result.method.name != "laplace":
        message = (
            "Laplace's approximation has no proper peak here, because some latent values have "
            "several modes. So this fit is by EP. Call check(), or use method='auto'."
        )
        yield Fault(message, ApproximationWarning)
    elif result.false_peak:
        message = (
            "The latent variance is so large that Laplace's approximation overstates the "
            "likelihood, so these estimates may be far off. Use method='auto'."
        )
        yield Fault(message, ApproximationWarning)
    if result.missed_modes:
        yield Fault(missed_modes(result.missed_modes, result.totals.n_blocks), ApproximationWarning)
    size, share = result.totals.largest_dimension, result.totals.least_effective_share
    if result.method.is_sampled and (size > MOST_DIMENSIONS or share < _LEAST_EFFECTIVE_SHARE):
        message = (
            f"The importance weights are too uneven: in the worst curve or cluster {share:.0%} of "
            "the draws are effective, as happens when it is long or has outliers. Raise draws, or "
            "compare with method='ep' or model.sample()."
        )
        if size > MOST_DIMENSIONS:
            message = (
                f"The blocks are too large for importance sampling: a curve has up to {size} "
                "latent dimensions. Matérn kernels of one input have no such limit. Otherwise use "
                "method='ep', which is accurate on long curves."
            )
        yield Fault(message, ApproximationWarning)


def bound_warning(space: Space, plain: Space, result: Estimate) -> Iterator[Fault]:
    """If the data press an estimate against a bound that only the user's prior sets.

    The log of the distance to that bound then has a slope and an sd of about 1. `plain` is the
    space without priors.
    """
    # At the peak, the likelihood's slope balances the prior's.
    slope = -space.log_prior(result.point)[1]
    sd = np.sqrt(np.diag(np.linalg.inv(positive_definite(result.curvature, 1e-8))))
    values, natural = space.values(result.point), {p.name: p for p in plain.parameters}
    held: dict[str, float] = {}
    for p in (p for p in space.free if p.name in space.densities and not p.ordered):
        entries, value = space.slices[p.name], np.ravel(values[p.name])
        is_rising = slope[entries] * constrain(p, result.point[entries])[1] > 0
        bound = np.where(is_rising, p.upper, p.lower)
        is_users = bound != np.where(is_rising, natural[p.name].upper, natural[p.name].lower)
        is_nearer = np.abs(value - bound) <= np.abs(value - np.where(is_rising, p.lower, p.upper))
        is_pressed = (np.abs(slope[entries]) > _PRESSING_SLOPE) & (sd[entries] > _PRESSED_SD)
        held |= {
            space.labels[entries][i]: bound[i]
            for i in np.flatnonzero(is_users & is_nearer & is_pressed)
        }
    if held:
        parts = (f"{label} is held at its prior's bound of {x:.4g}" for label, x in held.items())
        message = (
            f"{'; '.join(parts)}. The data point beyond it, so the estimate and its narrow "
            "interval come from the prior. Widen that prior, unless the bound is certain."
        )
        yield Fault(message, DegenerateFitWarning, list(held))
