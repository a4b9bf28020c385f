"""A caller's writes. Each checks its arguments against a state, and returns the state after it."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jlann import checks
from jlann.engine.recall.calibration import SAMPLE_SIZE
from jlann.engine.search.listing import check_removable
from jlann.engine.state.id_map import as_ids, is_one_id
from jlann.engine.state.settings import check_text_fields
from jlann.engine.state.snapshot import Snapshot, rows_of_ids
from jlann.engine.state.state import State
from jlann.engine.state.words import with_text_fields
from jlann.engine.write import updates
from jlann.engine.write.changes import Addition, Change, Removal, Update
from jlann.engine.write.records import check_metadata, check_order, of_one_item
from jlann.threads import thread_count

Noting = Callable[[State, Change], State]  # tells a bound index's file of a change to its rows


def add(
    state: State,
    noting: Noting,
    vectors: Any,
    ids: Any,
    metadata: Any,
    may_replace: bool,
    threads: int,
) -> tuple[State, np.ndarray]:
    settings, before = state.settings, state.snapshot
    matrix, single = checks.as_matrix(vectors, "vectors", before.parts.dim if before else None)
    checked = updates.check_new_ids(before, ids, matrix.shape[0])
    if single and metadata is not None:
        metadata = of_one_item(metadata, [before] if before else [], checked)
    fields = check_metadata(metadata, len(checked), single)
    if not len(checked):
        return state, checked
    addition = Addition(matrix, checked, fields, ids is None, may_replace)
    state = noting(state, addition)
    after = updates.added(settings, before, addition, threads)
    if settings.is_textbook and _is_unreduced(after) and not _is_unreduced(before):
        _warn_of_no_reduction(after)
    return state._replace(snapshot=after), checked


def remove(state: State, noting: Noting, ids: Any, missing_ok: bool) -> State:
    before, ids = state.snapshot, check_removable(ids)
    if missing_ok and before:
        rows = before.find(as_ids(ids, "ids"))
        rows = rows[rows >= 0]
    else:
        rows = rows_of_ids(before, [] if missing_ok else ids, "ids")
    if not (before and len(rows)):
        return state
    rows = np.unique(rows)
    state = noting(state, Removal(rows))
    return state._replace(snapshot=updates.removed(before, rows, thread_count(None)))


def update(state: State, noting: Noting, ids: Any, metadata: Any) -> State:
    before = state.snapshot
    rows = rows_of_ids(before, ids, "ids")
    if before and is_one_id(ids):
        metadata = of_one_item(metadata, [before], before.ids_of(rows))
    fields = check_metadata([] if metadata is None else metadata, len(rows), is_one_id(ids))
    check_order(ids, fields)
    if before and len(rows) > 1:
        ordered = np.sort(rows)
        if len(repeats := ordered[1:][ordered[1:] == ordered[:-1]]):
            id = before.ids_of(repeats[:1]).tolist()[0]
            raise ValueError(f"the id {id!r} is given twice")
    if not (before and fields):
        return state
    state = noting(state, Update(rows, fields))
    return state._replace(snapshot=updates.updated(before, rows, fields))


def index_text(state: State, fields: Any) -> State:
    settings = replace(state.settings, text=check_text_fields(fields))
    if settings == state.settings:
        return state
    snapshot = state.snapshot and with_text_fields(state.snapshot, settings)
    return state._replace(settings=settings, snapshot=snapshot)


def calibrate(state: State, queries: Any) -> State:
    if (before := state.snapshot) is None:
        raise ValueError("add vectors before calibrating")
    matrix, _ = checks.as_matrix(queries, "queries", before.parts.dim)
    matrix = checks.as_queries(matrix, before.parts.model.sparse)
    count = checks.check_count("the number of queries", matrix.shape[0])
    picks = np.random.default_rng([4, state.settings.seed]).permutation(count)[:SAMPLE_SIZE]
    return state._replace(snapshot=updates.with_queries(before, matrix[picks], thread_count(None)))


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
        stacklevel=7,
    )
