"""Vectors and matrices of a few states, whose number is known when the code is compiled.

`states` is a tuple with an entry for each state. Its length is part of its type, so each number of
states is compiled separately, with the loops unrolled and these arrays in registers. An entry is a
float where a state is not linked to those before it, so the zeros of a transition are known too.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ggpfr_pm.compiled.jit import inlined
from ggpfr_pm.compiled.simd import Pointer, at

States: TypeAlias = tuple[float, ...]


@intrinsic
def zeros(_: Any, states: Any) -> Any:
    """Room on the stack for a vector or a matrix, set to zero."""

    def generate(_: Any, builder: Any, __: Any, ___: Any) -> Any:
        kind = ir.ArrayType(ir.DoubleType(), len(states) ** 2)
        room = cgutils.alloca_once(builder, kind)
        builder.store(ir.Constant(kind, None), room)
        return builder.bitcast(room, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(states), generate


@intrinsic
def are_linked(_: Any, states: Any, i: Any, j: Any) -> Any:
    """Whether a transition can move one of these states into the other."""
    starts = [place for place, kind in enumerate(states) if isinstance(kind, types.Float)]

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        found = cgutils.true_bit
        for start in starts:
            sides = (builder.icmp_signed("<", x, x.type(start)) for x in values[1:])
            found = builder.and_(found, builder.icmp_unsigned("==", *sides))
        return found

    return types.boolean(states, types.int64, types.int64), generate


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
def times(states: States, matrix: Pointer, x: Pointer, out: Pointer) -> None:
    """out = M x. It may overwrite x."""
    d, found = len(states), zeros(states)
    for i in range(d):
        found[i] = dot(states, at(matrix, i * d), x)
    copy(states, found, out)


@inlined
def move(states: States, transition: Pointer, flip: bool, x: Pointer) -> None:
    """x becomes T x, or T'x with `flip`."""
    d, found = len(states), zeros(states)
    for i in range(d):
        total = -0.0
        for j in range(d):
            if are_linked(states, i, j):
                total += transition[j * d + i if flip else i * d + j] * x[j]
        found[i] = total
    copy(states, found, x)


@inlined
def sandwich(
    states: States, transition: Pointer, flip: bool, symmetric: Pointer, is_full: bool = False
) -> None:
    """S becomes T S T', or T'S T with `flip`. If T `is_full`, it may link any states."""
    d, half = len(states), zeros(states)
    down, across = (1, d) if flip else (d, 1)
    for i in range(d):
        for j in range(d):
            total = -0.0
            for k in range(d):
                if is_full or are_linked(states, i, k):
                    total += transition[i * down + k * across] * symmetric[k * d + j]
            half[i * d + j] = total
    for i in range(d):
        for j in range(d):
            if j <= i:
                total = -0.0
                for k in range(d):
                    if is_full or are_linked(states, j, k):
                        total += half[i * d + k] * transition[j * down + k * across]
                symmetric[i * d + j] = symmetric[j * d + i] = total


@inlined
def add_product(states: States, weight: float, a: Pointer, b: Pointer, out: Pointer) -> None:
    d = len(states)
    for i in range(d):
        for k in range(d):
            for j in range(d):
                out[i * d + j] += weight * a[i * d + k] * b[k * d + j]
