"""Dense algebra on the parameters' small matrices, whose rows may have very different units."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from ggpfr_pm.support.arrays import Floats


def _equilibrated(matrix: Floats) -> tuple[Floats, Floats, Floats | None]:
    """The roots of the diagonal; the matrix over those; and Cholesky's factor of that, if any."""
    if not np.isfinite(matrix).all():
        raise ValueError("The parameters' covariance is not finite.")
    size = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    scaled = matrix / size / size[:, None]
    factor, failure = dpotrf(scaled + 1e-13 * np.eye(len(size)))
    return size, scaled, None if failure else factor


def solve_positive(matrix: Floats, right: Floats) -> Floats:
    """matrix⁻¹ right, for a positive semi-definite matrix. Null directions are left out."""
    if not right.size:
        return right
    size, scaled, factor = _equilibrated(matrix)
    right = (right.T / size).T
    if factor is None:
        return ((np.linalg.pinv(scaled, 1e-12, hermitian=True) @ right).T / size).T
    return (dpotrs(factor, right)[0].T / size).T


def inverse_and_half_logdet(matrix: Floats) -> tuple[Floats, float]:
    """As `solve_positive` and `half_logdet` give them, from one factorisation."""
    size, _, factor = _equilibrated(matrix)
    if factor is None or not len(size):
        return solve_positive(matrix, np.eye(len(size))), half_logdet(matrix)
    upper = dpotri(factor)[0]
    inverse = (upper + upper.T - np.diag(upper.diagonal())) / size / size[:, None]
    return inverse, float(np.log(factor.diagonal() * size).sum())


def turned_positive(matrix: Floats) -> Floats:
    """The same with any negative eigenvalues turned, as a likelihood with convex parts can give."""
    size = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    scaled = matrix / np.outer(size, size)
    if not (np.isfinite(scaled).all() and dpotrf(scaled + 1e-8 * np.eye(len(size)))[1]):
        return matrix
    values, vectors = np.linalg.eigh(scaled)
    return (vectors * np.abs(values)) @ vectors.T * np.outer(size, size)


def half_logdet(matrix: Floats) -> float:
    size = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    scaled = matrix / np.outer(size, size) + 1e-13 * np.eye(len(size))
    return float(np.linalg.slogdet(scaled)[1] / 2 + np.log(size).sum())


def positive_root(matrix: Floats) -> Floats:
    """L with L L' = matrix, for a positive semi-definite matrix."""
    size = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    return size[:, None] * vectors * np.sqrt(np.maximum(values, 1e-13))
