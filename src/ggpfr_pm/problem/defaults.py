"""Build the terms of the mean and the cluster variances, with default priors scaled to the data."""

import numpy as np

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.summary import TableSummary
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.terms.linear import LinearTerm
from ggpfr_pm.terms.protocol import Term
from ggpfr_pm.terms.varying import Spline, VaryingTerm

# A coefficient's prior sd, as the change of eta over one sd of its column, in units of the scale.
COEFFICIENT_SPREAD = 5.0


def mean_terms(
    encoder: Encoder, summary: TableSummary, spline: Spline, scale: float
) -> tuple[VaryingTerm, tuple[Term, ...]]:
    """The coefficient curves, and the linear term if there is one.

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
    return curves, (LinearTerm(encoder.names(spec.linear), spread / linear.sd),) * bool(spec.linear)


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
