"""Radius, groups and diversity: steps that choose among the hits of any way of searching."""

from typing import NamedTuple, Self, TypeAlias

import numpy as np

from jlann.engine.search import filters
from jlann.engine.search.filters import Filter
from jlann.engine.search.groups import Grouping, grouping_of
from jlann.engine.search.request import Request
from jlann.engine.state.settings import METRICS
from jlann.engine.state.snapshot import Snapshot
from jlann.kernels.search.shaping import cap_groups, pick_diverse
from jlann.kernels.vectors.rows import Rows, new_vector
from jlann.threads import Worker, run_slices, thread_count

Hits: TypeAlias = tuple[np.ndarray, np.ndarray]  # labels and distances, a line for each query

_LATE = 0.6  # of a search's depth; see `grouped`
_DEEPEST_ROUND = 16  # times k; past that, more rounds cost less than deeper ones
_MOST_LEFT_OUT = 2**21  # rows, for the queries that are searched together
_MANY_LEFT_OUT = 2**13  # a query that leaves out more is searched alone, under a mask


class Source:
    """Some queries, and a way to rank the stored items for them."""

    may_miss = False  # whether a search can pass over a nearer item

    def nearest(self, depth: int, filter_: Filter) -> Hits:
        """At least `depth` places for each query. Padding among those means that no more exist."""
        raise NotImplementedError

    def part(self, numbers: np.ndarray) -> Self:
        raise NotImplementedError

    def again(self, numbers: np.ndarray) -> Self:
        """For queries that have had hits, and want the next."""
        return self.part(numbers)

    def in_metric_units(self, hits: Hits) -> np.ndarray:
        """Their distances, on the scale of those between stored vectors."""
        return hits[1]


class Capped(NamedTuple):
    """See `cap_groups`."""

    labels: np.ndarray
    distances: np.ndarray
    filled: np.ndarray
    ranks: np.ndarray


def within(hits: Hits, radius: float | None) -> Hits:
    """Turn the hits past a radius into padding, in place."""
    if radius is not None:
        is_far = hits[1] > radius
        hits[0][is_far], hits[1][is_far] = -1, np.inf
    return hits


def rows_of_labels(snapshot: Snapshot, labels: np.ndarray) -> np.ndarray:
    """Padding stays -1."""
    rows = snapshot.parts.ids.find(labels.ravel(), snapshot.rows, snapshot.removed)
    return rows.reshape(labels.shape)


def capped(hits: Hits, groups: np.ndarray, k: int, group_size: int) -> Capped:
    shape = len(groups), k
    kept = np.empty(shape, np.int64), np.empty(shape, np.float32), np.empty(shape, np.int32)
    ranks, slots = np.empty(len(groups), np.int64), np.empty(4 << k.bit_length(), np.int64)
    if len(groups):
        cap_groups(*hits, groups, group_size, slots, *kept, ranks)
    return Capped(*kept, ranks)


def _capped_by(
    snapshot: Snapshot, grouping: Grouping, hits: Hits, k: int, group_size: int
) -> Capped:
    return capped(hits, grouping.groups.take(rows_of_labels(snapshot, hits[0])), k, group_size)


def first_depth(request: Request) -> int:
    return request.pool * (1 if request.group_by is None else 2)


def _batches(sizes: np.ndarray) -> list[np.ndarray]:
    """The places of queries that leave out so many rows, in sets that can be searched together."""
    is_many = sizes > _MANY_LEFT_OUT
    few = np.flatnonzero(~is_many)
    parts = min(1 + int(sizes[few].sum()) // _MOST_LEFT_OUT, len(few))
    together = np.array_split(few, parts) if parts > 1 else [few] * parts
    return [*together, *np.flatnonzero(is_many)[:, None]]


def grouped(snapshot: Snapshot, request: Request, k: int, source: Source, filter_: Filter) -> Hits:
    """The k nearest hits, with at most `group_size` from a group.

    A first search goes twice as deep as k. If that leaves too few, each later *round* leaves out
    the groups that are full, so one group with thousands of near rows costs one more search and not
    thousands of hits. An approximate search misses more of its last hits than of its first, so an
    answer that lies mostly *late* in its search is checked by one more round.
    """
    assert request.group_by is not None
    grouping, size = grouping_of(snapshot, request.group_by), request.group_size
    if not grouping.versions:
        filters.complain({"group_by": f"no row has the field {request.group_by!r}"}, request)
    depth = min(first_depth(request), snapshot.count)
    hits = source.nearest(depth, filter_)
    best = _capped_by(snapshot, grouping, hits, k, size)
    late = _LATE * k * depth if source.may_miss else np.inf
    is_open = (best.labels[:, -1] < 0) | (best.ranks > late)
    if depth == snapshot.count or not is_open.any():
        return best[:2]

    numbers = np.flatnonzero(is_open & (hits[0][:, depth - 1] >= 0))
    read = np.full(len(is_open), depth)  # hits that each query has had
    while len(numbers):
        had = (best.labels[numbers] >= 0).sum(axis=1)
        # Enough for the rest at the rate so far, in steps that a batch's queries can share.
        wanted = np.clip(1.5 * (k - had) * read[numbers] / had, k, _DEEPEST_ROUND * k)
        depths = np.minimum(k << np.log2(wanted / k).round().astype(int), snapshot.count)
        left_out, still_open = grouping.sizes(best.filled[numbers]).sum(axis=1), []
        for depth in set(depths.tolist()):
            alike = np.flatnonzero(depths == depth)
            for places in (alike[batch] for batch in _batches(left_out[alike])):
                some = numbers[places]
                kept = best.labels[some], best.distances[some]
                own = zip(
                    grouping.members(best.filled[some], snapshot.rows),
                    rows_of_labels(snapshot, kept[0]),
                    had[places].tolist(),
                )
                without = [np.concatenate((full, rows[:count])) for full, rows, count in own]
                narrowed = filters.narrowed(snapshot, filter_, some, without)
                hits = source.again(some).nearest(depth, narrowed)
                better = _capped_by(snapshot, grouping, _joined(kept, hits), k, size)
                for whole, part in zip(best, better):
                    whole[some] = part
                is_late = (better.ranks > _LATE * k * (depth + k)) & (had[places] < k)
                is_open = (better.labels[:, -1] < 0) | (is_late & source.may_miss)
                still_open.append(some[is_open & (hits[0][:, depth - 1] >= 0)])
        read[numbers] += depths
        numbers = np.concatenate(still_open)
    return best[:2]


def _joined(first: Hits, second: Hits) -> Hits:
    labels, distances = (np.concatenate(pair, axis=1) for pair in zip(first, second))
    order = np.lexsort((labels < 0, distances))
    order += np.arange(0, order.size, order.shape[1])[:, None]
    return labels.take(order), distances.take(order)


def diverse_places(
    originals: Rows, metric: str, rows: np.ndarray, distances: np.ndarray, k: int, request: Request
) -> np.ndarray:
    """Where in all of `rows` each query's k picks lie, and -1 for none."""
    (count, depth), picks = rows.shape, np.empty((len(rows), k), np.int64)
    given = originals, METRICS.index(metric), rows, distances, request.diversity

    def new_worker() -> Worker:
        room = new_vector(originals), np.empty(depth), np.empty(depth, np.int32)
        return lambda start, stop: pick_diverse(*given, *room, picks, start, stop)

    if count == 1 and k:
        new_worker()(0, 1)
    elif picks.size:
        run_slices(new_worker, count, max(1, 2**16 // (k * depth)), thread_count(request.threads))
    return picks


def at_places(hits: Hits, places: np.ndarray) -> Hits:
    labels, distances = hits[0].take(places), hits[1].take(places)
    if places.size and places[:, -1].min() < 0:
        labels[places < 0], distances[places < 0] = -1, np.inf
    return labels, distances


def shaped(snapshot: Snapshot, request: Request, source: Source, filter_: Filter) -> Hits:
    """The answer to a request. The source has applied its radius."""
    k, pool = min(request.k, snapshot.count), min(request.pool, snapshot.count)
    if request.group_by is not None and k:
        hits = grouped(snapshot, request, pool, source, filter_)
    elif (hits := source.nearest(pool, filter_))[0].shape[1] > pool:
        hits = hits[0][:, :pool].copy(), hits[1][:, :pool].copy()
    if not (request.diversity and k):
        return hits
    parts, rows = snapshot.parts, rows_of_labels(snapshot, hits[0])
    originals, distances = (parts.store.rows, parts.settings.metric), source.in_metric_units(hits)
    return at_places(hits, diverse_places(*originals, rows, distances, k, request))


def shaped_batch(
    snapshot: Snapshot,
    request: Request,
    source: Source,
    count: int,
    few: int = 0,
    without: filters.Groups | None = None,
    scans: bool = False,
) -> Hits:
    """`shaped`, for `count` queries whose filters may differ. See `filters.resolve`."""
    shape = count, min(request.k, snapshot.count)
    labels, distances = np.empty(shape, np.int64), np.empty(shape, np.float32)
    for numbers, filter_ in filters.resolve(snapshot, request, count, few, without, scans):
        if numbers is None:
            return shaped(snapshot, request, source, filter_)
        hits = shaped(snapshot, request, source.part(numbers), filter_)
        labels[numbers], distances[numbers] = hits
    return labels, distances
