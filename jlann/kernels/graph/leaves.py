"""Finds each row's first neighbours, by measuring all pairs in small groups of rows: *leaves*.

A row is in several leaves, as in PiPNN (Rubel and others, 2026), and keeps a few rows from each.
"""

import numpy as np

from jlann.kernels.graph.nodes import DEGREE, UNUSED
from jlann.kernels.heaps import ROW_MASK, key_in, pack, replace_top
from jlann.kernels.machine.fast_scan import LINE, sum_products
from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import (
    LANES,
    broadcast,
    first_bit,
    load,
    lowest,
    minimum,
    not_above,
    prefetch,
    store,
    total,
)
from jlann.kernels.machine.selection import LARGEST, aligned, floats
from jlann.kernels.machine.structs import F32, I8, I32, I64, U8, Struct
from jlann.kernels.vectors.rows import Rows, Vector, take_row
from jlann.kernels.vectors.space import Space, Transformed, set_keys

LARGEST_LEAF = 2048


class Sketches(Struct):
    """Each row, scaled and centred, in a byte for each dimension."""

    width: int  # a multiple of 32
    levels: I8
    factors: F32  # its step, and its squared length


class Leaf(Struct):
    """One thread's room for a leaf."""

    sketches: Sketches
    quads: I32  # their levels again, four to a word
    copies: int  # leaves that hold each row
    blocks: U8  # the members' levels plus 128, laid out for the scan
    block_quads: I32
    weights: I8
    steps: F32
    squares: F32
    nearest: I64  # a heap for each member
    limits: F32  # the key on top of each
    keys: F32


def new_leaf(sketches: Sketches, copies: int) -> Leaf:
    blocks = aligned(LARGEST_LEAF * sketches.width)
    return Leaf(
        sketches=sketches,
        quads=sketches.levels.view(np.int32),
        copies=copies,
        blocks=blocks,
        block_quads=blocks.view(np.int32),
        weights=np.zeros(sketches.width, np.int8),
        nearest=np.zeros(LARGEST_LEAF * DEGREE // copies, np.int64),
        **{name: floats(LARGEST_LEAF) for name in ("steps", "squares", "limits", "keys")},
    )


@Kernel
def sketch_rows(
    space: Space, rows: Rows, picks: I32, vector: Vector, room: Transformed, out: Sketches
) -> None:
    values = vector.values
    for item in range(len(picks)):
        take_row(rows, picks[item], vector)
        gain, peaks, squares = set_keys(space, vector, False, room), broadcast(0.0), broadcast(0.0)
        for at in range(len(values)):
            values[at] = max(min(np.float64(values[at]) * gain, 1e12), -1e12) - space.mean[at]
        for at in range(0, len(values), LANES):
            peaks = minimum(peaks, minimum(load(values, at), 0.0 - load(values, at)))
        step = max(-lowest(peaks), 1e-15) / 127
        for at in range(0, len(values), LANES):
            start = item * out.width + at
            store(out.levels, start, load(values, at) * (1.0 / step) + 256.5)
            squares = squares + load(out.levels, start) * load(out.levels, start)
        out.factors[2 * item], out.factors[2 * item + 1] = step, step * step * total(squares)


@inline
def _gather(leaf: Leaf, members: I32) -> None:
    size, factors = leaf.sketches.width >> 2, leaf.sketches.factors
    for item in range(len(members)):
        place, start = members[item] // leaf.copies, (item >> 4) * size * LANES + (item & 15)
        upcoming = members[min(item + 2, len(members) - 1)] // leaf.copies
        for at in range(0, size, LANES):
            prefetch(leaf.quads, upcoming * size + at)
        for at in range(size):
            leaf.block_quads[start + at * LANES] = leaf.quads[place * size + at] ^ 0x80808080
        leaf.steps[item], leaf.squares[item] = factors[2 * place], factors[2 * place + 1]


@inner
def _keep(leaf: Leaf, item: int, other: int, key: float) -> None:
    kept = DEGREE // leaf.copies
    heap = leaf.nearest[item * kept :]
    if key < leaf.limits[item]:
        replace_top(heap, kept, pack(key, other))
        leaf.limits[item] = key_in(heap[0])


@inner
def _pair_with_earlier(leaf: Leaf, item: int, place: int) -> None:
    width, weights, sums = leaf.sketches.width, leaf.weights, broadcast(0.0)
    for at in range(0, width, LANES):
        store(weights, at, load(leaf.sketches.levels, place * width + at) * (63 / 127) + 256.5)
        sums = sums + load(weights, at)
    shift, gain = broadcast(128 * total(sums)), broadcast(2 * 127 / 63 * leaf.steps[item])
    square = broadcast(leaf.squares[item])
    for first in range(item - 1 & -LANES, -1, -LANES):  # the nearer come first, in this order
        start = first * width
        dots = sum_products(leaf.blocks, start, width >> 2, weights, start - LINE * (width >> 2))
        keys = square + load(leaf.squares, first) - (dots - shift) * gain * load(leaf.steps, first)
        mask = not_above(keys, leaf.limits[item]) | not_above(keys - load(leaf.limits, first), 0.0)
        mask &= (1 << min(item - first, LANES)) - 1
        store(leaf.keys, 0, keys)
        while mask:
            lane, mask = first_bit(mask), mask & (mask - 1)
            _keep(leaf, item, first + lane, leaf.keys[lane])
            _keep(leaf, first + lane, item, leaf.keys[lane])


@Kernel
def pair_in_leaf(leaf: Leaf, members: I32, links: I32) -> None:
    """A member is a row's place times `copies`, plus which share of its links this leaf fills."""
    kept, nearest = DEGREE // leaf.copies, leaf.nearest
    _gather(leaf, members)
    for item in range(len(members)):
        for at in range(kept):
            nearest[item * kept + at] = pack(LARGEST, ROW_MASK)
        leaf.limits[item] = LARGEST
        _pair_with_earlier(leaf, item, members[item] // leaf.copies)
    for item in range(len(members)):
        start = members[item] // leaf.copies * DEGREE + members[item] % leaf.copies * kept
        for at in range(kept):
            other = nearest[item * kept + at] & ROW_MASK
            links[start + at] = UNUSED if other == ROW_MASK else members[other] // leaf.copies
