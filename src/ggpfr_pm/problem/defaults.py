"""Default priors of the recommended kernel and of the clusters' variances, scaled to the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.kernels.several_scales import prints_as_several_scales
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.problem.persistence import Persistence
from ggpfr_pm.problem.resolved import Choice
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.display import number
from ggpfr_pm.support.errors import warn

# The prior sd of the log of a variance that short binary curves cannot tell from the link's noise.
_FIRM_SPREAD = 0.5
# Its prior median is its part's share of the latent variance whose correlation fades within a
# curve, but at least `_LEAST_SHARE` of the variance of the link's noise.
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
        leaf.variance: max(_SHARES_OF_FADING[leaf.pace] * fading, least)
        for leaf in kernel.leaves
        if leaf.pace
    }
    return [
        replace(p, typical=typical[p.name], spread=_FIRM_SPREAD) if p.name in typical else p
        for p in parameters
    ]


def lengthscales_in_time(
    parameters: list[Parameter], kernel: BoundKernel, table: CodedTable
) -> tuple[list[Parameter], Mapping[str, Values], list[Choice]]:
    """Centre the lengthscales of `several_scales` on the times within curves, within bounds.

    Below the spacing of the times a GP is noise, which binary data cannot tell from the link's.
    And a fast part that grew slow could swap roles with the slow one, which gives two peaks.
    """
    by_name, time, choices = {p.name: p for p in parameters}, str(table.spec.time), []
    ranges: dict[str, dict[str, Floats]] = {}
    for leaf in (leaf for leaf in kernel.leaves if leaf.pace and time in leaf.inputs.names):
        name, is_time = f"{leaf.name}_lengthscale", np.array(leaf.inputs.names) == time
        spacing, span = table.schedule.spacing, table.schedule.span
        excess = 0.6 * span if leaf.pace == "slow" else np.sqrt(spacing * span) / 2
        typical = np.where(is_time, spacing + excess, by_name[name].typical)
        by_name[name] = replace(by_name[name], typical=typical)
        ranges[name] = {"lower": spacing * is_time}
        if leaf.pace == "fast" and is_time.all():
            ranges[name]["upper"] = np.array([max(spacing + 3 * excess, span / 4)])
        if name not in table.spec.priors:
            reason = f"a curve's rows are about {number(spacing)} apart and span {number(span)}"
            choices.append(Choice(f"prior median of {name}", float(spacing + excess), reason))
    return [by_name[p.name] if p.name in ranges else p for p in parameters], ranges, choices


def warn_of_retyped_kernel(spec: Specification, kernel: BoundKernel) -> None:
    """The printed form of `several_scales` does not carry its priors."""
    if not prints_as_several_scales(spec.kernel, spec.time, spec.inputs):
        return
    unmarked = [leaf for leaf in kernel.leaves if leaf.parameters and not leaf.pace]
    if any(f"{leaf.name}_lengthscale" not in spec.priors for leaf in unmarked):
        warn(
            f"{spec.kernel!r} prints as gg.fit's default kernel, but typed in it has the paper's "
            "priors: its lengthscales do not follow the spacing of the times, and for binary or "
            "ordinal responses its variances are vague. To keep the recommended priors, leave "
            "kernel= out of gg.fit, or pass fit.model.kernel.",
            UserWarning,
        )


def cluster_parameters(table: CodedTable, scale: float) -> list[Parameter]:
    """The variances of the random intercept and slopes, if there are clusters.

    Their typical values are scale² / 4 for the intercept, and scale² / (4 k E[x²]) for each of k
    slopes, with x as it enters the model.
    """
    spec, slopes = table.spec, table.summary.moments["random"]
    if not spec.cluster:
        return []
    squares = np.ones(len(slopes.sd)) if spec.standardize else slopes.mean**2 + slopes.sd**2
    typical = scale**2 / (4 * np.append(1.0, squares * len(squares)))
    dims = {"cluster_term": ["Intercept", *table.encoder.names(spec.random)]}
    return [Parameter("cluster_variance", typical, 2.0, dims=dims, role="variance")]
