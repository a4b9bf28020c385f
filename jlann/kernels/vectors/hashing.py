"""The hashed map, for many sparse rows at once.

It gives what `project` gives row by row. Short rows leave that waiting on each hash in turn; here
a run of values is hashed, placed and added in separate loops, of which most fill vector registers.
"""

import math

import numpy as np

from jlann.kernels.machine.jit import Kernel, inline
from jlann.kernels.machine.lanes import LANES, broadcast, load, load_bits, prefetch, store
from jlann.kernels.machine.selection import floats
from jlann.kernels.machine.structs import F32, I32, Struct
from jlann.kernels.vectors.project import HASHES, Map, scramble
from jlann.kernels.vectors.rows import Rows

SIZES = range(HASHES, 4097)  # of the maps that it serves; larger ones would round in float32
_RUN = 128  # values


class HashRoom(Struct):
    """Room for a run of values."""

    starts: F32  # of their rows, in the output
    values: F32
    hashes: I32  # for each two blocks, and value
    places: I32
    shares: F32


def new_run() -> HashRoom:
    return HashRoom(
        starts=floats(_RUN + LANES),
        values=floats(_RUN),
        hashes=floats(HASHES // 2 * _RUN).view(np.int32),
        places=floats(_RUN).view(np.int32),
        shares=floats(_RUN),
    )


@inline
def _hash_columns(run: HashRoom, key: int, columns: I32) -> None:
    for half in range(2):
        lows, highs = run.hashes[2 * half * _RUN :], run.hashes[(2 * half + 1) * _RUN :]
        for at in range(len(columns)):
            bits = np.int64(scramble(key + 2 * np.int64(columns[at]) + half))
            lows[at], highs[at] = np.int32(bits), np.int32(bits >> 32)


@inline
def _add_block(run: HashRoom, block: int, size: int, count: int, out: F32) -> None:
    """Add each value's entry in one block of its row."""
    starts, values, places, shares = run.starts, run.values, run.places, run.shares
    hashes, shift = run.hashes[block // 2 * _RUN :], 16 * (block & 1)
    start, stop = (block * size) >> 3, ((block + 1) * size) >> 3
    for at in range(0, count, LANES):
        store(places, at, load_bits(hashes, at, shift + 1, 0x7FFF) * ((stop - start) / 2**15))
        store(places, at, load(places, at) + load(starts, at) + start)
        store(shares, at, load(values, at) * (load_bits(hashes, at, shift, 1) * 2.0 - 1.0))
    for at in range(count):
        out[np.uint32(places[at])] += shares[at]


@Kernel
def hash_rows(linear: Map, rows: Rows, start: int, stop: int, run: HashRoom, out: F32) -> int:
    """Add rows to `out`, which begins at row `start`. Returns 1 if a value is not finite.

    The rows' offsets must have been checked, and `out` must hold at most 2**24 values.
    """
    size, row, offsets, flaws = linear.size, start, rows.starts, np.float32(0.0)
    for first in range(offsets[start], offsets[stop], _RUN):
        last = min(first + _RUN, offsets[stop])
        while True:
            for at in range(max(offsets[row], first), min(offsets[row + 1], last), LANES):
                store(run.starts, at - first, broadcast((row - start) * size))
            if offsets[row + 1] >= last:
                break
            row += 1
        values, scaled = rows.floats[first:last], run.values
        for at in range(len(values)):
            scaled[at] = values[at] * np.float32(1 / math.sqrt(HASHES))
            flaws += values[at] * np.float32(0.0)
        _hash_columns(run, linear.key, rows.columns[first:last])
        # Meanwhile fetch the rows that the next run is likely to fill, if it fills them densely.
        done = (row - start) * size
        share = (done + size - int(run.starts[0])) // HASHES
        for block in range(HASHES):
            for at in range(0, share if share <= LANES * _RUN else 0, LANES):
                prefetch(out, done + size + block * share + at)
            _add_block(run, block, size, len(values), out)
    return flaws != 0.0
