"""The approximate log marginal likelihood, as a differentiable PyTensor Op."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import basic as numba_backend

from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import Accuracy, LatentModel
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.priors import is_symbolic
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats, Ints, Values

# EP's gradient is then right to about four digits, and the value's error is about its square.
_ACCURACY = Accuracy(rank=1e-8, mode=1e-5, sites=1e-5)
# NUTS bears a small error in the gradient, and that of the value is its square.
_SAMPLING = Accuracy(rank=1e-6, mode=1e-3, sites=2e-2)


def _is_allowed(parameter: Parameter, value: Floats) -> bool:
    if parameter.ordered:
        return bool(np.isfinite(value).all() and np.all(np.diff(value) > 0))
    in_range = (value >= parameter.lower) & (value <= parameter.upper)
    return bool(np.all(np.isfinite(value) & in_range))


@compat.with_pullback
class MarginalLikelihood(Op):
    """Takes the parameters, and an offset along `obs`. Returns the value, and then its slopes by
    each input. It keeps no state, so a seed gives the same chain every time.

    With `entries`, which has each block's place in it, the value is a vector of this `size`. A
    parameter's slopes then have a last axis along that.
    """

    def __init__(
        self,
        warm: list[WarmChunk],
        parameters: list[Parameter],
        method: Method,
        accuracy: Accuracy,
        entries: Ints | None = None,
        size: int = 1,
    ) -> None:
        self.chunks, self.parameters, self.method = warm, parameters, method
        self.accuracy, self.entries, self.size = accuracy, entries, size

    def make_node(self, *inputs: Any) -> Apply:
        last = () if self.entries is None else (self.size,)
        shapes = [last, *(p.shape + last for p in self.parameters), inputs[-1].type.shape]
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=x) for x in shapes])

    def _evaluate(self, values: Values, offset: Floats, sums: Floats, by_row: Floats) -> bool:
        """Fill in the value and the parameters' slopes, as rows of `sums`. False if that fails."""
        for warm in self.chunks:
            chunk, per_block = warm.chunk, self.entries is not None
            try:
                latent = LatentModel(chunk, values, self.accuracy, per_block=per_block)
            except FloatingPointError:
                return False
            latent.mean = latent.mean + offset[chunk.position]
            state, gradients = self.method.differentiate(self.method.gaussian(latent, warm.sites))
            if not state.converged:
                return False
            memberships, once = state.memberships, chunk.of_first_class
            parts = memberships.log_z, memberships.mean(gradients.by_elements(latent, list(values)))
            if self.entries is None:
                sums[:, 0] += np.append(*(part.sum(axis=-1) for part in parts))
            else:
                sums[:, self.entries[once(chunk.block_id)]] += np.vstack(parts)
            by_class = memberships.weighted(chunk, gradients.mean).reshape(chunk.n_classes, -1)
            by_row[once(chunk.position)] = by_class.sum(axis=0)
        return bool(np.isfinite(sums).all())

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        *given, offset = inputs
        values = {p.name: np.asarray(x)[()] for p, x in zip(self.parameters, given, strict=True)}
        ends = np.cumsum([1, *map(np.size, given)])
        sums, by_row = np.zeros((ends[-1], self.size)), np.zeros(len(offset))
        is_allowed = all(_is_allowed(p, values[p.name]) for p in self.parameters)
        if not (is_allowed and quietly(self._evaluate, values, offset, sums, by_row)):
            sums[0], sums[1:], by_row[:] = -np.inf, 0.0, 0.0
        parts = zip(outputs, node.outputs, [*np.split(sums, ends[:-1]), by_row], strict=True)
        for output, variable, part in parts:
            output[0] = part.reshape(variable.type.shape).copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            raise NotImplementedError("The marginal likelihood has first derivatives only.")
        if self.entries is None:
            return [cotangents[0] * slope for slope in outputs[1:]]
        block = np.empty(inputs[-1].type.shape[0], int)
        for warm in self.chunks:
            block[warm.chunk.position] = warm.chunk.rows.block
        by_parameter = [pt.sum(slope * cotangents[0], axis=-1) for slope in outputs[1:-1]]
        return [*by_parameter, outputs[-1] * cotangents[0][self.entries[block]]]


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


def _offset(problem: Problem, given: Any) -> Any:
    """From a value for each row of the table to one for each fitted row."""
    if given is None:
        return pt.constant(np.zeros(len(problem.rows)))
    if problem.parts[1:]:
        raise NotImplementedError("offset= works with one response only. Extend model.build().")
    if isinstance(given, pd.Series) and not given.index.equals(problem.table.frame.index):
        raise ValueError(
            "offset has another index than model.data. Reindex it; or, if it is in the order of "
            "those rows already, pass offset.to_numpy()."
        )
    size, is_known = len(problem.table.frame), not is_symbolic(given)
    tensor = pt.as_tensor(np.asarray(given, float) if is_known else given).astype("float64")
    if tensor.type.shape not in ((size,), (None,)):
        raise ValueError(
            f"offset needs a value for each of the {size:,} rows of model.data, in their order, "
            f"but has the shape {tensor.type.shape}."
        )
    if is_known and not np.isfinite(np.asarray(given, float)[problem.obs]).all():
        raise ValueError("offset is missing or infinite in a row that has a response.")
    return pt.specify_shape(pt.specify_shape(tensor, size)[problem.obs], len(problem.obs))


def _entries(problem: Problem) -> tuple[Ints, int]:
    """Each block's place, in the order in which they first appear in the table; and their count."""
    keys = list(problem.spec.cluster or problem.spec.curve)
    grouped = problem.table.frame.reset_index(drop=True).groupby(keys, sort=False, observed=True)
    entries = np.zeros(problem.rows.block.max() + 1, int)
    entries[problem.rows.block] = grouped.ngroup().to_numpy()[problem.table_rows]
    return entries, grouped.ngroups


@compat.double_precision()
def marginal_likelihood(
    problem: Problem,
    method: Method,
    values: Values,
    chunks: list[WarmChunk] | None = None,
    offset: Any = None,
    by_block: bool = False,
) -> Any:
    """log p(y | values) as a tensor. `sample` gives `chunks`, whose sites start each evaluation."""
    accuracy = _SAMPLING if chunks else _ACCURACY
    chunks = chunks or [WarmChunk(chunk) for chunk in make_chunks(problem.structure, problem.rows)]
    inputs = [_shaped(p, values[p.name]) for p in problem.parameters]
    layout = _entries(problem) if by_block else ()
    op = MarginalLikelihood(chunks, problem.parameters, method, accuracy, *layout)
    return op(*inputs, _offset(problem, offset))[0]
