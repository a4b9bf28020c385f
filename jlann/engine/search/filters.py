"""Joins a request's `where`, `only` and `exclude` into what each query may find."""

import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jlann.engine.search import id_sets
from jlann.engine.search.id_sets import SHORT, IdSet
from jlann.engine.search.ranges import Spans, own_ranges
from jlann.engine.search.request import Request
from jlann.engine.search.selections import Selection, alike, select
from jlann.engine.search.strategies import NO_ROWS
from jlann.engine.state.snapshot import Snapshot
from jlann.kernels.search.query import RowSets

_SEARCHED = 256  # rows; a longer exclusion for all queries is quicker to hold as a mask

Groups = list[np.ndarray]  # of rows: one for each query, or a single one for all


class Filter(NamedTuple):
    """None stands for no limit."""

    selection: Selection | None = None  # for all queries
    only: Groups | None = None  # in its place
    exclude: Groups | None = None

    @property
    def most_allowed(self) -> int:
        """The most rows that any one query may find."""
        if self.selection is not None:
            return self.selection.count
        return max(map(len, self.only)) if self.only else sys.maxsize

    def part(self, numbers: np.ndarray) -> "Filter":
        """For some of the queries."""
        only, exclude = (
            [groups[at] for at in numbers] if groups and len(groups) > 1 else groups
            for groups in (self.only, self.exclude)
        )
        only = self.only.part(numbers) if isinstance(self.only, Spans) else only
        return Filter(self.selection, only, exclude)


def complain(complaints: dict[str, str], request: Request) -> None:
    if request.complaints is not None:
        request.complaints.update(complaints)
    for text in complaints.values() if request.complaints is None else ():
        warnings.warn(text, stacklevel=depth_of_caller())


def depth_of_caller() -> int:
    """The stack level, for a warning, of the first frame outside this package."""
    frame: Any = sys._getframe(1)
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith("jlann."):
        frame, depth = frame.f_back, depth + 1
    return depth


def _rows(snapshot: Snapshot, request: Request, name: str, queries: int) -> Groups | None:
    ids = getattr(request, name)
    if ids is None or isinstance(ids, IdSet):
        return None
    groups, complaint = id_sets.rows_by_query(snapshot, id_sets.plain(ids), name, queries)
    if complaint:
        complain({name: complaint}, request)
    return groups


def _selection(snapshot: Snapshot, request: Request, where: Any) -> Selection | None:
    only = request.only if isinstance(request.only, IdSet) else None
    exclude = request.exclude if isinstance(request.exclude, IdSet) else None
    if where is None and only is None and exclude is None:
        return None
    selection = select(snapshot, where, only, exclude, request.complaints is not None)
    if selection.complaints:
        complain(selection.complaints, request)
    return selection


def _joined(snapshot: Snapshot, selection: Selection | None, given: Filter) -> Filter:
    only, exclude = given.only, given.exclude
    if only is not None and selection is not None:
        only, selection = [selection.among(rows) for rows in only], None
    if only is not None and len(only) == 1:
        selection = Selection(snapshot.rows, _as_mask_or_list(only[0], snapshot.rows))
        only = None
    if exclude is not None and len(exclude) == 1 and len(exclude[0]) > _SEARCHED and only is None:
        mask = selection.mask[: snapshot.rows].copy() if selection else np.ones(snapshot.rows, bool)
        mask[exclude[0]] = False
        is_rest = selection is None or selection.is_rest
        exclude, selection = None, Selection(snapshot.rows, mask)
        selection.is_rest = is_rest
    return Filter(selection, only, exclude)


def narrowed(snapshot: Snapshot, filter_: Filter, numbers: np.ndarray, without: Groups) -> Filter:
    """For some of the queries, each of which leaves out more rows."""
    selection, only, exclude = filter_.part(numbers)
    exclude = _both(exclude, without)
    if only is None and len(exclude[0]) <= 4 * _SEARCHED:  # a mask would serve one query alone
        return Filter(selection, None, exclude)
    return _joined(snapshot, selection, Filter(None, only, exclude))


def _both(exclude: Groups | None, without: Groups) -> Groups:
    if exclude is None:
        return without
    each = exclude * len(without) if len(exclude) == 1 else exclude
    return [np.concatenate(pair) for pair in zip(each, without)]


def _as_mask_or_list(rows: np.ndarray, size: int) -> np.ndarray:
    if len(rows) <= 2 * SHORT:
        return _sorted_set(rows)
    mask = np.zeros(size, bool)
    mask[rows] = True
    return mask


def for_one_query(snapshot: Snapshot, request: Request) -> Filter:
    """`resolve`, with less Python, for a request with at most one condition."""
    selection = _selection(snapshot, request, request.where)
    only, exclude = _rows(snapshot, request, "only", 1), _rows(snapshot, request, "exclude", 1)
    if only is None and exclude is None:
        return Filter(selection)
    return _joined(snapshot, selection, Filter(None, only, exclude))


def resolve(
    snapshot: Snapshot,
    request: Request,
    queries: int,
    few: int,
    without: Groups | None = None,
    scans: bool = False,
) -> Iterator[tuple[np.ndarray | None, Filter]]:
    """Yield the numbers of some queries, or None for all, and their filter.

    `without` holds more rows to leave out for each query. Queries whose own conditions allow up to
    `few` rows go together, and the others go with those that have the same condition. If the
    search `scans` codes, queries that differ only in a range go together too.
    """
    only, exclude = (_rows(snapshot, request, name, queries) for name in ("only", "exclude"))
    given = Filter(None, only, exclude if without is None else _both(exclude, without))
    if not isinstance(request.where, list | tuple):
        yield None, _joined(snapshot, _selection(snapshot, request, request.where), given)
        return
    if len(request.where) != queries:
        raise ValueError(f"where has {len(request.where)} conditions for {queries} queries")
    is_plain = request.only is None and not isinstance(request.exclude, IdSet)
    if scans and is_plain and (spans := own_ranges(snapshot, request.where)):
        _selection(snapshot, request, request.where[0])  # whose complaints are those of all
        yield None, given._replace(only=spans)
        return
    small: dict[int, np.ndarray] = {}
    for numbers in alike(request.where):  # one at a time, since each may need a mask
        selection = _selection(snapshot, request, request.where[numbers[0]])
        if selection and selection.count <= few and only is None and not selection.is_rest:
            small |= dict.fromkeys(numbers, selection.rows)
        else:
            yield np.array(numbers), _joined(snapshot, selection, given.part(np.array(numbers)))
    if small:
        some = np.array(list(small))
        yield some, given.part(some)._replace(only=list(small.values()))


def as_row_sets(groups: Groups | None) -> RowSets:
    if not groups:
        return NO_ROWS
    if len(groups) == 1:
        members = _sorted_set(groups[0]).astype(np.int32, copy=False)
        return RowSets(given=True, starts=np.array([0, len(members)], np.int64), rows=members)
    sizes = list(map(len, groups))
    starts, members = np.cumsum([0, *sizes], dtype=np.int64), np.concatenate(groups, dtype=np.int32)
    falls = np.flatnonzero(members[1:] <= members[:-1]) + 1
    if len(falls) >= len(groups) or not np.isin(falls, starts).all():
        # With its group's number in the high bits, one sort orders every group.
        firsts = np.arange(len(groups) + 1, dtype=np.int64) << 32
        tagged = _sorted_set(np.repeat(firsts[:-1], sizes) | members)
        starts, members = np.searchsorted(tagged, firsts), tagged.astype(np.int32)
    return RowSets(given=True, starts=starts, rows=members)


def _sorted_set(rows: np.ndarray) -> np.ndarray:
    rows = np.sort(rows)
    repeats = rows[1:] == rows[:-1]
    return np.delete(rows, np.flatnonzero(repeats)) if repeats.any() else rows
