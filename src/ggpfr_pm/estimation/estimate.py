"""What a search has found: the peak, its likelihood, and the faults that a fit must warn of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.estimation import crossed_effects
from ggpfr_pm.estimation.faults.separation import separated
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.smoothing import effective_dimensions
from ggpfr_pm.estimation.surface import Summit
from ggpfr_pm.latents.marginal import Method, Totals
from ggpfr_pm.latents.modes import count_missed
from ggpfr_pm.support.arrays import Flags, Floats


@dataclass(frozen=True)
class Estimate:
    """The result of a search, on the unconstrained scale, with what the warnings need."""

    point: Floats
    curvature: Floats
    """A rough curvature, from the optimiser's updates."""
    method: Method
    totals: Totals
    converged: bool
    n_parameters: float
    """Penalised coefficients count by their effective degrees of freedom."""
    undetermined: Flags
    """The entries of the point that the design of the mean cannot tell apart."""
    separated: Flags
    """The entries that only move rows which are already fitted perfectly."""
    runaway: Flags
    """The entries that head for zero or infinity."""
    missed_modes: int
    """The blocks whose latent values have a second mode that the method does not cover."""
    false_peak: bool = False
    starts: str | None = None
    """With classes: how many starts reached this peak."""
    needless_classes: Sequence[str] = ()
    """A warning for each class that is empty, tiny, or the twin of another."""


def blocks_with_missed_modes(objective: Objective, point: Floats, method: Method) -> int:
    return sum(objective.workers.run(count_missed, objective.space.values(point), method))


def estimate_at(optimum: Summit) -> Estimate:
    """The last pass starts cold, since a result keeps its sites, and a loaded one must find the
    same ones."""
    surface, at = optimum.surface, optimum.point + optimum.step
    objective, coordinates, method = surface.objective, surface.coordinates, surface.method
    space, point = objective.space, surface.point(at)
    integrated = None
    if space.random_effects and np.isfinite(optimum.value):
        integrated = crossed_effects.log_likelihood(objective, point, method)
    last = method if optimum.beyond_ep is None else method.gaussian_method
    totals = objective.final(point, last, afresh=True, with_information=bool(space.penalties))
    if (beyond := optimum.beyond_ep) is not None:
        totals = replace(beyond, log_z=totals.log_z + beyond.log_z, information=totals.information)
    if not np.isfinite(totals.log_z):
        raise ValueError(
            "The likelihood is not finite at the starting values, or where the search from them "
            "ended. Check that any fixed parameters, priors and offset are on the scale of the "
            "data and of the link. If the mean has nearly as many coefficients as the table has "
            "rows, drop terms."
        )
    stuck = (at <= coordinates.box.lower) | (at >= coordinates.box.upper)
    runaway = np.zeros(len(point), dtype=bool)
    runaway[coordinates.others] = (stuck | optimum.is_runaway())[coordinates.n_mean :]
    # Their normal prior always holds them.
    runaway &= ~space.where(lambda p: p.role == "loading")
    converged = optimum.converged and totals.converged
    curvature = coordinates.inverse.T @ optimum.curvature @ coordinates.inverse
    size: float = len(at)
    if space.penalties:
        precision = space.coefficient_precision(point, objective.with_prior)
        shares = effective_dimensions(space.on_free_scale(totals.information, point), precision)
        if penalty := space.random_effects:
            totals = replace(totals, log_z=integrated or totals.log_z)
            # Crossed effects are integrated out, so only their variances count as parameters.
            shares = shares[: space.slices[penalty.coefficients].start]
            size += space.where(lambda p: p.name == penalty.variance.name).sum()
        size += float(shares.sum()) - coordinates.n_mean
    if (is_loading := coordinates.with_role("loading")).any():
        # Each counts less by the share of its prior variance that the data leave.
        prior_sd = space.spread[space.where(lambda p: p.role == "loading")]
        size -= float(np.sum(np.minimum(optimum.rough_sd()[is_loading] / prior_sd, 1) ** 2))
    missed = blocks_with_missed_modes(objective, point, method)
    flags = (coordinates.undetermined, separated(objective, coordinates.gram, point), runaway)
    return Estimate(point, curvature, method, totals, converged, size, *flags, missed)
