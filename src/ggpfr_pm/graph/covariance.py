"""Express a model's kernel in PyTensor, as a pm.gp.cov function or at listed pairs of points."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op

from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.graph.correlations import term_covariances
from ggpfr_pm.kernels.base import Pairs
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.kernels.leaf import Leaf
from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats, Ints, Tensor, Values


class _KernelCall(Op):
    """A kernel with no PyTensor form. Its inputs begin with the points and two lists of indices."""

    def __init__(self, leaf: Leaf) -> None:
        self.kernel, self.names = leaf.kernel, [p.name for p in leaf.parameters]

    def _read(self, inputs: Sequence[Any]) -> tuple[Pairs, Values]:
        params = zip(self.names, inputs[3:], strict=False)
        return Pairs(inputs[0], inputs[1][None], inputs[2]), {k: v[()] for k, v in params}


class _KernelAdjoint(_KernelCall):
    """The reverse-mode derivative of `_KernelValues` by the kernel's parameters."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [param.type() for param in inputs[3:-1]])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        pairs, params = self._read(inputs)
        sums = self.kernel.adjoint(pairs, inputs[-1][None], **params)[1]
        for output, (name, value) in zip(outputs, params.items(), strict=True):
            output[0] = sums[name].sum(axis=1).reshape(np.shape(value))


@compat.with_pullback
class _KernelValues(_KernelCall):
    """A NumPy kernel's values at pairs of points, as a differentiable Op."""

    def __init__(self, leaf: Leaf) -> None:
        super().__init__(leaf)
        self._adjoint = _KernelAdjoint(leaf)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.vector(dtype="float64")])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        pairs, params = self._read(inputs)
        outputs[0][0] = np.array(self.kernel.evaluate(pairs, **params)[0], dtype=float)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        slopes = self._adjoint(*inputs, cotangents[0], return_list=True) if self.names else []
        return [*(grad_not_implemented(self, i, inputs[i]) for i in range(3)), *slopes]


class LeafCovariance(pm.gp.cov.Covariance):
    """One kernel at unit variance, taking all the model's inputs in their original units."""

    def __init__(self, input_dim: int, leaf: Leaf, values: Values) -> None:
        super().__init__(input_dim)
        self._leaf, self._params = leaf, leaf.arguments(values)
        self.cov_func = leaf.kernel.to_pymc(leaf.inputs, **self._params)

    def _scaled_inputs(self, X: Tensor | None) -> Tensor | None:
        leaf = self._leaf
        return None if X is None else (pt.as_tensor(X)[:, leaf.columns] - leaf.origin) / leaf.unit

    def _call(self, points: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return _KernelValues(self._leaf)(points.T, left, right, *self._params.values())

    @compat.double_precision()
    def diag(self, X: Tensor) -> Tensor:
        if self.cov_func is not None:
            return self.cov_func(self._scaled_inputs(X), diag=True)
        return self._call(self._scaled_inputs(X), pt.arange(X.shape[0]), pt.arange(X.shape[0]))

    @compat.double_precision()
    def full(self, X: Tensor, Xs: Tensor | None = None) -> Tensor:
        if self.cov_func is not None:
            return self.cov_func(self._scaled_inputs(X), self._scaled_inputs(Xs))
        points = self._scaled_inputs(X if Xs is None else pt.concatenate([X, Xs]))
        left = pt.arange(X.shape[0])
        right = left if Xs is None else X.shape[0] + pt.arange(Xs.shape[0])
        n, m = left.shape[0], right.shape[0]
        return self._call(points, pt.repeat(left, m), pt.tile(right, n)).reshape((n, m))


def covariance_function(kernel: BoundKernel, input_dim: int, values: Values) -> Any:
    parts = [
        LeafCovariance(input_dim, leaf, values) * values[leaf.variance] for leaf in kernel.leaves
    ]
    return kernel.combine(parts)


def joint_covariance_function(structure: JointStructure, input_dim: int, values: Values) -> Any:
    """It takes a further input, the response's number."""
    between = (
        pm.gp.cov.Coregion(input_dim + 1, B=matrix, active_dims=[input_dim])
        for matrix in term_covariances(structure, values)
    )
    leaves = [LeafCovariance(input_dim + 1, leaf, values) for leaf in structure.kernel.leaves]
    return structure.kernel.combine(leaves, between)


def at_pairs(
    kernel: BoundKernel,
    points: list[Floats],
    left: Ints,
    right: Ints,
    values: Values,
    factors: Iterable[Tensor] | None = None,
) -> Tensor:
    """The covariance of the points left[i] and right[i], for each i."""
    parts = []
    for leaf, of_leaf in zip(kernel.leaves, points, strict=True):
        params = leaf.arguments(values)
        unit = leaf.kernel._tensor_pairs(Pairs(of_leaf, left[None], right), **params)
        if unit is None:
            unit = _KernelValues(leaf)(of_leaf, left, right, *params.values())
        parts.append(values[leaf.variance] * unit)
    return kernel.combine(parts, factors)
