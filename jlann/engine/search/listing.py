"""Reads back what an index holds, apart from its vectors."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jlann.engine.search import filters
from jlann.engine.search.conditions import (
    Complaint,
    Fields,
    check_condition,
    tests_in,
    unknown_field,
)
from jlann.engine.search.request import Request
from jlann.engine.search.selections import select
from jlann.engine.state.id_map import is_one_id, is_padding
from jlann.engine.state.snapshot import Snapshot, rows_of_ids


class DoubtfulIds(np.ndarray):
    """What `ids` found under a condition that looks mistaken. `remove` refuses them.

    `{"knid": {"$ne": "hats"}}` is true of every item, and a warning comes too late to save them.
    """

    doubt = "their condition looks mistaken"

    def __array_finalize__(self, source: Any) -> None:
        self.doubt = getattr(source, "doubt", self.doubt)

    def __array_wrap__(self, array: Any, *_: Any) -> Any:  # type: ignore[override]
        return np.asarray(array)[()]  # what is worked out from them is plain


def in_doubt(ids: np.ndarray, complaints: Iterable[Complaint]) -> np.ndarray:
    """The ids, marked if a complaint about their condition is grave."""
    for complaint in complaints if len(ids) else ():
        if complaint.is_grave:
            marked = ids.view(DoubtfulIds)
            marked.doubt = complaint.text
            return marked
    return ids


def check_removable(ids: Any) -> Any:
    if isinstance(ids, DoubtfulIds) and ids.size:
        raise ValueError(f"nothing was removed, since {ids.doubt}")
    return ids


def warn(text: str) -> None:
    """At the caller's own line."""
    filters.complain({"": text}, Request(1))


def removed_rows(snapshot: Snapshot) -> np.ndarray:
    marks = snapshot.parts.ids.removals[: snapshot.rows if snapshot.removed else 0]
    return np.flatnonzero((marks > 0) & (marks <= snapshot.removed))


def families_in(snapshot: Snapshot) -> dict[str, list[str]]:
    """Of value, in each field that some item has."""
    return snapshot.table.families_without(removed_rows(snapshot))


def fields_of(snapshot: Snapshot | None) -> Fields:
    """As a search sees them: with those of removed rows, until these are freed."""
    return Fields(snapshot.table.families, lambda: [snapshot.table]) if snapshot else Fields({})


def _present_among(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
    marks = snapshot.parts.ids.removals[rows] if snapshot.removed else None
    return rows if marks is None else rows[(marks <= 0) | (marks > snapshot.removed)]


def has_field(snapshot: Snapshot, name: str) -> bool:
    """Whether some item has it, and not only rows that were removed and are yet to be freed."""
    column = snapshot.table.columns.get(name)
    if column and sum(column.counts.values()) > snapshot.removed:
        return True
    selection = select(snapshot, {name: {"$exists": True}}, None, None, True)
    return selection.count > snapshot.removed or len(_present_among(snapshot, selection.rows)) > 0


def _meeting(snapshot: Snapshot, where: Any) -> tuple[np.ndarray, list[Complaint]]:
    if where is None:
        return snapshot.present(), []
    selection = select(snapshot, where, None, None, False)
    complaints = selection.doubts
    if snapshot.removed and not any(each.is_grave for each in complaints):
        names = dict.fromkeys(test.field for test in tests_in(selection.condition))
        gone = [name for name in names if not has_field(snapshot, name)]
        complaints = complaints + [unknown_field(name, families_in(snapshot)) for name in gone]
    for each in complaints:
        warn(each.text)
    return _present_among(snapshot, selection.rows), complaints


def rows_where(snapshot: Snapshot, where: Any) -> np.ndarray:
    """The rows that are present and meet a condition, if there is one."""
    return _meeting(snapshot, where)[0]


def stored_ids(snapshot: Snapshot | None, where: Any) -> np.ndarray:
    if snapshot is None:
        check_condition({} if where is None else where)
        return np.zeros(0, np.int64)
    rows, complaints = _meeting(snapshot, where)
    return in_doubt(snapshot.ids_of(rows), complaints)


def check_field_names(fields: Any, known: Fields) -> list[str]:
    """Fields or paths; with None, every field."""
    if fields is None:
        return list(known.families)
    names = [fields] if isinstance(fields, str) else list(fields)
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"a field's name must be a string; got {name!r:.60}")
        if not known.at(name):
            warn(f"no row has the field {name!r}")
    return names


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
    names = check_field_names(fields, fields_of(snapshot))

    def look_up(some: list[Any]) -> list[dict[str, Any]]:
        rows = rows_of_ids(snapshot, some, "ids")
        return snapshot.table.records(rows, names) if snapshot else []

    return in_shape_of(ids, look_up)
