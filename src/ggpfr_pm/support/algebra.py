"""Dense algebra on the parameters' small matrices, whose rows may have very different units."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dpotrf

from ggpfr_pm.support.arrays import Floats


def solve_positive(matrix: Floats, right: Floats) -> Floats:
    """matrix⁻¹ right, for a positive semi-definite matrix. Null directions are left out."""
    if not len(matrix):
        return right
    size = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    scaled, right = matrix / np.outer(size, size), (right.T / size).T
    try:
        found = cho_solve(cho_factor(scaled + 1e-13 * np.eye(len(size))), right)
    except np.linalg.LinAlgError:
        found = np.linalg.pinv(scaled, 1e-12, hermitian=True) @ right
    return (found.T / size).T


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
