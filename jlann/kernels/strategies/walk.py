"""Walks the graph, and then scans the near rows that were added after it was made."""

from jlann.kernels.codes.regions import REGION
from jlann.kernels.encode.lists import SIZE_MASK
from jlann.kernels.heaps import ROW_MASK
from jlann.kernels.machine.jit import Kernel, inline
from jlann.kernels.machine.lanes import LANES, broadcast, load, lowest, minimum, store
from jlann.kernels.search.candidates import rerank
from jlann.kernels.search.query import FINE
from jlann.kernels.search.scan.routing import Routing, reset_routing
from jlann.kernels.search.scan.scanning import enqueue
from jlann.kernels.search.searcher import Searcher, begin, finish, give_up, take_query
from jlann.kernels.search.walk.walker import Walker
from jlann.kernels.search.walk.walking import walk
from jlann.kernels.strategies.full_scan import scan_nearest, scan_rest, scan_rounds
from jlann.kernels.vectors.rows import IP

_GLANCE = 0.015  # of the reach, which takes 1.6 off the effort


@inline
def _has_later_hit(routing: Routing) -> bool:
    best, shortlist, last = routing.best, routing.scanner.candidates.shortlist, -1
    for row in shortlist.rows[: shortlist.count]:
        last = max(last, row)
    for packed in best.heap[: 0 if best.ranks_by == FINE else best.found]:
        last = max(last, packed & ROW_MASK)
    return last >= routing.query.index.graph.count


@inline
def _route_as_seeded(walker: Walker) -> None:
    """Go by the walk's estimates. A cell of another region is taken to be as far as the worst."""
    index, router, guesses = walker.query.index, walker.query.router, walker.guesses
    estimates, regions = router.estimates, walker.near_regions[: walker.region_count]
    reset_routing(walker.routing)
    least = broadcast(0.0)
    for region in regions[: len(regions) - 1]:
        for at in range(region * REGION, (region + 1) * REGION, LANES):
            least = minimum(least, 0.0 - load(guesses, at) - load(index.biases, at))
    for at in range(0, len(estimates), LANES):
        store(estimates, at, broadcast(-lowest(least)))
    for region in regions:
        for at in range(region * REGION, min((region + 1) * REGION, len(estimates)), LANES):
            store(estimates, at, load(guesses, at) + load(index.biases, at))
    for cell in walker.measured[: walker.measured_count]:
        estimates[cell] = router.coarse[cell] + index.biases[cell]


@inline
def _queue_nearer_cells(walker: Walker) -> None:
    """A new row joins its nearest cell, which a glance would pass over if that is a loose one."""
    index, coarse = walker.query.index, walker.query.router.coarse
    for cell in walker.measured[: walker.measured_count * (index.space.metric != IP)]:
        if coarse[cell] < walker.coarse:
            span, first = index.lists.spans[cell], index.lists.summarised[cell] & SIZE_MASK
            enqueue(walker.routing.scanner, span >> 32, first, span & SIZE_MASK, coarse[cell])


@inline
def _scan_later_rows(walker: Walker) -> None:
    """They are few, and seldom matter. So look far only if the nearest cells show that they do."""
    routing, reach = walker.routing, walker.query.job.plan.block_reach
    rerank(routing.scanner.candidates, 0.0, True)  # which says when the scan must re-rank
    _route_as_seeded(walker)
    _queue_nearer_cells(walker)
    routing.later_reach = _GLANCE * reach
    scan_rounds(routing)
    if _has_later_hit(routing) and not routing.needs_full_scan:
        routing.later_reach, routing.is_last_round = reach, False
        scan_rounds(routing)


@Kernel
def search_graph(group: Searcher, start: int, stop: int) -> int:
    query, routing = group.query, group.routing
    for turn in range(start, stop):
        if not take_query(query, turn):
            return query.number
        begin(routing)
        routing.needs_full_scan = False
        if walk(group.walker):
            if query.rows > query.index.graph.count:
                _scan_later_rows(group.walker)
        elif query.only.given:
            give_up(query)
            continue
        else:
            scan_nearest(routing)
        if routing.needs_full_scan:
            scan_rest(group, 1)
        finish(routing)
    return -1
