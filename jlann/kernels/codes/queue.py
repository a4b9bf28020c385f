"""A queue of blocks, and the scan that gives each of their codes' products with a query."""

import numpy as np

from jlann.kernels.codes.rabitq import ROW, Blocks, Tables
from jlann.kernels.machine.fast_scan import LINE, TOGETHER, sum_products, sum_tables
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import LANES, Lanes, load, prefetch, store
from jlann.kernels.machine.selection import floats
from jlann.kernels.machine.structs import F32, I64, Struct

STRETCH = 8  # blocks that are summed before their sums are used; memory idles if they are many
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


@inline
def _prefetch_factors(blocks: Blocks, start: int) -> None:
    for line in range(ROW + 1):  # a summary has fewer, but a loop of one length is quicker
        prefetch(blocks.codes, (start + min(blocks.lines + line, blocks.stride - 1)) * LINE)


@inner
def open_queue(queue: Queue, blocks: Blocks, lines: int, is_cold: bool) -> None:
    """Get ready to sum the first `lines` of each block. Cold ones are not yet in the cache."""
    starts, count = queue.starts, queue.count
    queue.ahead = ahead = min(TOGETHER + _AHEAD_LINES // (lines + ROW), _MOST_AHEAD) * is_cold
    for at in range(count, count + TOGETHER + ahead if count else 0):
        starts[at] = starts[count - 1]
    for at in range(min(ahead, count)):
        for line in range(min(lines, _AHEAD_LINES // TOGETHER)):
            prefetch(blocks.codes, (starts[at] + line) * LINE)
        _prefetch_factors(blocks, starts[at])


@inner
def sum_stretch(queue: Queue, blocks: Blocks, lines: int, tables: Tables, first: int) -> int:
    """Sum a stretch of an open queue, from block `first` on. Returns the blocks in it."""
    starts, count = queue.starts[first:], min(queue.count - first, STRETCH)
    codes, sums, ahead = blocks.codes, queue.sums, queue.ahead
    if blocks.bits == 8:
        for at in range(count):
            _prefetch_factors(blocks, starts[at + ahead])
            start, upcoming = starts[at] * LINE, starts[at + ahead] * LINE
            store(sums, at * LANES, sum_products(codes, start, lines, tables.weights, upcoming))
        return count
    for at in range(0, count, TOGETHER):
        for each in range(TOGETHER):
            _prefetch_factors(blocks, starts[at + ahead + each])
        sum_tables(codes, starts, at, at + ahead, lines, tables.entries, sums)
    return count


@inline
def products(queue: Queue, at: int, tables: Tables) -> Lanes:
    """⟨y, q⟩ for the codes y of one block of the stretch."""
    return load(queue.sums, at * LANES) * tables.step + tables.base
