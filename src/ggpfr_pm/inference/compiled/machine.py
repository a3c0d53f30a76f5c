"""Pointers, short vectors and BLAS for Numba code.

A curve's matrices have 5 to 50 columns. LLVM's own vectoriser leaves such loops to their scalar
remainder, and array views cost more than the arithmetic, so both are bypassed here.
"""

from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, models, register_model

Pointer: TypeAlias = Any
WIDTH = 8

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_POINTER = types.CPointer(types.float64)

# A named symbol, unlike a ctypes address, leaves the compiled code fit for the disk cache.
binding.add_symbol("ggpfr_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


class _Lanes(types.Type):
    pass


_LANES = _Lanes("ggpfr_lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _splat(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    first = builder.insert_element(blank, scalar, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT32, WIDTH), None))


def _masked(builder: Any, pointer: Any, offset: Any, count: Any) -> list[Any]:
    address = builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())
    lanes = ir.Constant(ir.VectorType(_INT64, WIDTH), list(range(WIDTH)))
    return [address, _INT32(8), builder.icmp_signed("<", lanes, _splat(builder, count))]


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


@intrinsic
def load(_: Any, pointer: Any, offset: Any, count: Any) -> Any:
    """Read up to WIDTH doubles; lanes past `count` are zero and touch no memory."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        operands = [*_masked(builder, *arguments), ir.Constant(_VECTOR, None)]
        return _call(builder, f"llvm.masked.load.v{WIDTH}f64.p0", _VECTOR, operands)

    return _LANES(_POINTER, types.int64, types.int64), generate


@intrinsic
def store(_: Any, pointer: Any, offset: Any, count: Any, lanes: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        operands = [arguments[3], *_masked(builder, *arguments[:3])]
        _call(builder, f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), operands)

    return types.void(_POINTER, types.int64, types.int64, _LANES), generate


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    return _LANES(types.float64), lambda _, builder, __, arguments: _splat(builder, arguments[0])


@intrinsic
def times(_: Any, left: Any, right: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, arguments: builder.fmul(*arguments)


@intrinsic
def fma(_: Any, left: Any, right: Any, addend: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, list(arguments))

    return _LANES(_LANES, _LANES, _LANES), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        terms = [builder.extract_element(arguments[0], _INT32(i)) for i in range(WIDTH)]
        while half := len(terms) // 2:
            terms = [builder.fadd(terms[i], terms[i + half]) for i in range(half)]
        return terms[0]

    return types.float64(_LANES), generate


@intrinsic
def gemm(_: Any, flips: Any, sizes: Any, weights: Any, pointers: Any, strides: Any) -> Any:
    """Row-major C = alpha op(A) op(B) + beta C.

    The tuples are (transpose A, transpose B), (rows, columns, inner), (alpha, beta), (A, B, C)
    and the row strides of A, B and C.
    """

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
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

    triple = types.UniTuple(types.int64, 3)
    flags, pair = types.UniTuple(types.boolean, 2), types.UniTuple(types.float64, 2)
    return types.void(flags, triple, pair, types.UniTuple(_POINTER, 3), triple), generate
