"""Default priors of the recommended kernel and of the clusters' variances, scaled to the data."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.summary import TableSummary
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.problem.persistence import Persistence
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.schedule import Schedule

# The prior sd of the log of a variance that short binary curves cannot tell from the link's noise.
_FIRM_SPREAD = 0.5
# Such a variance is centred on its share of what fades, and on at least this share of the link's.
_SHARES_OF_FADING, _LEAST_SHARE = {"slow": 3 / 4, "fast": 1 / 4}, 1 / 8


def firm_variances(
    parameters: list[Parameter], kernel: BoundKernel, persistence: Persistence
) -> list[Parameter]:
    """Hold the Matérn variances of `several_scales` near the part of the variance that fades.

    Under a vague prior the fast part could stand in for the link's noise at any size. The posterior
    would then have a ridge along which all effects and variances grow together.
    """
    least, fading = _LEAST_SHARE * persistence.link_sd**2, persistence.fading_variance
    typical = {
        leaf.variance: max(_SHARES_OF_FADING[leaf.kernel._speed] * fading, least)
        for leaf in kernel.leaves
        if leaf.kernel._speed
    }
    return [
        replace(p, typical=typical[p.name], spread=_FIRM_SPREAD) if p.name in typical else p
        for p in parameters
    ]


def lengthscales_in_time(
    parameters: list[Parameter], kernel: BoundKernel, time: str, schedule: Callable[[], Schedule]
) -> tuple[list[Parameter], Mapping[str, Values]]:
    """Centre the lengthscales of `several_scales` on the times within curves, within bounds.

    Below the spacing of the times a GP is noise, which binary data cannot tell from the link's own.
    And a fast part that grew slow could swap roles with the slow one, which gives two peaks.
    """
    by_name = {p.name: p for p in parameters}
    ranges: dict[str, dict[str, Floats]] = {}
    for leaf in (own for own in kernel.leaves if own.kernel._speed and time in own.inputs.names):
        name, is_time = f"{leaf.name}_lengthscale", np.array(leaf.inputs.names) == time
        spacing, span = schedule().spacing, schedule().span
        excess = 0.6 * span if leaf.kernel._speed == "slow" else np.sqrt(spacing * span) / 2
        typical = np.where(is_time, spacing + excess, by_name[name].typical)
        by_name[name], ranges[name] = (
            replace(by_name[name], typical=typical),
            {"lower": spacing * is_time},
        )
        if leaf.kernel._speed == "fast" and is_time.all():
            ranges[name]["upper"] = np.array([max(spacing + 3 * excess, span / 4)])
    return [by_name[p.name] if p.name in ranges else p for p in parameters], ranges


def cluster_parameters(encoder: Encoder, summary: TableSummary, scale: float) -> list[Parameter]:
    """The variances of the random intercept and slopes, if there are clusters.

    Their typical values are scale² / 4 for the intercept, and scale² / (4 k E[x²]) for each of k
    slopes, with x as it enters the model.
    """
    spec, slopes = encoder.spec, summary.moments["random"]
    if not spec.cluster:
        return []
    squares = np.ones(len(slopes.sd)) if spec.standardize else slopes.mean**2 + slopes.sd**2
    typical = scale**2 / (4 * np.append(1.0, squares * len(squares)))
    dims = {"cluster_term": ["Intercept", *encoder.names(spec.random)]}
    return [Parameter("cluster_variance", typical, 2.0, dims=dims, role="variance")]
