"""What a walk has met so far, and the *second look* that it gives to promising rows.

That look is at a row's fine code, or else at its original. It decides which nodes are opened.
"""

import numpy as np

from jlann.kernels.codes.centroids import Centroids, measure_coarse
from jlann.kernels.codes.fine import fine_dots
from jlann.kernels.codes.rabitq import Blocks
from jlann.kernels.graph.nodes import DEGREE
from jlann.kernels.heaps import key_in, pack, replace_top, rise
from jlann.kernels.machine.fast_scan import LINE, TOGETHER
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import LANES, prefetch
from jlann.kernels.machine.selection import aligned, floats
from jlann.kernels.machine.structs import F32, F64, I32, I64, U8, U16, Struct
from jlann.kernels.search.best import ROWS_AHEAD, as_key, keep, may_be_seen
from jlann.kernels.search.query import IndexView, Query
from jlann.kernels.search.routing import Routing
from jlann.kernels.search.shortlist import bound_fine, primary_cell
from jlann.kernels.vectors.rows import measure, padded, prefetch_row, touch_row

MOST_OPENED = 4096  # nodes; a walk that needs more gives way to the scan
MOST_AT_ONCE = 32
ROOM = MOST_AT_ONCE * DEGREE  # for the rows of a round
RECENT = 2**13
_STEEPNESS = 1.6  # at which hard and easy queries of SIFT and passages get the most even recall
# The bytes of codes that a scan reads in the time of each step. A second look adds its own bytes.
MEETING_COST, OPENING_COST, _LOOK_COST, _CELL_COST = 220, 1500, 900, 120


class Walker(Struct):
    query: Query
    routing: Routing
    regions: Centroids
    near_regions: I32  # those whose centroids' codes were scanned
    region_count: int
    guesses: F32  # of each cell's coarse distance: measured, or estimated, or else 0
    is_measured: U8
    measured: I32  # the cells that are
    measured_count: int
    recent: U16  # the high bits of the row that was last met, of those with these low bits
    met: I32  # the rows that this round's links lead to
    meetings: int  # in all rounds
    nodes: Blocks  # some of those rows' nodes, gathered for a scan
    lanes: F32  # the guesses for one block of them
    looked: I32  # the rows that have had a second look
    looks: int
    distances: F64  # of those, where the look was at the original
    rows: I32  # room for a round's rows, and what is known of them
    cells: I32
    keys: F32
    errors: F32
    waiting: I32  # the nodes that may be opened, in no order
    waiting_keys: F32
    waits: int
    opened: int
    nearest: I64  # a heap of the best keys so far
    found: int
    lowest_score: float  # of a cell
    coarse: float  # of that cell
    usual_share: float  # of a node's error, that is allowed for until its cell is measured
    limit: float  # the worst key in a full heap of the nearest
    cut: float  # the worst key of a node that is worth opening
    cost: int  # so far, in bytes as a scan reads them
    look_cost: int


def new_walker(index: IndexView, routing: Routing, regions: Centroids) -> Walker:
    look_bytes = index.space.width // 2 if index.fine.stride else 2 * index.originals.dim
    cells, nodes = index.centroids.count, aligned(TOGETHER * LANES * LINE)
    looks = 4 * MOST_OPENED + 2 * ROOM
    return Walker(
        query=routing.query,
        routing=routing,
        regions=regions,
        near_regions=np.zeros(cells, np.int32),
        guesses=floats(padded(cells, 64)),
        is_measured=np.zeros(cells, np.uint8),
        measured=np.zeros(cells + 1, np.int32),
        recent=np.zeros(RECENT, np.uint16),
        met=np.zeros(ROOM + LANES, np.int32),
        nodes=Blocks(codes=nodes, factors=nodes.view(np.float32), rows=nodes.view(np.int32)),
        lanes=floats(LANES),
        looked=np.zeros(looks, np.int32),
        distances=np.zeros(looks),
        rows=np.zeros(ROOM + LANES, np.int32),
        cells=np.zeros(ROOM, np.int32),
        keys=floats(ROOM + LANES),
        errors=floats(ROOM),
        waiting=np.zeros(looks, np.int32),
        waiting_keys=floats(looks + LANES),
        nearest=np.zeros(ROOM, np.int64),
        look_cost=_LOOK_COST + look_bytes,
    )


@inline
def note_meeting(recent: U16, row: int) -> bool:
    """Whether a row is new. One that was met long ago may pass for new, and costs only time."""
    before, recent[row & (RECENT - 1)] = recent[row & (RECENT - 1)], row // RECENT + 1
    return before != np.uint16(row // RECENT + 1)


@inner
def measure_cells(walker: Walker, count: int) -> None:
    """Make the coarse distances of this round's cells exact."""
    router, is_measured, measured = walker.query.router, walker.is_measured, walker.measured
    first = stop = walker.measured_count
    for cell in walker.cells[:count]:
        measured[stop] = cell
        stop += is_measured[cell] == 0
        is_measured[cell] = 1
    if stop > first:
        measure_coarse(walker.query.index.centroids, measured[first:stop], router)
    # A guess never falls, so a row that is met again is turned away again.
    for cell in measured[first:stop]:
        walker.guesses[cell] = max(router.coarse[cell], walker.guesses[cell])
    walker.measured_count = stop
    walker.cost += (stop - first) * (_CELL_COST + len(router.point))


@inline
def _look_at_fine_codes(walker: Walker, rows: I32) -> None:
    index, router, keys, count = walker.query.index, walker.query.router, walker.keys, len(rows)
    shortlist = walker.routing.scanner.candidates.shortlist
    fine_dots(index.fine, rows, router.rounded, keys)
    for at in range(count):
        walker.cells[at] = primary_cell(index, rows[at])
    measure_cells(walker, count)
    for at in range(count):
        keys[at], low, high = bound_fine(index, router, rows[at], keys[at])
        place = shortlist.count
        shortlist.rows[place], shortlist.lows[place], shortlist.highs[place] = rows[at], low, high
        shortlist.count += low <= walker.limit


@inline
def _look_at_originals(walker: Walker, rows: I32) -> None:
    query, best, count = walker.query, walker.routing.best, len(rows)
    originals, metric = query.index.originals, query.index.space.metric
    distances = walker.distances[walker.looks - count :]
    for row in rows:
        touch_row(originals, row)
    for at in range(min(count, ROWS_AHEAD)):
        prefetch_row(originals, rows[at])
    for at in range(count):
        ahead = rows[min(at + ROWS_AHEAD, count - 1)]
        distances[at] = distance = measure(
            originals, rows[at], query.job.queries, query.router.vector, metric, ahead
        )
        walker.keys[at] = as_key(best, distance)


@inner
def keep_best(walker: Walker, first: int) -> None:
    """Of the rows looked at from `first` on, hand over those that are still near enough."""
    best, limit = walker.routing.best, np.float32(walker.limit)
    for at in range(first, 0 if walker.query.index.fine.stride else walker.looks):
        if not np.float32(as_key(best, walker.distances[at])) > limit:
            keep(best, walker.looked[at], walker.distances[at])


@inline
def _tighten(walker: Walker) -> None:
    """A query whose limit is high for its distance from the cells is hard, and overshoots more."""
    plan, limit = walker.query.job.plan, key_in(walker.nearest[0])
    unit = max(walker.coarse + _STEEPNESS * (limit - walker.lowest_score), 0.3 * walker.coarse)
    walker.limit, walker.cut = limit, limit + plan.overshoot * unit


@inline
def _not_yet_looked_at(walker: Walker, rows: I32) -> I32:
    looked, first = walker.looked, walker.looks
    for row in rows:
        is_listed = False
        for earlier in range(walker.looks if may_be_seen(walker.routing.best, row) else 0):
            is_listed |= looked[earlier] == row
        looked[walker.looks] = row
        walker.looks += not is_listed
    return looked[first : walker.looks]


@inner
def look_again(walker: Walker, promising: I32) -> None:
    """Give at most a round's rows their second look, and let the good ones wait to be opened."""
    index, rows, keys = walker.query.index, _not_yet_looked_at(walker, promising), walker.keys
    if index.fine.stride:
        _look_at_fine_codes(walker, rows)
    else:
        _look_at_originals(walker, rows)
    walker.cost += len(rows) * walker.look_cost
    nearest, beam = walker.nearest, walker.query.job.plan.beam
    for at in range(len(rows)):
        if walker.found < beam and keys[at] < np.inf:
            rise(nearest, walker.found, pack(keys[at], rows[at]))
            walker.found += 1
        elif walker.found == beam and keys[at] < key_in(nearest[0]):
            replace_top(nearest, beam, pack(keys[at], rows[at]))
    if walker.found == beam:
        _tighten(walker)
    waiting, first = walker.waiting, walker.waits
    for at in range(len(rows)):
        waiting[walker.waits], walker.waiting_keys[walker.waits] = rows[at], keys[at]
        walker.waits += keys[at] <= walker.cut
    for row in waiting[first : walker.waits]:
        prefetch(index.graph.links, np.int64(row) * DEGREE)
        prefetch(index.graph.links, np.int64(row) * DEGREE + LANES)
