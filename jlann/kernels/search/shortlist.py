"""Screens candidates by their fine codes, and keeps those that may still be among the best.

Each step is a loop of its own with no branch to mispredict, so that many rows' reads overlap.
"""

import numpy as np

from jlann.kernels.codes.centroids import SLACK, coarse_distance
from jlann.kernels.codes.fine import estimate_fine, fine_dot, primary_of
from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import broadcast, prefetch, store
from jlann.kernels.machine.selection import count_within, floats
from jlann.kernels.machine.structs import F32, I32, Struct
from jlann.kernels.search.best import Best, may_be_seen
from jlann.kernels.search.query import IndexView
from jlann.kernels.vectors.coded import prefetch_record, touch_record
from jlann.kernels.vectors.space import FAR

_AHEAD = 12  # rows on their way from memory while one is read
_FLOAT32_STEPS = 4e-7  # a few, as a share of a key, which a norm term can make large


class Shortlist(Struct):
    """Rows, and the bounds that their fine codes put on their keys."""

    best: Best
    count: int
    rows: I32
    lows: F32
    highs: F32


def new_shortlist(best: Best, room: int) -> Shortlist:
    rows = np.zeros(room, np.int32)
    return Shortlist(best=best, rows=rows, lows=floats(room), highs=floats(room))


@inline
def _append(shortlist: Shortlist, taken: I32) -> None:
    """A row that lies in two cells may be listed already."""
    rows, count = shortlist.rows, shortlist.count
    for at in range(len(taken)):
        row, is_listed = taken[at], False
        for earlier in range(count if may_be_seen(shortlist.best, row) else 0):
            is_listed |= rows[earlier] == row
        rows[count] = row
        count += not is_listed
    shortlist.count = count


@inline
def _primary(index: IndexView, row: int) -> int:
    # Clamped, because a mapped file's fine codes are not checked when it opens.
    return min(max(primary_of(index.fine, row), 0), index.centroids.count - 1)


@inline
def _bound_keys(shortlist: Shortlist, first: int) -> None:
    index, router = shortlist.best.query.index, shortlist.best.query.router
    rows, count, lows, highs = shortlist.rows, shortlist.count, shortlist.lows, shortlist.highs
    fine, centroids, point = index.fine, index.centroids, router.rounded
    width = len(point.levels)
    for at in range(first, count):
        touch_record(fine, rows[at])
    for at in range(first, min(first + _AHEAD, count)):
        prefetch_record(fine, rows[at])
    for at in range(first, count):
        lows[at] = fine_dot(fine, rows[at], point, rows[min(at + _AHEAD, count - 1)])
    for at in range(first, count):
        cell = _primary(index, rows[at])
        for byte in range(0, width if router.estimates[cell] < np.inf else 0, LINE):
            prefetch(centroids.levels, cell * width + byte)
    for at in range(first, count):
        cell = _primary(index, rows[at])
        is_measured = router.estimates[cell] == np.inf
        coarse = (
            router.coarse[cell] if is_measured else coarse_distance(centroids, cell, router, cell)
        )
        key, margin = estimate_fine(fine, rows[at], lows[at], coarse, width)
        margin += SLACK * (point.square + coarse) + _FLOAT32_STEPS * abs(key)
        # The key of a vector that was drawn in is no upper bound.
        lows[at], highs[at] = key - margin, key + margin if abs(key) < FAR else np.inf


@inline
def _tighten(shortlist: Shortlist) -> None:
    """Lower the limit to about the k-th upper bound, and drop the rows that this rules out."""
    rows, lows, highs, best = shortlist.rows, shortlist.lows, shortlist.highs, shortlist.best
    count, k = shortlist.count, best.k
    store(highs, count, broadcast(np.inf))
    low, high = np.float32(FAR), np.float32(-FAR)
    for at in range(count):
        low, high = min(low, highs[at]), max(high, highs[at] if highs[at] < np.inf else -FAR)
    within = count_within(highs, count, high)
    best.found = min(within, k)
    for _ in range(40):
        middle = np.float32(0.5 * (low + high))
        if within <= k + k // 64 or not low < middle < high:
            break
        some = count_within(highs, count, middle)
        if some >= k:
            high, within = middle, some
        else:
            low = middle
    if within >= k:
        best.limit = min(best.limit, high)
    kept, limit = 0, best.limit
    for at in range(count):
        row, low, high = rows[at], lows[at], highs[at]
        rows[kept], lows[kept], highs[kept] = row, low, high
        kept += low <= limit
    shortlist.count = kept


@inner
def screen(shortlist: Shortlist, taken: I32) -> None:
    first = shortlist.count
    _append(shortlist, taken)
    _bound_keys(shortlist, first)
    _tighten(shortlist)
