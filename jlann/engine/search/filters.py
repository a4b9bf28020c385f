"""From the ids in `only` and `exclude` to sets of rows."""

from itertools import pairwise
from typing import Any

import numpy as np

from jlann.checks import is_sparse
from jlann.engine.search.request import is_for_each_query
from jlann.engine.state.id_map import as_ids
from jlann.engine.state.snapshot import Snapshot
from jlann.kernels.search.query import RowSets

NO_ROWS = RowSets()
_SHORT = 256  # ids; shorter groups are handled together, since a call for each costs more


def _starts(groups: list[np.ndarray]) -> np.ndarray:
    return np.cumsum([0, *map(len, groups)], dtype=np.int64)


def rows_by_query(snapshot: Snapshot, ids: Any, name: str, queries: int) -> list[np.ndarray] | None:
    """The known rows among `ids`: one array for each query, or a single one for all."""
    if ids is None:
        return None
    if is_sparse(ids):
        raise TypeError(f"{name} must hold ids, such as each row's column numbers; got a matrix")
    groups = [ids]
    if is_for_each_query(ids):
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
        found.append(checked)
    if len(found) == 1 or sum(map(len, found)) > _SHORT * len(found):
        return [rows[rows >= 0] for rows in map(snapshot.find, found)]
    rows = snapshot.find(np.concatenate(found)) if found else np.zeros(0, np.int32)
    known_before = np.append(0, np.cumsum(rows >= 0))
    starts, rows = known_before[_starts(found)].tolist(), rows[rows >= 0]
    return [rows[start:stop] for start, stop in pairwise(starts)]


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
    if len(groups) == 1 or sum(map(len, groups)) > _SHORT * len(groups):
        groups = [_sorted_set(group) for group in groups]
        starts, members = _starts(groups), np.concatenate(groups, dtype=np.int32)
    else:
        # With its group's number in the high bits, one sort orders every group.
        firsts = np.arange(len(groups) + 1, dtype=np.int64) << 32
        tagged = np.repeat(firsts[:-1], list(map(len, groups))) | np.concatenate(groups)
        tagged = _sorted_set(tagged)
        starts, members = np.searchsorted(tagged, firsts), tagged.astype(np.int32)
    return RowSets(given=True, starts=starts, rows=members)


def _sorted_set(rows: np.ndarray) -> np.ndarray:
    rows = np.sort(rows)
    repeats = rows[1:] == rows[:-1]
    return np.delete(rows, np.flatnonzero(repeats)) if repeats.any() else rows
