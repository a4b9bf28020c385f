"""Exact search of sparse rows, through the postings of the query's columns."""

from jlann.engine.search.strategies import Strategy
from jlann.engine.state.postings import make_postings
from jlann.engine.state.snapshot import Snapshot
from jlann.engine.state.stores import SparseStore
from jlann.kernels.search.products import Postings, new_products
from jlann.kernels.search.searcher import Searcher, new_group
from jlann.kernels.strategies.postings import search_postings
from jlann.kernels.vectors.rows import Rows

_UNPOSTED = 256  # postings are made afresh when more than one row in this many came after them


def _postings(snapshot: Snapshot) -> Postings:
    """They may hold rows that came after the snapshot, or lack the last few."""
    store, rows = snapshot.parts.store, snapshot.rows
    assert isinstance(store, SparseStore)
    made = store.postings
    if made is None or rows - made.count > rows // _UNPOSTED:
        made = store.postings = make_postings(store, rows, snapshot.parts.settings.metric)
    return made


def _new_workspace(snapshot: Snapshot, queries: Rows, k: int, members: int) -> Searcher:
    products = new_products(queries, members, _postings(snapshot))
    return new_group(snapshot.parts.view, queries, k, members, products)


def _is_current(snapshot: Snapshot, workspace: Searcher) -> bool:
    return workspace.products.postings is _postings(snapshot)


POSTINGS = Strategy(
    "postings", search_postings, new_workspace=_new_workspace, is_current=_is_current
)
