"""Measures the recall that a compact store's rounding leaves, while true vectors are at hand."""

import numpy as np

from jlann.checks import Matrix
from jlann.engine.recall.calibration import count_missed
from jlann.engine.search.answering import search
from jlann.engine.search.request import check_request
from jlann.engine.state.snapshot import Snapshot

_QUERIES, _K = 300, 10
_POOL = 50  # rounded neighbours, among which the true ten are taken to lie


def _distances(metric: str, query: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if metric == "l2":
        return np.linalg.norm(rows - query, axis=1)
    products = (rows * query).sum(axis=1)
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(query)
    return -products if metric == "ip" else 1 - products / np.where(lengths > 0, lengths, 1)


def store_recall(snapshot: Snapshot, matrix: Matrix, ids: np.ndarray, threads: int) -> float:
    """Some of the rows just added search the others. Of a repeated id, the last counts."""
    place_of = dict(zip(ids.tolist(), range(len(ids)))) if ids.dtype == object else None
    order = ids.argsort(kind="stable") if place_of is None else np.zeros(0, np.int64)
    picks = np.linspace(0, len(ids) - 1, _QUERIES).astype(np.int64)
    queries, settings = np.asarray(matrix[picks], np.float32), snapshot.parts.settings
    only = None if len(ids) == snapshot.rows else ids
    request = check_request(
        k=_POOL, recall=0.98, only=only, exclude=ids[picks, None], threads=threads
    )
    missed = wanted = 0
    for query, found in zip(queries, search(snapshot, queries, request).ids):
        if place_of is None:
            places = order[ids.searchsorted(found[found >= 0], "right", order) - 1]
        else:
            places = np.array([place_of[id] for id in found if id is not None], np.int64)
        true = _distances(settings.metric, query.astype("f8"), matrix[places].astype("f8"))[None]
        missed += int(count_missed(np.sort(true)[:, :_K], true[:, :_K])[0])
        wanted += min(_K, len(places))
    return 1 - missed / max(wanted, 1)
