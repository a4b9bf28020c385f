"""Chooses the cells for a query, a round at a time, and queues them for the scan.

The stopping rule gives the worst score that earns a scan. Where blocks have summaries, that is
asked of each block, in the cells that a wider reach opens. Other entries go by their cell's score.
"""

import numpy as np

from jlann.kernels.codes.centroids import LOOSENESS, estimate_coarse, measure_coarse
from jlann.kernels.codes.rabitq import Blocks
from jlann.kernels.encode.lists import SIZE_MASK
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import (
    LANES,
    broadcast,
    count_bits,
    first_bit,
    load,
    not_above,
    prefetch,
    store,
)
from jlann.kernels.machine.selection import (
    LARGEST,
    count_within,
    floats,
    mask_within,
    pick_smallest,
)
from jlann.kernels.machine.structs import F32, I32, Struct
from jlann.kernels.search.best import Best
from jlann.kernels.search.query import Query
from jlann.kernels.search.scan.choosing import Chooser, choose_blocks, new_chooser, open_cell
from jlann.kernels.search.scan.scanning import Scanner, enqueue, plan_prefix
from jlann.kernels.search.scan.stopping import LEAST_BIAS, cut_off
from jlann.kernels.vectors.rows import IP, padded

_FIRST_MEASURED = 8  # centroids, beyond those that must be scanned
_FIRST_ROUND = 64  # cells at most; about as many fill the room for candidates
_GROWTH = 6  # of the cells scanned, in one round at most, so that the limit keeps up
CELL_COST = 25  # visiting a cell takes about as long as scanning this many entries


class Routing(Struct):
    """The cells whose centroids were measured, in that order."""

    query: Query
    best: Best
    scanner: Scanner
    chooser: Chooser
    by_blocks: bool  # summaries are in use
    later_reach: float  # after a walk, the reach for the entries with no summary; else 0
    measured: int
    cells: I32
    scores: F32
    waiting: F32  # the scores again, but infinite once scanned
    closed: F32  # and again, but infinite once open
    nearest: int  # the place of the best
    best_score: float
    scanned: int
    cut: float  # the worst score that the last round let in
    is_last_round: bool
    needs_full_scan: bool


def new_routing(scanner: Scanner, cells: int, summaries: Blocks) -> Routing:
    room, chooser = padded(cells) + LANES, new_chooser(scanner, summaries)
    arrays = {name: floats(room) for name in ("scores", "waiting", "closed")}
    arrays["cells"] = np.zeros(room, np.int32)
    stages = {"best": scanner.candidates.best, "scanner": scanner, "chooser": chooser}
    return Routing(query=scanner.query, **stages, **arrays)


@inner
def reset_routing(routing: Routing) -> None:
    query = routing.query
    index, router, plan = query.index, query.router, query.job.plan
    routing.measured = routing.nearest = routing.scanned = routing.chooser.count = 0
    routing.best_score, routing.needs_full_scan = np.inf, plan.scans_all
    routing.later_reach = 0.0
    router.is_precise = plan.rounding == 1.0
    routing.by_blocks = len(index.lists.summaries.codes) > 0 and plan.block_reach > 0.0


@inner
def start_routing(routing: Routing) -> None:
    """Estimate every cell's score. That of a measured cell will be made infinite."""
    index, router = routing.query.index, routing.query.router
    reset_routing(routing)
    estimate_coarse(index.centroids, router, routing.query.job.plan.routing_deviations)
    for at in range(0, len(router.estimates), LANES):
        store(router.estimates, at, load(router.estimates, at) + load(index.biases, at))


@inline
def _cut_off(routing: Routing, reach: float, fewest: int, most: int) -> float:
    scores, cell = routing.scores[: routing.measured + LANES], routing.cells[routing.nearest]
    return cut_off(routing.best, scores, routing.scores[routing.nearest], cell, reach, fewest, most)


@inline
def _measure_cells(routing: Routing, reach: float, fewest: int, most: int) -> float:
    """Measure every centroid that may earn a scan, and return the worst score that does."""
    index, router, scores = routing.query.index, routing.query.router, routing.scores
    centroids, picked = index.centroids, router.picks.places
    wanted, cut = fewest + _FIRST_MEASURED, np.inf
    if routing.measured:
        wanted, cut = most, _cut_off(routing, reach, fewest, most)
    while True:
        count = pick_smallest(router.estimates, centroids.count, wanted, cut, router.picks)
        if count == 0:
            break
        for at in range(count):
            prefetch(centroids.levels, picked[at] * len(router.point))
            prefetch(index.lists.spans, picked[at])
            prefetch(index.lists.summarised, picked[at])
        measure_coarse(centroids, picked[:count], router)
        nearest, lowest = routing.nearest, np.float32(routing.best_score)
        for at in range(count):
            cell, place = np.int64(picked[at]), routing.measured + at
            bias = index.biases[cell]
            score = router.coarse[cell] + bias
            router.estimates[cell], routing.cells[place] = np.inf, cell
            scores[place] = routing.waiting[place] = routing.closed[place] = score
            if score < lowest and bias > LEAST_BIAS:
                nearest, lowest = place, score
        routing.measured += count
        routing.nearest, routing.best_score = nearest, lowest
        store(scores, routing.measured, broadcast(np.inf))
        earlier, cut = cut, _cut_off(routing, reach, fewest, most)
        if count < wanted and cut <= earlier:
            break
        wanted *= 4
    return cut


@inline
def _open_cells(routing: Routing, cut: float) -> None:
    router, closed, count = routing.query.router, routing.closed, routing.measured
    store(closed, count, broadcast(np.inf))
    for start in range(0, count, 4 * LANES):
        mask = mask_within(closed, start, count, cut)
        routing.query.work += CELL_COST * count_bits(mask)
        while mask:
            place = start + first_bit(mask)
            closed[place], cell, mask = np.inf, routing.cells[place], mask & (mask - 1)
            open_cell(routing.chooser, cell, router.coarse[cell])


@inline
def _queue_cells(routing: Routing, cut: float) -> None:
    """Queue the waiting cells that score up to `cut`, less what their summaries stand for."""
    router, lists = routing.query.router, routing.query.index.lists
    waiting, count = routing.waiting, routing.measured
    store(waiting, count, broadcast(np.inf))
    for start in range(0, count, 4 * LANES):
        mask = mask_within(waiting, start, count, cut)
        while mask:
            place = start + first_bit(mask)
            waiting[place], cell, mask = np.inf, routing.cells[place], mask & (mask - 1)
            span = lists.spans[cell]
            first = lists.summarised[cell] & SIZE_MASK if routing.by_blocks else 0
            routing.query.work += CELL_COST * (not routing.by_blocks) + (span & SIZE_MASK) - first
            if first < span & SIZE_MASK:
                enqueue(routing.scanner, span >> 32, first, span & SIZE_MASK, router.coarse[cell])


@inline
def _give_up_blocks(routing: Routing) -> None:
    """Start again with whole cells, since none has been scanned whole."""
    routing.by_blocks, routing.scanned = False, 0
    for at in range(routing.measured):
        routing.waiting[at] = routing.scores[at]


@inner
def next_round(routing: Routing) -> bool:
    """Queue the next entries, or say that there are none. Then a full scan may be needed."""
    best = routing.best
    plan, cells = best.query.job.plan, best.query.index.centroids.count
    is_full = best.limit < np.inf
    if routing.by_blocks and routing.scanned and not is_full:
        _give_up_blocks(routing)
    scanned, by_blocks = routing.scanned, routing.by_blocks
    if (scanned >= cells and not by_blocks) or (scanned and is_full and routing.is_last_round):
        return False
    if plan.scans_all and (scanned or plan.probes >= cells):
        return False
    fewest, most = plan.probes, max(plan.probes, _FIRST_ROUND)
    if scanned:
        fewest, most = 1 if is_full else min(2 * scanned, cells), _GROWTH * (scanned + 2)
    opens = by_blocks and routing.later_reach == 0.0
    reach = plan.open_reach if opens else routing.later_reach if by_blocks else plan.reach
    wide = cut = _measure_cells(routing, reach, fewest, most * (2 if opens else 1))
    if opens:
        cut = _cut_off(routing, plan.block_reach, fewest, most)
    within = count_within(routing.scores, routing.measured, cut)
    is_further = cut > routing.cut if by_blocks and scanned else within > scanned
    most_probes = best.query.budget or (plan.most_by_blocks if by_blocks else plan.most_probes)
    if not is_further or (scanned and within > most_probes):
        routing.needs_full_scan = is_further or not is_full or plan.scans_all
        if by_blocks and routing.needs_full_scan:
            _give_up_blocks(routing)
        return False
    # A lower limit asks for no more cells, unless this one was guessed or they were cut short.
    routing.scanned = within
    routing.is_last_round = plan.reach == 0.0 or (is_full and within <= most)
    usual_score = 0.5 * (routing.cut + cut) if scanned and cut < np.inf else -np.inf
    plan_prefix(routing.scanner, usual_score + (1.0 - LOOSENESS) * best.query.index.residual)
    routing.cut = cut
    if opens:
        _open_cells(routing, max(wide, cut))
        routing.query.work += choose_blocks(
            routing.chooser, cut, 0 if scanned else plan.fewest_blocks
        )
    _queue_cells(routing, cut)
    return True


@inline
def _nearest(coarse: F32, cells: I32, best: int) -> int:
    for cell in cells:
        best = cell if coarse[cell] < coarse[best] else best
    return best


@inner
def queue_own_cell(routing: Routing) -> None:
    """A copy of the query has joined the nearest cell, which scores poorly if it is loose."""
    index, router = routing.query.index, routing.query.router
    is_by_rule = routing.query.job.plan.reach > 0.0 and not routing.needs_full_scan
    if not (is_by_rule and routing.scanned) or index.space.metric == IP:
        return
    coarse, cells, count = router.coarse, router.picks.places, 0
    own = _nearest(coarse, routing.cells[: routing.measured], routing.cells[0])
    bar = coarse[own] if coarse[own] < LARGEST else LARGEST
    for at in range(0, len(router.estimates), LANES):
        mask = not_above(load(router.estimates, at) - load(index.biases, at), bar)
        while mask:
            cells[count], count, mask = at + first_bit(mask), count + 1, mask & (mask - 1)
    measure_coarse(index.centroids, cells[:count], router)
    own = _nearest(coarse, cells[:count], own)
    is_scanned = not routing.by_blocks and coarse[own] + index.biases[own] < routing.cut
    if not is_scanned and own != routing.cells[routing.nearest]:
        span, routing.scanner.prefix = index.lists.spans[own], 0
        routing.query.work += CELL_COST + (span & SIZE_MASK)
        enqueue(routing.scanner, span >> 32, 0, span & SIZE_MASK, coarse[own])
