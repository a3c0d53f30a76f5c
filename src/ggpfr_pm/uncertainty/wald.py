"""The joint test that several weighted sums of the mean's coefficients are all zero."""

import numpy as np

from ggpfr_pm.support.algebra import positive_root
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.base import Uncertainty


def wald_p_value(
    uncertainty: Uncertainty, weights: Floats, posterior: Floats, sampling: Floats
) -> float:
    """Of b'V⁻¹b, for the sums b that the rows of `weights` give.

    `posterior` is the coefficients' covariance given the other parameters, from which V follows,
    and `sampling` is their covariance over repeated data. A penalty shrinks b, so under the null
    the statistic is a sum of chi-squares, weighted by the eigenvalues of V⁻¹ times b's sampling
    covariance.
    """
    if not len(weights):
        return np.nan
    whitened = np.linalg.solve(positive_root(weights @ posterior @ weights.T), weights)
    shrinkage, axes = np.linalg.eigh(whitened @ sampling @ whitened.T)
    shrinkage = np.clip(shrinkage, 0.0, 1.0)
    if not shrinkage @ shrinkage > 1e-12:
        return 1.0
    return uncertainty.joint_p_value(uncertainty.of_coefficients(axes.T @ whitened), shrinkage)
