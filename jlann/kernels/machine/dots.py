"""Dot products of short codes with a point that is rounded to 16 bits.

Whole numbers take a quarter of the instructions that floats do. The code below is portable: LLVM
turns it into each CPU's own multiply-add of 16-bit pairs. Four codes are taken together, since
adding up one's lanes alone leaves the processor waiting. Meanwhile four later ones are fetched.
"""

from collections.abc import Callable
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
from jlann.kernels.machine.structs import F32, I8, I16, I32, U8, Struct

FOUR = 4
_SHORTS = ir.VectorType(SHORT, LANES)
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


def _emit_dots(c: Call, size: Any, step: int, operands: Callable[[Any, Any], Any]) -> None:
    """`operands` gives two pairs of 16 numbers to multiply, from each `step` of a code's bytes."""
    builder, last = c.builder, c.builder.sub(c.length(2), LONG(1))
    kind, floats = ir.VectorType(INT, LANES // 2), ir.VectorType(ir.FloatType(), LANES // 2)

    def start(argument: int, each: int) -> Any:
        at = builder.add(c.integer(argument), LONG(each))
        item = c.read(2, builder.select(builder.icmp_signed("<", at, last), at, last), 1)
        return builder.mul(builder.sext(builder.bitcast(item, INT), LONG), c.integer(1))

    starts, aheads = ([start(argument, each) for each in range(FOUR)] for argument in (3, 4))
    slots = [[cgutils.alloca_once_value(builder, kind(None)) for _ in "12"] for _ in starts]
    with cgutils.for_range_slice(builder, LONG(0), size, LONG(step)) as (at, _):
        for first, ahead, pair in zip(starts, aheads, slots):
            c.prefetch(0, builder.add(ahead, at))
            for slot, both in zip(pair, operands(c.read(0, builder.add(first, at), step), at)):
                _add_products(c, slot, *both)
    sums = [
        builder.fadd(*(builder.sitofp(builder.load(s), floats) for s in pair)) for pair in slots
    ]
    while len(sums) > 1:  # neighbouring lanes are added, within each half of a register
        sums = [
            builder.fadd(
                *(c.pick(a, [at + odd for at in (0, 2, 8, 10, 4, 6, 12, 14)], b) for odd in (0, 1))
            )
            for a, b in zip(sums[::2], sums[1::2])
        ]
    c.write(6, c.integer(3), c.fold(sums[0], builder.fadd, FOUR))


def _emit_dot_bytes(c: Call) -> None:
    def operands(levels: Any, at: Any) -> Any:
        for half in (0, LANES):
            shorts = c.builder.sext(c.pick(levels, range(half, half + LANES)), _SHORTS)
            yield shorts, c.read(5, c.builder.add(at, LONG(half)), LANES)

    _emit_dots(c, c.integer(1), 2 * LANES, operands)


@emitted(types.void, _emit_dot_bytes)
def dot_bytes(codes: I8, width: int, items: I32, at: int, ahead: int, point: I16, out: F32) -> None:
    """Fill `out[at:at + 4]` for those `items`; the last item stands in for any past it.

    `width` is a multiple of 32.
    """
    for place in range(at, at + FOUR):
        start = int(items[min(place, len(items) - 1)]) * width
        out[place] = codes[start : start + width].astype(np.int64) @ point


def _emit_dot_nibbles(c: Call) -> None:
    size = c.builder.lshr(c.length(5), LONG(1))

    def operands(levels: Any, at: Any) -> Any:
        both = c.builder.zext(levels, _SHORTS)
        yield c.builder.and_(both, _SHORTS(15)), c.read(5, at, LANES)
        yield c.builder.lshr(both, _SHORTS(4)), c.read(5, c.builder.add(size, at), LANES)

    _emit_dots(c, size, LANES, operands)


@emitted(types.void, _emit_dot_nibbles)
def dot_nibbles(
    codes: U8, stride: int, items: I32, at: int, ahead: int, point: I16, out: F32
) -> None:
    """Like `dot_bytes`. Low nibbles hold the first half of the levels, and high ones the second."""
    for place in range(at, at + FOUR):
        start = int(items[min(place, len(items) - 1)]) * stride
        both = codes[start : start + len(point) // 2].astype(np.int64)
        out[place] = np.append(both & 15, both >> 4) @ point
