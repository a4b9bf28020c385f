"""Keeps the detail of float64 and integer rows, which an index would round to float32."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jlann.checks import chunks

_MEDIAN_ROWS = 1001
# Rounding moves a row by up to 2⁻²⁴ of its length. For a query this many times farther from the
# origin than from its last neighbour, that is about 10⁻⁴ of the distance between them.
_MOST_REMOTE = 2**10


def is_float32(rows: np.ndarray) -> bool:
    """Whether float32 holds every value exactly."""
    with np.errstate(over="ignore"):
        return np.can_cast(rows.dtype, np.float32) or all(
            (chunk.astype(np.float32) == chunk).all() for _, chunk in chunks(rows, sparse=False)
        )


def middle_of(rows: np.ndarray) -> np.ndarray:
    """Each column's median, which stray rows do not move. It is one of the column's values."""
    sample = rows[:: max(1, len(rows) // _MEDIAN_ROWS)]
    return np.quantile(sample, 0.5, axis=0, method="lower").astype(np.float64)


def split(rows: Any, origin: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """`rows - origin` rounded to float32, and what the rounding took off, if anything."""
    rounded, remainders = np.empty(rows.shape, np.float32), np.empty(rows.shape, np.float32)
    with np.errstate(over="ignore", invalid="ignore"):  # the index names a row that is too large
        for start, chunk in chunks(rows, sparse=False):
            exact = np.subtract(chunk, 0 if origin is None else origin, dtype=np.float64)
            place = slice(start, start + len(chunk))
            rounded[place] = exact
            remainders[place] = exact - rounded[place]
    return rounded, remainders if remainders.any() else None


def _joined(rounded: np.ndarray, remainders: np.ndarray | None, rows: Any) -> np.ndarray:
    return np.add(rounded[rows], 0 if remainders is None else remainders[rows], dtype=np.float64)


class Sharpener:
    """Answers again, in float64, the queries whose neighbours rounding may have confused.

    No one origin is near every row: two cities' coordinates are far from at least one.
    """

    def __init__(self, index: Any, remainders: np.ndarray | None) -> None:
        self._index, self.remainders = index, remainders

    @cached_property
    def _tree(self) -> KDTree:
        rounded = self._index[np.arange(len(self._index))]
        return KDTree(_joined(rounded, self.remainders, slice(None)))

    def correct(
        self,
        queries: np.ndarray,
        remainders: np.ndarray | None,
        distances: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        """Correct in place the `distances` and `rows` that the index gave for rounded `queries`."""
        if remainders is None and self.remainders is None:
            return
        lengths = np.sqrt(np.einsum("ij,ij->i", queries, queries, dtype=np.float64))
        doubtful = np.flatnonzero(lengths > _MOST_REMOTE * distances[:, -1])
        if len(doubtful):
            ranks = np.arange(1, rows.shape[1] + 1)
            exact = _joined(queries, remainders, doubtful)
            distances[doubtful], rows[doubtful] = self._tree.query(exact, ranks)
