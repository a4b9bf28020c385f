"""Low-bit codes, and the estimates that they give (RaBitQ: Gao and Long, 2024).

A point with residual r from its centroid c keeps a code y, and s = ‖r‖² / ⟨y, r⟩. Then

    key ≈ ‖q − c‖² + offset + scale · ⟨y, q⟩,   offset = ‖r‖² + 2s⟨y, c⟩ − norm term,   scale = −2s

and the key is off by 2⟨sy − r, q − c⟩, where sy − r has length `error` and a random direction.
"""

import math

import numpy as np

from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import (
    LANES,
    broadcast,
    load,
    lowest,
    maximum,
    minimum,
    store,
    total,
)
from jlann.kernels.machine.selection import aligned
from jlann.kernels.machine.structs import F32, I8, I32, U8, Struct

# The lines that follow a block's codes. Only a lossy projection needs the norm term on its own.
OFFSET, SCALE, ERROR, ROW, NORM_TERM = range(5)
_BYTE_STEP = 0.031
_CANCELLING, _LONG_NORM_TERM = (
    1e-5,
    4.0,
)  # about a hundred float32 steps; shorter ones have the slack


class Blocks(Struct):
    """Entries in blocks of 16. The three arrays are views of the same memory."""

    bits: int
    lines: int  # of codes, in each block
    stride: int  # lines in each block
    codes: U8
    factors: F32
    rows: I32


class Tables(Struct):
    """A query, rounded for the scan: ⟨y, q⟩ = base + step · sum, to within `rounding`."""

    bits: int
    levels: F32  # for each dimension in a nibble, its value in y under each of the 16 nibbles
    entries: U8
    weights: I8  # the same memory, for 8 bits
    scratch: F32
    base: float
    step: float
    rounding: float


def new_tables(width: int, bits: int) -> Tables:
    top = 2**bits - 1
    levels = 2 * (np.arange(16) >> np.arange(0, 4, bits)[:, None] & top) - top
    entries = aligned(4 * width * bits)
    return Tables(
        bits=bits,
        levels=levels.astype(np.float32),
        entries=entries,
        weights=entries.view(np.int8),
        scratch=np.zeros(max(LANES, width * bits // 4), np.float32),
    )


@inner
def encode(
    residual: F32, centroid: F32, bits: int, dim: int, levels: U8, code: U8
) -> tuple[float, float, float]:
    """Write a residual's code, and return its offset (before the norm term), scale and error.

    Zeros pad its `dim` values. Below 8 bits, field i of byte j holds dimension `i * len(code) + j`.
    """
    width, top = len(residual), (1 << bits) - 1
    squares = broadcast(0.0)
    for at in range(0, width, LANES):
        squares = squares + load(residual, at) * load(residual, at)
    square = total(squares)
    if not square > 1e-30:
        for at in range(len(code)):
            code[at] = 0
        return 0.0, 0.0, 0.0
    # The steps that round a normal variable best (Max, 1960), in standard deviations.
    step = _BYTE_STEP if bits == 8 else 0.335 if bits == 4 else 0.996
    gain = 1.0 / (step * math.sqrt(square / dim))
    along = centred = lengths = broadcast(0.0)
    for at in range(0, width, LANES):
        r = load(residual, at)
        store(
            levels, at, minimum(maximum(r * gain + (top + 1) / 2, broadcast(0.0)), broadcast(top))
        )
        y = load(levels, at) * 2.0 - top
        along = along + y * r
        centred = centred + y * load(centroid, at)
        lengths = lengths + y * y
    size = len(code)
    for at in range(size):
        code[at] = levels[at]
    for field in range(1, 8 // bits):
        part, shift = levels[field * size :], np.uint8(field * bits)
        for at in range(size):
            code[at] |= part[at] << shift
    s = square / total(along)
    error = math.sqrt(max(s * s * total(lengths) - square, 0.0) + 1e-6 * square)
    return square + 2.0 * s * total(centred), -2.0 * s, error


@inline
def norm_term_error(norm_term: float, width: int) -> float:
    """What to add to an error, since the offset of a very long vector cancels in float32."""
    return _CANCELLING * max(norm_term - _LONG_NORM_TERM, 0.0) * math.sqrt(width)


@inline
def _largest(values: F32, count: int) -> float:
    peaks = broadcast(0.0)
    for at in range(0, count - LANES + 1, LANES):
        peaks = minimum(peaks, minimum(load(values, at), 0.0 - load(values, at)))
    peak = -lowest(peaks)
    for at in range(count - count % LANES, count):
        peak = max(peak, abs(values[at]))
    return max(peak, 1e-30)


@inner
def fill_tables(point: F32, tables: Tables) -> None:
    width, bits = len(point), tables.bits
    if bits == 8:
        weights, step = tables.weights, _largest(point, width) / 63
        sums = lost = broadcast(0.0)
        for at in range(0, width, LANES):
            store(weights, at, load(point, at) * (1.0 / step) + 63.5)
            rounded = load(weights, at) - 63.0
            store(weights, at, rounded)
            sums = sums + rounded
            difference = load(point, at) - rounded * step
            lost = lost + difference * difference
        tables.base, tables.step = -255 * step * total(sums), 2 * step
        # By Cauchy and Schwarz, since |y| is at most 2|r| / step + 1 in each dimension.
        tables.rounding = (2 / _BYTE_STEP + 1) * math.sqrt(width * total(lost))
        return

    size, fields = width * bits // 8, 4 // bits  # bytes in a code, dimensions in a nibble
    peaks, levels, entries = tables.scratch, tables.levels, tables.entries
    for at in range(2 * size):
        peaks[at] = 0.0
    for field in range(2 * fields):
        part, nibbles = point[field * size :], peaks[size if field >= fields else 0 :]
        for at in range(size):
            nibbles[at] += abs(part[at])
    middle = 63  # so that two entries fit a byte
    step = _largest(peaks, 2 * size) * ((1 << bits) - 1) / middle
    gain = broadcast(1.0 / step)
    for half in range(2):
        part = point[half * fields * size :]
        for byte in range(size):
            table = load(levels, 0) * part[byte]
            if fields > 1:
                table = table + load(levels, LANES) * part[size + byte]
            if fields > 2:
                table = table + load(levels, 2 * LANES) * part[2 * size + byte]
                table = table + load(levels, 3 * LANES) * part[3 * size + byte]
            at = ((byte >> 2) * 2 + half) * LINE + (byte & 3) * LANES
            store(entries, at, table * gain + (middle + 0.5))
    tables.base, tables.step, tables.rounding = -2 * size * middle * step, step, size * step


@inline
def factor_at(blocks: Blocks, block: int, line: int) -> int:
    """Where a block's line of factors starts, in `factors` or `rows`."""
    return (block * blocks.stride + blocks.lines + line) * LANES
