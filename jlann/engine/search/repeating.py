"""Answers one vector by the plan that its options got last time, with as little Python as can be.

A whole query may take 20 µs, and each line of Python on its way a hundredth of that.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

from jlann.engine.search.answering import Neighbors
from jlann.engine.search.request import FILTERS, Request, check_request

Method = TypeVar("Method", bound=Callable[..., Neighbors])
_FLOAT32, _ARRAY, _new_tuple = np.dtype(np.float32), np.ndarray, tuple.__new__


@lru_cache(maxsize=256, typed=True)
def _request(*k: Any, **options: Any) -> Request:
    return check_request(**dict(zip("k", k, strict=bool(k))), **options)


def repeating(search: Method) -> Method:
    """Put that short cut before `Index.search`. Whatever is amiss is left for that to name."""

    @wraps(search)
    def search_again(index: Any, queries: Any, *k: Any, **options: Any) -> Neighbors:
        is_vector = type(queries) is _ARRAY and queries.dtype is _FLOAT32
        if is_vector and (not options or FILTERS.isdisjoint(options)):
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
        return search(index, queries, *k, **options)

    return cast(Method, search_again)
