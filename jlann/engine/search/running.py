"""Runs the search kernel: for one query with as little Python as possible, or for a batch."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.search.filters import NO_ROWS, as_row_sets
from jlann.engine.search.ordering import batch_order
from jlann.engine.search.plan import Request, make_plan
from jlann.engine.state.settings import SMALL
from jlann.engine.state.snapshot import Parts, Snapshot
from jlann.kernels.search.pipeline import search as kernel
from jlann.kernels.search.query import Job, Plan, Probe, RowSets, new_probe
from jlann.kernels.vectors.rows import dense_rows, rows_of
from jlann.threads import run_slices

Answer = tuple[np.ndarray, np.ndarray]  # keys and distances
RowGroups = list[np.ndarray] | None
_GROUP = 16  # queries that sweep together
_LARGEST_KEPT_K = 4096  # room for a larger search is not kept between calls


def _is_exact(snapshot: Snapshot, request: Request) -> bool:
    if request.rerank is not True or not snapshot.parts.settings.store:
        return False
    is_small = snapshot.count <= SMALL or 8 * request.k >= snapshot.count
    return request.delta == 0 or (is_small and request.probes is None)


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
    probes = request.probes or max(16, parts.model.centres.count // 8) * -(-request.k // 100)
    return Request(request.k, probes=probes, rerank=False)


def _plan(parts: Parts, request: Request, exact: bool) -> Plan:
    plans = parts.pool(("plan", request, exact))
    if not plans:
        if not parts.settings.store:
            request = _without_originals(parts, request)
        plans.append(make_plan(parts.model, parts.calibration, request, exact))
    return plans[0]


class _Solo(NamedTuple):
    """Everything that one query needs, made once."""

    job: Job
    probe: Probe
    query: np.ndarray
    keys: np.ndarray
    distances: np.ndarray


def _new_solo(parts: Parts, request: Request, exact: bool) -> _Solo:
    k, query = request.k, np.zeros(parts.dim, np.float32)
    keys, distances = np.zeros(k, np.int64), np.zeros(k, np.float32)
    job = Job(
        plan=_plan(parts, request, exact),
        k=k,
        depth=_depth(request),
        radius=math.inf,
        queries=dense_rows(query[None]),
        only=NO_ROWS,
        exclude=NO_ROWS,
        ids=keys,
        distances=distances,
    )
    return _Solo(job, new_probe(parts.stored, job.queries, job.depth or k), query, keys, distances)


def search_one(snapshot: Snapshot, request: Request, queries: Matrix) -> Answer | None:
    """Answer float32 `queries` with no filter if they are one dense row; else return None.

    Every line here is a measurable share of a query's time.
    """
    parts, count, k = snapshot.parts, snapshot.count, request.k
    if queries.shape not in parts.query_shapes:
        return None
    is_small = count <= SMALL or 8 * k >= count
    key = (request, is_small, k > count) if is_small else request
    try:
        pool = parts.spare[key]
        solo = pool.pop()
    except LookupError:
        if k > count or max(k, _depth(request)) > _LARGEST_KEPT_K:
            return None
        pool, solo = parts.pool(key), _new_solo(parts, request, _is_exact(snapshot, request))
    job, probe, room, keys, distances = solo
    room[...] = queries
    if kernel.run(parts.stored, snapshot.rows, snapshot.removed, job, probe, 0, 1) >= 0:
        raise checks.refuse_row("queries", 0)
    answer = keys.copy(), distances.copy()
    pool.append(solo)
    return answer


def _few(parts: Parts, count: int) -> int:
    """How many rows can be measured in the time of a sweep."""
    originals, blocks = parts.store.rows, parts.lists.blocks
    row_bytes = 256 + (0 if parts.model.sparse else originals.dim * parts.store.values.itemsize)
    return max(256, count * 2 * blocks.stride // row_bytes)


def _group_and_slice(snapshot: Snapshot, job: Job, k: int, count: int) -> tuple[int, int]:
    """How many queries are answered together, and how many in one call of the kernel.

    A call stays well under a second, so that Ctrl-C is heard.
    """
    plan, model = job.plan, snapshot.parts.model
    if plan.sweep or job.only.given:
        work = snapshot.rows * (model.space.width if plan.exact or model.lossy else 16)
        members = min(_GROUP, count, max(1, 2**31 // work), max(1, 2**16 // k))
        return members, members
    # Any query may end in a sweep.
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
    is_raw: bool = False,
    work: np.ndarray | None = None,
    stage: str = "Searching",
) -> Answer:
    """Answer float32 queries, which are sparse if the index is. The kernel finds any not finite."""
    parts, count = snapshot.parts, queries.shape[0]
    keys, distances = np.empty((count, k), np.int64), np.empty((count, k), np.float32)
    if not keys.size:
        checks.as_floats(queries, "queries")
        return keys, distances
    job = Job(
        plan=plan,
        k=k,
        depth=depth,
        radius=radius,
        queries=rows_of(queries),
        order=batch_order(parts, plan, queries, k, threads),
        only=only,
        exclude=exclude,
        few=_few(parts, snapshot.count),
        is_raw=is_raw,
        work=work,
        ids=keys,
        distances=distances,
    )
    k = depth or k
    members, size = _group_and_slice(snapshot, job, k, count)
    pool = parts.pool(("probes", k, members)) if k * members <= _LARGEST_KEPT_K else []
    borrowed: list[Probe] = []

    def new_worker() -> Callable[[int, int], None]:
        try:
            group = pool.pop()
        except IndexError:
            group = new_probe(parts.stored, job.queries, k)
            while group.members < members:
                group = new_probe(parts.stored, job.queries, k, group)
        borrowed.append(group)
        arguments = parts.stored, snapshot.rows, snapshot.removed, job, group

        def worker(start: int, stop: int) -> None:
            if kernel.run(*arguments, start, stop) >= 0:
                checks.as_floats(queries, "queries")  # which names the first such row

        return worker

    run_slices(new_worker, count, size, threads, stage, tapers=size > members)
    pool.extend(borrowed)
    return keys, distances


def search(
    snapshot: Snapshot,
    request: Request,
    queries: Matrix,
    only: RowGroups,
    exclude: RowGroups,
    threads: int,
    radius: float = math.inf,
) -> Answer:
    parts, count = snapshot.parts, snapshot.count
    few, k = _few(parts, count), min(request.k, count)
    sets = as_row_sets(only, snapshot.rows, few), as_row_sets(exclude, snapshot.rows, 64)
    plan = _plan(parts, request, _is_exact(snapshot, request))
    depth = min(_depth(request), count)
    return run_plan(snapshot, plan, queries, k, threads, *sets, radius, depth)


def search_radius(
    snapshot: Snapshot,
    request: Request,
    queries: Matrix,
    only: RowGroups,
    exclude: RowGroups,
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
        only_some, exclude_some = (
            [groups[at] for at in numbers] if groups and len(groups) > 1 else groups
            for groups in (only, exclude)
        )
        found = search(snapshot, request, queries[numbers], only_some, exclude_some, threads, wider)
        is_full = np.zeros(len(numbers), bool)
        for at, (keys, distances) in enumerate(zip(*found)):
            within = (distances <= rounded) & (keys >= 0)
            answers[numbers[at]] = keys[within], distances[within]
            is_full[at] = request.k < snapshot.count and within[-1]
        if is_full.any():
            deeper = replace(request, k=16 * request.k)
            parts = min(is_full.sum(), 1 + is_full.sum() * deeper.k // 2**22)
            for some in np.array_split(numbers[is_full], parts):
                answer(some, deeper)

    answer(np.arange(queries.shape[0]), request)
    return [answers[at] for at in range(len(answers))]
