"""PyTensor Ops for the Cholesky factors of many covariance matrices of unequal size.

They wrap `compiled/ragged_cholesky.py`, which the Numba backend calls directly.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import basic as numba_backend

from ggpfr_pm.compiled import ragged_cholesky
from ggpfr_pm.compiled.jit import SOURCE_DIGEST
from ggpfr_pm.support import compat


class _Routine(Op):
    """Takes vectors and then the table of grids, and returns vectors."""

    __props__ = ("routine", "n_outputs")

    def __init__(self, routine: str, n_outputs: int) -> None:
        self.routine, self.n_outputs = routine, n_outputs

    def make_node(self, *inputs: Any) -> Apply:
        vectors = [pt.as_tensor(x).astype("float64") for x in inputs[:-1]]
        outputs = [pt.vector(dtype="float64", shape=shape) for shape in self._shapes(vectors)]
        return Apply(self, [*vectors, pt.as_tensor(inputs[-1])], outputs)

    def _shapes(self, vectors: list[Any]) -> list[tuple[int | None]]:
        return [(None,)] * self.n_outputs

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        results = getattr(ragged_cholesky, self.routine)(*(np.array(x, order="C") for x in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = result


@compat.with_pullback
class _Differentiable(_Routine):
    """Its first `n_outputs` inputs have derivatives, which the routine's adjoint gives."""

    def _shapes(self, vectors: list[Any]) -> list[tuple[int | None]]:
        # A known length for tau saves a check that takes seconds to compile.
        return [vectors[1].type.shape, *super()._shapes(vectors)[1:]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        incoming = [
            pt.zeros_like(output) if isinstance(own.type, DisconnectedType) else own
            for output, own in zip(outputs[:-1], cotangents, strict=False)
        ]
        adjoint = _Routine(f"{self.routine}_adjoint", self.n_outputs)
        found = adjoint(outputs[-1], *incoming, *inputs[1:])
        rest = range(len(found), len(inputs))
        return [*found, *(grad_not_implemented(self, i, inputs[i]) for i in rest)]


correlate = _Differentiable("correlate", 2)
# Maps standard normal noise to tau, distributed as its posterior under Gaussian sites.
guide = _Differentiable("guide", 3)


@numba_backend.register_funcify_default_op_cache_key(_Routine)
def _to_numba(op: _Routine, node: Apply, **_: Any) -> Any:
    run = getattr(ragged_cholesky, op.routine).compiled
    # The copies are contiguous and writable, so that one compiled version serves every graph.
    by_count = {
        3: lambda a, b, c: run(a.copy(), b.copy(), c.copy()),
        4: lambda a, b, c, d: run(a.copy(), b.copy(), c.copy(), d.copy()),
        5: lambda a, b, c, d, e: run(a.copy(), b.copy(), c.copy(), d.copy(), e.copy()),
        7: lambda a, b, c, d, e, f, g: run(
            a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy(), g.copy()
        ),
    }
    call = by_count[len(node.inputs)]
    call.__name__ = op.routine
    # The number goes into PyTensor's cache key.
    return numba_backend.numba_njit(call), int(SOURCE_DIGEST, 16)
