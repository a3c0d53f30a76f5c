"""Vectors and matrices of a few states, whose number is known when the code is compiled.

`states` is a tuple with an entry for each state. Its length is part of its type, so each number of
states is compiled separately, with the loops unrolled and these arrays in registers.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ggpfr_pm.compiled.jit import inlined
from ggpfr_pm.compiled.simd import Pointer

States: TypeAlias = tuple[int, ...]


@intrinsic
def zeros(_: Any, states: Any) -> Any:
    """Room on the stack for a vector or a matrix, set to zero."""

    def generate(_: Any, builder: Any, __: Any, ___: Any) -> Any:
        kind = ir.ArrayType(ir.DoubleType(), len(states) ** 2)
        room = cgutils.alloca_once(builder, kind)
        builder.store(ir.Constant(kind, None), room)
        return builder.bitcast(room, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(states), generate


@inlined
def dot(states: States, a: Pointer, b: Pointer) -> float:
    total = a[0] * b[0]
    for i in range(1, len(states)):
        total += a[i] * b[i]
    return total


@inlined
def copy(states: States, source: Pointer, out: Pointer) -> None:
    for i in range(len(states)):
        out[i] = source[i]


@inlined
def add(states: States, weight: float, source: Pointer, out: Pointer) -> None:
    for i in range(len(states)):
        out[i] += weight * source[i]


@inlined
def add_outer(states: States, weight: float, a: Pointer, b: Pointer, out: Pointer) -> None:
    d = len(states)
    for i in range(d):
        for j in range(d):
            out[i * d + j] += weight * a[i] * b[j]


@inlined
def times(states: States, matrix: Pointer, flip: bool, x: Pointer, out: Pointer) -> None:
    """out = M x, or M'x with `flip`. It may overwrite x."""
    d, found = len(states), zeros(states)
    for i in range(d):
        found[i] = matrix[i if flip else i * d] * x[0]
        for j in range(1, d):
            found[i] += matrix[j * d + i if flip else i * d + j] * x[j]
    copy(states, found, out)


@inlined
def sandwich(states: States, matrix: Pointer, flip: bool, symmetric: Pointer) -> None:
    """S becomes M S M', or M'S M with `flip`."""
    d, half = len(states), zeros(states)
    down, across = (1, d) if flip else (d, 1)
    for i in range(d):
        for j in range(d):
            half[i * d + j] = matrix[i * down] * symmetric[j]
            for k in range(1, d):
                half[i * d + j] += matrix[i * down + k * across] * symmetric[k * d + j]
    for i in range(d):
        for j in range(d):
            if j <= i:
                total = half[i * d] * matrix[j * down]
                for k in range(1, d):
                    total += half[i * d + k] * matrix[j * down + k * across]
                symmetric[i * d + j] = symmetric[j * d + i] = total


@inlined
def add_product(states: States, weight: float, a: Pointer, b: Pointer, out: Pointer) -> None:
    d = len(states)
    for i in range(d):
        for k in range(d):
            for j in range(d):
                out[i * d + j] += weight * a[i * d + k] * b[k * d + j]
