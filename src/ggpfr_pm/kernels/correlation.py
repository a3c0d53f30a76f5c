"""A correlation matrix from a free number for each pair: Fisher's z, for any number of responses.

With those numbers in a symmetric matrix S whose diagonal is zero, it is exp(S), scaled to have a
unit diagonal. For two responses the correlation is tanh(z). Unlike a Cholesky factor or partial
correlations, this treats the responses alike, so their order changes no prior and no estimate.
"""

import functools

import numpy as np

from ggpfr_pm.support.arrays import Floats

_STEP = 1e-5


@functools.cache
def pair_matrices(size: int) -> Floats:
    """For each pair, in the order of ``itertools.combinations``, the matrix with ones at it."""
    first, second = np.triu_indices(size, 1)
    found = np.zeros((len(first), size, size))
    found[np.arange(len(first)), first, second] = 1.0
    return found + found.mT


def correlation_root(z: Floats, size: int) -> Floats:
    """L, such that L L' is the correlation matrix. The pairs are along the last axis of z."""
    values, vectors = np.linalg.eigh(np.tensordot(np.nan_to_num(z), pair_matrices(size), 1))
    root = (vectors * np.exp((values - values[..., -1:]) / 2)[..., None, :]) @ vectors.mT
    return root / np.linalg.norm(root, axis=-1, keepdims=True)


def correlation_matrix(z: Floats, size: int) -> Floats:
    root = correlation_root(z, size)
    return root @ root.mT


def root_slopes(z: Floats, size: int) -> Floats:
    """The derivatives of L by each pair's number, on an axis before the two of the matrix."""
    steps = _STEP * np.eye(z.shape[-1])
    above, below = (correlation_root(z[..., None, :] + x, size) for x in (steps, -steps))
    return (above - below) / (2 * _STEP)
