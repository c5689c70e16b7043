"""The processor's vectors of float32, with positions in fixed point, for resampling at an even stride.

A position has `BITS` bits after the point, as many as a float32 has, so its fraction becomes one without
rounding. With NUMBA_BOUNDSCHECK=1, loads and stores are checked too.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic

from .simd import _AVX512, HAS_PERMUTE, LANES, OCTET, Vector, _address, _broadcast, _call, _load

BITS = 23
ONE = 1 << BITS
_FLOAT_ONE = 0x3F800000
_INT, _FLOAT = ir.IntType(32), ir.FloatType()
_INTS, _FLOATS = ir.VectorType(_INT, LANES), ir.VectorType(_FLOAT, LANES)
Positions, Values = Vector(types.int32, LANES), Vector(types.float32, LANES)


def _check(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: Any = LANES) -> None:
    if config.BOUNDSCHECK:
        size = context.make_array(kind)(context, builder, array).nitems
        for index in (offset, builder.add(offset, offset.type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, size, 0)


@intrinsic
def within(typing: Any, array: Any, offset: Any) -> Any:
    """Raise, under bounds checking, unless eight elements from `offset` on exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _check(context, builder, array, values[0], values[1], OCTET)

    return types.none(array, types.intp), generate


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _check(context, builder, array, *values)
        return _load(builder, _address(context, builder, array, *values), _FLOAT, LANES)

    return Values(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _check(context, builder, array, *values[:2])
        address = _address(context, builder, array, *values[:2])
        builder.store(values[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return types.none(array, types.intp, Values), generate


@intrinsic
def lane_offsets(typing: Any, stride: Any) -> Any:
    """Return 0, stride, 2 stride and so on, as positions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _FLOATS([float(lane * ONE) for lane in range(LANES)])
        return builder.fptosi(builder.fmul(_broadcast(builder, values[0], LANES), lanes), _INTS)

    return Positions(types.float32), generate


@intrinsic
def same_fraction(typing: Any, position: Any) -> Any:
    """Return the fraction of one position, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(builder, builder.and_(builder.trunc(values[0], _INT), _INT(ONE - 1)), LANES)

    return Positions(types.int64), generate


def _on_positions(returns: Any, build: Any) -> Any:
    return intrinsic(
        lambda typing, positions: (
            returns(Positions),
            lambda _, builder, __, values: build(builder, values[0]),
        )
    )


def _fraction(builder: Any, positions: Any) -> Any:
    return builder.and_(positions, _INTS([ONE - 1] * LANES))


fraction = _on_positions(Positions, _fraction)
whole = _on_positions(Positions, lambda builder, positions: builder.lshr(positions, _INTS([BITS] * LANES)))
one_plus_fraction = _on_positions(
    Values,
    lambda builder, positions: builder.bitcast(
        builder.or_(_fraction(builder, positions), _INTS([_FLOAT_ONE] * LANES)), _FLOATS
    ),
)


def _permute(builder: Any, vector: Any, indices: Any) -> Any:
    if HAS_PERMUTE:
        name = "avx512.permvar.sf.512" if _AVX512 else "avx2.permps"
        return _call(builder, f"llvm.x86.{name}", _FLOATS, [vector, indices])
    result, indices = ir.Constant(_FLOATS, ir.Undefined), builder.and_(indices, _INTS([LANES - 1] * LANES))
    for lane in map(_INT, range(LANES)):
        result = builder.insert_element(
            result, builder.extract_element(vector, builder.extract_element(indices, lane)), lane
        )
    return result


@intrinsic
def permute(typing: Any, vector: Any, indices: Any) -> Any:
    """Return vector[indices], for indices under `LANES`."""
    return Values(Values, Positions), lambda _, builder, __, values: _permute(builder, *values)


@intrinsic
def permute_two(typing: Any, low: Any, high: Any, indices: Any) -> Any:
    """Return the lanes `indices` of two vectors that are joined, for indices under twice `LANES`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if _AVX512:
            return _call(
                builder, "llvm.x86.avx512.vpermi2var.ps.512", _FLOATS, [values[0], values[2], values[1]]
            )
        is_high = builder.icmp_signed(">", values[2], _INTS([LANES - 1] * LANES))
        return builder.select(is_high, *(_permute(builder, half, values[2]) for half in values[1::-1]))

    return Values(Values, Values, Positions), generate
