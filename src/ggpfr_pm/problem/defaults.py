"""Build the terms of the mean and the cluster variances, with default priors scaled to the data."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ggpfr_pm.data.basis import PSpline
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.schedule import Schedule
from ggpfr_pm.data.summary import Moments, TableSummary
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.space import COEFFICIENT_SPREAD
from ggpfr_pm.problem.names import as_text
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.terms.crossed import CrossedTerm
from ggpfr_pm.terms.linear import LinearTerm
from ggpfr_pm.terms.penalised import smoothness_penalty
from ggpfr_pm.terms.protocol import Term
from ggpfr_pm.terms.smooth import SmoothBasis, SmoothTerm
from ggpfr_pm.terms.varying import Spline, VaryingTerm

# With a PSpline, in units of the scale: the prior sd of an effect over one sd of its column, that
# of a step between two levels if the response is discrete, and the median size of a bend.
_EFFECT_SD, _STEP_SD, _BEND_SD = 2.5, 1.5, 0.15


def _effect_sd(moments: Moments, is_discrete: bool) -> Floats:
    """An indicator's prior is for its one step. Over its sd, a rare level's would be vast."""
    above, below = moments.high - moments.mean, moments.mean - moments.low
    is_indicator = np.isclose(above * below, moments.spread**2, atol=0) & ~moments.constant
    step = (_STEP_SD if is_discrete else 2 * _EFFECT_SD) / np.where(is_indicator, above + below, 1)
    return np.where(is_indicator, step, _EFFECT_SD / moments.sd)


def mean_terms(
    encoder: Encoder,
    summary: TableSummary,
    spline: Spline,
    smooth: dict[str, SmoothBasis],
    scale: float,
) -> tuple[VaryingTerm, tuple[Term, ...]]:
    """The coefficient curves, and whichever other terms there are.

    A covariate's coefficients have the prior N(0, (COEFFICIENT_SPREAD * scale / sd)²), where sd is
    the covariate's standard deviation and `scale` is the typical spread of eta.
    """
    spec, moments = encoder.spec, summary.moments
    varying, linear, spread = moments["varying"], moments["linear"], COEFFICIENT_SPREAD * scale
    # The intercept must have room to cancel covariates that lie far from zero.
    by_varying, by_linear = (np.sum((own.mean / own.sd) ** 2) for own in (varying, linear))
    intercept = np.sqrt(1 + (by_varying + spline.size * by_linear))
    spreads = spread * np.append(intercept, 1 / varying.sd)
    centres = np.append(moments["eta"].mean, 0 * varying.sd)
    curves = VaryingTerm(spline, encoder.names(spec.varying), centres, spreads)
    linear_sd = spread / linear.sd
    if isinstance(spec.basis, PSpline):
        linear_sd, effect_sd = (
            scale * _effect_sd(x, spec.family.is_discrete) for x in (linear, varying)
        )
        level_sd = np.append(np.hypot(spread, np.linalg.norm(linear.mean * linear_sd)), effect_sd)
        slope_sd = np.append(_EFFECT_SD * scale, effect_sd)
        sds = level_sd, slope_sd, slope_sd * _BEND_SD / _EFFECT_SD
        curves.penalty = smoothness_penalty(curves, varying.mean, *sds)
    others: list[Term] = [LinearTerm(encoder.names(spec.linear), linear_sd)] * bool(spec.linear)
    if smooth:
        slope_sd = _EFFECT_SD * scale / moments["smooth"].sd
        others.append(SmoothTerm(smooth, scale, slope_sd, _BEND_SD * scale))
    if spec.crossed:
        pairs = zip(spec.crossed, encoder.crossed, strict=True)
        others.append(CrossedTerm({str(k): as_text(own.curves) for k, own in pairs}, scale))
    return curves, tuple(others)


def paced_lengthscales(
    parameters: list[Parameter], kernel: BoundKernel, time: str, schedule: Callable[[], Schedule]
) -> tuple[list[Parameter], Mapping[str, Values]]:
    """Centre the lengthscales of `several_scales` on the times within curves, within bounds.

    Below the spacing of the times a GP is noise, which binary data cannot tell from the link's own.
    And a fast part that grew slow could swap roles with the slow one, which gives two peaks.
    """
    by_name = {p.name: p for p in parameters}
    ranges: dict[str, dict[str, Floats]] = {}
    for leaf in (own for own in kernel.leaves if own.kernel._pace and time in own.inputs.names):
        name, is_time = f"{leaf.name}_lengthscale", np.array(leaf.inputs.names) == time
        spacing, span = schedule().spacing, schedule().span
        excess = 0.6 * span if leaf.kernel._pace == "slow" else np.sqrt(spacing * span) / 2
        typical = np.where(is_time, spacing + excess, by_name[name].typical)
        by_name[name], ranges[name] = (
            replace(by_name[name], typical=typical),
            {"lower": spacing * is_time},
        )
        if leaf.kernel._pace == "fast" and is_time.all():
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
