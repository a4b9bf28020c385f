"""Walking the neighbour graph, which reads far less of a large index than a scan does."""

from jlann.engine.search.strategies import Strategy
from jlann.engine.state.snapshot import Snapshot
from jlann.kernels.search.searcher import Searcher, new_group
from jlann.kernels.strategies.walk import search_graph
from jlann.kernels.vectors.rows import Rows


def _new_workspace(snapshot: Snapshot, queries: Rows, k: int, members: int) -> Searcher:
    parts = snapshot.parts
    return new_group(parts.view, queries, k, members, regions=parts.model.regions)


WALK = Strategy("walk", search_graph, new_workspace=_new_workspace, gains_from_order=True)
