"""The smoothness prior of P-splines (Eilers and Marx, 1996).

A curve is a level, a slope and a bend. The bend's changes of slope from one coefficient to the next
are independent normals, with an sd inverse to the knots' spacing, and scaled so that
`beta_variance` is its mean square over the knots.
"""

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter, typical_value
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.terms.varying import Spline, VaryingTerm

# The sd of the log of a smoothing variance.
SMOOTHING_SPREAD = 3.0


def spline_components(spline: Spline) -> tuple[Floats, int]:
    """Columns of coefficients: the level, any slope, and the bend's; and how many precede it."""
    size = spline.size
    if spline.period is not None:
        shifted = np.roll(np.eye(size), 1, axis=1)
        differences, plain = shifted - 2 * np.eye(size) + shifted.T, np.ones((size, 1))
    elif size < 3:
        return np.array([[1.0, -1], [1, 1]])[:size, :size], size
    else:
        # At these abscissae the coefficients of a straight line lie on that line.
        inner = (spline.knots[1:-1] - spline.knots[0]) / np.ptp(spline.knots)
        at = 2 * np.convolve(inner, np.ones(spline.degree) / spline.degree, "valid") - 1
        differences = np.diff(np.diff(np.eye(size), axis=0) / np.diff(at)[:, None], axis=0)
        widths = np.pad(np.diff(np.unique(inner)), 1, mode="edge")
        # Where the knots lie close the slope may change fast, and it need not carry on into a gap.
        differences *= np.minimum(widths[1:], widths[:-1])[:, None]
        plain = np.column_stack([np.ones(size), at])
    _, values, vectors = np.linalg.svd(differences)
    rank = size - plain.shape[1]
    bends = vectors[:rank].T / values[:rank]
    # The sign of a singular vector differs between machines, and PyMC's variables depend on it.
    bends *= np.where(np.cos(np.arange(size) ** 1.5) @ bends < 0, -1, 1)
    return np.hstack([plain, bends * np.sqrt(size / np.sum(bends**2))]), plain.shape[1]


def smoothness_penalty(
    term: VaryingTerm, means: Floats, level_sd: Floats, slope_sd: Floats, bend_sd: Floats
) -> Penalty | None:
    """`means` are those of the covariates. The first curve's prior is for the mean at them, so
    that neither a covariate's origin nor its reference level changes the fit."""
    coefficients, count = term.coefficients, len(term.names)
    components, n_plain = spline_components(term.spline)
    if n_plain == len(components):
        return None
    centring = np.eye(count)
    centring[0, 1:] = -means
    place = np.tile(np.arange(len(components)), count)
    curve = np.repeat(np.arange(count), len(components))
    sd = np.where(place == 0, level_sd[curve], slope_sd[curve] * (place < n_plain))
    dims = {"term": term.names}
    variance = Parameter("beta_variance", bend_sd**2, SMOOTHING_SPREAD, dims=dims, role="smoothing")
    centre, loadings = typical_value(coefficients).ravel(), np.kron(centring, components)
    group = np.where(place < n_plain, -1, curve)
    return Penalty(coefficients.name, variance, centre, loadings, group, sd**2)
