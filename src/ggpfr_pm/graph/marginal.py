"""The approximate log marginal likelihood, as a differentiable PyTensor Op."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import basic as numba_backend

from ggpfr_pm.blocks.chunks import make_chunks
from ggpfr_pm.latents.marginal import Method, add_up, evaluate
from ggpfr_pm.latents.model import Accuracy
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats, Values

_ACCURACY = Accuracy(rank=1e-8, mode=1e-5, sites=1e-6)
# NUTS bears a small error in the gradient, and that of the value is its square.
_SAMPLING = Accuracy(rank=1e-6, mode=1e-3, sites=2e-2)


def _is_allowed(parameter: Parameter, value: Floats) -> bool:
    if parameter.ordered:
        return bool(np.isfinite(value).all() and np.all(np.diff(value) > 0))
    in_range = (value >= parameter.lower) & (value <= parameter.upper)
    return bool(np.all(np.isfinite(value) & in_range))


@compat.with_pullback
class MarginalLikelihood(Op):
    """Returns the value, and then its gradient by each parameter. It keeps no state."""

    def __init__(
        self, warm: list[WarmChunk], parameters: list[Parameter], method: Method, accuracy: Accuracy
    ) -> None:
        self.chunks, self.parameters, self.method = warm, parameters, method
        self.accuracy = accuracy

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.scalar(dtype="float64"), *(x.type() for x in inputs)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        values = {p.name: np.asarray(x)[()] for p, x in zip(self.parameters, inputs, strict=True)}
        sizes = [np.size(x) for x in inputs]
        value, gradient = -np.inf, np.zeros(sum(sizes))
        if all(_is_allowed(p, values[p.name]) for p in self.parameters):
            arguments = (values, list(values), self.method, self.accuracy)
            fresh = (WarmChunk(warm.chunk, warm.sites) for warm in self.chunks)
            totals = add_up([quietly(evaluate, chunk, *arguments) for chunk in fresh])
            if totals.converged and np.isfinite(totals.gradient).all():
                value, gradient = totals.log_z, totals.gradient
        outputs[0][0] = np.array(value)
        slopes = np.split(gradient, np.cumsum(sizes)[:-1])
        for output, x, slope in zip(outputs[1:], inputs, slopes, strict=True):
            output[0] = slope.reshape(np.shape(x)).copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            raise NotImplementedError("The marginal likelihood has first derivatives only.")
        return [cotangents[0] * slope for slope in outputs[1:]]


@numba_backend.numba_funcify.register(MarginalLikelihood)
def _to_numba(op: MarginalLikelihood, node: Apply, **_: Any) -> Any:
    """The work is compiled already, so the call back into Python costs nothing to warn of."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return numba_backend.generate_fallback_impl(op, node)


def _shaped(parameter: Parameter, value: Any) -> Any:
    tensor, shape = pt.as_tensor(value).astype("float64"), parameter.shape
    if parameter.ordered and tensor.type.shape == (shape[0] - 1,):
        tensor = pt.concatenate([np.zeros(1), tensor])
    pairs = zip(tensor.type.shape[::-1], shape[::-1], strict=False)
    if tensor.ndim > len(shape) or any(size not in (None, 1, wanted) for size, wanted in pairs):
        raise ValueError(f"{parameter.name!r} has the shape {shape}, not {tensor.type.shape}.")
    return tensor + np.zeros(shape)


@compat.double_precision()
def marginal_likelihood(
    problem: Problem, method: Method, values: Values, chunks: list[WarmChunk] | None = None
) -> Any:
    """log p(y | values) as a tensor. `sample` gives `chunks`, whose sites start each evaluation."""
    accuracy = _SAMPLING if chunks else _ACCURACY
    chunks = chunks or [WarmChunk(chunk) for chunk in make_chunks(problem.structure, problem.rows)]
    inputs = [_shaped(p, values[p.name]) for p in problem.parameters]
    return MarginalLikelihood(chunks, problem.parameters, method, accuracy)(*inputs)[0]
