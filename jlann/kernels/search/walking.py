"""Walks the graph from the best rows of the nearest cells, while any node is nearly good enough.

Each round *opens* a few nodes. The rows that they link to are estimated from their nodes' codes,
and those that may matter get a second look: by their fine codes, or else by their originals.
A row that the query may not see is never entered.
"""

import math

import numpy as np

from jlann.kernels.codes.centroids import SLACK, measure_coarse
from jlann.kernels.codes.fine import estimate_fine, fine_dots
from jlann.kernels.codes.rabitq import ERROR, OFFSET, SCALE
from jlann.kernels.graph.nodes import (
    DEGREE,
    FACTORS_AT,
    NODE_CELL,
    ROUNDING,
    UNUSED,
    Planes,
    differing_bits,
    fill_planes,
    list_unseen,
    new_planes,
)
from jlann.kernels.heaps import ROW_MASK, key_in, pack, replace_top, rise
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import LANES, broadcast, first_bit, load, maximum, prefetch, store
from jlann.kernels.machine.selection import LARGEST, floats, mask_within, pick_smallest
from jlann.kernels.machine.structs import F32, I32, I64, U8, Struct
from jlann.kernels.search.best import ROWS_AHEAD, as_key
from jlann.kernels.search.candidates import drop_ruled_out, take_lowest
from jlann.kernels.search.choosing import choose_blocks, open_cell
from jlann.kernels.search.query import IndexView, Query, is_kept_in
from jlann.kernels.search.routing import Routing
from jlann.kernels.search.scanning import scan_queue
from jlann.kernels.search.shortlist import primary_cell
from jlann.kernels.search.stopping import LEAST_BIAS
from jlann.kernels.vectors.coded import touch_record
from jlann.kernels.vectors.rows import measure, prefetch_row, touch_row

MOST_OPENED = 4096  # nodes; a walk that needs more gives way to the scan
_DEVIATIONS = 0.4  # by which a node's estimate is lowered; a lost row is usually a mere step
_STEEPNESS = 1.6  # at which hard and easy queries of SIFT and passages get the most even recall
_JUDGED = 8  # of the best nodes, whose links show whether the walk has met a hole
# The bytes of codes that a scan reads in the time of each step. A second look adds its own bytes.
_MEETING_COST, _LOOK_COST, _OPENING_COST, _CELL_COST = 220, 900, 1500, 120
_MOST_AT_ONCE = 16
_ROOM = _MOST_AT_ONCE * DEGREE
_AHEAD = 24  # nodes on their way from memory while one is estimated


class Walker(Struct):
    query: Query
    routing: Routing
    planes: Planes
    is_measured: U8  # for each cell; the coarse distances of the others are estimates
    seen: I64  # a bit for each row
    met: I32  # the rows whose bits are set
    meetings: int
    rows: I32  # those of this round
    cells: I32
    keys: F32
    margins: F32
    lows: F32
    waiting: I64  # a heap of the nodes to open, with their keys negated
    waits: int
    nearest: I64  # a heap of the best keys so far
    found: int
    lowest_score: float  # of a cell
    coarse: float  # of that cell
    limit: float  # the worst key in a full heap of the nearest
    cut: float  # the worst key of a node that is worth opening
    cost: int  # so far, in bytes as a scan reads them
    look_cost: int


def new_walker(index: IndexView, routing: Routing) -> Walker:
    look_bytes = index.space.width // 2 if index.fine.stride else 2 * index.originals.dim
    return Walker(
        query=routing.query,
        routing=routing,
        planes=new_planes(index.space.width),
        is_measured=np.zeros(index.centroids.count, np.uint8),
        seen=np.zeros(index.graph.count // 64 + 1, np.int64),
        met=np.zeros((MOST_OPENED + 3 * _MOST_AT_ONCE) * DEGREE, np.int32),
        rows=np.zeros(_ROOM + LANES, np.int32),
        cells=np.zeros(_ROOM, np.int32),
        keys=floats(_ROOM + LANES),
        margins=floats(_ROOM),
        lows=floats(_ROOM),
        waiting=np.zeros(4 * MOST_OPENED + _ROOM, np.int64),
        nearest=np.zeros(_ROOM, np.int64),
        look_cost=_LOOK_COST + look_bytes,
    )


@inner
def _measure_cells(walker: Walker, count: int) -> None:
    """Make the coarse distances of this round's cells exact."""
    router, is_measured, new = walker.query.router, walker.is_measured, 0
    for cell in walker.cells[:count]:
        router.picks.places[new] = cell
        new += is_measured[cell] == 0
        is_measured[cell] = 1
    if new:
        measure_coarse(walker.query.index.centroids, router.picks.places[:new], router)
    walker.cost += new * (_CELL_COST + len(router.point))


@inline
def _look_at_fine_codes(walker: Walker, count: int) -> None:
    index, router, rows, keys = walker.query.index, walker.query.router, walker.rows, walker.keys
    fine_dots(index.fine, rows[:count], router.rounded, keys)
    for at in range(count):
        walker.cells[at] = primary_cell(index, rows[at])
    _measure_cells(walker, count)
    for at in range(count):
        coarse = router.coarse[walker.cells[at]]
        keys[at], margin = estimate_fine(index.fine, rows[at], keys[at], coarse, router.rounded)
        walker.margins[at] = margin + SLACK * (router.rounded.square + coarse)


@inline
def _look_at_originals(walker: Walker, count: int) -> None:
    query, rows = walker.query, walker.rows
    originals, metric = query.index.originals, query.index.space.metric
    for at in range(min(count, ROWS_AHEAD)):
        prefetch_row(originals, rows[at])
    for at in range(count):
        ahead = rows[min(at + ROWS_AHEAD, count - 1)]
        distance = measure(
            originals, rows[at], query.job.queries, query.router.vector, metric, ahead
        )
        walker.keys[at] = key = as_key(walker.routing.best, distance)
        walker.margins[at] = SLACK * abs(key)


@inline
def _tighten(walker: Walker) -> None:
    """A query whose limit is high for its distance from the cells is hard, and overshoots more."""
    plan, limit = walker.query.job.plan, key_in(walker.nearest[0])
    unit = max(walker.coarse + _STEEPNESS * (limit - walker.lowest_score), 0.3 * walker.coarse)
    walker.limit, walker.cut = limit, limit + plan.overshoot * unit


@inner
def _look_again(walker: Walker, count: int) -> None:
    """Give this round's rows their second look, and keep the good ones."""
    index, candidates = walker.query.index, walker.routing.scanner.candidates
    if index.fine.stride:
        _look_at_fine_codes(walker, count)
    else:
        _look_at_originals(walker, count)
    walker.cost += count * walker.look_cost
    nearest, beam = walker.nearest, walker.query.job.plan.beam
    for at in range(count):
        key, row = walker.keys[at], np.int64(walker.rows[at])
        low = key - walker.margins[at]
        candidates.lows[candidates.count], candidates.rows[candidates.count] = low, row
        candidates.count += low <= walker.limit
        if key <= walker.cut:
            prefetch(index.graph.links, row * DEGREE)
            prefetch(index.graph.links, row * DEGREE + LANES)
            rise(walker.waiting, walker.waits, pack(-key, row))
            walker.waits += 1
            if walker.found < beam:
                rise(nearest, walker.found, pack(key, row))
                walker.found += 1
            elif key < walker.limit:
                replace_top(nearest, beam, pack(key, row))
            if walker.found == beam:
                walker.limit = key_in(nearest[0])
    if walker.found == beam:
        _tighten(walker)


@inline
def _meet(walker: Walker, others: I32, meetings: int) -> int:
    return list_unseen(others, walker.query.index.graph.count, walker.seen, walker.met, meetings)


@inner
def _seed(walker: Walker) -> None:
    """Look at the best entries of the best blocks of the nearest cells."""
    query, routing, candidates = walker.query, walker.routing, walker.routing.scanner.candidates
    index, router, plan, cells = query.index, query.router, query.job.plan, walker.cells
    coarse, estimates, is_measured = router.coarse, router.estimates, walker.is_measured
    for at in range(0, len(index.biases), LANES):
        store(coarse, at, maximum(load(estimates, at) - load(index.biases, at), broadcast(0.0)))
    for cell in range(len(is_measured)):
        is_measured[cell] = 0
    wanted = 3 * plan.seed_cells
    count = pick_smallest(router.estimates, index.centroids.count, wanted, np.inf, router.picks)
    count = min(count, _ROOM)
    for at in range(count):
        cells[at] = router.picks.places[at]
    _measure_cells(walker, count)
    scores, walker.lowest_score, walker.coarse = walker.waiting, np.inf, index.residual
    for at in range(count):
        score = router.coarse[cells[at]] + index.biases[cells[at]]
        rise(scores, at, pack(-score, cells[at]))
        if score < walker.lowest_score and index.biases[cells[at]] > LEAST_BIAS:
            walker.lowest_score, walker.coarse = score, router.coarse[cells[at]]
    for left in range(count - 1, max(count - plan.seed_cells, 0) - 1, -1):
        open_cell(routing.chooser, scores[0] & ROW_MASK, router.coarse[scores[0] & ROW_MASK])
        replace_top(scores, left, scores[left])
    query.work += choose_blocks(routing.chooser, -np.inf, plan.seed_blocks)
    scan_queue(routing.scanner, True)
    count = min(take_lowest(candidates, plan.seeds, np.inf), _ROOM)
    count *= candidates.count + 2 * _ROOM < len(candidates.lows)  # hundreds of blocks can tie
    walker.meetings = _meet(walker, candidates.taken_rows[:count], 0)
    for at in range(walker.meetings):
        walker.rows[at] = walker.met[at]
    _look_again(walker, walker.meetings)
    # The rest stay candidates: a tight cluster's codes all err alike, and no link may lead there.
    drop_ruled_out(candidates, min(walker.limit, LARGEST))


@inner
def _estimate(walker: Walker, met: I32) -> None:
    """From some nodes' codes, their keys less their cells' coarse distances; and lower bounds."""
    query, graph, planes = walker.query, walker.query.index.graph, walker.planes
    cells, keys, errors, lows = walker.cells, walker.keys, walker.margins, walker.lows
    words, factors, node_cells, bits = graph.words, graph.factors, graph.cells, planes.words
    coarse, last = query.router.coarse, np.uint32(len(walker.is_measured) - 1)
    base, step, is_short = (
        np.float32(planes.base),
        np.float32(planes.step),
        len(planes.levels) <= 256,
    )
    for row in met[:_AHEAD]:
        prefetch(factors, np.int64(row) * LANES)
    for at in range(len(met)):
        prefetch(factors, np.int64(met[min(at + _AHEAD, len(met) - 1)]) * LANES)
        row = np.int64(met[at])
        product = base - step * np.float32(differing_bits(words, row, bits, is_short))
        start = row * LANES + FACTORS_AT
        keys[at] = key = factors[start + OFFSET] + factors[start + SCALE] * product
        cells[at] = cell = min(np.uint32(node_cells[start + NODE_CELL]), last)
        errors[at], lows[at] = factors[start + ERROR], key + coarse[cell]


@inner
def _screen(walker: Walker, met: I32) -> int:
    """Keep as this round's rows those that may beat the cut, going by their nodes' codes."""
    query, index, coarse = walker.query, walker.query.index, walker.query.router.coarse
    rows, cells, keys, errors = walker.rows, walker.cells, walker.keys, walker.margins
    lows, cut, count, kept = walker.lows, np.float32(walker.cut), 0, 0
    share = np.float32(2 * _DEVIATIONS / math.sqrt(len(walker.planes.levels)))
    rounding = np.float32(ROUNDING * query.router.rounded.square)
    usual = share * np.sqrt(np.float32(walker.coarse) + rounding)  # until a cell is measured
    _estimate(walker, met)
    for at in range(0, len(met), LANES):
        store(lows, at, load(lows, at) - load(errors, at) * usual)
    for start in range(0, len(met), 4 * LANES):
        mask = mask_within(lows, start, len(met), cut)
        while mask:
            at, mask = start + first_bit(mask), mask & (mask - 1)
            rows[count], cells[count] = met[at], cells[at]
            keys[count], errors[count] = keys[at], errors[at]
            count += 1
    _measure_cells(walker, count)
    for at in range(count):
        rows[kept], distance = rows[at], coarse[cells[at]]
        low = keys[at] + distance - share * errors[at] * np.sqrt(distance + rounding)
        kept += low <= cut and is_kept_in(query, rows[at])
    for row in rows[:kept]:
        if index.fine.stride:
            touch_record(index.fine, row)
        else:
            touch_row(index.originals, row)
    return kept


@inner
def _is_at_a_hole(walker: Walker) -> bool:
    """Whether so many rows round the answer are hidden that the others may be out of reach."""
    query, nearest, hidden, used = walker.query, walker.nearest, 0, 0
    graph = query.index.graph
    if not (query.removed or query.exclude.given or graph.has_gaps):
        return False
    for left in range(walker.found - 1, -1, -1):
        start = (nearest[0] & ROW_MASK) * DEGREE
        replace_top(nearest, left, nearest[left])
        for other in graph.links[start : start + DEGREE * (left < _JUDGED)]:
            used += other != UNUSED
            hidden += other != UNUSED and not is_kept_in(query, other)
    return hidden > query.job.plan.most_holes * used


@inline
def _has_room(walker: Walker) -> bool:
    candidates = walker.routing.scanner.candidates
    has_room = candidates.count + 2 * _ROOM < len(candidates.lows)
    return has_room and walker.waits + _ROOM <= len(walker.waiting)


@inner
def walk(walker: Walker) -> bool:
    """Leave the best rows as candidates, once routing has started; or say that the walk failed."""
    query, waiting = walker.query, walker.waiting
    links, blocks = query.index.graph.links, query.index.lists.blocks
    walker.waits = walker.found = walker.cost = opened = 0
    walker.limit = walker.cut = np.inf
    fill_planes(query.router.point, query.router.rounded.square, walker.planes)
    _seed(walker)
    is_going = walker.found >= query.job.k and _has_room(walker)
    while is_going and walker.waits and -key_in(waiting[0]) <= walker.cut:
        first = walker.meetings
        for _ in range(min(2 + opened // 8, _MOST_AT_ONCE)):
            if walker.waits and -key_in(waiting[0]) <= walker.cut:
                start = (waiting[0] & ROW_MASK) * DEGREE
                walker.waits, opened = walker.waits - 1, opened + 1
                replace_top(waiting, walker.waits, waiting[walker.waits])
                walker.meetings = _meet(walker, links[start : start + DEGREE], walker.meetings)
        _look_again(walker, _screen(walker, walker.met[first : walker.meetings]))
        is_going = opened < MOST_OPENED and _has_room(walker)
    for row in walker.met[: walker.meetings]:
        walker.seen[row >> 6] = 0
    walker.cost += _MEETING_COST * walker.meetings + _OPENING_COST * opened
    query.work += walker.cost // (4 * blocks.stride) + query.index.centroids.count
    return is_going and not _is_at_a_hole(walker)
