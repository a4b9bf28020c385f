"""Screening the rows that a filter allows by their fine codes, which are quicker to fetch."""

from jlann.engine.search.strategies import Strategy
from jlann.engine.state.snapshot import Parts
from jlann.kernels.search.candidates import ROOM
from jlann.kernels.strategies.screened_rows import search_listed

SCREENED_ROWS = Strategy("screened rows", search_listed)
_CACHED_BYTES = 2**18  # so many bytes of originals are measured sooner than they are screened


def screened_sizes(parts: Parts, k: int) -> range:
    """The lengths of list for which that pays."""
    if not parts.model.has_fine_codes:
        return range(0)
    return range(max(3 * k, _CACHED_BYTES // parts.store.row_bytes) + 1, ROOM)
