"""From a caller's queries and a checked request to named neighbours."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.search import filters, planner, runner
from jlann.engine.search.conditions import check_condition
from jlann.engine.search.request import Request
from jlann.engine.search.strategies.exact import EXACT
from jlann.engine.state.id_map import is_one_id, is_padding
from jlann.engine.state.snapshot import Snapshot, rows_of_ids
from jlann.threads import thread_count

_FLOAT32 = np.dtype(np.float32)


class Neighbors(NamedTuple):
    """Ids and distances, nearest first. A place left empty holds -1 (or None) and inf."""

    ids: np.ndarray
    distances: np.ndarray

    def columns(self) -> dict[str, np.ndarray]:
        """Flat `query`, `rank`, `id` and `distance` arrays without padding, for a data frame.

        Queries count from 0 and ranks from 1, as in the command's output.
        """
        ids, distances = np.atleast_2d(self.ids), np.atleast_2d(self.distances)
        query, place = np.nonzero(~is_padding(ids))
        found = {"id": ids[query, place], "distance": distances[query, place]}
        return {"query": query, "rank": place + 1} | found


def _as_rows(snapshot: Snapshot | None, queries: Any) -> tuple[Matrix, bool]:
    return checks.as_matrix(queries, "queries", snapshot.parts.dim if snapshot else None)


def _nothing(matrix: Matrix, request: Request) -> Neighbors:
    for where in request.where if isinstance(request.where, list | tuple) else [request.where]:
        check_condition({} if where is None else where)
    shape = checks.as_queries(matrix, checks.is_sparse(matrix)).shape[0], 0
    return Neighbors(np.empty(shape, np.int64), np.empty(shape, np.float32))


def _named(snapshot: Snapshot, labels: np.ndarray, distances: np.ndarray) -> Neighbors:
    names = snapshot.parts.ids.names
    return Neighbors(labels if names is None else names.strings(labels), distances)


def _filtered(
    snapshot: Snapshot, matrix: Matrix, request: Request, without: filters.Groups | None = None
) -> Iterator[tuple[np.ndarray | slice, Matrix, filters.Filter]]:
    """The queries in parts that each take one strategy: their numbers, vectors and filter."""
    parts = snapshot.parts
    has_own = request.only is not None or isinstance(request.where, list | tuple)
    if has_own or parts.model.sparse or not checks.is_packed(matrix):
        matrix = checks.as_queries(matrix, parts.model.sparse)  # a part could not name a bad row
    few = planner.few_rows(parts, request)
    for numbers, shared in filters.resolve(snapshot, request, matrix.shape[0], few, without):
        for among, filter_ in planner.split(snapshot, request, shared):
            some = among if numbers is None else numbers if among is None else numbers[among]
            yield (slice(None), matrix, filter_) if some is None else (some, matrix[some], filter_)


def answer(
    snapshot: Snapshot,
    request: Request,
    queries: Matrix,
    filter_: filters.Filter,
    radius: float = math.inf,
    work: np.ndarray | None = None,
) -> runner.Answer:
    """Plan and run one part of a batch."""
    count = queries.shape[0]
    choice = planner.choose(snapshot, request, filter_, count)
    k, depth = min(request.k, snapshot.count), min(request.depth, snapshot.count)
    task = runner.Task(k, depth, radius, filters.as_row_sets(filter_.exclude), work=work)
    threads = 1 if count == 1 else thread_count(request.threads)
    return runner.run(snapshot, choice, task, queries, threads)


def _answer_one(
    snapshot: Snapshot, request: Request, query: np.ndarray, filter_: filters.Filter
) -> runner.Answer:
    choice = planner.choose(snapshot, request, filter_, 1)
    return runner.run_one(snapshot, choice, request, query, filter_)


def _search_rows(
    snapshot: Snapshot | None,
    matrix: Matrix,
    single: bool,
    request: Request,
    without: filters.Groups | None = None,
) -> Neighbors:
    """`without` holds more rows to leave out for each query."""
    if snapshot is None:
        found = _nothing(matrix, request)
    else:
        shape = matrix.shape[0], min(request.k, snapshot.count)
        labels, distances = np.empty(shape, np.int64), np.empty(shape, np.float32)
        for some, queries, filter_ in _filtered(snapshot, matrix, request, without):
            if queries.shape in snapshot.parts.query_shapes and shape[0] == 1:
                labels[some], distances[some] = _answer_one(snapshot, request, queries[0], filter_)
            else:
                labels[some], distances[some] = answer(snapshot, request, queries, filter_)
        found = _named(snapshot, labels, distances)
    return Neighbors(found.ids[0], found.distances[0]) if single else found


def _search_anew(snapshot: Snapshot | None, queries: Any, request: Request) -> Neighbors:
    is_array = type(queries) is np.ndarray and queries.dtype.kind in "fiu"
    if not (snapshot and is_array and queries.shape in snapshot.parts.query_shapes):
        matrix, single = _as_rows(snapshot, queries)
        if not (
            snapshot and type(matrix) is np.ndarray and matrix.shape in snapshot.parts.query_shapes
        ):
            return _search_rows(snapshot, matrix, single, request)
        queries = checks.as_floats(matrix, "queries")[0 if single else slice(1)]
    if queries.ndim == 2:
        ids, distances = search(snapshot, queries[0], request)
        return Neighbors(ids[None], distances[None])
    if queries.dtype is not _FLOAT32:
        with np.errstate(over="ignore"):  # the kernel finds what is not finite
            return search(snapshot, queries.astype(np.float32), request)
    if isinstance(request.where, list | tuple):
        return _search_rows(snapshot, queries[None], True, request)
    filter_ = filters.for_one_query(snapshot, request)
    return _named(snapshot, *_answer_one(snapshot, request, queries, filter_))


def search(snapshot: Snapshot | None, queries: Any, request: Request) -> Neighbors:
    """If this request has just been planned for one vector, run that plan again.

    Every line here is a measurable share of a query's time.
    """
    pool = snapshot and type(queries) is np.ndarray and snapshot.parts.workspaces.get(request)
    if pool and queries.dtype is _FLOAT32 and queries.ndim == 1:
        try:
            solo = pool.pop()
            solo.room[:] = queries
        except (IndexError, ValueError):  # another thread has it, or the width is wrong
            return _search_anew(snapshot, queries, request)
        is_same = solo.rows == snapshot.rows and solo.removed == snapshot.removed
        if is_same and solo.kernel.run(*solo.arguments) < 0:
            names, labels = snapshot.parts.ids.names, solo.labels
            found = labels.copy() if names is None else names.strings(labels), solo.distances.copy()
            pool.append(solo)
            return tuple.__new__(Neighbors, found)
        pool.append(solo)
    return _search_anew(snapshot, queries, request)


def explain(snapshot: Snapshot | None, queries: Any, request: Request) -> dict[str, Any]:
    matrix, _ = _as_rows(snapshot, queries)
    count, work = matrix.shape[0], 0
    strategies: Counter[str] = Counter()
    if snapshot is None:
        strategies[EXACT.name] = len(_nothing(matrix, request).ids)
    for _, some, filter_ in _filtered(snapshot, matrix, request) if snapshot else ():
        read = np.zeros(some.shape[0], np.int64)
        answer(snapshot, request, some, filter_, work=read)
        strategies[planner.choose(snapshot, request, filter_, 0).strategy.name] += len(read)
        work += int(read.sum())
    return {
        "strategy": max(strategies, key=strategies.__getitem__, default=EXACT.name),
        "work": work / max(count, 1),
        "queries": count,
        "strategies": dict(strategies),
    }


def within_radius(
    snapshot: Snapshot, request: Request, queries: Matrix, filter_: filters.Filter, radius: float
) -> list[runner.Answer]:
    """Search with `request.k`, and again with more for each query whose answer fills that."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(radius))
    # Judge by the float32 distances that are returned, so that one of them serves as a radius.
    wider = rounded + 1e-6 * abs(rounded) if math.isfinite(rounded) else rounded
    if snapshot.parts.settings.metric == "l2":
        wider = math.copysign(wider * wider, wider)
    answers: dict[int, runner.Answer] = {}

    def settle(numbers: np.ndarray, request: Request) -> None:
        found = answer(snapshot, request, queries[numbers], filter_.part(numbers), wider)
        is_full = np.zeros(len(numbers), bool)
        for at, (labels, distances) in enumerate(zip(*found)):
            within = (distances <= rounded) & (labels >= 0)
            answers[numbers[at]] = labels[within], distances[within]
            is_full[at] = request.k < snapshot.count and within[-1]
        if is_full.any():
            deeper = replace(request, k=16 * request.k, unfiltered=None)
            parts = min(is_full.sum(), 1 + is_full.sum() * deeper.k // 2**22)
            for some in np.array_split(numbers[is_full], parts):
                settle(some, deeper)

    settle(np.arange(queries.shape[0]), request)
    return [answers[at] for at in range(len(answers))]


def search_radius(
    snapshot: Snapshot | None, queries: Any, radius: float, request: Request
) -> Neighbors | list[Neighbors]:
    matrix, single = _as_rows(snapshot, queries)
    if snapshot is None:
        found = [Neighbors(*row) for row in zip(*_nothing(matrix, request))]
    else:
        answers: dict[int, runner.Answer] = {}
        numbers = np.arange(matrix.shape[0])
        for some, rows, filter_ in _filtered(snapshot, matrix, request):
            within = within_radius(snapshot, request, rows, filter_, radius)
            answers |= dict(zip(numbers[some].tolist(), within))
        found = [_named(snapshot, *answers[number]) for number in range(len(answers))]
    return found[0] if single else found


def similar(snapshot: Snapshot | None, ids: Any, request: Request) -> Neighbors:
    rows = rows_of_ids(snapshot, ids, "ids")
    vectors = snapshot.parts.store.take(rows) if snapshot else np.empty((0, 0), np.float32)
    return _search_rows(snapshot, vectors, is_one_id(ids), request, list(rows[:, None]))


def recommend(snapshot: Snapshot | None, liked: Any, disliked: Any, request: Request) -> Neighbors:
    likes = rows_of_ids(snapshot, liked, "liked")
    dislikes = rows_of_ids(snapshot, disliked, "disliked")
    if snapshot is None or not len(likes):
        raise ValueError("liked must hold at least one id")
    weights = np.full(len(likes), (2 if len(dislikes) else 1) / len(likes))
    weights = np.append(weights, np.full(len(dislikes), -1 / max(len(dislikes), 1)))
    rows = np.append(likes, dislikes)
    query = snapshot.parts.store.blend(rows, weights, snapshot.parts.settings.metric == "cosine")
    return _search_rows(snapshot, query, True, request, [rows])
