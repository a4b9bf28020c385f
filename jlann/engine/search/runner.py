"""Carries out what the planner has chosen, in workspaces that are kept between calls."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.search.filters import Filter, Groups, as_row_sets
from jlann.engine.search.ordering import batch_order
from jlann.engine.search.request import Request
from jlann.engine.search.strategies import NO_ROWS, Choice
from jlann.engine.state.snapshot import Snapshot
from jlann.kernels.search.query import Job, RowSets
from jlann.kernels.search.searcher import Searcher
from jlann.kernels.vectors.rows import Rows, dense_rows, rows_of
from jlann.threads import run_slices

Answer = tuple[np.ndarray, np.ndarray]  # labels and distances
_LARGEST_KEPT_K = 4096  # room for a larger search is not kept between calls
_MOST_SEEN = 1024  # rows that one query can leave out with no struct made for them


class Task(NamedTuple):
    """What to find for each query. See `Job`, which hands the same to a kernel."""

    k: int
    depth: int = 0
    radius: float = math.inf
    exclude: RowSets = NO_ROWS
    is_raw: bool = False
    work: np.ndarray | None = None
    stage: str = "Searching"

    def job(self, choice: Choice, queries: Rows, out: Answer, order: np.ndarray | None) -> Job:
        given = {name: getattr(self, name) for name in ("k", "depth", "radius", "is_raw", "work")}
        room = {"ids": out[0], "distances": out[1]}
        return Job(plan=choice.plan, queries=queries, order=order, **room, **given)


def _popped(pool: list[Any]) -> Any:
    try:
        return pool.pop()
    except IndexError:  # looking first would not do, since other threads take from it too
        return None


def run(snapshot: Snapshot, choice: Choice, task: Task, queries: Matrix, threads: int) -> Answer:
    """Answer float32 queries, which are sparse if the index is. The kernel finds any not finite."""
    parts, strategy, count = snapshot.parts, choice.strategy, queries.shape[0]
    answer = np.empty((count, task.k), np.int64), np.empty((count, task.k), np.float32)
    if not answer[0].size:
        checks.as_floats(queries, "queries")
        return answer
    order = batch_order(parts, queries, threads) if strategy.gains_from_order else None
    job, k = task.job(choice, rows_of(queries), answer, order), task.depth or task.k
    members, size = strategy.sizes(snapshot, choice, k, count)
    is_kept = k * members <= _LARGEST_KEPT_K
    pool = parts.pool((strategy.new_workspace, k, members)) if is_kept else []
    index = choice.view or parts.view, snapshot.rows, snapshot.removed
    borrowed: list[Searcher] = []

    def new_worker() -> Callable[[int, int], None]:
        group = _popped(pool)
        if group is None or not strategy.is_current(snapshot, group):
            group = strategy.new_workspace(snapshot, job.queries, k, members)
        borrowed.append(group)

        def worker(start: int, stop: int) -> None:
            if strategy.kernel.run(*index, job, choice.only, task.exclude, group, start, stop) >= 0:
                checks.as_floats(queries, "queries")  # which names the first such row

        return worker

    run_slices(new_worker, count, size, threads, task.stage, tapers=size > members)
    pool.extend(borrowed)
    return answer


class Solo:
    """A batch of one dense query that is packed once and run often, since packing takes 15 µs."""

    def __init__(self, snapshot: Snapshot, choice: Choice, task: Task) -> None:
        self.query = np.zeros(snapshot.parts.dim, np.float32)
        self.shape, names = self.query.shape, snapshot.parts.ids.names
        self.name = np.ndarray.copy if names is None else names.strings  # from labels to ids
        self.labels, self.distances = np.zeros(task.k, np.int64), np.zeros(task.k, np.float32)
        self.job = task.job(
            choice, dense_rows(self.query[None]), (self.labels, self.distances), None
        )
        strategy, k = choice.strategy, task.depth or task.k
        self.choice, self.kernel = choice, strategy.kernel
        self.workspace = strategy.new_workspace(snapshot, self.job.queries, k, 1)
        spans, rows = np.zeros(2, np.int64), np.zeros(_MOST_SEEN, np.int32)
        self.seen = RowSets(given=True, starts=spans, rows=rows)

    def aim(self, snapshot: Snapshot, choice: Choice, exclude: Groups | None) -> None:
        """Set the arguments of the kernel. The choice must have the same strategy and plan."""
        if not exclude:
            left_out = NO_ROWS
        elif len(rows := exclude[0]) <= _MOST_SEEN:
            left_out = self.seen
            left_out.rows[: len(rows)], left_out.starts[1] = np.sort(rows), len(rows)
        else:
            left_out = as_row_sets(exclude)
        self.rows, self.removed = snapshot.rows, snapshot.removed
        index = choice.view or snapshot.parts.view, self.rows, self.removed
        self.arguments = *index, self.job, choice.only, left_out, self.workspace, 0, 1


def run_one(
    snapshot: Snapshot, choice: Choice, request: Request, query: np.ndarray, filter_: Filter
) -> Answer:
    """`run`, for one float32 vector.

    An unfiltered request leaves its `Solo` under its own key, where `repeating.py` finds it. One
    with just a selection notes there how it was searched.
    """
    k, depth = min(request.k, snapshot.count), min(request.depth, snapshot.count)
    exclude = filter_.exclude
    if not 0 < k <= _LARGEST_KEPT_K >= depth:
        task = Task(k, depth, exclude=as_row_sets(exclude))
        labels, distances = run(snapshot, choice, task, np.ascontiguousarray(query)[None], 1)
        return labels[0], distances[0]
    is_plain = request.unfiltered is None and not any(filter_)
    key = request if is_plain else (choice.strategy, choice.plan, k, depth)
    pool, selection = snapshot.parts.pool(key), filter_.selection
    is_settled = not len(choice.only.mask)  # which may yet give way to lists of its own
    if selection and is_settled and not (exclude or selection.complaints):
        view = choice.view or snapshot.parts.view
        selection.last_search = request.unfiltered, snapshot.removed, key, view, choice.only
    solo = _popped(pool)
    if solo is None or solo.choice[:2] != choice[:2] or (solo.job.k, solo.job.depth) != (k, depth):
        solo = Solo(snapshot, choice, Task(k, depth))
    solo.aim(snapshot, choice, exclude)
    solo.query[...] = query
    if solo.kernel.run(*solo.arguments) >= 0:
        raise checks.refuse_row("queries", 0)
    answer = solo.labels.copy(), solo.distances.copy()
    pool.append(solo)
    return answer
