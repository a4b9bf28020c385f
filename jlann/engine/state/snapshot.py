"""An index at one moment.

Searches take no lock: each reads one snapshot. A write appends past the rows that any snapshot
counts, or marks removals with numbers past those that any snapshot counts, and then makes a new
snapshot current. So a write that fails changes nothing that can be seen.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jlann.checks import Matrix
from jlann.engine.search.effort import Calibration
from jlann.engine.state.id_map import Ids, as_ids, is_one_id
from jlann.engine.state.model import Model
from jlann.engine.state.settings import Settings
from jlann.engine.state.stores import Store
from jlann.kernels.codes.fine import FineCodes, as_fine_codes
from jlann.kernels.encode.lists import Lists
from jlann.kernels.search.query import Stored


@dataclass(frozen=True, eq=False)
class Parts:
    """The arrays of an index. Many snapshots in a row share them."""

    settings: Settings
    model: Model
    lists: Lists
    store: Store  # empty under store=None
    details: np.ndarray  # for each row, its point under 32 bits, or its fine code, or nothing
    ids: Ids
    calibration: Calibration | None = None
    queries: Matrix | None = None  # the caller's calibration sample
    verify: Callable[[], None] | None = None  # checks a mapped file's checksums
    is_outdated: bool = False  # it came from a version 1 file, and has yet to be measured
    # Room for kernels to work in, kept between calls. Whoever takes from a list puts back.
    spare: dict[Any, list[Any]] = field(default_factory=dict, init=False)

    @cached_property
    def stored(self) -> Stored:
        return Stored(
            space=self.model.space,
            centres=self.model.centres,
            biases=self.model.biases,
            residual=self.model.residual,
            lists=self.lists,
            originals=self.store.rows,
            points=self.details if self.model.bits == 32 else None,
            fine=as_fine_codes(self.details) if self.model.refines else FineCodes(),
            keys=self.ids.keys,
            removals=self.ids.removals,
        )

    @cached_property
    def dim(self) -> int:
        return self.model.projection.dim

    @cached_property
    def query_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of one dense query."""
        return () if self.model.sparse else ((self.dim,), (1, self.dim))

    def pool(self, key: Any) -> list[Any]:
        if key not in self.spare and len(self.spare) >= 32:
            self.spare.clear()
        return self.spare.setdefault(key, [])


class Wear(NamedTuple):
    """How far the vectors have moved from those that the model was fitted to."""

    crowding: float = 0.0  # how unevenly those filled the cells
    drift: float = 0.0  # the excess over their usual residual since, in units of it
    long_lift: float = 0.0  # under ip, the lift that only a few of them passed
    upset: float = 0.0  # how far later vectors have passed that; 1 calls for a refit
    added: int = 0
    changed: int = 0  # vectors added or removed


class Snapshot:
    __slots__ = ("count", "next_id", "parts", "removed", "rows", "spoiled", "wear")

    def __init__(self, parts: Parts, rows: int, removed: int, next_id: int, wear: Wear) -> None:
        self.parts, self.rows, self.removed = parts, rows, removed
        self.next_id, self.wear = next_id, wear
        self.count = rows - removed
        self.spoiled = False  # a write has begun to use the spare room

    def but(self, parts: Parts, wear: Wear | None = None) -> "Snapshot":
        return Snapshot(parts, self.rows, self.removed, self.next_id, wear or self.wear)

    def present(self) -> np.ndarray:
        return self.parts.ids.present(self.rows, self.removed)

    def suits(self, ids: np.ndarray) -> bool:
        """Whether checked ids are of the kind that this index holds."""
        return not len(ids) or (ids.dtype == object) == (self.parts.ids.names is not None)

    def id_kind(self) -> str:
        return "integer" if self.parts.ids.names is None else "string"

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The row of each checked id, or -1."""
        if not self.suits(ids):
            return np.full(len(ids), -1, np.int32)
        names = self.parts.ids.names
        return self.parts.ids.find(names.keys(ids) if names else ids, self.rows, self.removed)


def rows_of_ids(snapshot: Snapshot | None, ids: Any, name: str) -> np.ndarray:
    """The row of each id, all of which must be known."""
    ids = list(ids) if isinstance(ids, Iterator) else ids
    checked = as_ids(ids, name)
    rows = snapshot.find(checked) if snapshot else np.full(len(checked), -1, np.int32)
    if len(rows) and rows.min() < 0:
        at = int(rows.argmin())
        unknown = checked[at : at + 1].tolist()[0]
        if unknown == -1:  # stands for any integer out of range
            unknown = ids if is_one_id(ids) else list(ids)[at]
        raise KeyError(unknown)
    return rows
