"""The joint test that several weighted sums of the mean's coefficients are all zero."""

import numpy as np
from scipy.special import fdtrc

from ggpfr_pm.support.algebra import positive_root
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.base import Uncertainty

# F with so many degrees of freedom below the line is a chi-square to every digit shown.
_MOST_FREEDOM = 1e7


def wald_p_value(
    uncertainty: Uncertainty, weights: Floats, posterior: Floats, sampling: Floats
) -> float:
    """Of b'V⁻¹b, for the sums b that the rows of `weights` give.

    `posterior` is the coefficients' covariance given the other parameters, from which V follows,
    and `sampling` is their covariance over repeated data. A penalty shrinks b, so under the null
    the statistic is a sum of chi-squares, weighted by the eigenvalues of V⁻¹ times b's sampling
    covariance. A scaled F with its two moments stands for that.
    """
    if not len(weights):
        return np.nan
    whitened = np.linalg.solve(positive_root(weights @ posterior @ weights.T), weights)
    shrinkage, axes = np.linalg.eigh(whitened @ sampling @ whitened.T)
    shrinkage = np.clip(shrinkage, 0.0, 1.0)
    first, second = shrinkage.sum(), shrinkage @ shrinkage
    if not second > 1e-12:
        return 1.0
    components = uncertainty.of_coefficients(axes.T @ whitened)
    # V takes the other parameters as known. So the statistic is cut back by what their error, and
    # the small-sample correction, add to the variance in the direction of b.
    statistic, sd = uncertainty.moments(components @ uncertainty.moments(components)[0])
    statistic *= min(1.0, statistic / (sd**2 + 1e-300))
    inverse_freedom = shrinkage @ (1 / uncertainty.freedom(components)) / first
    freedom = 1 / max(float(inverse_freedom), 1 / _MOST_FREEDOM)
    return float(fdtrc(first**2 / second, freedom, statistic / first))
