"""Sparse rows by column: an inverted index, made from the store when a search first needs it."""

import numpy as np

from jlann.engine.state.settings import METRICS
from jlann.engine.state.stores import SparseStore
from jlann.kernels.search.products import Postings
from jlann.kernels.vectors.rows import COSINE, L2, padded

NO_POSTINGS = Postings()
# Postings for each stored row that a query may read in the time of a search by codes. On TF-IDF
# rows of letter triples, where the two come closest, queries read 9 and codes take twice as long.
_BREAK_EVEN = 16
_ROUNDING = 1e-6  # of a row's square, to float32
_SAMPLED = 4096  # rows


def postings_pay(store: SparseStore, rows: np.ndarray) -> bool:
    """Whether queries like a sample of `rows` are answered sooner by postings than by codes."""
    rows = rows[:_SAMPLED]
    counts = np.unique(store.take(rows).indices, return_counts=True)[1].astype(np.float64)
    return (counts * (counts - 1)).sum() <= _BREAK_EVEN * len(rows) ** 2


def make_postings(store: SparseStore, count: int, metric: str) -> Postings:
    matrix = store.take(np.arange(count))
    owners = np.repeat(np.arange(count, dtype=np.int32), np.diff(matrix.indptr))
    order = np.argsort(matrix.indices, kind="stable")
    columns = matrix.indices[order].astype(np.int32)
    starts = np.flatnonzero(np.diff(columns, prepend=-1))
    squares = np.bincount(owners, matrix.data.astype(np.float64) ** 2, count)
    return Postings(
        count=count,
        columns=columns[starts],
        starts=np.append(starts, len(columns)),
        rows=owners[order],
        values=matrix.data[order],
        terms=_bound_terms(squares, METRICS.index(metric)),
    )


def _bound_terms(squares: np.ndarray, metric: int) -> np.ndarray:
    """What `bound_terms` gives for a row, for all at once."""
    is_usual = (squares == 0) | ((squares > 1e-30) & (squares < 1e30))
    squares = np.where(is_usual, squares, 0)
    terms = np.zeros((3, padded(len(squares))), np.float32)
    offsets, scales, lengths = terms[:, : len(squares)]
    offsets[:] = np.where(is_usual, squares * (1 - _ROUNDING) * (metric == L2), -np.inf)
    scales[:] = np.where(squares > 0, squares, np.inf) ** -0.5 if metric == COSINE else 1
    lengths[:] = np.sqrt(squares)
    return terms
