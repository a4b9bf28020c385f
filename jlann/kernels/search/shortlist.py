"""Screens candidates by their fine codes, and keeps those that may still be among the best.

Each step is a loop of its own with no branch to mispredict, so that many rows' reads overlap.
"""

import numpy as np

from jlann.kernels.codes.centroids import SLACK, Router, measure_coarse
from jlann.kernels.codes.fine import estimate_fine, fine_dots, primary_of
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.selection import count_within, floats, nth_lowest
from jlann.kernels.machine.structs import F32, I32, Struct
from jlann.kernels.search.best import Best, may_be_seen
from jlann.kernels.search.query import IndexView, Query
from jlann.kernels.vectors.space import FAR

_FLOAT32_STEPS = 4e-7  # a few, as a share of a key, which a norm term can make large


class Shortlist(Struct):
    """Rows, and the bounds that their fine codes put on their keys."""

    query: Query
    best: Best
    count: int
    rows: I32
    lows: F32
    highs: F32


def new_shortlist(best: Best, room: int) -> Shortlist:
    rows = np.zeros(room, np.int32)
    return Shortlist(query=best.query, best=best, rows=rows, lows=floats(room), highs=floats(room))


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
def primary_cell(index: IndexView, row: int) -> int:
    # Clamped, because a mapped file's fine codes are not checked when it opens.
    return min(max(primary_of(index.fine, row), 0), index.centroids.count - 1)


@inline
def _measure_primaries(index: IndexView, router: Router, rows: I32) -> None:
    """Routing has measured most of them."""
    cells, count = router.picks.places, 0
    for row in rows:
        cells[count] = cell = primary_cell(index, row)
        count += router.estimates[cell] != np.inf
        if count == index.centroids.count:
            measure_coarse(index.centroids, cells[:count], router)
            count = 0
    measure_coarse(index.centroids, cells[:count], router)


@inline
def bound_fine(
    index: IndexView, router: Router, row: int, dot: float
) -> tuple[float, float, float]:
    """A row's key and its two bounds, once its primary cell has been measured."""
    coarse = router.coarse[primary_cell(index, row)]
    key, margin = estimate_fine(index.fine, row, dot, coarse, router.rounded)
    margin += SLACK * (router.rounded.square + coarse) + _FLOAT32_STEPS * abs(key)
    # The key of a vector that was drawn in is no upper bound.
    return key, key - margin, key + margin if abs(key) < FAR else np.inf


@inline
def _bound_keys(shortlist: Shortlist, first: int) -> None:
    index, router = shortlist.query.index, shortlist.query.router
    rows, point = shortlist.rows[first : shortlist.count], router.rounded
    lows, highs = shortlist.lows[first:], shortlist.highs[first:]
    fine_dots(index.fine, rows, point, lows)
    _measure_primaries(index, router, rows)
    for at in range(len(rows)):
        _, lows[at], highs[at] = bound_fine(index, router, rows[at], lows[at])


@inner
def tighten(shortlist: Shortlist) -> None:
    """Lower the limit to about the k-th upper bound, and drop the rows that this rules out."""
    rows, lows, highs, best = shortlist.rows, shortlist.lows, shortlist.highs, shortlist.best
    count = shortlist.count
    high = nth_lowest(highs, count, best.k)
    best.found = min(count_within(highs, count, high), best.k)
    if best.found == best.k:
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
    tighten(shortlist)
