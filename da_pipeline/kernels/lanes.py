"""A numba number type that holds several floats, so that one instruction serves several solves.

Code written with it reads like scalar code: `a * b + c` acts on every lane, and plain floats mix in
freely. A value fills one of the processor's vector registers. This file only teaches numba the type
and its operations, and has no mathematics in it.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from da_pipeline.arrays import Floats
from da_pipeline.kernels.compiled import WIDTH

Lanes: TypeAlias = Any
# `matrix[i, j]` is a value of lanes, and `matrix[i, j, lane]` is one float. Nothing checks bounds.
LaneMatrix: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_CACHE_LINE = 8  # floats


class _LanesType(types.Type):
    pass


class _MatrixType(types.Type):
    pass


_LANES, _MATRIX = _LanesType("Lanes"), _MatrixType("LaneMatrix")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@register_model(_MatrixType)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        members = [("data", types.CPointer(_LANES)), ("columns", types.intp)]
        super().__init__(manager, numba_type, members)


def padded(count: int) -> int:
    """Round up to a whole number of vectors."""
    return -(-count // WIDTH) * WIDTH


def aligned_zeros(*shape: int) -> Floats:
    """Make zeros that start on a cache line, where a vector loads in one access."""
    size = math.prod(shape)
    memory = np.zeros(size + _CACHE_LINE)
    start = -(memory.__array_interface__["data"][0] // memory.itemsize) % _CACHE_LINE
    return memory[start : start + size].reshape(shape)


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _call_llvm(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{WIDTH}f64")
    return builder.call(function, arguments)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    pairs = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    @type_callable(function)
    def result_type(context: Any) -> Any:
        return lambda left, right: _LANES if (left, right) in pairs else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_as_vector(builder, argument) for argument in arguments)
        # "contract" fuses multiply and add, and allows no other rearrangement.
        return getattr(builder, instruction)(left, right, flags=["contract"])

    for pair in pairs:
        lower_builtin(function, *pair)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


@intrinsic
def as_lanes(typing_context: Any, array: Any) -> Any:
    """View contiguous floats, of shape (row, column, WIDTH), as a matrix of lanes."""
    if array != types.Array(types.float64, 3, "C"):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = context.make_array(array)(context, builder, arguments[0])
        # The view owns nothing, so the caller must keep `array` alive.
        parts = (
            builder.bitcast(floats.data, _VECTOR.as_pointer()),
            builder.extract_value(floats.shape, 1),
        )
        return cgutils.make_anonymous_struct(builder, parts)

    return _MATRIX(array), generate


def _entry(builder: Any, matrix: Any, row: Any, column: Any, lane: Any = None) -> Any:
    """Give the address of a value of lanes, or of the float in one `lane`."""
    data, columns = (builder.extract_value(matrix, n) for n in (0, 1))
    address = builder.gep(builder.gep(data, [builder.mul(row, columns)]), [column])
    if lane is None:
        return address
    return builder.gep(builder.bitcast(address, ir.DoubleType().as_pointer()), [lane])


class _Indexing(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        if arguments[0] != _MATRIX:
            return None
        index = types.UniTuple(types.intp, len(arguments[1]))
        entry = _LANES if len(index) == 2 else types.float64
        return entry(_MATRIX, index) if len(arguments) == 2 else types.none(_MATRIX, index, entry)


infer_global(operator.getitem)(_Indexing)
infer_global(operator.setitem)(_Indexing)


@lower_builtin(operator.getitem, _MatrixType, types.UniTuple)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = cgutils.unpack_tuple(builder, arguments[1])
    return builder.load(_entry(builder, arguments[0], *index), align=8)


@lower_builtin(operator.setitem, _MatrixType, types.UniTuple, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    index = cgutils.unpack_tuple(builder, arguments[1])
    builder.store(arguments[2], _entry(builder, arguments[0], *index), align=8)


def _address(context: Any, builder: Any, array_type: Any, arguments: Any) -> Any:
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, floats: Any, start: Any) -> Any:
    """Give `floats.flat[start : start + WIDTH]`, of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, floats, arguments), align=8)

    return _LANES(floats, types.intp), generate


@intrinsic
def store(typing_context: Any, floats: Any, start: Any, value: Any) -> Any:
    """Do the reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, floats, arguments), align=8)
        return context.get_dummy_value()

    return types.none(floats, types.intp, _LANES), generate


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """Put the same float in every lane."""
    return _LANES(types.float64), lambda _, builder, __, values: _as_vector(builder, values[0])


@intrinsic
def lane_of(typing_context: Any, value: Any, lane: Any) -> Any:
    """Give the float in one lane."""
    signature = types.float64(_LANES, types.intp)
    return signature, lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def sqrt(typing_context: Any, value: Any) -> Any:
    return _LANES(_LANES), lambda _, builder, __, values: _call_llvm(builder, "llvm.sqrt", *values)


@intrinsic
def copysign(typing_context: Any, size: Any, sign: Any) -> Any:
    signature = _LANES(_LANES, _LANES)
    return signature, lambda _, builder, __, values: _call_llvm(builder, "llvm.copysign", *values)


@intrinsic
def nearest_whole(typing_context: Any, value: Any) -> Any:
    return _LANES(_LANES), lambda _, builder, __, values: _call_llvm(builder, "llvm.rint", *values)


@intrinsic
def where_positive(typing_context: Any, test: Any, value: Any, otherwise: Any) -> Any:
    """Give `value` in the lanes where `test` is above zero, and `otherwise` in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_positive = builder.fcmp_ordered(">", arguments[0], _VECTOR([0.0] * WIDTH))
        return builder.select(is_positive, *(_as_vector(builder, side) for side in arguments[1:]))

    return _LANES(_LANES, value, otherwise), generate


@intrinsic
def transpose(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Swap `matrix[row, column + a, b]` with `matrix[row, column + b, a]`, for all lanes a and b.

    It turns vectors that each run along one solve's members into vectors that run across solves.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = [builder.gep(_entry(builder, *arguments), [_INDEX(n)]) for n in range(WIDTH)]
        vectors = [builder.load(address, align=8) for address in addresses]
        half, picks = WIDTH // 2, ir.VectorType(_INDEX, WIDTH)
        zips = [
            picks([start + n // 2 + WIDTH * (n % 2) for n in range(WIDTH)]) for start in (0, half)
        ]
        for _ in range(WIDTH.bit_length() - 1):  # perfect shuffles
            vectors = [
                builder.shuffle_vector(vectors[n], vectors[n + half], order)
                for n in range(half)
                for order in zips
            ]
        for vector, address in zip(vectors, addresses, strict=True):
            builder.store(vector, address, align=8)
        return context.get_dummy_value()

    return types.none(_MATRIX, types.intp, types.intp), generate


@intrinsic
def from_column(typing_context: Any, matrix: Any, column: Any) -> Any:
    """View `matrix[:, column:]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.gep(builder.extract_value(arguments[0], 0), [arguments[1]])
        return builder.insert_value(arguments[0], data, 0)

    return _MATRIX(_MATRIX, types.intp), generate
