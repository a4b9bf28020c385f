"""Which id each row has, which row each id has, and which rows were removed.

Every row has an int64 *label*: its id, or the number of its string among the `Names`.
"""

import numbers
import threading
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np

from jlann.checks import MAX_ID_BYTES
from jlann.engine.state.memory import with_room
from jlann.errors import FormatError
from jlann.kernels.id_table import IdTable, find_rows, insert_rows

_NO_ID = "the index file is damaged: a row has no id, or no text"


def is_one_id(ids: Any) -> bool:
    return (
        isinstance(ids, str | bytes)
        or not isinstance(ids, Iterable)
        or getattr(ids, "ndim", 1) == 0
    )


def is_padding(ids: np.ndarray) -> np.ndarray:
    """Which of an answer's places are empty."""
    return np.equal(ids, np.array(None if ids.dtype == object else -1))


def as_ids(ids: Any, name: str, strict: bool = False) -> np.ndarray:
    """Return one id or a collection of them as a 1-D array of int64, or of `str` objects.

    Unless `strict`, an integer that no index could hold becomes -1, and None may pad strings.
    """
    if isinstance(ids, range) and max(abs(ids.start), abs(ids.stop)) < 2**62:
        ids = np.arange(ids.start, ids.stop, ids.step)
    elif hasattr(ids, "__array__") and not isinstance(ids, str):
        ids = np.atleast_1d(np.asarray(ids))
    elif is_one_id(ids):
        ids = [ids]
    if isinstance(ids, np.ndarray):
        if ids.ndim > 1:
            raise ValueError(f"{name} must be 1-D; got shape {ids.shape}")
        if ids.dtype.kind in "iu":
            labels = ids.astype(np.int64)
            if strict and len(labels) and labels.min() < 0:
                raise _out_of_range(name, ids[labels.argmin()])
            return labels
        ids = ids.tolist()
    if strict and isinstance(ids, set | frozenset) and len(ids) > 1:
        raise TypeError(f"{name} must be in the order of the vectors, and a set has no order")
    items = list(ids)
    kinds = set(map(type, items))
    if kinds == {int} and min(items) >= 0 and max(items) < 2**63:
        return np.array(items, np.int64)
    if all(issubclass(kind, numbers.Integral) and kind is not bool for kind in kinds):
        held = [item if 0 <= item < 2**63 else -1 for item in items]
        if strict and -1 in held:
            raise _out_of_range(name, items[held.index(-1)])
        return np.array(held, np.int64)
    if any(issubclass(kind, uuid.UUID) for kind in kinds):
        items = [str(item) if isinstance(item, uuid.UUID) else item for item in items]
        kinds = set(map(type, items))
    if all(issubclass(kind, str if strict else str | None) for kind in kinds):
        if kinds != {str}:
            items = [item if item is None else str.__str__(item) for item in items]
        if strict and 4 * max(map(len, items)) > MAX_ID_BYTES:
            longest = max(len(_encode(item)) for item in items)
            if longest > MAX_ID_BYTES:
                raise ValueError(f"an id is limited to {MAX_ID_BYTES:,} bytes; got {longest:,}")
        return np.array(items, object)
    found = " and ".join(sorted(kind.__name__ for kind in kinds))
    raise TypeError(f"{name} must be all integers or all strings; got {found}")


def _out_of_range(name: str, value: Any) -> ValueError:
    return ValueError(f"{name} must lie from 0 to 2**63 - 1, or be strings; got {value}")


def _encode(name: str) -> bytes:
    return name.encode("utf-8", "surrogatepass")


class Names:
    """Strings, numbered in order of arrival. Those of a saved index are decoded when needed."""

    def __init__(self, text: np.ndarray, ends: np.ndarray) -> None:
        self._text, self._ends = text.data, ends
        self._decoded: tuple[list[str], dict[str, int]] | None = None
        self.size = len(text) + 8 * len(ends)

    @property
    def count(self) -> int:
        return len(self._decoded[0] if self._decoded else self._ends)

    @classmethod
    def of(cls, names: Iterable[str]) -> "Names":
        return cls(*_pack(names))

    def _decode(self, start: int, stop: int) -> str:
        try:
            return str(self._text[start:stop], "utf-8", "surrogatepass")
        except UnicodeDecodeError:
            raise FormatError("the index file is damaged: a string is not valid text") from None

    def _everything(self) -> tuple[list[str], dict[str, int]]:
        if self._decoded is None:
            ends = self._ends.tolist()
            names = list(map(self._decode, [0, *ends], ends))
            # If threads race here, all go on with the one result that setdefault keeps.
            decoded = names, dict(zip(names, range(len(names))))
            self._decoded = self.__dict__.setdefault("_first_decoded", decoded)
        return self._decoded  # type: ignore[return-value]

    def strings(self, labels: np.ndarray) -> np.ndarray:
        """The string of each label, and None for -1."""
        wanted, ends = labels.ravel().tolist(), self._ends
        try:
            if self._decoded is None and len(wanted) < len(ends):
                found = [
                    self._decode(ends[label - 1] if label else 0, ends[label])
                    if label >= 0
                    else None
                    for label in wanted
                ]
            else:
                names = self._everything()[0]
                found = [names[label] if label >= 0 else None for label in wanted]
        except IndexError:
            raise FormatError(_NO_ID) from None
        return np.array(found, object).reshape(labels.shape)

    def packed(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labels' strings as one run of UTF-8, and where each ends."""
        if (labels < 0).any():
            raise FormatError(_NO_ID)
        return _pack(self.strings(labels))

    def labels(self, strings: np.ndarray) -> np.ndarray:
        """The label of each string, or -1."""
        known = self._everything()[1]
        return np.array([known.get(name, -1) for name in strings.tolist()], np.int64)

    def learn(self, strings: np.ndarray) -> None:
        names, known = self._everything()
        for name in strings.tolist():
            if name not in known:
                names.append(name)
                known[name] = len(names) - 1
                self.size += len(_encode(name)) + 8


def _pack(names: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    encoded = list(map(_encode, names))
    ends = np.cumsum(np.fromiter(map(len, encoded), np.int64, len(encoded)))
    return np.frombuffer(b"".join(encoded), np.uint8), ends


class Ids:
    """Labels and removal marks, with spare room like a store's. A hash table is made on demand."""

    def __init__(self, labels: np.ndarray, removals: np.ndarray, names: Names | None) -> None:
        self.labels, self.removals, self.names = labels, removals, names
        self._table: IdTable | None = None
        self._entered = 0  # rows in the table
        self._lock = threading.Lock()

    @classmethod
    def of(cls, labels: np.ndarray, names: Names | None) -> "Ids":
        labels = with_room(labels, len(labels), len(labels) + 1)
        return cls(labels, np.zeros(len(labels), np.int32), names)

    def with_room(self, used: int, needed: int) -> "Ids":
        labels = with_room(self.labels, used, needed)
        if labels is self.labels:
            return self
        removals = np.zeros(len(labels), np.int32)
        removals[:used] = self.removals[:used]
        return Ids(labels, removals, self.names)

    def find(self, labels: np.ndarray, rows: int, removed: int) -> np.ndarray:
        """Each label's row among the first `rows`, after `removed` removals; or -1."""
        found = np.empty(len(labels), np.int32)
        find_rows.run(self._table_of(rows), rows, removed, labels, found)
        return found

    def _table_of(self, rows: int) -> IdTable:
        if self._table is not None and self._entered >= rows:
            return self._table
        # Waiting is bounded, since a forked child may inherit the lock held.
        if not self._lock.acquire(timeout=1):
            return Ids(self.labels, self.removals, self.names)._table_of(rows)
        try:
            table, entered = self._table, self._entered
            if table is None:
                slots = np.zeros(1 << (3 * len(self.labels) // 2 + 1).bit_length(), np.int32)
                table, entered = IdTable(labels=self.labels, removals=self.removals, slots=slots), 0
            self._table = None  # until it is whole again, should this be interrupted
            insert_rows.run(table, entered, rows)
            self._entered, self._table = max(entered, rows), table
            return table
        finally:
            self._lock.release()

    def present(self, rows: int, removed: int) -> np.ndarray:
        """The rows that remain among the first `rows`, after `removed` removals."""
        marks = self.removals[:rows]
        return np.flatnonzero((marks <= 0) | (marks > removed)).astype(np.int32)

    def keeping(self, rows: np.ndarray) -> "Ids":
        if self.names is None:
            return Ids.of(self.labels[rows], None)
        names = Names(*self.names.packed(self.labels[rows]))
        return Ids.of(np.arange(len(rows), dtype=np.int64), names)

    def size(self, rows: int) -> int:
        """Bytes in use."""
        table = self._table.slots.nbytes if self._table else 0
        return 12 * rows + table + (self.names.size if self.names else 0)
