"""Finding the smallest of many floats a lane at a time, and aligned room to do it in."""

import numpy as np

from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import (
    LANES,
    broadcast,
    count_bits,
    first_bit,
    load,
    lowest,
    minimum,
    not_above,
    store,
)
from jlann.kernels.machine.structs import F32, I32, U8, Struct

LARGEST = 3e38  # below infinity, which marks a value as taken


class Picks(Struct):
    """Room for `pick_smallest`."""

    minima: F32
    places: I32


def aligned(size: int) -> U8:
    """Zero bytes that start on a cache line."""
    memory = np.zeros(size + LINE, np.uint8)
    return memory[-memory.ctypes.data % LINE :][:size]


def floats(size: int) -> F32:
    return aligned(4 * size).view(np.float32)


def new_picks(count: int) -> Picks:
    return Picks(minima=floats(count + LANES), places=np.zeros(count + LANES, np.int32))


@inline
def count_within(values: F32, count: int, cut: float) -> int:
    found = 0
    for at in range(0, count, LANES):
        found += count_bits(not_above(load(values, at), cut))
    return found


@inline
def mask_within(values: F32, start: int, count: int, cut: float) -> int:
    """A bit for each of up to 64 values, from `start` on, that is at most `cut`.

    Whatever the cut, even NaN from a damaged file, a value that is marked as taken gets none.
    """
    mask, last, cut = 0, (count - 1) & -LANES, cut if cut < LARGEST else LARGEST
    for at in range(0, 4 * LANES, LANES):  # always four, so that there is no loop to mispredict
        mask |= not_above(load(values, min(start + at, last)), cut) << at
    return mask & ~(-2 << (min(count - start, 4 * LANES) - 1))


@inner
def pick_smallest(values: F32, count: int, wanted: int, ceiling: float, out: Picks) -> int:
    """List the places of about `wanted` of the smallest values up to `ceiling`, in no order.

    `values` holds inf from `count` to the next whole lane. It is folded into a few minima, on
    which a cut-off is found by halving. That is several times quicker than a heap or a sort.
    """
    minima, picked, size = out.minima, out.places, min(count, (4 * wanted + LANES) & -LANES)
    least = negated_most = broadcast(np.inf)
    for start in range(0, size, LANES):
        some = load(values, start)
        for at in range(start + size, count if size < count else 0, size):
            some = minimum(load(values, at), some)
        store(minima, start, some)
        least = minimum(some, least)
        negated_most = minimum(some * 0.0 - some, negated_most)  # inf turns to NaN, and is passed
    low, cut = lowest(least), ceiling if ceiling < LARGEST else LARGEST
    found = count_within(minima, size, cut)
    if found > wanted:
        cut = min(cut, -lowest(negated_most))
    for _ in range(40):
        middle = 0.5 * (low + cut)
        if found <= wanted + wanted // 8 or not middle < cut:
            break
        within = count_within(minima, size, middle)
        if within >= wanted:
            cut, found = middle, within
        else:
            low = middle
    found = 0
    for start in range(0, count, 4 * LANES):
        mask = mask_within(values, start, count, cut)
        while mask:
            picked[found] = start + first_bit(mask)
            found += 1
            mask &= mask - 1
    return found


@inline
def _finite_range(values: F32, count: int) -> tuple[float, float]:
    """The least and the greatest finite value. `values` holds inf to the next whole lane."""
    least = negated_most = broadcast(LARGEST)
    for at in range(0, count, LANES):
        some = load(values, at)
        least = minimum(some, least)
        negated_most = minimum(some * 0.0 - some, negated_most)  # inf turns to NaN, and is passed
    return lowest(least), -lowest(negated_most)


@inner
def nth_lowest(values: F32, count: int, n: int) -> float:
    """A value that the lowest `n` finite ones are within, and no others unless they tie."""
    store(values, count, broadcast(np.inf))
    low, high = _finite_range(values, count)
    within = count_within(values, count, high)
    if within > n and count_within(values, count, low) >= n:
        return low
    while within > n:
        middle = np.float32(0.5 * low + 0.5 * high)
        if not low < middle < high:
            break
        some = count_within(values, count, middle)
        low, high, within = (low, middle, some) if some >= n else (middle, high, within)
    return high
