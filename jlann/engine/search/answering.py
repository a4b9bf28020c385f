"""From a caller's queries and a checked request to named neighbours."""

from typing import Any, NamedTuple

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.search import filters, running
from jlann.engine.search.request import Request
from jlann.engine.state.id_map import is_one_id
from jlann.engine.state.snapshot import Snapshot, rows_of_ids
from jlann.threads import thread_count

_FLOAT32 = np.dtype(np.float32)


class Neighbors(NamedTuple):
    """Ids and distances, nearest first. A place left empty holds -1 (or None) and inf."""

    ids: np.ndarray
    distances: np.ndarray


def _as_rows(snapshot: Snapshot | None, queries: Any) -> tuple[Matrix, bool]:
    return checks.as_matrix(queries, "queries", snapshot.parts.dim if snapshot else None)


def _nothing(matrix: Matrix) -> Neighbors:
    shape = checks.as_queries(matrix, checks.is_sparse(matrix)).shape[0], 0
    return Neighbors(np.empty(shape, np.int64), np.empty(shape, np.float32))


def _named(snapshot: Snapshot, labels: np.ndarray, distances: np.ndarray) -> Neighbors:
    names = snapshot.parts.ids.names
    return Neighbors(labels if names is None else names.strings(labels), distances)


def _prepare(snapshot: Snapshot, matrix: Matrix, request: Request) -> tuple[Matrix, Any, Any]:
    """The queries as the kernel takes them, and the rows of the two filters."""
    sparse = snapshot.parts.model.sparse
    return (
        matrix if checks.is_packed(matrix) and not sparse else checks.as_queries(matrix, sparse),
        filters.rows_by_query(snapshot, request.only, "only", matrix.shape[0]),
        filters.rows_by_query(snapshot, request.exclude, "exclude", matrix.shape[0]),
    )


def _search_rows(
    snapshot: Snapshot | None,
    matrix: Matrix,
    single: bool,
    request: Request,
    without: list[np.ndarray] | None = None,
) -> Neighbors:
    """`without` holds more rows to leave out for each query."""
    if snapshot is None:
        found = _nothing(matrix)
    else:
        matrix, only, exclude = _prepare(snapshot, matrix, request)
        exclude = filters.joined(exclude, without) if without else exclude
        threads = 1 if single else thread_count(request.threads)
        found = _named(snapshot, *running.search(snapshot, request, matrix, only, exclude, threads))
    return Neighbors(found.ids[0], found.distances[0]) if single else found


def search(snapshot: Snapshot | None, queries: Any, request: Request) -> Neighbors:
    if type(queries) is not np.ndarray or queries.dtype is not _FLOAT32:
        matrix, single = _as_rows(snapshot, queries)
        if type(matrix) is not np.ndarray or len(matrix) != 1:
            return _search_rows(snapshot, matrix, single, request)
        queries = checks.as_floats(matrix, "queries")[0 if single else slice(1)]
    if request.only is None and request.exclude is None and snapshot is not None:
        answer = running.search_one(snapshot, request, queries)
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
        found = [Neighbors(*row) for row in zip(*_nothing(matrix))]
    else:
        prepared, threads = _prepare(snapshot, matrix, request), thread_count(request.threads)
        answers = running.search_radius(snapshot, request, *prepared, threads, radius)
        found = [_named(snapshot, *answer) for answer in answers]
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
