"""Walks the graph from the best rows of the nearest cells, while any node is nearly good enough.

Each round *opens* a few nodes. The rows that they link to are estimated from their nodes' codes,
and those that may matter get a second look: by their fine codes, or else by their originals.
A row that the query may not see is never entered.
"""

import math

import numpy as np

from jlann.kernels.codes.rabitq import ERROR, SCALE
from jlann.kernels.graph.nodes import DEGREE, FACTORS_AT, NODE_CELL, UNUSED
from jlann.kernels.heaps import ROW_MASK, replace_top
from jlann.kernels.machine.fast_scan import LINE, TOGETHER, sum_tables
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import LANES, first_bit, load, not_above, prefetch, store
from jlann.kernels.machine.selection import LARGEST, nth_lowest
from jlann.kernels.machine.structs import I32
from jlann.kernels.machine.transposing import CODE_BYTES, gather_block
from jlann.kernels.search.candidates import drop_ruled_out
from jlann.kernels.search.query import is_kept_in
from jlann.kernels.search.seeding import seed
from jlann.kernels.search.shortlist import tighten
from jlann.kernels.search.walker import (
    MEETING_COST,
    MOST_AT_ONCE,
    MOST_OPENED,
    OPENING_COST,
    RECENT,
    ROOM,
    Walker,
    keep_best,
    look_again,
    measure_cells,
    note_meeting,
)

_DEVIATIONS = 0.4  # by which a node's estimate is lowered; a lost row is usually a mere step
_JUDGED = 8  # of the best nodes, whose links show whether the walk has met a hole


@inline
def _keep_promising(walker: Walker, block: int, rows: I32, kept: int) -> int:
    """Add to the round's rows those of a gathered block that may beat the cut."""
    router, nodes, guesses = walker.query.router, walker.nodes, walker.guesses
    tables, sums, start = router.tables, router.queue.sums, (block * LANES + FACTORS_AT) * LANES
    size, last = len(router.point) >> 3, np.uint32(len(walker.is_measured) - 1)
    base = tables.base * (min(size, CODE_BYTES) / size)
    products = load(sums, block * LANES) * tables.step + base
    errors = load(nodes.factors, start + ERROR * LANES)
    keys = load(nodes.factors, start + SCALE * LANES) * products + load(nodes.factors, start)
    cells, coarse = nodes.rows[start + NODE_CELL * LANES :], walker.lanes
    for lane in range(LANES):
        coarse[lane] = guesses[min(np.uint32(cells[lane]), last)]
    lows = keys + load(coarse, 0) - errors * walker.usual_share
    store(sums, block * LANES, keys)
    mask = not_above(lows, walker.cut) & ~(-1 << len(rows))
    while mask:
        lane, mask = first_bit(mask), mask & (mask - 1)
        walker.rows[kept], walker.cells[kept] = rows[lane], min(np.uint32(cells[lane]), last)
        walker.keys[kept] = sums[block * LANES + lane]
        walker.errors[kept] = nodes.factors[start + ERROR * LANES + lane]
        kept += is_kept_in(walker.query, rows[lane])
    return kept


@inner
def _estimate(walker: Walker, count: int) -> int:
    """Scan the nodes of the rows just met, going by guesses for their cells' coarse distances."""
    router, met, nodes, kept = walker.query.router, walker.met, walker.nodes, 0
    lines, queue = min(len(router.point) >> 5, CODE_BYTES // 4), router.queue
    for block in range(TOGETHER):
        queue.starts[block] = block * LANES
    for at in range(LANES):  # whole blocks are gathered
        met[count + at] = 0
    for first in range(0, count, TOGETHER * LANES):
        blocks = min((count - first + LANES - 1) >> 4, TOGETHER)
        for block in range(blocks):
            at, start = first + block * LANES, block * LANES * LINE
            gather_block(walker.query.index.graph.codes, met, at, 4 * lines, nodes.codes, start)
        sum_tables(nodes.codes, queue.starts, 0, 0, lines, router.tables.entries, queue.sums)
        for block in range(blocks):
            at = first + block * LANES
            kept = _keep_promising(walker, block, met[at : min(at + LANES, count)], kept)
    return kept


@inner
def _screen(walker: Walker, met: int) -> int:
    """Keep as this round's rows those just met that may beat the cut, going by their nodes."""
    query, rows, cells, kept = walker.query, walker.rows, walker.cells, 0
    share = np.float32(2 * _DEVIATIONS / math.sqrt(len(query.router.point)))
    walker.usual_share = share * math.sqrt(walker.coarse)
    count = _estimate(walker, met)
    measure_cells(walker, count)
    for at in range(count):
        rows[kept], distance = rows[at], query.router.coarse[cells[at]]
        low = walker.keys[at] + distance - share * walker.errors[at] * np.sqrt(distance)
        kept += low <= walker.cut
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
    has_room = 4 * (candidates.shortlist.count + ROOM) < len(candidates.lows)
    # Opening a node for each cell takes longer than most scans. Far-off queries can come to that.
    most_opened = min(max(len(walker.is_measured), MOST_OPENED // 8), MOST_OPENED)
    return has_room and walker.looks + 2 * ROOM < len(walker.looked) and walker.opened < most_opened


@inner
def _pick_to_open(walker: Walker) -> int:
    """Make the best waiting nodes this round's rows, and forget those that are past the cut."""
    waiting, keys, rows, cut = walker.waiting, walker.waiting_keys, walker.rows, walker.cut
    bar, picked, kept = cut, 0, 0
    if walker.waits > MOST_AT_ONCE:
        bar = min(nth_lowest(keys, walker.waits, MOST_AT_ONCE), cut)
    for at in range(walker.waits):
        row, key = waiting[at], keys[at]
        rows[picked], waiting[kept], keys[kept] = row, row, key
        is_picked = (key <= bar) & (picked < MOST_AT_ONCE)
        picked, kept = picked + is_picked, kept + (key <= cut) - is_picked
    walker.waits, walker.opened = kept, walker.opened + picked
    return picked


@inner
def _open(walker: Walker, picked: I32) -> int:
    """List the new rows that some nodes link to, and start to fetch their nodes.

    A link that leads to no node is passed over, which also checks those of a mapped file.
    """
    graph, recent, met = walker.query.index.graph, walker.recent, walker.met
    count, nodes, lines = 0, np.uint32(graph.count), graph.factors
    for node in picked:
        links = graph.links[np.int64(node) * DEGREE :]
        for at in range(DEGREE):
            met[count] = row = np.int64(np.uint32(links[at]))
            prefetch(lines, row * LANES)
            count += note_meeting(recent, row) & (row < nodes)
    walker.meetings += count
    return count


@inline
def _look_at_the_passed_over(walker: Walker) -> None:
    """A tight cluster's codes all err alike, and no link may lead there."""
    candidates, first = walker.routing.scanner.candidates, walker.looks
    drop_ruled_out(candidates, min(min(walker.limit, candidates.best.limit), LARGEST))
    while candidates.count and _has_room(walker):
        stop, candidates.count = candidates.count, max(candidates.count - ROOM, 0)
        look_again(walker, candidates.rows[candidates.count : stop])
    keep_best(walker, first)


@inner
def walk(walker: Walker) -> bool:
    """Leave the best rows as the best so far, or shortlisted; or say that the walk failed."""
    query, candidates = walker.query, walker.routing.scanner.candidates
    walker.waits = walker.found = walker.cost = walker.opened = walker.meetings = walker.looks = 0
    walker.limit = walker.cut = np.inf
    for at in range(RECENT):
        walker.recent[at] = 0
    seed(walker)
    is_started = walker.found >= query.job.k
    while is_started and _has_room(walker):
        picked = walker.rows[: _pick_to_open(walker)]
        if not len(picked):
            break
        look_again(walker, walker.rows[: _screen(walker, _open(walker, picked))])
    keep_best(walker, 0)
    if is_started and _has_room(walker):
        _look_at_the_passed_over(walker)
    if query.index.fine.stride:
        tighten(candidates.shortlist)
    walker.cost += MEETING_COST * walker.meetings + OPENING_COST * walker.opened
    query.work += walker.cost // (4 * query.index.lists.blocks.stride)
    return is_started and _has_room(walker) and not _is_at_a_hole(walker)
