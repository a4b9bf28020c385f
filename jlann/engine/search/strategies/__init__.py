"""The ways of searching, each with its kernel and the room that this needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jlann.engine.state.snapshot import Snapshot
from jlann.kernels.machine.jit import Kernel
from jlann.kernels.search.query import IndexView, Plan, RowSets
from jlann.kernels.search.searcher import Searcher, new_group
from jlann.kernels.vectors.rows import Rows

NO_ROWS = RowSets()


def _new_workspace(snapshot: Snapshot, queries: Rows, k: int, members: int) -> Searcher:
    return new_group(snapshot.parts.view, queries, k, members)


def _one_at_a_time(snapshot: Snapshot, choice: "Choice", k: int, count: int) -> tuple[int, int]:
    every_code = snapshot.rows * snapshot.parts.model.space.width  # which any query may come to
    return 1, max(1, min(2**14 // (k + 54), 2**34 // every_code))


@dataclass(frozen=True, eq=False)
class Strategy:
    name: str
    kernel: Kernel
    # For `count` queries: how many are answered together, and how many in one call of the kernel.
    # A call stays well under a second, so that Ctrl-C is heard.
    sizes: Callable[[Snapshot, "Choice", int, int], tuple[int, int]] = _one_at_a_time
    new_workspace: Callable[[Snapshot, Rows, int, int], Searcher] = _new_workspace
    is_current: Callable[[Snapshot, Searcher], bool] = lambda *_: True  # asked of a kept workspace
    gains_from_order: bool = False  # like queries read the same parts of the index


class Choice(NamedTuple):
    """What the planner decides: a strategy, its numbers, and the rows that it may look at."""

    strategy: Strategy
    plan: Plan
    only: RowSets = NO_ROWS
    view: IndexView | None = None  # in place of the index's own
