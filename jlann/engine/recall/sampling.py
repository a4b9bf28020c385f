"""A sample of the stored rows, to fit a model to and to stand in for queries."""

from typing import NamedTuple

import numpy as np

from jlann.engine.state.stores import Store
from jlann.kernels.encode.entries import measure_rows
from jlann.kernels.vectors.rows import new_vector
from jlann.threads import run_slices

_HELD_OUT = 8  # one row in this many is kept from k-means, so that it can stand in for a query
_HEAP = 32  # copies of one vector, in a sample
_SURVEYED = 16_384  # rows, or more if the cells need them


class Sample(NamedTuple):
    """Some rows, in random order."""

    rows: np.ndarray
    squares: np.ndarray
    hashes: np.ndarray

    @property
    def is_held_out(self) -> np.ndarray:
        """Going by content holds a vector's copies out with it, now and after any update.

        A heap of copies is never held out, since it needs a centroid of its own.
        """
        _, kinds, copies = np.unique(self.hashes, return_inverse=True, return_counts=True)
        return (self.hashes % _HELD_OUT == 0) & (copies[kinds] < _HEAP)

    def stand_ins(self, count: int, residuals: np.ndarray) -> np.ndarray:
        """Distinct rows to stand in for queries: held-out ones, as far as there are any.

        A row is drawn in proportion to its squared residual, so that crowds of near-copies, which
        have centroids of their own, leave room for the rows that are like new queries.
        """
        for places in (np.flatnonzero(self.is_held_out), np.arange(len(self.rows))):
            firsts = places[np.sort(np.unique(self.hashes[places], return_index=True)[1])]
            if len(firsts) >= 32:
                break
        weights = residuals[self.rows[firsts]].astype(np.float64)
        weights = np.minimum(weights, np.quantile(weights, 0.95)) + 1e-30
        # The rows are in random order, so their places serve as uniform draws.
        draws = -np.log1p(-(np.arange(len(firsts)) + 0.5) / len(firsts))
        return self.rows[firsts[np.argsort(draws / weights, kind="stable")[:count]]]


def draw_sample(
    store: Store, rows: np.ndarray, random: np.random.Generator, threads: int, count: int = 0
) -> Sample:
    picks = random.permutation(rows)[: max(count, _SURVEYED)]
    order = np.argsort(picks)  # reading in order is kinder to a disk
    squares, hashes = np.empty(len(picks)), np.empty(len(picks), np.int64)

    def look(start: int, stop: int) -> None:
        part = order[start:stop]
        some_squares, some_hashes = np.empty(len(part)), np.empty(len(part), np.int64)
        measure_rows(store.rows, picks[part], new_vector(store.rows), some_squares, some_hashes)
        squares[part], hashes[part] = some_squares, some_hashes

    run_slices(lambda: look, len(picks), 4096, threads)
    return Sample(picks, squares, hashes)
