"""A whole search: transform the query, scan the nearest cells or all of them, re-rank."""

import math

import numpy as np

from jlann.kernels.codes.centroids import SLACK, measure_coarse, new_router
from jlann.kernels.codes.rabitq import Blocks, fill_tables, new_tables
from jlann.kernels.encode.lists import SIZE_MASK
from jlann.kernels.machine.dots import round_point
from jlann.kernels.machine.fast_scan import TOGETHER
from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES, broadcast, first_bit, store
from jlann.kernels.machine.structs import Struct
from jlann.kernels.search.best import (
    ROWS_AHEAD,
    new_best,
    offer,
    rerank_found,
    start_best,
    write_answer,
)
from jlann.kernels.search.candidates import new_candidates, promote, rerank, start_candidates
from jlann.kernels.search.exact import (
    TILE_ROWS,
    Postings,
    Products,
    enter_query,
    may_beat,
    multiply_tile,
    new_products,
    note_worst,
    search_postings,
    take_tile,
)
from jlann.kernels.search.query import (
    FINE,
    ORIGINALS,
    IndexView,
    Job,
    Query,
    RowSets,
    is_visible,
    set_span,
)
from jlann.kernels.search.routing import CELL_COST, Routing, new_routing, next_round, start_routing
from jlann.kernels.search.scanning import QUEUE, enqueue, new_scanner, scan_queue
from jlann.kernels.search.shortlist import screen
from jlann.kernels.vectors.rows import Rows, prepare_query, take_row
from jlann.kernels.vectors.space import transform

_TILE_LINES = 320  # of codes, which the queries of a group share while they are in the L1 cache
_FEWEST_MULTIPLIED = 2  # queries; up to this many are measured as quickly one by one


class Searcher(Struct):
    """Room for one query's stages. Several, linked by `next`, share a full scan."""

    next: "Searcher"
    members: int  # this one and those after it
    routing: Routing  # which leads to the later stages
    products: Products  # for exact search; a group shares them
    is_finished: bool
    coarse: float  # of the cell that a full scan is in; negative if it is skipped


def new_stages(
    index: IndexView, queries: Rows, k: int, summaries: Blocks, queue: int = QUEUE
) -> Routing:
    router, bits = new_router(index.space, queries, index.centroids.count), index.lists.blocks.bits
    candidates = new_candidates(new_best(Query(router=router), k), bool(index.fine.stride))
    tables = router.tables if bits == 1 else new_tables(index.space.width, bits)
    return new_routing(new_scanner(candidates, tables, queue), index.centroids.count, summaries)


def new_group(index: IndexView, queries: Rows, k: int, size: int, postings: Postings) -> Searcher:
    group, products = None, new_products(queries, size, postings)
    summaries = index.lists.summaries if size == 1 else Blocks()  # a group scans every entry
    for members in range(1, size + 1):
        routing = new_stages(index, queries, k, summaries)
        group = Searcher(next=group, members=members, routing=routing, products=products)
    return group


@inner
def begin(routing: Routing) -> None:
    """Transform a query whose row has been taken, and clear what the last one found."""
    best, scanner = routing.best, routing.scanner
    index, job, router = best.query.index, best.query.job, best.query.router
    transform(index.space, job.queries, router.vector, True, router.transformed)
    prepare_query(index.originals, router.vector)
    is_screened = job.plan.ranks_by == ORIGINALS and index.fine.stride and not job.plan.scans_all
    start_best(best, job.depth or job.k, FINE if is_screened else job.plan.ranks_by)
    start_candidates(scanner.candidates)
    scanner.queue.count = scanner.prefix = 0
    if scanner.tables.bits != 1:
        fill_tables(router.point, scanner.tables)


@inline
def _measure_few(routing: Routing) -> bool:
    """Take the allowed rows directly, if they are few."""
    best, query, job = routing.best, routing.best.query, routing.best.query.job
    if not query.only.given or len(query.only.mask) or job.plan.ranks_by != ORIGINALS:
        return False
    (start, stop), rows, count = set_span(query.only, query.number), query.only.rows, 0
    if stop - start > job.few and not job.plan.exact:
        return False
    candidates = routing.scanner.candidates
    if best.ranks_by == FINE and 3 * best.k < stop - start < candidates.trigger:
        round_point(query.router.point, query.router.rounded)
        query.router.is_precise = False
        for at in range(0, len(query.router.estimates), LANES):
            store(query.router.estimates, at, broadcast(0.0))  # no cell has been measured
        for at in range(start, stop):
            candidates.taken_rows[count] = rows[at]
            count += is_visible(query, rows[at])
        screen(candidates.shortlist, candidates.taken_rows[:count])
        return True
    best.ranks_by = ORIGINALS
    for at in range(start, stop):
        if is_visible(query, rows[at]):
            offer(best, rows[at], 0.0, rows[min(at + ROWS_AHEAD, stop - 1)])
    return True


@inline
def _scan_nearest(routing: Routing) -> bool:
    """Scan the nearest cells, and say whether that answers the query."""
    start_routing(routing)
    while next_round(routing):
        scan_queue(routing.scanner, True)
        rerank(routing.scanner.candidates, 0.0, not routing.best.query.job.plan.scans_all)
    return not routing.needs_full_scan


@inline
def _enter_cell(searcher: Searcher, cell: int) -> None:
    """Set `searcher.coarse`, which is negative if the cell was scanned or holds no answer."""
    best = searcher.routing.best
    index, router = best.query.index, best.query.router
    searcher.coarse = -1.0
    if not searcher.is_finished and router.estimates[cell] != np.inf:
        coarse = router.coarse[cell]
        outside = max(math.sqrt(coarse) - math.sqrt(index.lists.radii[cell]), 0.0)
        norm_term = index.lists.norm_terms[cell]
        slack = SLACK * (router.rounded.square + coarse + norm_term)
        if not best.query.job.plan.shrink * outside**2 - norm_term - slack > best.limit:
            searcher.coarse = coarse


@inline
def _scan_all(index: IndexView, group: Searcher, size: int) -> None:
    """Scan every entry in its primary cell, a tile at a time for all the queries of a group."""
    lists, searcher = index.lists, group
    for _ in range(size):
        routing = searcher.routing
        estimates = routing.best.query.router.estimates
        # From here on, only a scanned cell has an infinite estimate.
        for at in range(0 if searcher.is_finished else routing.measured):
            estimates[routing.cells[at]] = np.inf if routing.waiting[at] == np.inf else 0.0
        if not searcher.is_finished:
            router = routing.best.query.router
            for cell in range(len(lists.spans)):
                router.picks.places[cell] = cell
            measure_coarse(index.centroids, router.picks.places[: len(lists.spans)], router)
            routing.work += routing.best.query.rows + CELL_COST * len(lists.spans)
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


@inline
def _multiply_all(index: IndexView, group: Searcher, size: int, rows: int) -> None:
    """Search dense rows exactly, a tile at a time for all the queries of a group."""
    products, searcher = group.products, group
    for member in range(size):
        enter_query(products, searcher.routing.best, member)
        searcher = searcher.next
    for first in range(0, rows, TILE_ROWS):
        take_tile(products, index.originals, first, rows, index.space.metric)
        for panel in range((size + LANES - 1) // LANES):
            multiply_tile(products, panel)
            members = (1 << min(size - panel * LANES, LANES)) - 1
            for at in range(TILE_ROWS):
                mask = may_beat(products, panel, at) & members
                while mask:
                    member, searcher = panel * LANES + first_bit(mask), group
                    mask &= mask - 1
                    for _ in range(member):
                        searcher = searcher.next
                    best = searcher.routing.best
                    if not searcher.is_finished and is_visible(best.query, first + at):
                        offer(best, first + at, 0.0, first + at)
                        note_worst(products, best, member)


@inline
def _measure_all(group: Searcher, size: int, rows: int) -> None:
    searcher, first = group, group.products.postings.count
    for _ in range(size):
        best = searcher.routing.best
        if first and not searcher.is_finished:
            search_postings(group.products, best)
        for row in range(first, 0 if searcher.is_finished else rows):
            if is_visible(best.query, row):
                offer(best, row, 0.0, row + 4)
        searcher = searcher.next


@inner
def finish(routing: Routing) -> None:
    best, candidates = routing.best, routing.scanner.candidates
    job = best.query.job
    if routing.scanner.queue.count:
        scan_queue(routing.scanner, True)
    rerank(candidates, 0.0, True)
    if best.ranks_by == FINE:
        promote(candidates)
        rerank(candidates, 0.0, True)
    if job.depth:
        rerank_found(best, candidates.rows)
    write_answer(best)
    if len(job.work):
        job.work[best.query.number] = routing.work


@Kernel
def search(
    index: IndexView,
    rows: int,
    removed: int,
    job: Job,
    only: RowSets,
    exclude: RowSets,
    group: Searcher,
    start: int,
    stop: int,
) -> int:
    """Answer queries `start` to `stop`, in groups. Returns one that is not finite, or -1."""
    for first in range(start, stop, group.members):
        size, searcher, are_finished = min(group.members, stop - first), group, True
        for turn in range(first, first + size):
            routing, query = searcher.routing, searcher.routing.best.query
            query.index, query.rows, query.removed, query.job = index, rows, removed, job
            query.only, query.exclude = only, exclude
            query.number = np.int64(job.order[turn]) if len(job.order) else turn
            take_row(job.queries, query.number, query.router.vector)
            if not query.router.vector.square < np.inf:
                return query.number
            begin(routing)
            is_finished = _measure_few(routing) or (not job.plan.exact and _scan_nearest(routing))
            searcher.is_finished, are_finished = is_finished, are_finished and is_finished
            searcher = searcher.next
        if not (are_finished or job.plan.exact):
            _scan_all(index, group, size)
        elif not are_finished and size > _FEWEST_MULTIPLIED and len(group.products.panels):
            _multiply_all(index, group, size, rows)
        elif not are_finished:
            _measure_all(group, size, rows)
        searcher = group
        for _ in range(size):
            finish(searcher.routing)
            searcher = searcher.next
    return -1
