"""An index through time: its current snapshot, and the lock under which writes replace that."""

import logging
import os
import threading
import warnings
import weakref
from dataclasses import replace
from typing import Any

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.duplicates.finding import Join
from jlann.engine.recall.calibration import SAMPLE_SIZE
from jlann.engine.search.conditions import check_condition
from jlann.engine.search.listing import rows_where
from jlann.engine.search.request import Request, check_delta, refuse_without_originals
from jlann.engine.state.attributes import check_attributes
from jlann.engine.state.id_map import as_ids, is_one_id
from jlann.engine.state.settings import CODED_BITS, Settings, check_text_fields
from jlann.engine.state.snapshot import Snapshot, rows_of_ids
from jlann.engine.state.words import with_text_fields
from jlann.engine.write import updates
from jlann.engine.write.records import check_metadata
from jlann.threads import thread_count


class LiveIndex:
    def __init__(
        self,
        settings: Settings,
        snapshot: Snapshot | None = None,
        notes: dict[str, Any] | None = None,
    ) -> None:
        self.settings, self.snapshot = settings, snapshot
        self.notes = notes or {}  # what the commands remember with the index, as JSON
        self.writing = threading.Lock()
        self.may_warn_of_rounding = settings.store in CODED_BITS
        _indexes.add(self)

    def need_originals(self, what: str) -> None:
        if self.settings.store is None:
            raise ValueError(f"{what} needs the original vectors, but store=None keeps none")

    def ready_for(self, request: Request, what: str | None = None) -> Snapshot | None:
        """The snapshot to search. `what` names a method that cannot do without the originals."""
        if what:
            self.need_originals(what)
        snapshot = self.snapshot
        if snapshot is None:
            if self.settings.store is None:
                refuse_without_originals(request)
        elif snapshot.parts.is_outdated and (
            request.aims_at_recall or (self.settings.metric == "ip" and request.delta != 0)
        ):
            return self._brought_up_to_date()
        elif self.may_warn_of_rounding and request.aims_at_recall:
            self._warn_of_rounding(getattr(snapshot.parts.store, "recall", None), request.target)
        return snapshot

    def _warn_of_rounding(self, ceiling: float | None, asked: float) -> None:
        if ceiling is not None and asked > ceiling:
            self.may_warn_of_rounding = False
            warnings.warn(
                f"a recall of {asked:g} was asked for, but the rounding of "
                f"store={self.settings.store!r} leaves about {ceiling:.3f} of the true neighbours; "
                "the target holds for the rounded vectors",
                stacklevel=4,
            )

    def _brought_up_to_date(self) -> Snapshot | None:
        with self.writing:
            if self.snapshot and self.snapshot.parts.is_outdated:
                logging.getLogger("jlann").warning(
                    "jlann: fitting an index from an older release; save it to keep the fit"
                )
                self.snapshot = updates.up_to_date(self.snapshot, thread_count(None))
            return self.snapshot

    def joining(self, what: str, radius: Any, delta: Any, where: Any, threads: Any) -> Join:
        self.need_originals(what)
        if self.settings.metric == "ip":
            raise ValueError(
                f'{what} needs a true distance, which "ip" is not; use "cosine" or "l2"'
            )
        snapshot, radius = self.snapshot, self.settings.check_radius(radius)
        check_condition({} if where is None else where)
        rows = rows_where(snapshot, where) if snapshot else np.zeros(0, np.int32)
        return Join(snapshot, rows, radius, check_delta(delta), thread_count(threads))

    def holds(self, id: Any) -> bool:
        try:
            return is_one_id(id) and len(rows_of_ids(self.snapshot, id, "id")) == 1
        except (KeyError, TypeError):
            return False

    def vectors(self, id: Any) -> Matrix:
        self.need_originals("index[id]")
        snapshot = self.snapshot
        rows = rows_of_ids(snapshot, id, "id")
        vectors = snapshot.parts.store.take(rows) if snapshot else np.empty((0, 0), np.float32)
        return vectors[0] if is_one_id(id) and isinstance(vectors, np.ndarray) else vectors

    def add(
        self, vectors: Any, ids: Any, metadata: Any, replace: bool, threads: int | None
    ) -> np.ndarray:
        workers = thread_count(threads)
        with self.writing:
            before = self.snapshot
            matrix, single = checks.as_matrix(
                vectors, "vectors", before.parts.dim if before else None
            )
            checked = updates.check_new_ids(before, ids, matrix.shape[0])
            fields = check_metadata(metadata, len(checked), single)
            if len(checked):
                after = updates.added(
                    self.settings, before, matrix, checked, fields, ids is None, replace, workers
                )
                if self.settings.is_textbook and _is_unreduced(after) and not _is_unreduced(before):
                    _warn_of_no_reduction(after)
                self.snapshot = updates.with_store_recall(after, matrix, checked, workers)
        return checked

    def remove(self, ids: Any, missing_ok: bool) -> None:
        with self.writing:
            if missing_ok and self.snapshot:
                rows = self.snapshot.find(as_ids(ids, "ids"))
                rows = rows[rows >= 0]
            else:
                rows = rows_of_ids(self.snapshot, [] if missing_ok else ids, "ids")
            if self.snapshot and len(rows):
                self.snapshot = updates.removed(self.snapshot, rows, thread_count(None))

    def update(self, ids: Any, metadata: Any) -> None:
        with self.writing:
            rows = rows_of_ids(self.snapshot, ids, "ids")
            fields = check_metadata([] if metadata is None else metadata, len(rows), is_one_id(ids))
            if self.snapshot and len(rows) > 1:
                ordered = np.sort(rows)
                if len(repeats := ordered[1:][ordered[1:] == ordered[:-1]]):
                    id = self.snapshot.ids_of(repeats[:1]).tolist()[0]
                    raise ValueError(f"the id {id!r} is given twice")
            if self.snapshot and fields:
                self.snapshot = updates.updated(self.snapshot, rows, fields)

    def set_attributes(self, attributes: Any) -> None:
        checked = check_attributes(attributes)
        with self.writing:
            self.notes = self.notes | {"attributes": checked}

    def index_text(self, fields: Any) -> None:
        with self.writing:
            settings = replace(self.settings, text=check_text_fields(fields))
            if settings != self.settings:
                snapshot = self.snapshot and with_text_fields(self.snapshot, settings)
                self.snapshot, self.settings = snapshot, settings

    def calibrate(self, queries: Any) -> None:
        self.need_originals("calibrate")
        with self.writing:
            if self.snapshot is None:
                raise ValueError("add vectors before calibrating")
            matrix, _ = checks.as_matrix(queries, "queries", self.snapshot.parts.dim)
            matrix = checks.as_queries(matrix, self.snapshot.parts.model.sparse)
            count = checks.check_count("the number of queries", matrix.shape[0])
            picks = np.random.default_rng([4, self.settings.seed]).permutation(count)[:SAMPLE_SIZE]
            self.snapshot = updates.with_queries(self.snapshot, matrix[picks], thread_count(None))


def _is_unreduced(snapshot: Snapshot | None) -> bool:
    return bool(snapshot and snapshot.parts.model.projection.n_components >= snapshot.parts.dim)


def _warn_of_no_reduction(snapshot: Snapshot) -> None:
    settings, dim = snapshot.parts.settings, snapshot.parts.dim
    size = settings.wanted_components(snapshot.count) or 0
    if size < dim:  # the index allowed for growth
        size = settings.wanted_components(2 * snapshot.count) or 0
    option = f"eps={settings.eps}" if settings.eps else "n_components"
    warnings.warn(
        f"{option} asks for {size} dimensions, but the vectors have only {dim}, "
        "so they are rotated without loss",
        stacklevel=4,
    )


_indexes: weakref.WeakSet[LiveIndex] = weakref.WeakSet()


def _unlock_after_fork() -> None:
    # The thread that held a lock does not exist in the child, whose index is as before that write.
    for index in _indexes:
        index.writing = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_after_fork)
