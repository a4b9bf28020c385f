"""From the ids in `only` and `exclude` to sets of rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jlann.checks import is_sparse
from jlann.engine.ids import as_ids, is_one_id
from jlann.engine.snapshot import Snapshot
from jlann.kernels.query import RowSets

NO_ROWS = RowSets()


def _is_for_each_query(ids: Any) -> bool:
    if getattr(ids, "ndim", 1) == 2:
        return True
    if is_one_id(ids) or not (isinstance(ids, Sequence) or hasattr(ids, "ndim")):
        return False
    return len(ids) > 0 and not is_one_id(next(iter(ids)))


def rows_by_query(snapshot: Snapshot, ids: Any, name: str, queries: int) -> list[np.ndarray] | None:
    """The known rows among `ids`: one array for each query, or a single one for all."""
    if ids is None:
        return None
    if is_sparse(ids):
        raise TypeError(f"{name} must hold ids, such as each row's column numbers; got a matrix")
    groups = [ids]
    if _is_for_each_query(ids):
        groups = list(np.asarray(ids) if hasattr(ids, "ndim") else ids)
        if len(groups) != queries:
            raise ValueError(f"{name} has {len(groups)} collections of ids for {queries} queries")
    found = []
    for group in groups:
        if group is None:
            raise TypeError(f"{name} needs a collection of ids for every query; got None")
        checked = as_ids(group, name)
        if not snapshot.suits(checked):
            kind = snapshot.id_kind()
            raise TypeError(
                f"this index has {kind} ids, but {name} holds {checked[:1].tolist()[0]!r}"
            )
        rows = snapshot.find(checked)
        found.append(rows[rows >= 0])
    return found


def joined(first: list[np.ndarray] | None, second: list[np.ndarray]) -> list[np.ndarray]:
    """Each query's rows from both."""
    if first is None:
        return second
    each = first * len(second) if len(first) == 1 else first
    return [np.concatenate(pair) for pair in zip(each, second)]


def as_row_sets(groups: list[np.ndarray] | None, rows: int, few: int) -> RowSets:
    if not groups:
        return NO_ROWS
    if len(groups) == 1 and len(groups[0]) > few:
        mask = np.zeros(rows, np.uint8)
        mask[groups[0]] = 1
        return RowSets(given=True, mask=mask)
    groups = [_sorted_set(group) for group in groups]
    starts = np.cumsum([0, *map(len, groups)], dtype=np.int64)
    return RowSets(given=True, starts=starts, rows=np.concatenate(groups, dtype=np.int32))


def _sorted_set(rows: np.ndarray) -> np.ndarray:
    rows = np.sort(rows)
    repeats = rows[1:] == rows[:-1]
    return np.delete(rows, np.flatnonzero(repeats)) if repeats.any() else rows
