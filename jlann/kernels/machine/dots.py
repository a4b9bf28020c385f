"""Dot products of one short code with a point that is rounded to 16 bits.

Whole numbers take a quarter of the instructions that floats do. The code below is portable: LLVM
turns it into each CPU's own multiply-add of 16-bit pairs. Each loop also fetches the code at
`ahead`, for a later call.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import (
    INT,
    LANES,
    LONG,
    SHORT,
    Call,
    broadcast,
    emitted,
    load,
    lowest,
    minimum,
    store,
    total,
)
from jlann.kernels.machine.structs import F32, I8, I16, U8, Struct

_WRAP = 2**16 + 0.5  # added before fractions are dropped, it makes that round; 16 bits lose it


class Rounded(Struct):
    """A point, as whole numbers times a step."""

    levels: I16
    step: float
    sum: float  # of the point's own values
    square: float


def new_rounded(width: int) -> Rounded:
    return Rounded(levels=np.zeros(width, np.int16))


@inline
def top_level(width: int) -> int:
    """The largest size of a level, such that no lane's 32-bit sum can overflow."""
    return min(32_000, 2**28 // width)


@inner
def round_point(point: F32, out: Rounded) -> None:
    sums = squares = peaks = broadcast(0.0)
    for at in range(0, len(point), LANES):
        values = load(point, at)
        sums, squares = sums + values, squares + values * values
        peaks = minimum(peaks, minimum(values, 0.0 - values))
    out.step = max(-lowest(peaks), 1e-30) / top_level(len(point))
    out.sum, out.square = total(sums), total(squares)
    gain, levels = broadcast(1.0 / out.step), out.levels
    for at in range(0, len(point), LANES):
        store(levels, at, load(point, at) * gain + _WRAP)


def _add_products(c: Call, slot: Any, left: Any, right: Any) -> None:
    """Add the products of each two 16-bit pairs to a 32-bit sum."""
    builder, count = c.builder, left.type.count
    wide = ir.VectorType(INT, count)
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    pairs = builder.add(*(c.pick(products, range(first, count, 2)) for first in (0, 1)))
    builder.store(builder.add(builder.load(slot), pairs), slot)


def _new_sums(c: Call, count: int) -> Any:
    return cgutils.alloca_once_value(c.builder, ir.VectorType(INT, count)(None))


def _total(c: Call, sums: Any) -> Any:
    floats = c.builder.sitofp(sums, ir.VectorType(ir.FloatType(), sums.type.count))
    return c.builder.fpext(c.fold(floats, c.builder.fadd), ir.DoubleType())


def _emit_dot_bytes(c: Call) -> Any:
    builder, sums, size = c.builder, _new_sums(c, LANES), 2 * LANES
    with cgutils.for_range_slice(builder, LONG(0), c.integer(3), LONG(size)) as (at, _):
        c.prefetch(0, builder.add(c.integer(4), at))
        levels = c.read(0, builder.add(c.integer(1), at), size)
        shorts = builder.sext(levels, ir.VectorType(SHORT, size))
        _add_products(c, sums, shorts, c.read(2, at, size))
    return _total(c, builder.load(sums))


@emitted(types.float64, _emit_dot_bytes)
def dot_bytes(codes: I8, at: int, point: I16, width: int, ahead: int) -> float:
    """`width` is a multiple of 32."""
    return float(codes[at : at + width].astype(np.int64) @ point[:width])


def _emit_dot_nibbles(c: Call) -> Any:
    builder, shorts = c.builder, ir.VectorType(SHORT, LANES)
    lows, highs = _new_sums(c, LANES // 2), _new_sums(c, LANES // 2)
    size = builder.lshr(c.integer(3), LONG(1))
    with cgutils.for_range_slice(builder, LONG(0), size, LONG(LANES)) as (at, _):
        c.prefetch(0, builder.add(c.integer(4), at))
        both = builder.zext(c.read(0, builder.add(c.integer(1), at), LANES), shorts)
        _add_products(c, lows, builder.and_(both, shorts(15)), c.read(2, at, LANES))
        later = c.read(2, builder.add(size, at), LANES)
        _add_products(c, highs, builder.lshr(both, shorts(4)), later)
    return _total(c, builder.add(builder.load(lows), builder.load(highs)))


@emitted(types.float64, _emit_dot_nibbles)
def dot_nibbles(codes: U8, at: int, point: I16, width: int, ahead: int) -> float:
    """Low nibbles hold the first half of the `width` levels, and high ones the second."""
    both = codes[at : at + width // 2].astype(np.int64)
    return float(np.append(both & 15, both >> 4) @ point[:width])
