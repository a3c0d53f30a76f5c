"""Pointers, short vectors and BLAS for Numba code.

A curve's matrices have 5 to 50 columns. LLVM's vectoriser leaves such loops to their scalar
remainder, and array views cost more than the arithmetic, so both are bypassed here.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    get_cython_function_address,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

Pointer: TypeAlias = Any
WIDTH = 4
"""The doubles in a short vector. Those have + - * and / among themselves."""
GROUP = 8
"""The doubles in a long vector, which holds one number of each of several curves."""
RUN = 16
"""The doubles that a series takes at once. Fewer would leave it waiting for earlier steps."""

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_VECTOR, _INTEGERS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_INT64, WIDTH)
_RUN, _RUN_OF_INTEGERS = ir.VectorType(_DOUBLE, RUN), ir.VectorType(_INT64, RUN)
_POINTER = types.CPointer(types.float64)
_FUSE = ("contract",)

# A named symbol, unlike a ctypes address, leaves the compiled code fit for the disk cache.
binding.add_symbol("ggpfr_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"ggpfr_lanes_{count}")
        self.count = count


_LANES, _GROUP = _Lanes(WIDTH), _Lanes(GROUP)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(_DOUBLE, numba_type.count))


def _builtin(result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """Make emit(builder, *values) a function that compiled code can call."""

    def decorate(emit: Any) -> Any:
        def typer(_: Any) -> Any:
            def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
                return emit(builder, *values)

            return result(*arguments), generate

        by_count = {
            1: lambda context, a: typer(context),
            2: lambda context, a, b: typer(context),
            3: lambda context, a, b, c: typer(context),
            4: lambda context, a, b, c, d: typer(context),
            5: lambda context, a, b, c, d, e: typer(context),
        }
        function = by_count[len(arguments)]
        function.__name__ = emit.__name__
        return intrinsic(function)

    return decorate


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: a if isinstance(a, _Lanes) and a == b else None)
    lower_builtin(function, _Lanes, _Lanes)(
        lambda _, builder, __, values: getattr(builder, instruction)(*values, flags=_FUSE)
    )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(
        left, right, ir.Constant(ir.VectorType(_INT32, len(order)), order)
    )


def _splat(builder: Any, scalar: Any, count: int = WIDTH) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, count), None)
    return _shuffle(builder, builder.insert_element(blank, scalar, _INT32(0)), blank, [0] * count)


def _constant(value: float) -> Any:
    return ir.Constant(_RUN, [value] * RUN)


def _address(builder: Any, pointer: Any, offset: Any, kind: Any = _VECTOR) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = _constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = builder.fadd(
            builder.fmul(result, x, flags=_FUSE), _constant(coefficient), flags=_FUSE
        )
    return result


def _bound(builder: Any, x: Any, comparison: str, limit: Any) -> Any:
    """`limit` where x is past it. NaN stays NaN."""
    return builder.select(builder.fcmp_ordered(comparison, x, limit), limit, x)


@intrinsic
def at(_: Any, source: Any, offset: Any) -> Any:
    """Point `offset` doubles into a contiguous array, or past a pointer."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        base = arguments[0]
        if isinstance(source, types.Array):
            base = context.make_array(source)(context, builder, base).data
        return builder.gep(base, [arguments[1]])

    if source.dtype != types.float64 or getattr(source, "layout", "C") != "C":
        return None
    return _POINTER(source, types.int64), generate


@_builtin(_LANES, _POINTER, types.int64)
def load(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.load(_address(builder, pointer, offset), align=8)


@_builtin(types.void, _POINTER, types.int64, _LANES)
def store(builder: Any, pointer: Any, offset: Any, lanes: Any) -> None:
    builder.store(lanes, _address(builder, pointer, offset), align=8)


@_builtin(_LANES, _POINTER, types.int64, types.int64)
def load_some(builder: Any, pointer: Any, offset: Any, end: Any) -> Any:
    """Read the doubles from `offset` up to `end`; the other lanes are zero and touch no memory."""
    lanes, count = ir.Constant(_INTEGERS, list(range(WIDTH))), builder.sub(end, offset)
    mask = builder.icmp_signed("<", lanes, _splat(builder, count))
    operands = [_address(builder, pointer, offset), _INT32(8), mask, ir.Constant(_VECTOR, None)]
    return _call(builder, f"llvm.masked.load.v{WIDTH}f64.p0", _VECTOR, operands)


@_builtin(types.void, _POINTER, types.int64, types.int64, _LANES)
def store_some(builder: Any, pointer: Any, offset: Any, end: Any, lanes: Any) -> None:
    """Write one lane or more. A masked store takes dozens of cycles on AMD's processors."""
    count = builder.sub(end, offset)
    with builder.if_else(builder.icmp_signed(">=", count, _INT64(WIDTH))) as (whole, part):
        with whole:
            builder.store(lanes, _address(builder, pointer, offset), align=8)
        with part:
            # A lane that is not wanted lands on the first place, which is written last.
            for i in reversed(range(WIDTH - 1)):
                place = builder.select(
                    builder.icmp_signed(">", count, _INT64(i)), _INT64(i), _INT64(0)
                )
                address = builder.gep(pointer, [builder.add(offset, place)])
                builder.store(builder.extract_element(lanes, _INT32(i)), address)


@_builtin(_LANES, types.float64)
def splat(builder: Any, scalar: Any) -> Any:
    return _splat(builder, scalar)


@_builtin(_GROUP, _POINTER, types.int64)
def get(builder: Any, pointer: Any, index: Any) -> Any:
    """The long vector at this index, which counts in long vectors."""
    offset, kind = builder.mul(index, _INT64(GROUP)), ir.VectorType(_DOUBLE, GROUP)
    return builder.load(_address(builder, pointer, offset, kind), align=8)


@_builtin(types.void, _POINTER, types.int64, _GROUP)
def put(builder: Any, pointer: Any, index: Any, lanes: Any) -> None:
    offset = builder.mul(index, _INT64(GROUP))
    builder.store(lanes, _address(builder, pointer, offset, lanes.type), align=8)


@_builtin(_GROUP, types.float64)
def same(builder: Any, scalar: Any) -> Any:
    return _splat(builder, scalar, GROUP)


@_builtin(_GROUP, _GROUP, _GROUP)
def larger(builder: Any, x: Any, floor: Any) -> Any:
    return _bound(builder, x, "<", floor)


@_builtin(types.float64, _LANES)
def total(builder: Any, lanes: Any) -> Any:
    a, b, c, d = (builder.extract_element(lanes, _INT32(i)) for i in range(WIDTH))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


@_builtin(_LANES, _LANES, _LANES, _LANES, _LANES)
def totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def fold(left: Any, right: Any, first: list[int], second: list[int]) -> Any:
        return builder.fadd(*(_shuffle(builder, left, right, order) for order in (first, second)))

    pairs = [fold(*two, [0, 4, 2, 6], [1, 5, 3, 7]) for two in ((a, b), (c, d))]
    return fold(pairs[0], pairs[1], [0, 1, 4, 5], [2, 3, 6, 7])


@_builtin(_LANES, _LANES)
def sqrt(builder: Any, x: Any) -> Any:
    return _call(builder, f"llvm.sqrt.v{WIDTH}f64", _VECTOR, [x])


@_builtin(_GROUP, _GROUP)
def roots(builder: Any, x: Any) -> Any:
    return _call(builder, f"llvm.sqrt.v{GROUP}f64", x.type, [x])


@_builtin(_LANES, _LANES, _LANES)
def at_least(builder: Any, x: Any, floor: Any) -> Any:
    return _bound(builder, x, "<", floor)


@_builtin(types.void, _POINTER, types.int64)
def exp_run(builder: Any, pointer: Any, offset: Any) -> None:
    """In place, good to two units in the last digit. It stops falling at exp(-700)."""
    address = _address(builder, pointer, offset, _RUN)
    x = builder.load(address, align=8)
    x = _bound(builder, _bound(builder, x, "<", _constant(-700.0)), ">", _constant(710.0))
    # Adding this rounds to a whole number, and leaves that number's exponent in the low bits.
    magic = _constant(1.5 * 2**52 + 1023)
    shifted = builder.fadd(builder.fmul(x, _constant(1 / math.log(2))), magic)
    whole = builder.fsub(shifted, magic)
    for part_of_log_2 in (0.6931471803691238, 1.9082149292705877e-10):
        x = builder.fsub(x, builder.fmul(whole, _constant(part_of_log_2), flags=_FUSE), flags=_FUSE)
    power = builder.shl(builder.bitcast(shifted, _RUN_OF_INTEGERS), _RUN_OF_INTEGERS([52] * RUN))
    series = _polynomial(builder, x, [1 / math.factorial(k) for k in range(13)])
    builder.store(builder.fmul(series, builder.bitcast(power, _RUN)), address, align=8)


@_builtin(types.void, _POINTER, types.int64)
def log_run(builder: Any, pointer: Any, offset: Any) -> None:
    """In place, for finite x. It stops falling at 1e-300."""
    address = _address(builder, pointer, offset, _RUN)
    x = _bound(builder, builder.load(address, align=8), "<", _constant(1e-300))

    def bits(value: Any) -> Any:
        return builder.bitcast(value, _RUN_OF_INTEGERS)

    # x = 2^whole * rest, with the rest between the roots of 1/2 and 2.
    places = _RUN_OF_INTEGERS([52] * RUN)
    whole = builder.ashr(builder.sub(bits(x), bits(_constant(0.5**0.5))), places)
    rest = builder.bitcast(builder.sub(bits(x), builder.shl(whole, places)), _RUN)
    whole = builder.sitofp(builder.trunc(whole, ir.VectorType(_INT32, RUN)), _RUN)
    ratio = builder.fdiv(builder.fsub(rest, _constant(1.0)), builder.fadd(rest, _constant(1.0)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / (2 * k + 1) for k in range(10)])
    found = builder.fadd(builder.fmul(whole, _constant(math.log(2))), builder.fmul(ratio, series))
    builder.store(builder.select(builder.fcmp_unordered("uno", x, x), x, found), address, align=8)


@_builtin(types.void, _POINTER, types.int64)
def log1p_run(builder: Any, pointer: Any, offset: Any) -> None:
    """In place, for x from 0 to 1, as 2 atanh(x / (2 + x))."""
    address = _address(builder, pointer, offset, _RUN)
    x = builder.load(address, align=8)
    ratio = builder.fdiv(x, builder.fadd(x, _constant(2.0)))
    square = builder.fmul(*[_bound(builder, ratio, "<", _constant(1e-9))] * 2)
    series = _polynomial(builder, square, [2 / (2 * k + 1) for k in range(15)])
    builder.store(builder.fmul(ratio, series), address, align=8)


@_builtin(
    types.void,
    types.UniTuple(types.boolean, 2),
    types.UniTuple(types.int64, 3),
    types.UniTuple(types.float64, 2),
    types.UniTuple(_POINTER, 3),
    types.UniTuple(types.int64, 3),
)
def gemm(builder: Any, *arguments: Any) -> None:
    """Row-major C = alpha op(A) op(B) + beta C.

    The tuples are (transpose A, transpose B), (rows, columns, inner), (alpha, beta), (A, B, C)
    and the row strides of A, B and C.
    """
    flips, (m, n, k), (alpha, beta), (a, b, c), (lda, ldb, ldc) = (
        cgutils.unpack_tuple(builder, argument) for argument in arguments
    )
    letter = ir.IntType(8)
    flip_a, flip_b = (builder.select(f, letter(ord("T")), letter(ord("N"))) for f in flips)
    # Fortran sees each matrix transposed, so A and B change places. On a little-endian
    # machine a 64-bit size also reads as the 32-bit one that most builds expect.
    operands = [flip_b, flip_a, n, m, k, alpha, b, ldb, a, lda, beta, c, ldc]
    references = [
        x if isinstance(x.type, ir.PointerType) else cgutils.alloca_once_value(builder, x)
        for x in operands
    ]
    _call(builder, "ggpfr_dgemm", ir.VoidType(), references)
