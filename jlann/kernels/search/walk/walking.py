"""Walks the graph from the best rows of the nearest cells, while any node is nearly good enough.

Each round *opens* a few nodes. The rows that they link to are estimated from their nodes' codes,
and those that may matter get a second look. A walk goes through the rows that a filter hides, but
never enters a removed one, so that a saved index answers as the live one does.
"""

import numpy as np

from jlann.kernels.graph.nodes import DEGREE, UNUSED
from jlann.kernels.heaps import ROW_MASK, replace_top
from jlann.kernels.machine.jit import inline, inner, rare
from jlann.kernels.machine.lanes import LANES, prefetch
from jlann.kernels.machine.selection import LARGEST, nth_lowest
from jlann.kernels.machine.structs import I32
from jlann.kernels.search.best import is_boosted, key_for
from jlann.kernels.search.candidates import drop_ruled_out
from jlann.kernels.search.query import is_present
from jlann.kernels.search.walk.looking import hand_over, look_again
from jlann.kernels.search.walk.screening import meet_listed, screen_met
from jlann.kernels.search.walk.seeding import seed
from jlann.kernels.search.walk.walker import (
    MEETING_COST,
    MOST_AT_ONCE,
    OPENING_COST,
    ROOM,
    Walker,
    has_room,
    note_meeting,
    start_walk,
)

_DEVIATIONS = 0.4  # by which a node's estimate is lowered; a lost row is usually a mere step
_JUDGED, _MOST_HOLES = 8, 0.3  # of the best nodes; and the share of their links that may be gone
# The links of near-copies lead only to one another. A walk among them ends for want of anywhere to
# go, and has learnt nothing of the next group. Each node then leads to 1 to 3 new rows, and in real
# data to 10 to 25.
_FEWEST_NEW = 4
# Where distances lie close together, as in noise, the nodes that are nearly good enough only grow
# in number, and a scan is the quicker. With half as many, walks of passages give up too soon.
_MOST_WAITING = 2048


@inner
def _is_at_a_hole(walker: Walker) -> bool:
    """Whether so many rows round the answer were removed that the others may be out of reach."""
    query, nearest, gone, used = walker.query, walker.nearest, 0, 0
    graph = query.index.graph
    if not (query.removed or graph.has_gaps):
        return False
    for left in range(walker.found - 1, -1, -1):
        row = nearest[0] & ROW_MASK
        replace_top(nearest, left, nearest[left])
        for other in graph.links[row * DEGREE : (row + (left < _JUDGED)) * DEGREE]:
            used += other != UNUSED
            gone += other != UNUSED and not is_present(query, other)
    return gone > _MOST_HOLES * used


@inline
def _is_shut_in(walker: Walker) -> bool:
    return walker.meetings < _FEWEST_NEW * walker.opened


@inner
def _may_go_on(walker: Walker) -> bool:
    # Opening a node for each cell takes longer than most scans. Far-off queries can come to that.
    most_opened = min(max(len(walker.is_measured), 512), 4096) + 4 * walker.query.job.k
    if walker.opened > 2 * MOST_AT_ONCE and _is_shut_in(walker):
        return False
    if walker.waits > _MOST_WAITING + 2 * walker.query.job.k:
        return False
    is_too_deep = walker.hidden > walker.query.job.plan.most_hidden
    return walker.opened < most_opened and not is_too_deep and has_room(walker)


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
    count, nodes, lines, bits = 0, np.uint32(graph.count), graph.factors, walker.recent_bits
    for node in picked:
        links = graph.links[np.int64(node) * DEGREE :]
        for at in range(DEGREE):
            met[count] = row = np.int64(np.uint32(links[at]))
            prefetch(lines, row * LANES)
            count += note_meeting(recent, bits, row) & (row < nodes)
    return count


@rare
def meet_favoured(walker: Walker) -> None:
    boost, start, size = walker.query.boost, 0, 2 * LANES
    while start < len(boost.favoured) and has_room(walker):
        rows, cut = boost.favoured[start:], key_for(walker.routing.best, boost.gains[start])
        meet_listed(walker, rows, min(size, len(rows)), cut)
        start, size = start + size, min(2 * size, ROOM)


@inline
def _look_at_the_passed_over(walker: Walker) -> None:
    """A tight cluster's codes all err alike, and no link may lead there."""
    candidates, best = walker.routing.scanner.candidates, walker.routing.best
    limit = best.limit if is_boosted(walker.query) else min(walker.limit, best.limit)
    drop_ruled_out(candidates, min(limit, LARGEST))
    while candidates.count and has_room(walker):
        stop, candidates.count = candidates.count, max(candidates.count - ROOM, 0)
        look_again(walker, candidates.rows[candidates.count : stop], best.limit)


@inner
def walk(walker: Walker) -> bool:
    """Leave the best rows as the best so far, or shortlisted; or say that the walk failed."""
    query, best, recent = walker.query, walker.routing.best, walker.recent
    start_walk(walker)
    is_sound = seed(walker)
    walker.recent_bits = bits = 13 if query.job.k * walker.depth < 32 else 15
    for at in range(1 << bits if is_sound else 0):
        recent[at] = 0
    for row in walker.looked[: walker.looks]:
        note_meeting(recent, bits, row)
    if is_sound and is_boosted(query):
        meet_favoured(walker)
    while is_sound and walker.waits:
        is_sound = _may_go_on(walker)
        met = _open(walker, walker.rows[: _pick_to_open(walker) * is_sound])
        kept = screen_met(walker, met, walker.cut, _DEVIATIONS, walker.met[:0])
        look_again(walker, walker.rows[:kept], best.limit)
    if is_sound:
        _look_at_the_passed_over(walker)
    is_sound = is_sound and has_room(walker) and not _is_shut_in(walker)
    walker.cost += MEETING_COST * walker.meetings + OPENING_COST * walker.opened
    hand_over(walker)
    return is_sound and not _is_at_a_hole(walker)
