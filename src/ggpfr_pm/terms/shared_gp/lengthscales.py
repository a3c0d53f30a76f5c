"""The lengthscales of a shared GP, from an exact Gaussian pilot on a sample of the rough eta.

The pilot's covariance is a sum of variances times kernels: the joint one, one for each column and
for the time, straight lines in the other covariates, and noise. Its log variances
and log lengthscales have normal priors, and are taken at their posterior's peak.
"""

import numpy as np
from scipy.linalg import cho_factor, lapack, orth
from scipy.optimize import minimize

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.terms.shared_gp.basis import matern
from ggpfr_pm.terms.shared_gp.sample import Sample

SINGLE_LENGTHSCALE = 3.0
"""Of each column's own function, in its sds. The variance then sets the smoothness."""
_LOG_SD_OF_LENGTHSCALE, _LOG_SD_OF_VARIANCE = 1.5, 3.0
# Without these the pilot would follow each step of a binary response, which the link explains.
_LEAST_NOISE, _SHORTEST = 0.02, 0.3


def lengthscales(sample: Sample, warped: Floats) -> Floats:
    """In sds of the `warped` columns, which are along the first axis."""
    count, size = warped.shape
    squares = np.array([np.subtract.outer(u, u).ravel() ** 2 for u in warped])
    singles = [*np.sqrt(squares), np.abs(np.subtract.outer(sample.time, sample.time)).ravel()]
    # An orthonormal basis does not depend on how those covariates are coded.
    lines = orth(np.vstack([np.ones(size), sample.others]).T, rcond=1e-8)
    kernels = np.array(
        [
            *(matern(distance / SINGLE_LENGTHSCALE) for distance in singles),
            (lines @ lines.T).ravel() * size / lines.shape[1],
            np.diag(sample.weights.mean() / sample.weights).ravel(),
        ]
    )
    # With lengthscales that grow as √count, typical rows are equally alike for any count.
    centre = np.log([*[1.5 * np.sqrt(count)] * count, 0.3, *[0.1] * len(kernels)])
    spread = np.where(np.arange(len(centre)) < count, _LOG_SD_OF_LENGTHSCALE, _LOG_SD_OF_VARIANCE)

    def cost(logs: Floats) -> tuple[float, Floats]:
        inverse_squares, joint = np.exp(-2 * logs[:count]), np.exp(logs[count])
        variances = np.exp(logs[count + 1 :])
        scaled = np.sqrt(3 * inverse_squares @ squares)
        decay = joint * np.exp(-scaled)
        of_joint = (1 + scaled) * decay
        covariance = (1 + of_joint + variances @ kernels).reshape(
            size, size
        ) + _LEAST_NOISE * np.eye(size)
        root, _ = cho_factor(covariance, lower=True)
        inverse = np.tril(lapack.dpotri(root, lower=True)[0])
        inverse += np.tril(inverse, -1).T
        alpha, z = inverse @ sample.eta, (logs - centre) / spread
        # d cost = tr((K⁻¹ - alpha alpha') dK) / 2
        adjoint = (inverse - np.outer(alpha, alpha)).ravel() / 2
        by_lengthscale = 3 * inverse_squares * (squares @ (adjoint * decay))
        gradient = np.hstack([by_lengthscale, adjoint @ of_joint, variances * (kernels @ adjoint)])
        value = (alpha @ sample.eta + z @ z) / 2 + np.log(np.diag(root)).sum()
        return value, gradient + z / spread

    bounds = centre[:, None] + np.outer(spread, [-3, 3])
    bounds[:count, 0] = np.log(_SHORTEST)
    best = minimize(
        cost,
        centre,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"gtol": 0.02, "maxiter": 60},
    )
    return np.exp(best.x[:count])
