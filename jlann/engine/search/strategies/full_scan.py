"""Scanning every cell, which `delta` and the highest recalls call for."""

from jlann.engine.search.strategies import Choice, Strategy
from jlann.engine.state.snapshot import Snapshot
from jlann.kernels.strategies.full_scan import search_all_cells

_GROUP = 16  # queries that share the reading of each block


def _sizes(snapshot: Snapshot, choice: Choice, k: int, count: int) -> tuple[int, int]:
    model = snapshot.parts.model
    work = snapshot.rows * (model.space.width if model.lossy else 16)
    members = min(_GROUP, count, max(1, 2**31 // work), max(1, 2**16 // k))
    return members, members


FULL_SCAN = Strategy("full scan", search_all_cells, _sizes)
