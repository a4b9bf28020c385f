"""From a caller's queries and a checked request to named neighbours."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.search import filters, running
from jlann.engine.search.conditions import check_condition
from jlann.engine.search.request import Request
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
) -> Iterator[tuple[np.ndarray | None, Matrix, filters.Filter]]:
    """The numbers of some queries or None for all, those as the kernel takes them, their filter."""
    parts = snapshot.parts
    if (
        isinstance(request.where, list | tuple)
        or parts.model.sparse
        or not checks.is_packed(matrix)
    ):
        matrix = checks.as_queries(matrix, parts.model.sparse)
    few = running.few_rows(parts, request)
    for numbers, filter_ in filters.resolve(snapshot, request, matrix.shape[0], few, without):
        yield numbers, matrix if numbers is None else matrix[numbers], filter_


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
        threads = 1 if single else thread_count(request.threads)
        shape = matrix.shape[0], min(request.k, snapshot.count)
        labels, distances = np.empty(shape, np.int64), np.empty(shape, np.float32)
        for numbers, queries, filter_ in _filtered(snapshot, matrix, request, without):
            answer = running.search_one(snapshot, request.unfiltered or request, queries, filter_)
            answer = answer or running.search(snapshot, request, queries, filter_, threads)
            some = slice(None) if numbers is None else numbers
            labels[some], distances[some] = answer
        found = _named(snapshot, labels, distances)
    return Neighbors(found.ids[0], found.distances[0]) if single else found


def _is_one_of_numbers(snapshot: Snapshot | None, queries: Any) -> bool:
    is_array = type(queries) is np.ndarray and queries.dtype.kind in "fiu"
    return is_array and snapshot is not None and queries.shape in snapshot.parts.query_shapes


def search(snapshot: Snapshot | None, queries: Any, request: Request) -> Neighbors:
    if type(queries) is np.ndarray and queries.dtype is _FLOAT32:
        pass
    elif _is_one_of_numbers(snapshot, queries):
        with np.errstate(over="ignore"):  # the kernel finds what is not finite
            queries = queries.astype(np.float32, copy=False)
    else:
        matrix, single = _as_rows(snapshot, queries)
        if type(matrix) is not np.ndarray or len(matrix) != 1:
            return _search_rows(snapshot, matrix, single, request)
        queries = checks.as_floats(matrix, "queries")[0 if single else slice(1)]
    if snapshot is not None:
        if request.unfiltered is None:
            answer = running.search_one(snapshot, request, queries)
        elif queries.shape in snapshot.parts.query_shapes and not isinstance(
            request.where, list | tuple
        ):
            filter_ = filters.for_one_query(snapshot, request)
            answer = running.search_one(snapshot, request.unfiltered, queries, filter_)
            if answer is None:  # the filter is not made again, since it may have spent an iterator
                row = checks.as_queries(queries.reshape(1, -1), False)
                labels, distances = running.search(snapshot, request, row, filter_, 1)
                answer = labels[0], distances[0]
        else:
            answer = None
        if answer is not None:
            if snapshot.parts.ids.names is not None:
                answer = _named(snapshot, *answer)
            if queries.ndim == 2:
                answer = answer[0][None], answer[1][None]
            return tuple.__new__(Neighbors, answer)
    return _search_rows(snapshot, *_as_rows(snapshot, queries), request)


def search_radius(
    snapshot: Snapshot | None, queries: Any, radius: float, request: Request
) -> Neighbors | list[Neighbors]:
    matrix, single = _as_rows(snapshot, queries)
    if snapshot is None:
        found = [Neighbors(*row) for row in zip(*_nothing(matrix, request))]
    else:
        answers: dict[int, running.Answer] = {}
        threads = thread_count(request.threads)
        for numbers, rows, filter_ in _filtered(snapshot, matrix, request):
            some = running.search_radius(snapshot, request, rows, filter_, threads, radius)
            answers |= dict(enumerate(some) if numbers is None else zip(numbers.tolist(), some))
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
