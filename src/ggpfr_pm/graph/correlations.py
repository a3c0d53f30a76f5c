"""The correlations between several responses, as tensors."""

import itertools

import numpy as np
import pytensor.tensor as pt

from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.kernels.correlation import pair_matrices
from ggpfr_pm.support.arrays import Tensor, Values

# With Taylor's series to the fifth power, this gives the exponential to seven digits for any matrix
# of a sound correlation.
_SQUARINGS, _ORDER = 4, 5


def _half_exponential(z: Tensor, size: int) -> Tensor:
    """exp(S / 2), from products alone, which every backend compiles and differentiates."""
    if size == 2:
        return pt.cosh(z[0] / 2) * np.eye(2) + pt.sinh(z[0] / 2) * pair_matrices(2)[0]
    small = pt.sum(z[:, None, None] * pair_matrices(size), axis=0) / 2 ** (1 + _SQUARINGS)
    found = np.eye(size) + small / _ORDER
    for k in range(_ORDER - 1, 0, -1):
        found = np.eye(size) + pt.dot(small, found) / k
    for _ in range(_SQUARINGS):
        found = pt.dot(found, found)
    return found


def _root(z: Tensor, size: int) -> Tensor:
    """`correlation_root` for a tensor."""
    half = _half_exponential(z, size)
    return half / pt.sqrt(pt.sum(half**2, axis=1))[:, None]


def term_covariances(structure: JointStructure, values: Values) -> list[Tensor]:
    """For each term of the kernel, the covariance matrix of the responses."""
    found = []
    for name, sds in itertools.zip_longest(structure.correlations, structure.term_sds(values)):
        root = pt.stack(sds)[:, None] * (_root(values[name], len(sds)) if name else 1.0)
        found.append(pt.sum(root[:, None] * root, axis=2))
    return found


def correlated_effects(structure: JointStructure, values: Values, independent: Tensor) -> Tensor:
    """From standard normals, by cluster and effect, to those with correlated intercepts."""
    root = _root(values[structure.cluster_correlation or ""], len(structure.parts))
    picks = structure.intercept_picks
    change = pt.dot((root - np.eye(len(picks))).T, picks)
    return independent + pt.dot(pt.dot(independent, picks.T), change)


def guided_effects(
    structure: JointStructure, values: Values, location: Tensor, precision: Tensor, z: Tensor
) -> tuple[Tensor, Tensor]:
    """The independent normals of `correlated_effects`, as their posterior mean under a site on each
    effect, plus a root of their covariance times z; and the log of that root's determinant.

    Potter's update takes the sites one at a time, with products alone.
    """
    size = sum(structure.n_effects)
    loadings = correlated_effects(structure, values, pt.as_tensor(np.eye(size))).T
    mean, root, log_determinant = pt.zeros_like(location), np.eye(size)[None], 0.0
    for j in range(size):
        along = pt.sum(root * loadings[j][:, None], axis=1)
        kept = 1 / (1 + precision[:, j] * pt.sum(along**2, axis=1))
        gain = kept[:, None] * pt.sum(root * along[:, None], axis=2)
        mean += (
            gain * (location[:, j] - precision[:, j] * pt.sum(mean * loadings[j], axis=1))[:, None]
        )
        shrinking = gain * (precision[:, j] / (1 + pt.sqrt(kept)))[:, None]
        root = root - shrinking[:, :, None] * along[:, None]
        log_determinant += pt.log(kept).sum() / 2
    return mean + pt.sum(root * z[:, None], axis=2), log_determinant
