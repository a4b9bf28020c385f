"""Measuring rows directly: all of them, or the few that a filter allows."""

from dataclasses import replace

from jlann.engine.search.strategies import Choice, Strategy
from jlann.engine.state.postings import NO_POSTINGS
from jlann.engine.state.snapshot import Snapshot
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.search.products import new_products
from jlann.kernels.search.query import ORIGINALS, Plan
from jlann.kernels.search.searcher import Searcher, new_group
from jlann.kernels.strategies.exact import search_exactly
from jlann.kernels.vectors.rows import Rows, padded

EXACTLY = Plan(ranks_by=ORIGINALS)
_GROUP = 128  # queries that share the reading of each row
_LISTED_GROUP = 2 * LANES  # a list's rows stay in the cache, so a larger one would gain nothing


def _sizes(snapshot: Snapshot, choice: Choice, k: int, count: int) -> tuple[int, int]:
    starts = choice.only.starts
    rows = max(int((starts[1:] - starts[:-1]).max()), 1) if len(starts) else snapshot.rows
    row_size = snapshot.parts.dim if snapshot.parts.store.row_bytes else 2**12
    most = max(1, min(2**34 // (rows * row_size), 2**16 // k, 4 * _GROUP))
    if len(starts) > 2 or snapshot.parts.model.sparse:
        return 1, most
    group = _LISTED_GROUP if rows * row_size < 2**18 else _GROUP
    members = min(group, most, count if count <= LANES else padded(count))
    return members, members * max(1, min(most, _GROUP) // members)


def _new_workspace(snapshot: Snapshot, queries: Rows, k: int, members: int) -> Searcher:
    products = new_products(queries, members, NO_POSTINGS)
    return new_group(snapshot.parts.view, queries, k, members, products)


EXACT = Strategy("exact", search_exactly, _sizes, _new_workspace)
FEW_ROWS = replace(EXACT, name="few rows")
