"""A vector type for Numba kernels, for the loops that LLVM cannot vectorise by itself.

A vector holds `LANES` numbers, or `OCTET` or `QUAD` on any processor, and supports `+ - * /` with
vectors and scalars. Offsets count elements of a C-contiguous array, and nothing checks them.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import helper, inlined

_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
_AVX512 = "+avx512f" in _FEATURES
HAS_PERMUTE = _AVX512 or "+avx2" in _FEATURES
LANES = 16 if _AVX512 else 8
WINDOW = 2 * LANES
OCTET, QUAD = 8, 4

_INT32 = ir.IntType(32)
_INDICES = ir.VectorType(_INT32, LANES)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype} x {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _call(builder: Any, name: str, returns: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _mask(indices: list[int]) -> Any:
    return ir.VectorType(_INT32, len(indices))(indices)


def _broadcast(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(blank, scalar, _INT32(0))
    return builder.shuffle_vector(first, blank, _mask([0] * lanes))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _load(builder: Any, address: Any, element: Any, lanes: int = LANES) -> Any:
    kind = ir.VectorType(element, lanes)
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4, typ=kind)


def _lanewise(build: Callable[..., Any], *kinds: Any) -> Any:
    """Type a lane-by-lane operation; scalars among its operands are broadcast."""
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value
            if isinstance(kind, Vector)
            else _broadcast(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return build(builder, *operands)

    return vector(*kinds), generate


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """Return the smaller of two floats; `b` where `a` is NaN."""
    return _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), a, b)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """Return the larger of two floats; `b` where `a` is NaN."""
    return _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), a, b)


@intrinsic
def square_root(typing: Any, a: Any) -> Any:
    def build(builder: Any, operand: Any) -> Any:
        bits = 32 if isinstance(operand.type.element, ir.FloatType) else 64
        return _call(builder, f"llvm.sqrt.v{operand.type.count}f{bits}", operand.type, [operand])

    return _lanewise(build, a)


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    def build(builder: Any, *operands: Any) -> Any:
        kind = operands[0].type
        bits = 32 if isinstance(kind.element, ir.FloatType) else 64
        return _call(builder, f"llvm.fmuladd.v{kind.count}f{bits}", kind, list(operands))

    return _lanewise(build, a, b, c)


@intrinsic
def add_where_less(typing: Any, total: Any, term: Any, a: Any, b: Any) -> Any:
    """Return `total + term` in the lanes where the integers `a < b`, and `total` in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.icmp_signed("<", *values[2:]), builder.fadd(*values[:2]), values[0])

    return total(total, term, a, b), generate


@intrinsic
def truncate(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fptosi(values[0], _INDICES)

    return Vector(types.int32)(vector), generate


@intrinsic
def to_float(typing: Any, like: Any, integers: Any) -> Any:
    """Return `integers` in the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(values[1], context.get_value_type(signature.return_type))

    return Vector(like.dtype)(like, integers), generate


def _define_operator(symbol: Any, instruction: str) -> None:
    def build(builder: Any, a: Any, b: Any) -> Any:
        prefix = "" if isinstance(a.type.element, ir.IntType) else "f"
        return getattr(builder, prefix + instruction)(a, b)

    # Lowered in place: an overload would compile a function for each pair of types.
    @type_callable(symbol)
    def typer(context: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            return a if isinstance(a, Vector) else b if isinstance(b, Vector) else None

        return result

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _lanewise(build, *signature.args)[1](context, builder, signature, values)

    for scalar in (types.Number, types.Boolean):
        lower_builtin(symbol, Vector, scalar)(lower)
        lower_builtin(symbol, scalar, Vector)(lower)
    lower_builtin(symbol, Vector, Vector)(lower)


_define_operator(operator.add, "add")
_define_operator(operator.sub, "sub")
_define_operator(operator.mul, "mul")
_define_operator(operator.truediv, "div")


@intrinsic
def filled(typing: Any, like: Any, value: Any) -> Any:
    """Return `value` in every lane, in the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(builder, context.cast(builder, values[1], signature.args[1], like.dtype))

    return Vector(like.dtype)(like, value), generate


@intrinsic
def lane_numbers(typing: Any, like: Any) -> Any:
    """Return 0, 1, 2, ... in the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(signature.return_type)([float(lane) for lane in range(LANES)])

    return Vector(like.dtype)(like), generate


@intrinsic
def lane(typing: Any, vector: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return vector.dtype(vector, types.intp), generate


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest, count = values[0], vector.lanes
        while count := count // 2:
            halves = (_mask(list(range(first, first + count))) for first in (0, count))
            rest = builder.fadd(*(builder.shuffle_vector(rest, rest, half) for half in halves))
        return builder.extract_element(rest, _INT32(0))

    return vector.dtype(vector), generate


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = _address(context, builder, array, *values)
            return _load(builder, address, context.get_value_type(array.dtype), lanes)

        return Vector(array.dtype, lanes)(array, types.intp), generate

    return load


load, load_octet, load_quad, load_lane = map(_loader, (LANES, OCTET, QUAD, 1))


@intrinsic
def load_like(typing: Any, like: Any, array: Any, offset: Any) -> Any:
    """Load as many lanes as the vector `like` has, so that one function serves a row and its remainder."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[1:])
        return _load(builder, address, context.get_value_type(array.dtype), like.lanes)

    return Vector(array.dtype, like.lanes)(like, array, types.intp), generate


@intrinsic
def zero_octet(typing: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Vector(like.dtype, OCTET)(like), generate


def shuffler(indices: Iterable[int]) -> Any:
    """Return a function that picks these lanes of two vectors, counting on from the first to the second."""
    mask = list(indices)

    @intrinsic
    def shuffle(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.shuffle_vector(*values, _mask(mask))

        return Vector(a.dtype, len(mask))(a, b), generate

    return shuffle


@intrinsic
def load_one(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values))

    return array.dtype(array, types.intp), generate


@intrinsic
def store_one(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, values[0], values[1]))

    return types.none(array, types.intp, array.dtype), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element into the cache. It may lie beyond the array's end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.none(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1])
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=4)

    return types.none(array, types.intp, Vector(array.dtype, vector.lanes)), generate


def _gather(builder: Any, address: Any, indices: Any, element: Any) -> Any:
    result = ir.Constant(ir.VectorType(element, LANES), ir.Undefined)
    for number in map(_INT32, range(LANES)):
        value = builder.load(builder.gep(address, [builder.extract_element(indices, number)]))
        result = builder.insert_element(result, value, number)
    return result


def _permute(builder: Any, address: Any, indices: Any, element: Any) -> Any:
    if not (HAS_PERMUTE and isinstance(element, ir.FloatType)):
        return _gather(builder, address, builder.and_(indices, _INDICES([WINDOW - 1] * LANES)), element)
    low = _load(builder, address, element)
    high = _load(builder, builder.gep(address, [_INT32(LANES)]), element)
    if _AVX512:
        return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low.type, [low, indices, high])
    low, high = (_call(builder, "llvm.x86.avx2.permps", low.type, [half, indices]) for half in (low, high))
    return builder.select(builder.icmp_signed("<", indices, _INDICES([LANES] * LANES)), low, high)


@intrinsic
def lookup(typing: Any, array: Any, offset: Any, indices: Any) -> Any:
    """Return `array[offset + indices]`, by two loads and a permute in place of `LANES` separate loads.

    The `WINDOW` elements from `offset` on must exist. An index beyond them gets any one of them.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1])
        return _permute(builder, address, values[2], context.get_value_type(array.dtype))

    return Vector(array.dtype)(array, types.intp, Vector(types.int32)), generate


@intrinsic
def pick(typing: Any, array: Any, offset: Any, indices: Any) -> Any:
    """Do what `lookup` does, by one load, for indices under `LANES`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, element = _address(context, builder, array, *values[:2]), context.get_value_type(array.dtype)
        if not (HAS_PERMUTE and isinstance(element, ir.FloatType)):
            return _gather(builder, address, values[2], element)
        name, held = "avx512.permvar.sf.512" if _AVX512 else "avx2.permps", _load(builder, address, element)
        return _call(builder, f"llvm.x86.{name}", held.type, [held, values[2]])

    return Vector(array.dtype)(array, types.intp, Vector(types.int32)), generate


@intrinsic
def gather(typing: Any, array: Any, offset: Any, indices: Any) -> Any:
    """Return `array[offset + indices]`, for indices too far apart for `lookup`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1])
        return _gather(builder, address, values[2], context.get_value_type(array.dtype))

    return Vector(array.dtype)(array, types.intp, Vector(types.int32)), generate


def _transposer(side: int) -> Any:
    @intrinsic
    def transpose(
        typing: Any, source: Any, offset: Any, pitch: Any, target: Any, target_offset: Any, target_pitch: Any
    ) -> Any:
        """Copy a square across its diagonal. A pitch is the offset between two rows."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def row_address(kind: Any, place: Any, row: int) -> Any:
                array, first, step = place
                return _address(
                    context, builder, kind, array, builder.add(first, builder.mul(step, step.type(row)))
                )

            element, half = context.get_value_type(source.dtype), side // 2
            rows = [
                _load(builder, row_address(source, values[:3], row), element, side) for row in range(side)
            ]
            zips = [_mask([start + n // 2 + side * (n % 2) for n in range(side)]) for start in (0, half)]
            for _ in range(side.bit_length() - 1):
                rows = [
                    builder.shuffle_vector(rows[n], rows[n + half], mask)
                    for n in range(half)
                    for mask in zips
                ]
            for number, row in enumerate(rows):
                address = row_address(target, values[3:], number)
                builder.store(row, builder.bitcast(address, row.type.as_pointer()), align=4)

        return types.none(source, types.intp, types.intp, target, types.intp, types.intp), generate

    return transpose


transpose_tile, transpose_octets = _transposer(LANES), _transposer(OCTET)


def in_octets(stack: Any) -> Any:
    """Return a tensor's leading axis as (groups, 8), filled up with zeros."""
    if len(stack) % OCTET:
        stack = torch.cat([stack, stack.new_zeros(-len(stack) % OCTET, *stack.shape[1:])])
    return stack.unflatten(0, (-1, OCTET))


@helper
def aligned(array: Any) -> Any:
    """Return all but `LANES` elements of `array`, starting where no vector straddles two cache lines."""
    skipped = -np.int64(array.ctypes.data // array.itemsize) % LANES
    return array[skipped : skipped + len(array) - LANES]


@inlined
def copy(source: Any, first: int, target: Any, start: int, count: int) -> None:
    for i in range(0, count - LANES + 1, LANES):
        store(target, start + i, load(source, first + i))
    for i in range(count - count % LANES, count):
        store_one(target, start + i, load_one(source, first + i))


@inlined
def clear(array: Any, first: int, count: int) -> None:
    """Set `count` elements to zero. It is a multiple of `LANES`."""
    for at in range(first, first + count, LANES):
        store(array, at, filled(array, 0))
