"""Compares a search with the exact one."""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jlann import checks
from jlann.engine.recall.calibration import count_missed

_Z = 1.96  # standard errors on each side of a 95% interval
_SHARED = ("only", "exclude", "where", "threads")  # the options that the exact search takes too


class Evaluation(NamedTuple):
    """A measured recall, its 95% interval, and the mean seconds for each query."""

    recall: float
    low: float
    high: float
    seconds: float


def _interval(hits: np.ndarray, wanted: np.ndarray) -> tuple[float, float, float]:
    """Wilson's interval. One query's misses go together, so they count as fewer trials."""
    recall, queries = hits.sum() / wanted.sum(), np.count_nonzero(wanted)
    variance = ((hits - recall * wanted) ** 2).sum() / wanted.sum() ** 2
    size = min(recall * (1 - recall) / variance, wanted.sum()) if variance else queries
    middle = (recall + _Z**2 / (2 * size)) / (1 + _Z**2 / size)
    half = _Z * math.sqrt(recall * (1 - recall) / size + (_Z / size) ** 2 / 4) / (1 + _Z**2 / size)
    low, high = np.clip([middle - half, middle + half], [0, recall], [recall, 1]).tolist()
    return float(recall), low, high


def _reusable(ids: Any) -> Any:
    """An iterator would be spent on the first search."""
    ids = list(ids) if isinstance(ids, Iterator) else ids
    return list(map(_reusable, ids)) if isinstance(ids, list | tuple) else ids


def evaluate(index: Any, queries: Any, k: int, options: dict[str, Any]) -> Evaluation:
    matrix, _ = checks.as_matrix(queries, "queries", index.dim)
    checks.check_count("the number of queries", matrix.shape[0])
    matrix = checks.as_floats(matrix, "queries")
    matrix = checks.near_unit(matrix)[0] if index.metric == "ip" else matrix
    options = {name: _reusable(value) for name, value in options.items()}
    shared = {name: options[name] for name in _SHARED if name in options}
    exact = index.search(matrix, k, delta=0, **shared)  # first, so that compiling is not timed
    started = time.perf_counter()
    ids, distances = index.search(matrix, k, **options)
    seconds = (time.perf_counter() - started) / matrix.shape[0]
    if not options.get("rerank", True):  # those distances are estimates
        distances = index.search(matrix, k, delta=0, only=ids).distances
    wanted = (exact.distances < np.inf).sum(axis=1)
    if not wanted.any():
        raise ValueError("there is no recall to measure, since no query has a neighbour to find")
    hits = wanted - count_missed(exact.distances, distances)
    return Evaluation(*_interval(hits, wanted), seconds)
