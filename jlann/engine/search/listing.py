"""Reads back what an index holds, apart from its vectors."""

from typing import Any

import numpy as np

from jlann.engine.search import filters
from jlann.engine.search.conditions import check_condition
from jlann.engine.search.request import Request
from jlann.engine.search.selections import select
from jlann.engine.state.id_map import is_one_id, is_padding
from jlann.engine.state.snapshot import Snapshot, rows_of_ids


def rows_where(snapshot: Snapshot, where: Any) -> np.ndarray:
    """The rows that are present and meet a condition, if there is one."""
    if where is None:
        return snapshot.present()
    selection = select(snapshot, where, None, None, False)
    filters.complain(selection.complaints, Request(1))
    marks = snapshot.parts.ids.removals[selection.rows]
    return selection.rows[(marks <= 0) | (marks > snapshot.removed)]


def stored_ids(snapshot: Snapshot | None, where: Any) -> np.ndarray:
    if snapshot is None:
        check_condition({} if where is None else where)
        return np.zeros(0, np.int64)
    return snapshot.ids_of(rows_where(snapshot, where))


def check_field_names(fields: Any, known: Any) -> list[str]:
    """Those of the `fields` that are `known`, or with None all that are."""
    names = list(known) if fields is None else [fields] if isinstance(fields, str) else list(fields)
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"a field's name must be a string; got {name!r:.60}")
        if name not in known:
            filters.complain({name: f"no row has the field {name!r}"}, Request(1))
    return [name for name in names if name in known]


def in_shape_of(ids: Any, look_up: Any) -> Any:
    """`look_up` gives a record for each of a list of ids. Padding gets None."""
    if is_one_id(ids):
        return in_shape_of([ids.item() if isinstance(ids, np.ndarray) else ids], look_up)[0]
    if not hasattr(ids, "__array__"):
        ids = list(ids)
        if not all(map(is_one_id, ids)):
            return [in_shape_of(each, look_up) for each in ids]
        ids = np.array([None if id == -1 else id for id in ids], object)
    ids = np.asarray(ids)
    is_real = ~is_padding(ids) if ids.dtype.kind in "iO" else np.ones(ids.shape, bool)
    records = np.full(ids.shape, None)
    records[is_real] = look_up(ids[is_real].tolist())
    return records.tolist()


def stored_metadata(snapshot: Snapshot | None, ids: Any, fields: Any) -> Any:
    names = check_field_names(fields, snapshot.table.columns if snapshot else ())

    def look_up(some: list[Any]) -> list[dict[str, Any]]:
        rows = rows_of_ids(snapshot, some, "ids")
        return snapshot.table.records(rows, names) if snapshot else []

    return in_shape_of(ids, look_up)
