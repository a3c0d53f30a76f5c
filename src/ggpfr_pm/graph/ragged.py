"""PyTensor Ops for the Cholesky factors of many covariance matrices of unequal size.

They wrap `compiled/ragged_cholesky.py`, or for a Markov kernel `compiled/kalman_factor.py`, which
the Numba backend calls directly.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import basic as numba_backend

from ggpfr_pm.compiled import kalman_factor, ragged_cholesky
from ggpfr_pm.compiled.jit import SOURCE_DIGEST
from ggpfr_pm.compiled.small import States
from ggpfr_pm.support import compat


class _Routine(Op):
    """Takes vectors and then a table of integers, and returns vectors.

    `states` are those of a Markov kernel, and empty for dense matrices.
    """

    __props__ = ("routine", "n_outputs", "states")

    def __init__(self, routine: str, n_outputs: int, states: States) -> None:
        self.routine, self.n_outputs, self.states = routine, n_outputs, states

    @property
    def function(self) -> Any:
        return getattr(kalman_factor if self.states else ragged_cholesky, self.routine)

    def make_node(self, *inputs: Any) -> Apply:
        vectors = [pt.as_tensor(x).astype("float64") for x in inputs[:-1]]
        outputs = [pt.vector(dtype="float64", shape=shape) for shape in self._shapes(vectors)]
        return Apply(self, [*vectors, pt.as_tensor(inputs[-1])], outputs)

    def _shapes(self, vectors: list[Any]) -> list[tuple[int | None]]:
        return [(None,)] * self.n_outputs

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        leading = [self.states] if self.states else []
        results = self.function(*leading, *(np.array(x, order="C") for x in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = result


@compat.with_pullback
class _Differentiable(_Routine):
    """The routine's adjoint gives the derivatives by its inputs, but for those of the layout."""

    def _shapes(self, vectors: list[Any]) -> list[tuple[int | None]]:
        # A known length for tau saves a check that takes seconds to compile.
        return [
            vectors[3 if self.routine == "guide" else 1].type.shape,
            *super()._shapes(vectors)[1:],
        ]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        incoming = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:-1], cotangents, strict=False)
        ]
        count = len(inputs) - (2 if self.states else 1)
        adjoint = _Routine(f"{self.routine}_adjoint", count, self.states)
        found = adjoint(outputs[-1], *incoming, *inputs[1:])
        rest = range(len(found), len(inputs))
        return [*found, *(grad_not_implemented(self, i, inputs[i]) for i in rest)]


def correlate(states: States, *inputs: Any) -> Any:
    """From standard normal z to tau."""
    return _Differentiable("correlate", 2, states)(*inputs)[0]


def guide(states: States, *inputs: Any) -> list[Any]:
    """From standard normal noise to tau under Gaussian sites, and what corrects its density."""
    return _Differentiable("guide", 3, states)(*inputs)[:2]


@numba_backend.register_funcify_default_op_cache_key(_Routine)
def _to_numba(op: _Routine, node: Apply, **_: Any) -> Any:
    run, s = op.function.compiled, op.states
    # The copies are contiguous and writable, so that one compiled version serves every graph.
    dense = {
        3: lambda a, b, c: run(a.copy(), b.copy(), c.copy()),
        4: lambda a, b, c, d: run(a.copy(), b.copy(), c.copy(), d.copy()),
        5: lambda a, b, c, d, e: run(a.copy(), b.copy(), c.copy(), d.copy(), e.copy()),
        7: lambda a, b, c, d, e, f, g: run(
            a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy(), g.copy()
        ),
    }
    markov = {
        4: lambda a, b, c, d: run(s, a.copy(), b.copy(), c.copy(), d.copy()),
        5: lambda a, b, c, d, e: run(s, a.copy(), b.copy(), c.copy(), d.copy(), e.copy()),
        6: lambda a, b, c, d, e, f: run(
            s, a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy()
        ),
        8: lambda a, b, c, d, e, f, g, h: run(
            s, a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy(), g.copy(), h.copy()
        ),
    }
    call = (markov if s else dense)[len(node.inputs)]
    call.__name__ = op.routine
    # The number goes into PyTensor's cache key.
    return numba_backend.numba_njit(call), int(SOURCE_DIGEST, 16)
