"""Decides how a search is carried out. Nothing else does."""

import math
from collections.abc import Iterator

import numpy as np

from jlann.engine.search.filters import Filter, as_row_sets
from jlann.engine.search.plans import make_plan, suits_exclusions
from jlann.engine.search.ranges import Spans
from jlann.engine.search.request import Request, refuse_without_originals
from jlann.engine.search.strategies import NO_ROWS, Choice
from jlann.engine.search.strategies.cells import CELLS
from jlann.engine.search.strategies.exact import EXACT, EXACTLY, FEW_ROWS
from jlann.engine.search.strategies.full_scan import FULL_SCAN
from jlann.engine.search.strategies.postings import POSTINGS
from jlann.engine.search.strategies.screened_rows import SCREENED_ROWS, screened_sizes
from jlann.engine.search.strategies.walk import WALK
from jlann.engine.state.settings import SMALL
from jlann.engine.state.snapshot import Parts, Snapshot
from jlann.kernels.search.query import ORIGINALS, IndexView, Plan, RowSets

_EXACT_GAIN = 8  # how much quicker an exact search is for a row than measuring it alone
_FEW = 256  # rows that are always measured directly; also the bytes that reaching a row costs
_MOST_LISTED = 2**24  # rows for all of a batch's ranges, which are copied to be measured
_MOST_PLANS = 64


def choose(snapshot: Snapshot, request: Request, filter_: Filter, queries: int) -> Choice:
    """The way to answer some queries whose filters `split` would keep together."""
    parts, listed = snapshot.parts, filter_.most_allowed
    if is_exact(snapshot, request):
        if filter_.only or listed <= snapshot.rows // _EXACT_GAIN:
            return Choice(FEW_ROWS, EXACTLY, _as_lists(filter_))
        mask = filter_.selection.as_mask if filter_.selection else NO_ROWS
        is_posted = parts.model.sparse and snapshot.rows > SMALL
        return Choice(POSTINGS if is_posted else EXACT, EXACTLY, mask)

    plan, is_few = _plan(parts, request), listed <= _few_for(snapshot, request, filter_)
    if is_few and plan.ranks_by == ORIGINALS:
        if not plan.scans_all and listed in screened_sizes(parts, request.depth or request.k):
            return Choice(SCREENED_ROWS, plan, _as_lists(filter_))
        return Choice(FEW_ROWS, EXACTLY, _as_lists(filter_))
    cuts_graph = filter_.selection or filter_.only
    if plan.beam and not cuts_graph and (not filter_.exclude or suits_exclusions(parts)):
        return Choice(WALK, plan)
    return scan(plan, *_scanned_rows(snapshot, filter_, is_few, queries))


def scan(plan: Plan, only: RowSets = NO_ROWS, view: IndexView | None = None) -> Choice:
    return Choice(FULL_SCAN if plan.scans_all else CELLS, plan, only, view)


def split(
    snapshot: Snapshot, request: Request, filter_: Filter
) -> Iterator[tuple[np.ndarray | None, Filter]]:
    """Part queries whose own lists of allowed rows call for different strategies.

    Yields the numbers of some, or None for all, and their filter.
    """
    if not filter_.only or is_exact(snapshot, request):
        yield None, filter_
        return
    screened = screened_sizes(snapshot.parts, request.depth or request.k)
    steps = sorted([screened.start, screened.stop, _few_for(snapshot, request, filter_) + 1])
    kinds = np.digitize(list(map(len, filter_.only)), steps)
    for kind in np.unique(kinds):
        numbers = np.flatnonzero(kinds == kind)
        yield (None, filter_) if len(numbers) == len(kinds) else (numbers, filter_.part(numbers))


def is_exact(snapshot: Snapshot, request: Request) -> bool:
    if not snapshot.count:
        return True
    if request.rerank is not True or not snapshot.parts.settings.store:
        return False
    is_small = snapshot.count <= SMALL or 8 * request.k >= snapshot.count
    is_quicker = is_small or snapshot.parts.model.by_postings
    return request.delta == 0 or (is_quicker and request.probes is None)


def few_rows(parts: Parts, request: Request) -> int:
    """How many allowed rows are quicker to measure than to find by a scan."""
    blocks, cells = parts.lists.blocks, parts.model.centroids.count
    if request.delta is None and cells > 1:
        return max(_FEW, cells // 2)  # each cell that is visited costs about as much as a row
    row_bytes = _FEW + parts.store.row_bytes
    return max(_FEW, parts.model.fitted * 2 * blocks.stride // row_bytes)


def _few_for(snapshot: Snapshot, request: Request, filter_: Filter) -> int:
    """A range is used once, so it gets no lists of its own. A scan for m of n rows then reads a
    multiple of k n / m entries, where measuring reads m rows.
    """
    few = few_rows(snapshot.parts, request)
    if not isinstance(filter_.only, Spans):
        return few
    even = math.isqrt(2 * request.k * snapshot.rows)
    return max(few, min(even, _MOST_LISTED // max(len(filter_.only), 1)))


def _plan(parts: Parts, request: Request) -> Plan:
    key = request.k, request.recall, request.delta, request.probes, request.rerank is True
    if not parts.settings.store:
        refuse_without_originals(request)
        probes = max(16, parts.model.centroids.count // 8) * -(-request.k // 100)
        request = Request(request.k, probes=request.probes or probes, rerank=False)
    if (plan := parts.plans.get(key)) is None:
        if len(parts.plans) >= _MOST_PLANS:
            parts.plans.clear()
        plan = parts.plans[key] = make_plan(parts, request)
    return plan


def _as_lists(filter_: Filter) -> RowSets:
    if isinstance(filter_.only, Spans):
        return filter_.only.as_lists
    return filter_.selection.as_list if filter_.selection else as_row_sets(filter_.only)


def _scanned_rows(
    snapshot: Snapshot, filter_: Filter, is_few: bool, queries: int
) -> tuple[RowSets, IndexView | None]:
    """The allowed rows as a scan takes them: a list, a mask, ranks, or lists of their own."""
    selection = filter_.selection
    if isinstance(filter_.only, Spans):
        return filter_.only.as_ranks, None
    if selection is None or is_few:
        return _as_lists(filter_), None
    own_view = selection.view_for(snapshot, queries)
    return (NO_ROWS, own_view) if own_view else (selection.as_mask, None)
