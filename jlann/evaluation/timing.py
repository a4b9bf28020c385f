"""Times searches, one query at a time and in a batch."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse

from jlann.evaluation.truth import Vectors

Search = Callable[[Vectors], Any]
SMALLEST_BATCH = 32
_FEWEST_QUERIES = 5


@contextmanager
def _no_collection() -> Iterator[None]:
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def split_rows(queries: Vectors, *, flat: bool = True) -> list[Vectors]:
    """Cut the queries apart ahead of the timing: 1-D if `flat` and dense, else as single rows."""
    if flat and not scipy.sparse.issparse(queries):
        return list(queries)
    return [queries[row : row + 1] for row in range(queries.shape[0])]


def time_each(search: Search, queries: Sequence[Vectors], seconds: float) -> np.ndarray:
    """The seconds that each query takes alone, for as many of them as fit in `seconds`."""
    search(queries[-1])  # whatever happens only once, such as compiling, is not timed
    with _no_collection():
        stamps = [perf_counter()]
        deadline = stamps[0] + seconds
        for query in queries:
            search(query)
            stamps.append(perf_counter())
            if stamps[-1] > deadline and len(stamps) > _FEWEST_QUERIES:
                break
    return np.diff(stamps)


def time_call(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A call's result, and the seconds that it took."""
    with _no_collection():
        start = perf_counter()
        result = call(*arguments)
        return result, perf_counter() - start


def time_batch(search: Search, queries: Vectors, seconds: float, each: float) -> tuple[Any, float]:
    """Time one batch of as many queries as fit in `seconds`, given that one alone takes `each`."""
    total = queries.shape[0]
    size = min(max(int(seconds / each), SMALLEST_BATCH), total)
    found, taken = time_call(search, queries[:size])
    if size < total and taken < seconds / 2:  # a batch can be far quicker than its queries
        return time_call(search, queries[: int(size * seconds / taken)])
    return found, taken
