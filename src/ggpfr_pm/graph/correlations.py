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


def _root(z: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """`correlation_root`, and the lengths that its rows had before they were scaled."""
    half = _half_exponential(z, size)
    lengths = pt.sqrt(pt.sum(half**2, axis=1))
    return half / lengths[:, None], lengths


def term_covariances(structure: JointStructure, values: Values) -> list[Tensor]:
    """For each term of the kernel, the covariance matrix of the responses."""
    found = []
    for name, sds in itertools.zip_longest(structure.correlations, structure.term_sds(values)):
        root = pt.stack(sds)[:, None] * (_root(values[name], len(sds))[0] if name else 1.0)
        found.append(pt.sum(root[:, None] * root, axis=2))
    return found


def _on_intercepts(structure: JointStructure, matrix: Tensor, effects: Tensor) -> Tensor:
    """Each cluster's effects, with this matrix times its intercepts."""
    picks = structure.intercept_picks
    return effects + pt.dot(
        pt.dot(effects, picks.T), pt.dot((matrix - np.eye(len(picks))).T, picks)
    )


def correlated_effects(structure: JointStructure, values: Values, independent: Tensor) -> Tensor:
    """From standard normals, by cluster and effect, to those with correlated intercepts."""
    root = _root(values[structure.cluster_correlation or ""], len(structure.parts))[0]
    return _on_intercepts(structure, root, independent)


def independent_effects(
    structure: JointStructure, values: Values, correlated: Tensor
) -> tuple[Tensor, Tensor]:
    """The way back, and the log of its Jacobian for one cluster. S has a trace of zero."""
    z, size = values[structure.cluster_correlation or ""], len(structure.parts)
    lengths = _root(z, size)[1]
    inverse = _half_exponential(-z, size) * lengths
    return _on_intercepts(structure, inverse, correlated), pt.log(lengths).sum()
