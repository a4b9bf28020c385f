"""Gathers 16 scattered lines into a block, laid out as `fast_scan.py` reads it.

A line holds 48 bytes of a code, and then four words. The shuffles below are portable, and each is
one instruction on x86 and on Arm.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.lanes import INT, LANES, LONG, Call, emitted
from jlann.kernels.machine.structs import I32, U8

CODE_BYTES, SHORT_CODE = 48, 32


def _transposed(c: Call, vectors: list[Any]) -> list[Any]:
    """Each 16 bytes of the vectors' width is a square by itself."""
    side, width = len(vectors), vectors[0].type.count
    orders = [
        [at - at % side + first + at % side // 2 + at % 2 * width for at in range(width)]
        for first in (0, side // 2)
    ]
    for _ in range(side.bit_length() - 1):
        pairs = zip(vectors, vectors[side // 2 :])
        vectors = [c.pick(a, order, b) for a, b in pairs for order in orders]
    return vectors


def _emit_gather_block(c: Call) -> None:
    builder = c.builder

    def plus(base: Any, offset: int) -> Any:
        return builder.add(base, LONG(offset))

    items = (builder.bitcast(c.read(1, plus(c.integer(2), at), 1), INT) for at in range(LANES))
    starts = [builder.mul(builder.zext(item, LONG), LONG(LINE)) for item in items]

    def move_codes(first: int, size: int) -> None:
        codes = [c.read(0, plus(start, first), size) for start in starts]
        for byte, vector in enumerate(_transposed(c, codes), first):
            for at in range(0, size, LANES):
                part = c.pick(vector, range(at, at + LANES))
                c.write(4, plus(c.integer(5), (byte + at) * LANES), part)

    move_codes(0, SHORT_CODE)
    with builder.if_then(builder.icmp_signed(">", c.integer(3), LONG(SHORT_CODE))):
        move_codes(SHORT_CODE, CODE_BYTES - SHORT_CODE)
    tails = [c.read(0, plus(start, CODE_BYTES), LINE - CODE_BYTES) for start in starts]
    for first in (0, 8):
        pairs = [c.pick(tails[at], range(32), tails[at + 4]) for at in range(first, first + 4)]
        words = [builder.bitcast(pair, ir.VectorType(INT, 8)) for pair in pairs]
        for word, vector in enumerate(_transposed(c, words)):
            at = plus(c.integer(5), CODE_BYTES * LANES + word * LINE + 4 * first)
            c.write(4, at, builder.bitcast(vector, pairs[0].type))


@emitted(types.void, _emit_gather_block)
def gather_block(lines: U8, items: I32, at: int, size: int, out: U8, start: int) -> None:
    """Write at `out[start:]` the block of `items[at:at + 16]`, with a line for each word.

    Codes of `size` bytes up to 32 leave the four lines after theirs as they are.
    """
    picked, block = lines.reshape(-1, LINE)[items[at : at + LANES]], out[start:][: LANES * LINE]
    held = CODE_BYTES if size > SHORT_CODE else SHORT_CODE
    block[: held * LANES] = picked[:, :held].T.ravel()
    block[CODE_BYTES * LANES :].view(np.int32)[:] = picked.view(np.int32)[:, -4:].T.ravel()
