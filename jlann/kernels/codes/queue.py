"""A queue of blocks, and the scan that gives each of their codes' products with a query."""

import numpy as np

from jlann.kernels.codes.rabitq import ROW, Blocks, Tables
from jlann.kernels.machine.fast_scan import LINE, TOGETHER, sum_products, sum_tables
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import LANES, Lanes, load, prefetch, store
from jlann.kernels.machine.selection import floats
from jlann.kernels.machine.structs import F32, I64, Struct

STRETCH = 32  # blocks that are summed before their sums are used, which keeps those in the L1 cache
_AHEAD_LINES = 128  # how far ahead of the scan memory is fetched
_MOST_AHEAD = 16  # blocks


class Queue(Struct):
    count: int
    starts: I64  # each block's first line
    coarse: F32  # the coarse distance of its cell
    tags: I64  # whatever else the owner must know of it
    ahead: int  # blocks
    sums: F32  # for each lane of the stretch that was last summed


def new_queue(room: int) -> Queue:
    starts, tags = np.zeros(room + TOGETHER + _MOST_AHEAD, np.int64), np.zeros(room, np.int64)
    return Queue(starts=starts, coarse=floats(room), tags=tags, sums=floats(STRETCH * LANES))


@inner
def open_queue(queue: Queue, blocks: Blocks, lines: int, is_cold: bool) -> None:
    """Get ready to sum the first `lines` of each block. Cold ones are not yet in the cache."""
    starts, count, codes = queue.starts, queue.count, blocks.codes
    queue.ahead = ahead = min(TOGETHER + _AHEAD_LINES // (lines + ROW), _MOST_AHEAD) * is_cold
    for at in range(count, count + TOGETHER + ahead if count else 0):
        starts[at] = starts[count - 1]
    for at in range(count if is_cold else 0):  # see "Memory sets the pace" in docs/architecture.md
        prefetch(codes, (starts[at] + blocks.lines) * LINE)
    for at in range(min(ahead, count)):
        for line in range(min(lines, _AHEAD_LINES // TOGETHER)):
            prefetch(codes, (starts[at] + line) * LINE)
        for line in range(blocks.lines + 1, blocks.stride):
            prefetch(codes, (starts[at] + line) * LINE)


@inner
def sum_stretch(queue: Queue, blocks: Blocks, lines: int, tables: Tables, first: int) -> int:
    """Sum a stretch of an open queue, from block `first` on. Returns the blocks in it."""
    starts, count = queue.starts[first:], min(queue.count - first, STRETCH)
    codes, entries, sums, ahead = blocks.codes, tables.entries, queue.sums, queue.ahead
    if blocks.bits == 8:
        for at in range(count):
            start, upcoming = starts[at] * LINE, starts[at + ahead] * LINE
            store(sums, at * LANES, sum_products(codes, start, lines, tables.weights, upcoming))
        return count
    # A summary's second line of factors is its last, and an entry's fourth.
    second, third = blocks.lines + 1, min(blocks.lines + 2, blocks.stride - 1)
    fourth = min(blocks.lines + ROW, blocks.stride - 1)
    for at in range(0, count, TOGETHER):
        for each in range(TOGETHER):
            upcoming = starts[at + ahead + each]
            prefetch(codes, (upcoming + second) * LINE)
            prefetch(codes, (upcoming + third) * LINE)
            prefetch(codes, (upcoming + fourth) * LINE)
        sum_tables(codes, starts, at, at + ahead, lines, entries, sums)
    return count


@inline
def products(queue: Queue, at: int, tables: Tables) -> Lanes:
    """⟨y, q⟩ for the codes y of one block of the stretch."""
    return load(queue.sums, at * LANES) * tables.step + tables.base
