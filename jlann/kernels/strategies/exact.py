"""Measures every allowed row, and uses no code."""

import numpy as np

from jlann.kernels.machine.jit import Kernel, inline, inner, rare
from jlann.kernels.machine.lanes import LANES, first_bit
from jlann.kernels.search.best import ROWS_AHEAD, Best, offer, write_answer
from jlann.kernels.search.products import (
    TILE_ROWS,
    enter_query,
    may_beat,
    multiply_tile,
    note_worst,
    take_tile,
)
from jlann.kernels.search.query import IndexView, Job, Query, RowSets, is_kept_in, set_span
from jlann.kernels.search.searcher import Searcher, attach, begin_exact, take_query

_FEWEST_MULTIPLIED = 2  # queries; up to this many are measured as quickly one by one


@inline
def _span(query: Query) -> tuple[int, int]:
    """The places of the rows to measure, in the list of those allowed or else in the index."""
    return set_span(query.only, query.number) if len(query.only.starts) else (0, query.rows)


@inline
def _row_at(query: Query, place: int) -> int:
    return np.int64(query.only.rows[place]) if len(query.only.starts) else place


@inline
def _is_allowed(query: Query, row: int) -> bool:
    """Of a row that `_row_at` gave, which needs no looking up in the list."""
    return is_kept_in(query, row) and (len(query.only.mask) == 0 or query.only.mask[row] != 0)


@inner
def measure_each(best: Best, start: int, stop: int) -> None:
    query = best.query
    query.work += max(stop - start, 0)
    for place in range(start, stop):
        row = _row_at(query, place)
        if _is_allowed(query, row):
            offer(best, row, 0.0, _row_at(query, min(place + ROWS_AHEAD, stop - 1)))


@rare
def _multiply_all(group: Searcher, size: int) -> None:
    """Take dense rows a tile at a time, for all the queries of a group."""
    products, index, searcher = group.products, group.query.index, group
    start, stop = _span(group.query)
    for member in range(size):
        enter_query(products, searcher.best, member)
        searcher.query.work, searcher = stop - start, searcher.next
    for first in range(start, stop, TILE_ROWS):
        for at in range(2 * TILE_ROWS):
            products.tile_rows[at] = _row_at(group.query, min(first + at, stop - 1))
        take_tile(products, index.originals, index.space.metric)
        for panel in range((size + LANES - 1) // LANES):
            multiply_tile(products, panel)
            members = (1 << min(size - panel * LANES, LANES)) - 1
            for at in range(min(TILE_ROWS, stop - first)):
                row, mask = products.tile_rows[at], may_beat(products, panel, at) & members
                while mask:
                    member, searcher = panel * LANES + first_bit(mask), group
                    mask &= mask - 1
                    for _ in range(member):
                        searcher = searcher.next
                    if _is_allowed(searcher.query, row):
                        offer(searcher.best, row, 0.0, row)
                        note_worst(products, searcher.best, member)


@Kernel
def search_exactly(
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
    """The queries of a group must be allowed the same rows."""
    attach(group, index, rows, removed, job, only, exclude)
    for first in range(start, stop, group.members):
        size, searcher = min(group.members, stop - first), group
        for turn in range(first, first + size):
            if not take_query(searcher.query, turn):
                return searcher.query.number
            begin_exact(searcher.best)
            searcher = searcher.next
        if size > _FEWEST_MULTIPLIED:
            _multiply_all(group, size)
        searcher = group
        for _ in range(size):
            if size <= _FEWEST_MULTIPLIED:
                low, high = _span(searcher.query)
                measure_each(searcher.best, low, high)
            write_answer(searcher.best)
            searcher = searcher.next
    return -1
