"""Scans the nearest cells, which set a limit, and then all that no sure bound rules out."""

import math

import numpy as np

from jlann.kernels.codes.centroids import SLACK, measure_coarse
from jlann.kernels.encode.lists import SIZE_MASK
from jlann.kernels.machine.fast_scan import TOGETHER
from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.search.best import is_boosted, offer_favoured
from jlann.kernels.search.candidates import rerank, start_candidates
from jlann.kernels.search.scan.routing import (
    CELL_COST,
    Routing,
    next_round,
    queue_own_cell,
    start_routing,
)
from jlann.kernels.search.scan.scanning import enqueue, scan_queue
from jlann.kernels.search.searcher import Searcher, begin, finish, take_query

_TILE_LINES = 320  # of codes, which the queries of a group share while they are in the L1 cache


@inner
def scan_rounds(routing: Routing) -> None:
    while next_round(routing):
        scan_queue(routing.scanner, True)
        rerank(routing.scanner.candidates, 0.0, not routing.query.job.plan.scans_all)


@inner
def scan_nearest(routing: Routing) -> None:
    begin(routing)
    if is_boosted(routing.query):
        offer_favoured(routing.best)
        start_candidates(routing.scanner.candidates)
    start_routing(routing)
    scan_rounds(routing)
    queue_own_cell(routing)


@inline
def _enter_cell(searcher: Searcher, cell: int) -> None:
    """Set `searcher.coarse`, which is negative if the cell was scanned or holds no answer."""
    best = searcher.best
    index, router = best.query.index, best.query.router
    searcher.coarse = -1.0
    if searcher.routing.needs_full_scan and router.estimates[cell] != np.inf:
        coarse = router.coarse[cell]
        outside = max(math.sqrt(coarse) - math.sqrt(index.lists.radii[cell]), 0.0)
        norm_term = index.lists.norm_terms[cell]
        slack = SLACK * (router.rounded.square + coarse + norm_term)
        if not best.query.job.plan.shrink * outside**2 - norm_term - slack > best.limit:
            searcher.coarse = coarse


@inner
def scan_rest(group: Searcher, size: int) -> None:
    """Scan every entry in its primary cell, a tile at a time for all the queries of a group."""
    index, searcher = group.query.index, group
    lists = index.lists
    for _ in range(size):
        routing, router = searcher.routing, searcher.query.router
        if routing.needs_full_scan:
            # From here on, only a scanned cell has an infinite estimate.
            for at in range(routing.measured):
                router.estimates[routing.cells[at]] = (
                    np.inf if routing.waiting[at] == np.inf else 0.0
                )
            for cell in range(len(lists.spans)):
                router.picks.places[cell] = cell
            measure_coarse(index.centroids, router.picks.places[: len(lists.spans)], router)
            searcher.query.work += searcher.query.rows + CELL_COST * len(lists.spans)
        searcher = searcher.next
    tile = LANES * TOGETHER * max(1, _TILE_LINES // (TOGETHER * lists.blocks.stride))
    for cell in range(len(lists.spans)):
        span = lists.spans[cell]
        entries = min(span & SIZE_MASK, lists.primaries[cell])
        for first in range(0, entries, tile):
            searcher = group
            for _ in range(size):
                if first == 0:
                    _enter_cell(searcher, cell)
                if searcher.coarse >= 0.0:
                    scanner, stop = searcher.routing.scanner, min(first + tile, entries)
                    enqueue(scanner, span >> 32, first, stop, searcher.coarse)
                    if size > 1:
                        scan_queue(scanner, False)
                searcher = searcher.next


@Kernel
def search_all_cells(group: Searcher, start: int, stop: int) -> int:
    for first in range(start, stop, group.members):
        size, searcher = min(group.members, stop - first), group
        for turn in range(first, first + size):
            if not take_query(searcher.query, turn):
                return searcher.query.number
            scan_nearest(searcher.routing)
            searcher = searcher.next
        scan_rest(group, size)
        searcher = group
        for _ in range(size):
            finish(searcher.routing)
            searcher = searcher.next
    return -1
