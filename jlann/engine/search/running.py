"""Runs the search kernel: for one query with as little Python as possible, or for a batch."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.search.filters import NO_ROWS, Filter, as_row_sets
from jlann.engine.search.ordering import batch_order
from jlann.engine.search.plan import make_plan
from jlann.engine.search.request import Request
from jlann.engine.state.postings import NO_POSTINGS, make_postings
from jlann.engine.state.settings import SMALL
from jlann.engine.state.snapshot import Parts, Snapshot
from jlann.engine.state.stores import SparseStore
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.search.exact import Postings
from jlann.kernels.search.pipeline import Searcher, new_group
from jlann.kernels.search.pipeline import search as kernel
from jlann.kernels.search.query import IndexView, Job, Plan, RowSets
from jlann.kernels.vectors.rows import dense_rows, padded, rows_of
from jlann.threads import run_slices

Answer = tuple[np.ndarray, np.ndarray]  # labels and distances
_GROUP = 16  # queries that share a full scan
_EXACT_GROUP = 128  # queries that share the reading of each row in an exact search
_EXACT_GAIN = 8  # how much quicker those are for a row than measuring it
_FEW = 256  # rows that are always measured directly; also the bytes that reaching a row costs
_MOST_SEEN = 1024  # rows that one query can leave out with no struct made for them
_UNPOSTED = 256  # postings are made afresh when more than one row in this many came after them
_LARGEST_KEPT_K = 4096  # room for a larger search is not kept between calls


def _is_exact(snapshot: Snapshot, request: Request) -> bool:
    if request.rerank is not True or not snapshot.parts.settings.store:
        return False
    is_small = snapshot.count <= SMALL or 8 * request.k >= snapshot.count
    is_quicker = is_small or snapshot.parts.model.by_postings
    return request.delta == 0 or (is_quicker and request.probes is None)


def _depth(request: Request) -> int:
    """How many are to be re-ranked, or 0 if the caller gave no number."""
    return 0 if isinstance(request.rerank, bool) else request.rerank


def refuse_without_originals(request: Request) -> None:
    needs = {"recall": request.recall, "delta": request.delta, "rerank": _depth(request) or None}
    for name, value in needs.items():
        if value is not None:
            raise ValueError(f"{name} needs the original vectors, but store=None keeps none")


def _without_originals(parts: Parts, request: Request) -> Request:
    """What a request comes to under store=None."""
    refuse_without_originals(request)
    probes = request.probes or max(16, parts.model.centroids.count // 8) * -(-request.k // 100)
    return Request(request.k, probes=probes, rerank=False)


def _plan(parts: Parts, request: Request, exact: bool) -> Plan:
    plans = parts.pool(("plan", request.unfiltered or request, exact))
    if not plans:
        if not parts.settings.store:
            request = _without_originals(parts, request)
        plans.append(make_plan(parts.model, parts.calibration, request, exact))
    return plans[0]


def _new_solo(parts: Parts, request: Request, exact: bool) -> tuple[Any, ...]:
    """Everything that one query needs, made once. A plain tuple is the quickest to unpack."""
    k, query = request.k, np.zeros(parts.dim, np.float32)
    labels, distances = np.zeros(k, np.int64), np.zeros(k, np.float32)
    job = Job(
        plan=_plan(parts, request, exact),
        k=k,
        depth=_depth(request),
        radius=math.inf,
        queries=dense_rows(query[None]),
        few=few_rows(parts, request),
        ids=labels,
        distances=distances,
    )
    searcher = new_group(parts.view, job.queries, job.depth or k, 1, NO_POSTINGS)
    seen = RowSets(given=True, starts=np.zeros(2, np.int64), rows=np.zeros(_MOST_SEEN, np.int32))
    return (parts.view, NO_ROWS, NO_ROWS, seen), job, searcher, query, labels, distances


def search_one(
    snapshot: Snapshot, request: Request, queries: Matrix, filter_: Filter | None = None
) -> Answer | None:
    """Answer float32 `queries` if they are one dense row; else return None.

    Every line here is a measurable share of a query's time.
    """
    parts, count, k = snapshot.parts, snapshot.count, request.k
    if queries.shape not in parts.query_shapes:
        return None
    key = (request, k > count) if count <= SMALL or 8 * k >= count else request
    try:
        pool = parts.spare[key]
        solo = pool.pop()
    except LookupError:
        if k > count or max(k, _depth(request)) > _LARGEST_KEPT_K:
            return None
        pool, solo = parts.pool(key), _new_solo(parts, request, _is_exact(snapshot, request))
    unfiltered, job, searcher, room, labels, distances = solo
    view, only, exclude, seen = unfiltered
    if filter_:
        if filter_.exclude and len(rows := filter_.exclude[0]) <= _MOST_SEEN:
            seen.rows[: len(rows)], seen.starts[1], exclude = np.sort(rows), len(rows), seen
        else:
            exclude = as_row_sets(filter_.exclude)
        view, only = _allowed(snapshot, filter_, job.plan, job.few, 1)
    room[...] = queries
    if kernel.run(view, snapshot.rows, snapshot.removed, job, only, exclude, searcher, 0, 1) >= 0:
        raise checks.refuse_row("queries", 0)
    answer = labels.copy(), distances.copy()
    pool.append(solo)
    return answer


def _postings(snapshot: Snapshot) -> Postings:
    """They may hold rows that came after the snapshot, or lack the last few."""
    parts, rows = snapshot.parts, snapshot.rows
    assert isinstance(parts.store, SparseStore)
    made = parts.store.postings
    if (made is None or rows - made.count > rows // _UNPOSTED) and rows > SMALL:
        made = parts.store.postings = make_postings(parts.store, rows, parts.settings.metric)
    return made or NO_POSTINGS


def few_rows(parts: Parts, request: Request) -> int:
    """How many allowed rows are quicker to measure than to find by a scan."""
    blocks, cells = parts.lists.blocks, parts.model.centroids.count
    if request.delta is None and cells > 1:
        return max(_FEW, cells // 2)  # each cell that is visited costs about as much as a row
    row_bytes = _FEW + parts.store.row_bytes
    return max(_FEW, parts.model.fitted * 2 * blocks.stride // row_bytes)


def _allowed(
    snapshot: Snapshot, filter_: Filter, plan: Plan, few: int, queries: int
) -> tuple[IndexView, RowSets]:
    """The index and the allowed rows, as the kernel takes them."""
    view, selection = snapshot.parts.view, filter_.selection
    if selection is None:
        return view, as_row_sets(filter_.only)
    if selection.count <= (snapshot.rows // _EXACT_GAIN if plan.exact else few):
        return view, selection.as_list
    own_view = None if plan.exact else selection.view_for(snapshot, queries)
    return (own_view, NO_ROWS) if own_view else (view, selection.as_mask)


def _group_and_slice(snapshot: Snapshot, job: Job, k: int, count: int) -> tuple[int, int]:
    """How many queries are answered together, and how many in one call of the kernel.

    A call stays well under a second, so that Ctrl-C is heard.
    """
    plan, model = job.plan, snapshot.parts.model
    if plan.exact and not model.sparse:
        most = min(2**34 // (snapshot.rows * snapshot.parts.dim), 2**16 // k)
        members = max(1, min(_EXACT_GROUP, most, count if count <= LANES else padded(count)))
        return members, members
    if plan.scans_all and not plan.exact:
        work = snapshot.rows * (model.space.width if model.lossy else 16)
        members = min(_GROUP, count, max(1, 2**31 // work), max(1, 2**16 // k))
        return members, members
    # Any query may end in a full scan.
    return 1, max(1, min(2**14 // (k + 54), 2**34 // (snapshot.rows * model.space.width)))


def run_plan(
    snapshot: Snapshot,
    plan: Plan,
    queries: Matrix,
    k: int,
    threads: int,
    only: RowSets = NO_ROWS,
    exclude: RowSets = NO_ROWS,
    radius: float = math.inf,
    depth: int = 0,
    view: IndexView | None = None,
    few: int = 0,
    is_raw: bool = False,
    work: np.ndarray | None = None,
    stage: str = "Searching",
) -> Answer:
    """Answer float32 queries, which are sparse if the index is. The kernel finds any not finite."""
    parts, count = snapshot.parts, queries.shape[0]
    labels, distances = np.empty((count, k), np.int64), np.empty((count, k), np.float32)
    if not labels.size:
        checks.as_floats(queries, "queries")
        return labels, distances
    job = Job(
        plan=plan,
        k=k,
        depth=depth,
        radius=radius,
        queries=rows_of(queries),
        order=batch_order(parts, plan, queries, k, threads),
        few=few,
        is_raw=is_raw,
        work=work,
        ids=labels,
        distances=distances,
    )
    k = depth or k
    members, size = _group_and_slice(snapshot, job, k, count)
    postings = _postings(snapshot) if plan.exact and parts.model.sparse else NO_POSTINGS
    pool = (
        parts.pool(("searchers", k, members, postings.count))
        if k * members <= _LARGEST_KEPT_K
        else []
    )
    borrowed: list[Searcher] = []

    def new_worker() -> Callable[[int, int], None]:
        try:
            group = pool.pop()
        except IndexError:
            group = new_group(parts.view, job.queries, k, members, postings)
        borrowed.append(group)
        arguments = view or parts.view, snapshot.rows, snapshot.removed, job, only, exclude, group

        def worker(start: int, stop: int) -> None:
            if kernel.run(*arguments, start, stop) >= 0:
                checks.as_floats(queries, "queries")  # which names the first such row

        return worker

    run_slices(new_worker, count, size, threads, stage, tapers=size > members)
    pool.extend(borrowed)
    return labels, distances


def search(
    snapshot: Snapshot,
    request: Request,
    queries: Matrix,
    filter_: Filter,
    threads: int,
    radius: float = math.inf,
) -> Answer:
    parts, count = snapshot.parts, snapshot.count
    few, k, depth = few_rows(parts, request), min(request.k, count), min(_depth(request), count)
    plan = _plan(parts, request, _is_exact(snapshot, request))
    view, only = _allowed(snapshot, filter_, plan, few, queries.shape[0])
    exclude = as_row_sets(filter_.exclude)
    return run_plan(snapshot, plan, queries, k, threads, only, exclude, radius, depth, view, few)


def search_radius(
    snapshot: Snapshot,
    request: Request,
    queries: Matrix,
    filter_: Filter,
    threads: int,
    radius: float,
) -> list[Answer]:
    """Search with `request.k`, and again with more for each query whose answer fills that."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(radius))
    # Judge by the float32 distances that are returned, so that one of them serves as a radius.
    wider = rounded + 1e-6 * abs(rounded) if math.isfinite(rounded) else rounded
    if snapshot.parts.settings.metric == "l2":
        wider = math.copysign(wider * wider, wider)
    answers: dict[int, Answer] = {}

    def answer(numbers: np.ndarray, request: Request) -> None:
        found = search(snapshot, request, queries[numbers], filter_.part(numbers), threads, wider)
        is_full = np.zeros(len(numbers), bool)
        for at, (labels, distances) in enumerate(zip(*found)):
            within = (distances <= rounded) & (labels >= 0)
            answers[numbers[at]] = labels[within], distances[within]
            is_full[at] = request.k < snapshot.count and within[-1]
        if is_full.any():
            deeper = replace(request, k=16 * request.k, unfiltered=None)
            parts = min(is_full.sum(), 1 + is_full.sum() * deeper.k // 2**22)
            for some in np.array_split(numbers[is_full], parts):
                answer(some, deeper)

    answer(np.arange(queries.shape[0]), request)
    return [answers[at] for at in range(len(answers))]
