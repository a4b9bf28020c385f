"""Chooses each row's links: near rows, in many directions.

Rows are numbered by their *place* in the inverted lists, so that near ones lie together in memory.
Each pass reads the last one's links and writes new choices, so threads cannot sway the result.
"""

import numpy as np

from jlann.kernels.graph.leaves import Sketches
from jlann.kernels.graph.nodes import DEGREE, UNUSED, list_unseen
from jlann.kernels.heaps import key_in, pack
from jlann.kernels.machine.dots import FOUR, dot_bytes
from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES, prefetch
from jlann.kernels.machine.selection import floats
from jlann.kernels.machine.structs import F32, I16, I32, I64, Struct

_AT_ONCE = 4  # nodes opened
_AHEAD = 8  # rows on their way from memory
CHOICES = 24  # for each row, which leaves room for links back
_SPREAD = np.float32(1.15**2)  # Vamana's α, squared as the distances are
_OPENED = 1 << 31  # marks a row in the pool
_PLACE = _OPENED - 1


class Linker(Struct):
    """One thread's room for a pass."""

    sketches: Sketches
    links: I32
    chosen: I32
    beam: int  # nodes to keep open; 0 to choose among its own links
    own: I16
    items: I32
    keys: F32
    pool: I64  # the nearest so far, packed and in order; then room for earlier choices
    pooled: int
    seen: I64  # a bit for each row
    marked: I32  # the rows whose bits are set


def new_linker(
    sketches: Sketches, links: np.ndarray, chosen: np.ndarray, beam: int, pool: int
) -> Linker:
    room = max(_AT_ONCE * DEGREE, pool + DEGREE) + LANES
    return Linker(
        sketches=sketches,
        beam=beam,
        own=np.zeros(sketches.width, np.int16),
        items=np.zeros(room, np.int32),
        keys=floats(room),
        pool=np.zeros(pool + DEGREE, np.int64),
        seen=np.zeros(len(links) // 64 + 1, np.int64),
        marked=np.zeros(8 * (beam + 1) * DEGREE, np.int32),
        links=links,
        chosen=chosen,
    )


@inner
def _measure(linker: Linker, place: int, count: int) -> None:
    """Set the keys of some items to their squared distances from a row."""
    sketches, own, items, keys = linker.sketches, linker.own, linker.items[:count], linker.keys
    levels, factors = sketches.levels[place * sketches.width :], sketches.factors
    for at in range(len(own)):
        own[at] = levels[at]
    for at in range(0, count, FOUR):
        dot_bytes(sketches.levels, len(own), items, at, at + _AHEAD, own, keys)
    gain, square = np.float32(2.0) * factors[2 * place], factors[2 * place + 1]
    for at in range(count):
        other = 2 * np.int64(items[at])
        keys[at] = max(square + factors[other + 1] - gain * factors[other] * keys[at], 0.0)


@inner
def _offer(linker: Linker, place: int, count: int) -> None:
    """Measure some items, and keep the nearest in the pool."""
    pool, pooled, most = linker.pool, linker.pooled, len(linker.pool) - DEGREE
    _measure(linker, place, count)
    for item in range(count):
        packed = pack(linker.keys[item], linker.items[item])
        if pooled < most or packed < pool[most - 1]:
            at = min(pooled, most - 1)
            while at and pool[at - 1] > packed:
                pool[at], at = pool[at - 1], at - 1
            pool[at], pooled = packed, min(pooled + 1, most)
    linker.pooled = pooled


@inline
def _add_unseen(linker: Linker, others: I32, count: int) -> int:
    return list_unseen(others, len(linker.links) // DEGREE, linker.seen, linker.items, count)


@inner
def _look_around(linker: Linker, place: int) -> None:
    """Fill the pool by a walk from a row."""
    pool, links, marked = linker.pool, linker.links, linker.marked
    linker.pooled, linker.seen[place >> 6], marked[0], marks = 0, 1 << (place & 63), place, 1
    count, is_opened = _add_unseen(linker, links[place * DEGREE :][:DEGREE], 0), True
    while is_opened:
        for at in range(count):
            marked[marks + at] = item = linker.items[at]
            prefetch(linker.sketches.factors, 2 * np.int64(item))
            prefetch(linker.sketches.levels, item * linker.sketches.width)
        marks += count
        _offer(linker, place, count)
        count, opened = 0, 0
        for at in range(min(linker.beam, linker.pooled)):
            if opened < _AT_ONCE and not pool[at] & _OPENED:
                start = (pool[at] & _PLACE) * DEGREE
                pool[at], opened = pool[at] | _OPENED, opened + 1
                count = _add_unseen(linker, links[start : start + DEGREE], count)
        is_opened = opened > 0 and marks + count + _AT_ONCE * DEGREE < len(marked)
    for at in range(count):
        linker.seen[linker.items[at] >> 6] = 0
    for at in range(marks):
        linker.seen[marked[at] >> 6] = 0


@inline
def _keep_far_choices(linker: Linker, place: int) -> int:
    """Add to the pool the earlier choices that lie beyond it, since they join clusters."""
    pool, pooled, count = linker.pool, linker.pooled, 0
    for other in linker.chosen[place * CHOICES :][: CHOICES if linker.beam and pooled else 0]:
        linker.items[count] = other
        count += other != UNUSED
    _measure(linker, place, count)
    for at in range(count):
        pool[pooled] = pack(linker.keys[at], linker.items[at])
        pooled += pool[pooled] >> 32 > pool[pooled - 1] >> 32
    return pooled


@Kernel
def choose_links(linker: Linker, start: int, stop: int) -> None:
    """Take the nearest row, drop those that are much nearer to it than to us, and so on.

    This is the rule of Vamana (Subramanya and others, 2019).
    """
    pool, items = linker.pool, linker.items
    for place in range(start, stop):
        _look_around(linker, place)
        left, chosen = _keep_far_choices(linker, place), linker.chosen[place * CHOICES :]
        for rank in range(CHOICES):
            chosen[rank] = pool[0] & _PLACE if left else UNUSED
            for at in range(left - 1):
                items[at] = pool[at + 1] & _PLACE
            if left > 1:
                _measure(linker, chosen[rank], left - 1)
            kept = 0
            for at in range(left - 1):
                pool[kept] = packed = pool[at + 1]
                kept += _SPREAD * linker.keys[at] > key_in(packed)
            left = kept


@Kernel
def join_rank(chosen: I32, rank: int, is_backward: bool, links: I32) -> None:
    """Link each row to its choice of that rank, or that choice back to it, where there is room."""
    for place in range(len(chosen) // CHOICES):
        upcoming = chosen[min((place + _AHEAD) * CHOICES + rank, len(chosen) - 1)]
        prefetch(links, np.int64(upcoming) * DEGREE)
        prefetch(links, np.int64(upcoming) * DEGREE + LANES)
        other = np.int64(chosen[place * CHOICES + rank])
        if other != UNUSED:
            own = links[(other if is_backward else place) * DEGREE :]
            target, used, has_it = place if is_backward else other, 0, False
            for at in range(DEGREE):
                used += own[at] != UNUSED
                has_it |= own[at] == target
            if used < DEGREE and not has_it:
                own[used] = target
