"""The innermost loops: one query against the codes of a block of 16 vectors.

A block's codes are lines of 64 bytes, laid out the same on every CPU:

- Up to 4 bits: byte `16 * j + lane` is byte j of that lane's code. Each nibble picks one of 16
  table entries. A line's tables take 128 bytes: four for its low nibbles, then four for its high.
- 8 bits: byte `4 * lane + j` of a line is that lane's level in the line's j-th dimension.

Each loop also fetches as many lines from `ahead` on, for a later call.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from jlann.kernels.jit import TARGET, inline
from jlann.kernels.lanes import (
    BYTE,
    FLOATS,
    INT,
    INTS,
    LANES,
    LONG,
    SHORT,
    Call,
    Lanes,
    emitted,
    lanes_type,
    load,
)
from jlann.kernels.structs import F32, I8, U8

LINE = 64

# For each instruction set: register bytes, the table look-up, and the two multiply-adds.
_INSTRUCTIONS = {
    "avx512bw": (
        64,
        "x86.avx512.pshuf.b.512",
        "x86.avx512.pmaddubs.w.512",
        "x86.avx512.pmaddw.d.512",
    ),
    "avx2": (32, "x86.avx2.pshuf.b", "x86.avx2.pmadd.ub.sw", "x86.avx2.pmadd.wd"),
    "neon": (16, "aarch64.neon.tbl1.v16i8", "", ""),
    "plain": (LINE, "", "", ""),
}


def _choose_instructions() -> str:
    triple, _, features = TARGET
    if triple.startswith(("aarch64", "arm64")):
        return "neon"  # part of every 64-bit Arm processor
    return next((name for name in _INSTRUCTIONS if f"+{name}" in features.split(",")), "plain")


INSTRUCTIONS = _choose_instructions()
_REGISTER, _LOOK_UP, _MULTIPLY_BYTES, _MULTIPLY_SHORTS = _INSTRUCTIONS[INSTRUCTIONS]
_BYTES = ir.VectorType(BYTE, _REGISTER)
_SHORTS = ir.VectorType(SHORT, _REGISTER // 2)
_PARTS = range(0, LINE, _REGISTER)


def _offset(c: Call, base: Any, line: Any, stride: int, extra: int) -> Any:
    return c.builder.add(c.builder.add(base, c.builder.mul(line, LONG(stride))), LONG(extra))


def _add_to(c: Call, slot: Any, value: Any) -> None:
    c.builder.store(c.builder.add(c.builder.load(slot), value), slot)


def _emit_sum_tables(c: Call) -> Any:
    builder = c.builder
    sums = [[cgutils.alloca_once_value(builder, _SHORTS(None)) for _ in "wo"] for _ in _PARTS]
    with cgutils.for_range(builder, c.integer(2)) as loop:
        c.prefetch(0, _offset(c, c.integer(4), loop.index, LINE, 0))
        for part, (words, odds) in zip(_PARTS, sums):
            codes = c.read(0, _offset(c, c.integer(1), loop.index, LINE, part), _REGISTER)
            nibbles = builder.and_(codes, _BYTES(15)), builder.lshr(codes, _BYTES(4))
            found = []
            for half, nibble in enumerate(nibbles):
                at = _offset(c, LONG(0), loop.index, 2 * LINE, half * LINE + part)
                found.append(
                    c.intrinsic(f"llvm.{_LOOK_UP}", _BYTES, c.read(3, at, _REGISTER), nibble)
                )
            # Bytes are summed in pairs, as 16-bit words. The odd bytes are taken out at the end.
            pairs = builder.bitcast(builder.add(*found), _SHORTS)
            _add_to(c, words, pairs)
            _add_to(c, odds, builder.lshr(pairs, _SHORTS(8)))

    wide = ir.VectorType(INT, _REGISTER // 2)
    even_sum = odd_sum = wide(None)
    for words, odds in sums:
        odd = builder.load(odds)
        even = builder.sub(builder.load(words), builder.shl(odd, _SHORTS(8)))
        even_sum = builder.add(even_sum, builder.zext(even, wide))
        odd_sum = builder.add(odd_sum, builder.zext(odd, wide))
    even_sum, odd_sum = (c.fold(each, builder.add, LANES // 2) for each in (even_sum, odd_sum))
    in_order = c.pick(even_sum, [lane // 2 + lane % 2 * 8 for lane in range(LANES)], odd_sum)
    return builder.sitofp(in_order, FLOATS)


@inline
def sum_tables_plain(codes: U8, at: int, lines: int, tables: U8, ahead: int, scratch: F32) -> Lanes:
    """For each lane, the sum of the table entries that its nibbles pick.

    The vector twin needs entries below 128, and `2 * lines` of them to sum to below 65,536.
    """
    for lane in range(LANES):
        found = 0
        for byte in range(4 * lines):
            code = np.int64(codes[at + LANES * byte + lane])
            table = (byte >> 2) * 2 * LINE + (byte & 3) * LANES
            found += np.int64(tables[table + (code & 15)])
            found += np.int64(tables[table + LINE + (code >> 4)])
        scratch[lane] = found
    return load(scratch, 0)


@emitted(lanes_type, _emit_sum_tables)
def sum_tables_vector(
    codes: U8, at: int, lines: int, tables: U8, ahead: int, scratch: F32
) -> Lanes:
    return sum_tables_plain(codes, at, lines, tables, ahead, scratch)


sum_tables = sum_tables_vector if _LOOK_UP else sum_tables_plain


def _emit_sum_products(c: Call) -> Any:
    builder = c.builder
    quads = ir.VectorType(INT, _REGISTER // 4)
    sums = [cgutils.alloca_once_value(builder, quads(None)) for _ in _PARTS]
    with cgutils.for_range(builder, c.integer(2)) as loop:
        c.prefetch(0, _offset(c, c.integer(4), loop.index, LINE, 0))
        four = builder.bitcast(c.read(3, _offset(c, LONG(0), loop.index, 4, 0), 4), INT)
        weights = builder.bitcast(c.pick(c.spread(four), [0] * quads.count), _BYTES)
        for part, slot in zip(_PARTS, sums):
            levels = c.read(0, _offset(c, c.integer(1), loop.index, LINE, part), _REGISTER)
            if _MULTIPLY_BYTES:
                pairs = c.intrinsic(f"llvm.{_MULTIPLY_BYTES}", _SHORTS, levels, weights)
                _add_to(c, slot, c.intrinsic(f"llvm.{_MULTIPLY_SHORTS}", quads, pairs, _SHORTS(1)))
                continue
            wide = ir.VectorType(SHORT, _REGISTER)
            products = builder.mul(builder.zext(levels, wide), builder.sext(weights, wide))
            for j in range(4):
                _add_to(c, slot, builder.sext(c.pick(products, range(j, _REGISTER, 4)), quads))
    parts = [builder.load(slot) for slot in sums]
    while parts[0].type != INTS:
        both = range(2 * parts[0].type.count)
        parts = [c.pick(low, both, high) for low, high in zip(parts[::2], parts[1::2])]
    return builder.sitofp(parts[0], FLOATS)


@emitted(lanes_type, _emit_sum_products)
def sum_products(codes: U8, at: int, lines: int, weights: I8, ahead: int) -> Lanes:
    """For each lane, its 8-bit levels times the weights, which lie within ±63."""
    levels = codes[at : at + lines * LINE].reshape(lines, LANES, 4).astype(np.int64)
    return np.einsum("ilj,ij->l", levels, weights[: 4 * lines].reshape(lines, 4)).astype(np.float32)
