"""`Index`: checks arguments, and joins the parts of the engine."""

import io
import logging
import os
import threading
import warnings
import weakref
from typing import Any, NamedTuple

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.recall import evaluating
from jlann.engine.recall.calibration import SAMPLE_SIZE
from jlann.engine.recall.evaluating import Evaluation
from jlann.engine.search import filters
from jlann.engine.search import running as searching
from jlann.engine.search.plan import Request, check_delta, check_request
from jlann.engine.state.id_map import is_one_id
from jlann.engine.state.settings import Settings, check_settings
from jlann.engine.state.snapshot import Snapshot, rows_of_ids
from jlann.engine.write import updates
from jlann.info import describe
from jlann.projection import Projection
from jlann.storage import arrays as saving
from jlann.storage.atomic import replacing
from jlann.threads import thread_count

_FLOAT32 = np.dtype(np.float32)


class Neighbors(NamedTuple):
    """Ids and distances, nearest first. A place left empty holds -1 (or None) and inf."""

    ids: np.ndarray
    distances: np.ndarray


class Index:
    """A nearest-neighbour index. It needs no training: the first `add` fixes its width.

    Args:
        metric: "l2" (Euclidean, not squared), "cosine" (1 − cos) or "ip" (−inner product).
        eps, n_components: either one selects the textbook index, which projects to the lemma's
            dimension for that distortion, or to the dimension given, and searches exactly there.
        projection: a `Projection` kind.
        bits: stored for each projected dimension: 1, 2, 4, 8 or 32.
        cells: how many cells the vectors are split into.
        store: how originals are kept for re-ranking: "float32", "float16", or None for not at all.
        seed: the same seed and calls give the same results, whatever the thread count.

    Any number of threads may search while others write. Each search sees one whole state.
    """

    def __init__(
        self,
        metric: str = "l2",
        *,
        eps: float | None = None,
        n_components: int | None = None,
        projection: str = "auto",
        bits: int | str = "auto",
        cells: int | str = "auto",
        store: str | None = "float32",
        seed: int = 0,
    ) -> None:
        sizes = {"eps": eps, "n_components": n_components, "bits": bits, "cells": cells}
        settings = check_settings(
            metric=metric, projection=projection, store=store, seed=seed, **sizes
        )
        self._start(settings, None)

    def _start(self, settings: Settings, snapshot: Snapshot | None) -> None:
        self._settings, self._snapshot = settings, snapshot
        self._writing = threading.Lock()
        _indexes.add(self)

    @property
    def metric(self) -> str:
        return self._settings.metric

    @property
    def dim(self) -> int | None:
        """The width of the vectors, or None before the first `add`."""
        return self._snapshot.parts.dim if self._snapshot else None

    @property
    def projection(self) -> Projection | None:
        """The projection in use, or None before the first `add`."""
        return self._snapshot.parts.model.projection if self._snapshot else None

    def info(self) -> dict[str, Any]:
        """Facts about the index, ready for JSON."""
        return describe(self._settings, self._snapshot)

    def __repr__(self) -> str:
        return f"<jlann.Index metric={self.metric!r} dim={self.dim} len={len(self)}>"

    def __len__(self) -> int:
        return self._snapshot.count if self._snapshot else 0

    def __contains__(self, id: Any) -> bool:
        try:
            return is_one_id(id) and len(rows_of_ids(self._snapshot, id, "id")) == 1
        except (KeyError, TypeError):
            return False

    def __getitem__(self, id: Any) -> Matrix:
        """A copy of the vector with this id (a 1 × dim CSR row, if sparse), or of several."""
        snapshot = self._snapshot
        self._need_originals("index[id]")
        rows = rows_of_ids(snapshot, id, "id")
        vectors = snapshot.parts.store.take(rows) if snapshot else np.empty((0, 0), np.float32)
        return vectors[0] if is_one_id(id) and isinstance(vectors, np.ndarray) else vectors

    __iter__ = None  # or Python would iterate by asking for the ids 0, 1, 2, ...

    def add(
        self, vectors: Any, ids: Any = None, *, replace: bool = False, threads: int | None = None
    ) -> np.ndarray:
        """Add all of the rows, or on an error none, and return their ids.

        Ids are all non-negative integers or all strings. By default they go on from the largest
        integer id ever held. A known id is an error, unless `replace` is true.
        """
        workers = thread_count(threads)
        with self._writing:
            before = self._snapshot
            matrix, _ = checks.as_matrix(vectors, "vectors", before.parts.dim if before else None)
            checked = updates.check_new_ids(before, ids, matrix.shape[0])
            if len(checked):
                after = updates.added(
                    self._settings, before, matrix, checked, ids is None, replace, workers
                )
                if self._settings.is_textbook:
                    _warn_of_no_reduction(before, after)
                self._snapshot = after
        return checked

    def remove(self, ids: Any) -> None:
        """Remove one id or several. An unknown id raises `KeyError`, and nothing is removed."""
        with self._writing:
            rows = rows_of_ids(self._snapshot, ids, "ids")
            if self._snapshot and len(rows):
                self._snapshot = updates.removed(self._snapshot, rows, thread_count(None))

    def calibrate(self, queries: Any) -> None:
        """Fit the recall target to a sample of real queries, of which up to 1,000 are kept."""
        self._need_originals("calibrate")
        with self._writing:
            if self._snapshot is None:
                raise ValueError("add vectors before calibrating")
            matrix, _ = checks.as_matrix(queries, "queries", self.dim)
            matrix = checks.as_queries(matrix, self._snapshot.parts.model.sparse)
            count = checks.check_count("the number of queries", matrix.shape[0])
            picks = np.random.default_rng([4, self._settings.seed]).permutation(count)[:SAMPLE_SIZE]
            self._snapshot = updates.with_queries(self._snapshot, matrix[picks], thread_count(None))

    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        recall: float | None = None,
        delta: float | None = None,
        probes: int | None = None,
        rerank: bool | int = True,
        only: Any = None,
        exclude: Any = None,
        threads: int | None = None,
    ) -> Neighbors:
        """Find the k nearest vectors to one query (1-D), or to each row of several.

        Args:
            recall: the mean recall wanted, as measured by calibration; 0.95 by default.
            delta: or else the most that each true neighbour's chance of being missed may be.
                0 searches exactly.
            probes: or else the number of cells to scan.
            rerank: True measures as many originals as the error bound calls for, and an integer
                that many. False returns the reduced space's own order and distances.
            only, exclude: a collection of ids for all queries, or a list of one for each.
        """
        snapshot = self._snapshot
        try:
            request = check_request(k, recall, delta, probes, rerank, threads)
        except TypeError:  # again without the cache, whose own complaint names no argument
            request = check_request.__wrapped__(k, recall, delta, probes, rerank, threads)
        if snapshot is None and self._settings.store is None:
            searching.refuse_without_originals(request)
        if snapshot is not None and snapshot.parts.is_outdated:
            snapshot = self._ready_for(request)
        if type(queries) is not np.ndarray or queries.dtype is not _FLOAT32:
            matrix, single = _as_rows(snapshot, queries)
            if type(matrix) is not np.ndarray or len(matrix) != 1:
                return _search(snapshot, request, matrix, single, only, exclude, threads)
            queries = checks.as_floats(matrix, "queries")[0 if single else slice(1)]
        if only is None and exclude is None and snapshot is not None:
            answer = searching.search_one(snapshot, request, queries)
            if answer is not None:
                if snapshot.parts.ids.names is not None:
                    answer = _named(snapshot, *answer)
                if queries.ndim == 2:
                    answer = answer[0][None], answer[1][None]
                return tuple.__new__(Neighbors, answer)
        return _search(snapshot, request, *_as_rows(snapshot, queries), only, exclude, threads)

    def evaluate(self, queries: Any, k: int = 10, **options: Any) -> Evaluation:
        """Search as `search` would with these options, and again exactly, and compare the two.

        Returns the mean `recall`, its 95% interval from `low` to `high`, and the `seconds` that
        the first search took for each query. A tie counts as found.
        """
        self._need_originals("evaluate")
        frozen = Index.__new__(Index)  # so that both searches see one state
        frozen._start(self._settings, self._ready_for(Request(k)))
        return evaluating.evaluate(frozen, queries, k, options)

    def search_radius(
        self,
        queries: Any,
        radius: float,
        *,
        delta: float = 1e-4,
        only: Any = None,
        exclude: Any = None,
        threads: int | None = None,
    ) -> Neighbors | list[Neighbors]:
        """Find the vectors at a distance of at most `radius`, each missed with chance ≤ `delta`."""
        request = check_request(128, None, check_delta(delta), None, True, None)
        snapshot, workers = self._ready_for(request), thread_count(threads)
        radius = checks.check_number("radius", radius)
        if radius < 0 and self.metric != "ip":
            raise ValueError(f"radius cannot be negative under {self.metric}; got {radius}")
        self._need_originals("search_radius")
        matrix, single = _as_rows(snapshot, queries)
        if snapshot is None:
            found = [Neighbors(*row) for row in zip(*_nothing(matrix))]
        else:
            matrix, allowed, barred = _prepare(snapshot, matrix, only, exclude)
            answers = searching.search_radius(
                snapshot, request, matrix, allowed, barred, workers, radius
            )
            found = [_named(snapshot, *answer) for answer in answers]
        return found[0] if single else found

    def similar(self, ids: Any, k: int = 10, **options: Any) -> Neighbors:
        """The neighbours of stored items, each without itself. Takes the options of `search`."""
        snapshot = self._ready_for(Request(k))
        self._need_originals("similar")
        rows = rows_of_ids(snapshot, ids, "ids")
        vectors = snapshot.parts.store.take(rows) if snapshot else np.empty((0, 0), np.float32)
        return _search_without(snapshot, list(rows[:, None]), vectors, is_one_id(ids), k, **options)

    def recommend(
        self, liked: Any, k: int = 10, *, disliked: Any = (), **options: Any
    ) -> Neighbors:
        """Search for mean(liked), or 2 mean(liked) − mean(disliked), without those items.

        Cosine averages unit vectors. Takes the options of `search`.
        """
        snapshot = self._ready_for(Request(k))
        self._need_originals("recommend")
        likes, dislikes = (
            rows_of_ids(snapshot, liked, "liked"),
            rows_of_ids(snapshot, disliked, "disliked"),
        )
        if snapshot is None or not len(likes):
            raise ValueError("liked must hold at least one id")
        weights = np.full(len(likes), (2 if len(dislikes) else 1) / len(likes))
        weights = np.append(weights, np.full(len(dislikes), -1 / max(len(dislikes), 1)))
        rows = np.append(likes, dislikes)
        query = snapshot.parts.store.blend(rows, weights, unit=self.metric == "cosine")
        return _search_without(snapshot, [rows], query, True, k, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file. If that fails, an earlier file at `path` stays whole."""
        with replacing(path) as file:
            saving.write_index(file, self._settings, self._snapshot)

    def __getstate__(self) -> bytes:
        file = io.BytesIO()
        saving.write_index(file, self._settings, self._snapshot)
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self._start(*saving.read_index(io.BytesIO(state), "the pickled index", mapped=False))

    def _ready_for(self, request: Request) -> Snapshot | None:
        """The snapshot, once one from a version 1 file has been measured for a recall target."""
        is_needed = request.aims_at_recall or (self.metric == "ip" and request.delta != 0)
        if self._snapshot and self._snapshot.parts.is_outdated and is_needed:
            with self._writing:
                if self._snapshot.parts.is_outdated:
                    logging.getLogger("jlann").warning(
                        "jlann: fitting an index from an older release; save it to keep the fit"
                    )
                    self._snapshot = updates.up_to_date(self._snapshot, thread_count(None))
        return self._snapshot

    def _need_originals(self, what: str) -> None:
        if self._settings.store is None:
            raise ValueError(f"{what} needs the original vectors, but store=None keeps none")


def load(path: str | os.PathLike[str], *, mmap: bool = False) -> Index:
    """Open a saved index, checking every byte against its checksums.

    With `mmap`, the file is mapped, not read. It then opens at once whatever its size, and only
    its structure is checked until the index is first updated or saved.
    """
    index = Index.__new__(Index)
    with open(os.fspath(path), "rb") as file:
        index._start(*saving.read_index(file, os.fsdecode(path), mmap))
    return index


def _warn_of_no_reduction(before: Snapshot | None, after: Snapshot) -> None:
    def is_unreduced(snapshot: Snapshot | None) -> bool:
        return (
            snapshot is not None
            and snapshot.parts.model.projection.n_components >= snapshot.parts.dim
        )

    if is_unreduced(after) and not is_unreduced(before):
        settings, dim = after.parts.settings, after.parts.dim
        size = settings.wanted_components(after.count) or 0
        if size < dim:  # the index allowed for growth
            size = settings.wanted_components(2 * after.count) or 0
        option = f"eps={settings.eps}" if settings.eps else "n_components"
        warnings.warn(
            f"{option} asks for {size} dimensions, but the vectors have only {dim}, "
            "so they are rotated without loss",
            stacklevel=3,
        )


def _as_rows(snapshot: Snapshot | None, queries: Any) -> tuple[Matrix, bool]:
    return checks.as_matrix(queries, "queries", snapshot.parts.dim if snapshot else None)


def _nothing(matrix: Matrix) -> Neighbors:
    shape = checks.as_queries(matrix, checks.is_sparse(matrix)).shape[0], 0
    return Neighbors(np.empty(shape, np.int64), np.empty(shape, np.float32))


def _named(snapshot: Snapshot, keys: np.ndarray, distances: np.ndarray) -> Neighbors:
    names = snapshot.parts.ids.names
    return Neighbors(keys if names is None else names.strings(keys), distances)


def _prepare(
    snapshot: Snapshot, matrix: Matrix, only: Any, exclude: Any
) -> tuple[Matrix, Any, Any]:
    """The queries as the kernel takes them, and the rows of the two filters."""
    sparse = snapshot.parts.model.sparse
    return (
        matrix if checks.is_packed(matrix) and not sparse else checks.as_queries(matrix, sparse),
        filters.rows_by_query(snapshot, only, "only", matrix.shape[0]),
        filters.rows_by_query(snapshot, exclude, "exclude", matrix.shape[0]),
    )


def _search(
    snapshot: Snapshot | None,
    request: Request,
    matrix: Matrix,
    single: bool,
    only: Any,
    exclude: Any,
    threads: int | None,
    barred_rows: list[np.ndarray] | None = None,
) -> Neighbors:
    if snapshot is None:
        found = _nothing(matrix)
    else:
        matrix, allowed, barred = _prepare(snapshot, matrix, only, exclude)
        barred = filters.joined(barred, barred_rows) if barred_rows else barred
        workers = 1 if single else thread_count(threads)
        found = _named(
            snapshot, *searching.search(snapshot, request, matrix, allowed, barred, workers)
        )
    return Neighbors(found.ids[0], found.distances[0]) if single else found


def _search_without(
    snapshot: Snapshot | None,
    rows: list[np.ndarray],
    queries: Matrix,
    single: bool,
    k: int,
    /,
    *,
    recall: float | None = None,
    delta: float | None = None,
    probes: int | None = None,
    rerank: bool | int = True,
    only: Any = None,
    exclude: Any = None,
    threads: int | None = None,
) -> Neighbors:
    request = check_request(k, recall, delta, probes, rerank, threads)
    return _search(snapshot, request, queries, single, only, exclude, threads, rows)


_indexes: weakref.WeakSet[Index] = weakref.WeakSet()


def _unlock_after_fork() -> None:
    # The thread that held a lock does not exist in the child, whose index is as before that write.
    for index in _indexes:
        index._writing = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_after_fork)
