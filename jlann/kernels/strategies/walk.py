"""Walks the graph, and then scans the near rows that were added after it was made."""

from jlann.kernels.machine.jit import Kernel
from jlann.kernels.search.candidates import rerank
from jlann.kernels.search.query import IndexView, Job, RowSets
from jlann.kernels.search.routing import start_routing
from jlann.kernels.search.searcher import Searcher, attach, begin, finish, take_query
from jlann.kernels.search.walking import walk
from jlann.kernels.strategies.full_scan import scan_nearest, scan_rest, scan_rounds


@Kernel
def search_graph(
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
    attach(group, index, rows, removed, job, only, exclude)
    routing = group.routing
    for turn in range(start, stop):
        if not take_query(group.query, turn):
            return group.query.number
        begin(routing)
        start_routing(routing)
        if walk(group.walker):
            rerank(routing.scanner.candidates, 0.0, True)
            routing.is_after_walk = True
            if rows > index.graph.count:
                scan_rounds(routing)
        else:
            scan_nearest(routing)
        if routing.needs_full_scan:
            scan_rest(group, 1)
        finish(routing)
    return -1
