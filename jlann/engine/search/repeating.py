"""Answers one vector by the plan that its options got last time, with as little Python as can be.

A whole query may take 20 µs, and each line of Python on its way a hundredth of that.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

from jlann.engine.search.answering import Neighbors
from jlann.engine.search.id_sets import IdSet
from jlann.engine.search.request import Request, check_request
from jlann.engine.search.selections import as_kept
from jlann.engine.search.strategies import NO_ROWS

Method = TypeVar("Method", bound=Callable[..., Neighbors])
_FLOAT32, _ARRAY, _new_tuple = np.dtype(np.float32), np.ndarray, tuple.__new__


@lru_cache(maxsize=256, typed=True)
def _request(*k: Any, **options: Any) -> Request:
    return check_request(**dict(zip("k", k, strict=bool(k))), **options)


def _among_selection(
    snapshot: Any, query: np.ndarray, where: Any, only: Any, k: Any, options: dict[str, Any]
) -> Neighbors | None:
    """For a condition or an `IdSet` that was last searched with the same options."""
    try:
        request, removed, key, view, rows = as_kept(snapshot, where, only).last_search  # type: ignore[union-attr]
        if request is not _request(*k, **options) or removed != snapshot.removed:
            return None
        pool = snapshot.parts.workspaces[key]
        solo = pool.pop()
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    found = None
    if query.shape == solo.shape:
        solo.query[...] = query
        job, workspace = solo.job, solo.workspace
        if solo.kernel.run(view, snapshot.rows, removed, job, rows, NO_ROWS, workspace, 0, 1) < 0:
            found = _new_tuple(Neighbors, (solo.name(solo.labels), solo.distances.copy()))
    pool.append(solo)
    return found


def repeating(search: Method) -> Method:
    """Put that short cut before `Index.search`. Whatever is amiss is left for that to name."""

    @wraps(search)
    def search_again(
        index: Any,
        queries: Any,
        *k: Any,
        only: Any = None,
        exclude: Any = None,
        where: Any = None,
        **options: Any,
    ) -> Neighbors:
        is_simple = type(queries) is _ARRAY and queries.dtype is _FLOAT32 and exclude is None
        if is_simple and where is only is None:
            snapshot = index._live.snapshot
            try:
                pool = snapshot.parts.workspaces[_request(*k, **options)]
                solo = pool.pop()  # which `runner.run_one` left there
            except (AttributeError, LookupError, TypeError, ValueError):
                solo = None
            if solo is not None:
                if (
                    queries.shape == solo.shape
                    and snapshot.rows == solo.rows
                    and snapshot.removed == solo.removed
                ):
                    solo.query[...] = queries
                    if solo.kernel.run(*solo.arguments) < 0:
                        found = solo.name(solo.labels), solo.distances.copy()
                        pool.append(solo)
                        return _new_tuple(Neighbors, found)
                elif solo.shape is None and (found := solo.answer(snapshot, queries)):
                    pool.append(solo)  # a `ShapedSolo`
                    return _new_tuple(Neighbors, found)
                pool.append(solo)
                if queries.shape[1:] == solo.shape and len(queries) == 1:  # as FAISS is asked
                    ids, distances = search_again(index, queries[0], *k, **options)
                    return _new_tuple(Neighbors, (ids[None], distances[None]))
        elif is_simple and (only is None or type(only) is IdSet):
            hits = _among_selection(index._live.snapshot, queries, where, only, k, options)
            if hits is not None:
                return hits
        return search(index, queries, *k, only=only, exclude=exclude, where=where, **options)

    return cast(Method, search_again)
