"""Shapes the answer to one vector with no filter, by a plan and in arrays that are kept.

It takes the steps of `shaping.shaped`, whose Python costs as much as a small search does.
"""

import numpy as np

from jlann.engine.search import planner, runner, shaping
from jlann.engine.search.filters import Filter
from jlann.engine.search.groups import grouping_of
from jlann.engine.search.request import Request, plain_request
from jlann.engine.search.shaping import Hits
from jlann.engine.state.settings import METRICS
from jlann.engine.state.snapshot import Snapshot
from jlann.kernels.search.shaping import cap_groups, pick_diverse
from jlann.kernels.vectors.rows import new_vector

_DEEPEST = 1024


class ShapedSolo:
    """For one snapshot. It holds no reference to that, since it is kept in the snapshot's parts."""

    shape = None  # so that `repeating.py` does not take it for a plain `Solo`

    def __init__(self, snapshot: Snapshot, request: Request) -> None:
        parts, depth, pool = snapshot.parts, shaping.first_depth(request), request.pool
        plain = plain_request(request, depth)
        choice = planner.choose(snapshot, plain, Filter(), 1)
        self.solo = runner.Solo(snapshot, choice, runner.Task(depth, plain.depth))
        self.solo.aim(snapshot, choice, None)
        self.request, self.table, self.ids = request, snapshot.table, parts.ids
        self.hits = self.solo.labels, self.solo.distances
        if request.group_by is not None:
            self.groups = grouping_of(snapshot, request.group_by).groups
            self.hits = np.empty(pool, np.int64), np.empty(pool, np.float32)
            late = shaping.LATE * depth if request.aims_at_recall else np.inf
            out = *self.hits, np.empty(pool, np.int32), np.empty(1, np.int64)
            self.capping = request.group_size, late, shaping.new_slots(pool), *out
        if request.diversity:
            self.originals = parts.store.rows, METRICS.index(parts.settings.metric)
            self.picks = np.empty(request.k, np.int64)
            room = new_vector(parts.store.rows), np.empty(pool), np.empty(pool, np.int32)
            self.picking = self.hits[1], request.diversity, *room, self.picks, 0, 1

    def suits(self, snapshot: Snapshot) -> bool:
        is_same = snapshot.rows == self.solo.rows and snapshot.removed == self.solo.removed
        return is_same and snapshot.table is self.table

    def answer(self, snapshot: Snapshot, query: np.ndarray) -> Hits | None:
        """Ids and distances; or None if the query is amiss, or needs more than one search."""
        solo, request, (labels, distances) = self.solo, self.request, self.hits
        if query.shape != solo.shape or not self.suits(snapshot):
            return None
        solo.query[...] = query
        if solo.kernel.run(*solo.arguments) >= 0:
            return None
        if request.radius is not None and solo.distances[-1] > request.radius:
            count = solo.distances.searchsorted(request.radius, "right")
            solo.labels[count:], solo.distances[count:] = -1, np.inf
        if request.group_by is not None:
            groups = self.groups.take(self.ids.find(solo.labels, solo.rows, solo.removed))
            is_unsettled = cap_groups.run(solo.labels, solo.distances, groups, *self.capping)
            if is_unsettled and solo.labels[-1] >= 0:
                return None
        if not request.diversity:
            return solo.name(labels), distances.copy()
        rows = self.ids.find(labels, solo.rows, solo.removed)
        pick_diverse.run(*self.originals, rows, *self.picking)
        labels, distances = labels.take(self.picks), distances.take(self.picks)
        if self.picks[-1] < 0:
            labels[self.picks < 0], distances[self.picks < 0] = -1, np.inf
        return solo.name(labels), distances


def keep_solo(snapshot: Snapshot, request: Request) -> None:
    """Leave one under the request's key, once that has come twice to the same snapshot."""
    if max(shaping.first_depth(request), request.depth) >= min(snapshot.count, _DEEPEST):
        return
    if request.group_by is not None and not snapshot.table.sources(request.group_by):
        return  # so that each search warns
    last, state = snapshot.parts.pool(ShapedSolo), (snapshot.rows, snapshot.removed, snapshot.table)
    if last != [state]:  # between writes, making one would cost more than it saves
        last[:] = [state]
        return
    pool = snapshot.parts.pool(request)
    if not any(solo.suits(snapshot) for solo in pool):
        pool[:] = [ShapedSolo(snapshot, request)]
