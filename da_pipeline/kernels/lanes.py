"""A numba number type that holds eight floats, so that one instruction serves eight solves.

Code written with it reads like scalar code: `a * b + c` acts on every lane. LLVM maps the type to
whatever vector registers the machine has. Plain floats mix in freely and are copied to all lanes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from da_pipeline.arrays import Floats

WIDTH = 8

Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, where a vector loads in one access."""
    size = math.prod(shape)
    memory = np.zeros(size + WIDTH)
    start = -(memory.__array_interface__["data"][0] // memory.itemsize) % WIDTH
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
    """View a contiguous float array, whose last axis has WIDTH entries, as an array of lanes."""
    if not (
        isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"
    ):
        return None
    result = types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(result)(context, builder)
        # The view owns nothing, which spares reference counting: the caller keeps `array` alive.
        context.populate_array(
            view,
            data=builder.bitcast(floats.data, _VECTOR.as_pointer()),
            shape=cgutils.unpack_tuple(builder, floats.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, floats.strides)[:-1],
            itemsize=context.get_constant(types.intp, 8 * WIDTH),
            meminfo=None,
        )
        return view._getvalue()

    return result(array), generate


def _address(context: Any, builder: Any, array_type: Any, arguments: Any) -> Any:
    array = context.make_array(array_type)(context, builder, arguments[0])
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, arguments[1:3])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column : column + WIDTH]`, of a contiguous float matrix."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, matrix, arguments), align=8)

    return _LANES(matrix, types.intp, types.intp), generate


@intrinsic
def store(typing_context: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, matrix, arguments), align=8)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, _LANES), generate


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """The same float in every lane."""
    return _LANES(types.float64), lambda _, builder, __, values: _as_vector(builder, values[0])


@intrinsic
def lane_of(typing_context: Any, value: Any, lane: Any) -> Any:
    """The float in one lane."""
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
def where_positive(typing_context: Any, test: Any, value: Any) -> Any:
    """`value` in the lanes where `test` is above zero, and zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = _VECTOR([0.0] * WIDTH)
        return builder.select(builder.fcmp_ordered(">", arguments[0], zero), arguments[1], zero)

    return _LANES(_LANES, _LANES), generate


@intrinsic
def nearest_whole(typing_context: Any, value: Any) -> Any:
    return _LANES(_LANES), lambda _, builder, __, values: _call_llvm(builder, "llvm.rint", *values)


@intrinsic
def transposed(typing_context: Any, rows: Any) -> Any:
    """A tuple of WIDTH vectors, with lane j of the i-th swapped for lane i of the j-th."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, arguments[0])
        half, picks = WIDTH // 2, ir.VectorType(_INDEX, WIDTH)
        zips = [
            picks([start + n // 2 + WIDTH * (n % 2) for n in range(WIDTH)]) for start in (0, half)
        ]
        for _ in range(WIDTH.bit_length() - 1):  # perfect shuffles
            vectors = [
                builder.shuffle_vector(vectors[n], vectors[n + half], one)
                for n in range(half)
                for one in zips
            ]
        return context.make_tuple(builder, signature.return_type, vectors)

    return rows(rows), generate


@intrinsic
def append_where(
    typing_context: Any, test: Any, values: Any, first: Any, out: Any, numbers: Any, count: Any
) -> Any:
    """For each lane whose `test` is at least zero, append its value to `out`, and `first` plus its
    place to `numbers`. Both hold `count` so far. Return how many they then hold."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.fcmp_ordered(">=", arguments[0], _VECTOR([0.0] * WIDTH))
        whole = ir.VectorType(ir.IntType(64), WIDTH)
        start = builder.insert_element(whole(ir.Undefined), arguments[2], _INDEX(0))
        start = builder.shuffle_vector(start, start, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))
        places = builder.add(start, whole(list(range(WIDTH))))
        for vector, kind, array, suffix in zip(
            (arguments[1], places), (out, numbers), arguments[3:5], ("f64", "i64"), strict=True
        ):
            end = builder.gep(
                context.make_array(kind)(context, builder, array).data, [arguments[5]]
            )
            form = ir.FunctionType(ir.VoidType(), [vector.type, end.type, mask.type])
            name = f"llvm.masked.compressstore.v{WIDTH}{suffix}"
            builder.call(
                cgutils.get_or_insert_function(builder.module, form, name), [vector, end, mask]
            )
        bits = builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), arguments[5].type)
        return builder.add(arguments[5], builder.ctpop(bits))

    return types.intp(_LANES, _LANES, types.int64, out, numbers, types.intp), generate
