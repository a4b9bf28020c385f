"""The file of a bound index: appends each write to its log, and says when to rewrite it.

A job writes its result to a new file, and copies there the frames that were logged meanwhile. So
another process can go on from its place in the old log, while it reads the new arrays at leisure.
"""

import io
import json
import logging
import os
import re
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from errno import EMLINK
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jlann import checks
from jlann.background import Task, drop_later
from jlann.engine.journal import Journal, Successor, SupersededError
from jlann.engine.state import lists
from jlann.engine.state.attributes import read_notes
from jlann.engine.state.snapshot import Room
from jlann.engine.state.state import State, Unsettled
from jlann.engine.state.stores import SparseStore
from jlann.engine.write import recording, updates, upkeep
from jlann.engine.write.changes import Addition, Change, Update
from jlann.engine.write.recording import Record, record
from jlann.engine.write.replay import Replay, replayed
from jlann.engine.write.upkeep import Due, Job
from jlann.interrupts import guarded
from jlann.storage import log, sharing
from jlann.storage.arrays import calibration_arrays, read_calibration, read_index, write_index
from jlann.storage.atomic import remove_unfinished, replacing, sync, sync_folder
from jlann.storage.container import blaming, read_arrays, write_arrays
from jlann.storage.lock import locked

_LEAST_WORK = 5000  # rows' worth of replaying, that any log may hold; or else a share of the rows:
_MOST_WORK = 1 / 4
_VALUE_BYTES = 32  # at most, for a value of metadata apart from its text
_TEXT_COST = 5  # times its size, that a text may take in the file if its words are indexed
_LARGEST_NOTES = 2**23  # bytes; larger ones are written to the header at once, to see that they fit
_SYNCED_BYTES = 2**22  # at a time by a job, since a writer's sync may wait for all that is unsynced
_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')  # in JSON


class Debt(NamedTuple):
    """What some writes leave for a rewrite of the file to do."""

    freed: int = 0  # the most bytes that it would no longer write
    work: int = 0  # what replaying them takes, in rows
    traces: int = 0  # changes that left in the file what is no longer to be found there

    def plus(self, *more: int) -> "Debt":
        return Debt(*map(sum, zip(self, Debt(*more))))


class Place(NamedTuple):
    """Where a state stands in its file."""

    mark: log.Mark
    vectors: int  # in the file's arrays
    debt: Debt = Debt()  # of its log
    is_behind: bool = False  # its arrays are those of an earlier file

    def urgency(self, size: int = 0, work: int = 0) -> float:
        """From 1 on, the file had better be rewritten than take so many more bytes and work."""
        saved = max(self.mark.base.size - self.debt.freed, 1)
        most_work = max(_LEAST_WORK, _MOST_WORK * self.vectors)
        return max((self.mark.offset + size) / (2 * saved), (self.debt.work + work) / most_work)


def _moved(state: State, **facts: Any) -> State:
    return state._replace(place=state.place._replace(**facts))


def _debt_of(state: State, change: Change) -> Debt:
    """Of the rows that a change removes or writes over."""
    snapshot, place = state.snapshot, state.place
    assert snapshot
    rows, traces = np.zeros(0, np.int32), int(not state.settings.store)  # which keeps no vectors
    if not isinstance(change, Addition):
        rows = change.rows
    elif change.may_replace and not change.are_fresh:
        rows = snapshot.find(change.ids)
        rows = rows[rows >= 0]
        traces |= len(set(change.ids.tolist())) < len(change.ids)  # only the last of each is kept
    if not len(rows):
        return Debt(traces=traces)
    table = snapshot.table
    names = change.fields.keys() if isinstance(change, Update) else table.columns.keys()
    text = table.text_bytes(rows, names)
    size = text * (_TEXT_COST if state.settings.text else 1) + len(rows) * len(names) * _VALUE_BYTES
    if isinstance(change, Update):
        return Debt(size, traces=int(text > 0))
    size += len(rows) * place.mark.base.size // max(place.vectors, 1)
    if snapshot.parts.ids.names:
        size += 4 * sum(map(len, snapshot.ids_of(rows)))
    if isinstance(store := snapshot.parts.store, SparseStore) and state.settings.store:
        size += 8 * max(int(np.sum(store.starts[rows + 1] - store.starts[rows])), 0)
    return Debt(size, traces=1)


def _beside_rows(before: State, after: State) -> tuple[list[Record], Debt]:
    """Records of what else has changed, and their debt."""
    records, debt = [], Debt()
    if after.notes is not before.notes:
        old, new = json.dumps(before.notes), json.dumps(after.notes)
        is_overwritten = not set(_STRING.findall(old)) <= set(_STRING.findall(new))
        records.append(record("notes", after.notes))
        debt = Debt(len(json.dumps(old)), 1, int(is_overwritten))
    if before.snapshot and after.snapshot and recording.is_recalibrated(before, after):
        earlier, parts = before.snapshot.parts, after.snapshot.parts
        facts = {"queries": 0 if parts.queries is None else parts.queries.shape[0]}
        write_arrays(file := io.BytesIO(), {"state": facts}, {**calibration_arrays(parts)})
        records.append(record("calibration", data=file.getvalue()))
        size = sum(array.nbytes for array in calibration_arrays(earlier).values())
        debt = debt.plus(size, 1, int(earlier.queries is not None))
    return records, debt


class _LogReplay(Replay):
    """With the records that only a file has."""

    KINDS = Replay.KINDS | {"notes", "calibration", "debt", "wear"}
    _calibration, _debt = b"", Debt()

    def notes(self, _: bytes, notes: dict[str, Any]) -> None:
        self.state = self.state._replace(notes=read_notes(notes))

    def calibration(self, data: bytes) -> None:
        self._calibration = data

    def debt(self, _: bytes, *debt: int) -> None:
        self._debt = self._debt.plus(*debt)

    def wear(self, *_: Any) -> None:
        """Version 3 logged the counters of upkeep, which replaying works out again."""

    def result(self) -> State:
        state = super().result()
        if self._calibration and state.snapshot:
            contents = read_arrays(io.BytesIO(self._calibration), "its log", mapped=False)
            found = read_calibration(contents, state.snapshot.parts.model)
            state = state._replace(snapshot=updates.with_calibration(state.snapshot, *found))
        debt = (checks.check_count("a write's debt", each, 0, 2**62) for each in self._debt)
        return _moved(state._replace(is_edited=True), debt=state.place.debt.plus(*debt))


def with_frames(state: State, name: str, frames: Iterator[tuple[bytes, log.Mark]]) -> State:
    """With the writes that some frames hold."""
    mark = state.place.mark

    def contents() -> Iterator[bytes]:
        nonlocal mark
        for content, mark in frames:  # noqa: B007
            yield content

    with blaming(name):
        after = replayed(state, contents(), _LogReplay)
    return state if mark is state.place.mark else _moved(after, mark=mark)


def read_state(
    file: BinaryIO, name: str, mapped: bool, is_bound: bool = False, verify: bool = True
) -> State:
    """All that a file holds, as of its last committed write."""
    contents = read_arrays(file, name, mapped, is_bound, verify)
    state = read_index(contents, name)
    if not mapped and (snapshot := state.snapshot) and snapshot.parts.graph:
        parts = replace(snapshot.parts, lists=lists.loosened(snapshot.parts.lists))
        state = state._replace(snapshot=snapshot.but(parts))
    count = state.snapshot.count if state.snapshot else 0
    place = Place(log.Mark.start(contents.base), count)
    return with_frames(state._replace(place=place), name, log.frames(file, name, place.mark))


def _warmed(state: State) -> State:
    return state._replace(snapshot=state.snapshot and updates.warmed(state.snapshot))


class _SyncedAsWritten:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._unsynced = file, 0

    def write(self, content: Any) -> None:
        for at in range(0, len(content), _SYNCED_BYTES):
            self._unsynced += self._file.write(content[at : at + _SYNCED_BYTES])
            if self._unsynced >= _SYNCED_BYTES:
                self.sync()

    def sync(self) -> None:
        if self._unsynced:
            self._file.flush()
            sync(self._file.fileno())
            self._unsynced = 0


class _NextFile(Successor):
    """A job's result, in a file that takes the place of the bound one when `stack` is closed."""

    def __init__(
        self, bound: "BoundFile", file: BinaryIO, source: log.Mark, stack: ExitStack
    ) -> None:
        super().__init__(bound.read_from(file, verify=False))
        self._bound, self._file, self._source, self._stack = bound, file, source, stack
        self._writer = _SyncedAsWritten(file)

    def _copied(self, old: BinaryIO) -> Iterator[tuple[bytes, log.Mark]]:
        mark = self.state.place.mark
        self._file.seek(mark.offset)
        for content, self._source in log.frames(old, self._bound.name, self._source):  # noqa: B020
            frame, mark = log.framed(mark, content)
            self._writer.write(frame)
            yield content, mark

    def _take_in(self) -> None:
        with io.BufferedReader(self._bound.opened("r")) as old:
            if not log.leads_to(old, self._source):
                raise SupersededError
            before = self.state
            self.state = with_frames(before, self._bound.name, self._copied(old))
        if recording.is_recalibrated(before, self.state):
            raise SupersededError

    def catch_up(self, current: State) -> None:
        self._take_in()
        self.state = _warmed(self.state)
        self._writer.sync()

    def swapped(self, current: State) -> State:
        self._take_in()
        log.seal(self._file, self.state.place.mark)
        self._stack.close()
        return self.state


class BoundFile(Journal):
    """It is opened afresh each time, as it may be replaced."""

    is_file = True

    def __init__(self, path: str | os.PathLike[str], verify: bool = True) -> None:
        super().__init__()
        self.name, self.verify = os.fsdecode(path), verify
        self.path = self.name if os.path.isabs(self.name) else os.path.join(os.getcwd(), self.name)
        self._reading: Task | None = None  # the arrays that another process's job has made
        self._ready: State | None = None  # with those

    def exists(self) -> bool:
        return os.path.exists(self.path)

    def _say_why(self) -> None:
        logging.getLogger("jlann").info("jlann: waiting for another writer of %s", self.name)

    def turn(self) -> AbstractContextManager[None]:
        return locked(self.path, self._say_why, is_transaction=True)

    @guarded
    def tending(self, waits: bool) -> Generator[None, None, None]:
        def on_wait() -> None:
            if not waits:
                raise BlockingIOError
            self._say_why()

        with super().tending(waits), locked(f"{os.path.realpath(self.path)}.upkeep", on_wait):
            yield

    def opened(self, mode: str) -> io.FileIO:
        return sharing.once_free(lambda: io.FileIO(self.path, mode))

    def read_from(self, file: BinaryIO, verify: bool) -> State:
        # Windows cannot replace a file that is mapped, so there it is read.
        state = read_state(file, self.name, not sharing.OPEN_FILES_ARE_BUSY, True, verify)
        return state._replace(unsettled=Unsettled())

    def read(self) -> State:
        with io.BufferedReader(self.opened("r")) as file:
            return self.read_from(file, self.verify)

    def _read_ahead(self) -> None:
        with suppress(Exception):  # `caught_up` then reads it again, and says what is wrong
            state = self.read()
            for _ in range(3):  # each takes in what was written during the last
                state = _warmed(self._latest(state, is_writing=False))
            self._ready = state

    def is_behind(self, state: State, waits: bool = False) -> bool:
        if waits and self._reading:
            self._reading.wait()
        return bool(state.place.is_behind)

    def caught_up(self, state: State, is_writing: bool) -> State:
        if self._reading and self._reading.is_running:
            return self._latest(state, is_writing)
        ready, self._ready = self._ready, None
        if state.place.is_behind:
            drop_later(state)
            state = ready or self.read()
        state = self._latest(state, is_writing)
        if state.place.is_behind:
            self._reading = Task(self._read_ahead, self)
        return state

    def _latest(self, state: State, is_writing: bool) -> State:
        mark, is_taken = state.place.mark, state.snapshot and state.snapshot.room is Room.TAKEN
        with self.opened("r") as raw:
            if is_writing and (names := os.fstat(raw.fileno()).st_nlink) > 1:
                raise OSError(
                    EMLINK,
                    f"it has {names} hard links, which its next rewrite would part; "
                    "give it a copy of its own, or share it by a symbolic link",
                    self.name,
                )
            if not (is_taken and is_writing) and log.ends_at(raw, mark):
                return state
            file = io.BufferedReader(raw)
            if not log.leads_to(file, mark):
                mark = mark.within(read_arrays(file, self.name, mapped=True, verify=False).base)
                if mark := mark and log.leads_to(file, mark) and mark:
                    state = _moved(state, mark=mark, is_behind=True)
            if mark and not is_taken:
                return with_frames(state, self.name, log.frames(file, self.name, mark))
            if mark and not is_writing and not any(log.frames(file, self.name, mark)):
                return state
            # After a failed write too, since clearing up after that would copy the index.
            if state.place.vectors > upkeep.MOST_IN_A_CALL:
                drop_later(state)
            return self.read_from(file, self.verify and not mark)

    def _is_better_rewritten(self, state: State, size: int, work: int) -> bool:
        if not (state.snapshot and state.place.mark.base.is_current):
            return True
        return state.place.urgency(size, work) >= 1 and upkeep.suits_a_call(state.snapshot, work)

    def noting(self, state: State, change: Change) -> State:
        if (unsettled := state.unsettled) is None:
            return state
        if self._is_better_rewritten(
            state, unsettled.size, unsettled.work + recording.work_of(change)
        ):
            return state._replace(unsettled=None)
        return _moved(
            super().noting(state, change), debt=state.place.debt.plus(*_debt_of(state, change))
        )

    def _frame(self, before: State, after: State) -> tuple[bytes, State] | None:
        """What to append for a write, and the state with its debt; or None, to rewrite the file."""
        if not (recording.is_replayable(before, after) and before.unsettled and after.unsettled):
            return None
        if after.place.is_behind and recording.is_recalibrated(before, after):
            return None
        rest, debt = _beside_rows(before, after)
        debt = after.place.debt.plus(*debt).plus(0, after.unsettled.work)
        own = (now - then for now, then in zip(debt, before.place.debt))
        records = recording.records_since(before.unsettled, after.unsettled)
        content = recording.packed([*records, *rest, record("debt", *own)])
        is_large = any(len(text) > _LARGEST_NOTES for text, _ in rest)
        owing = _moved(after, debt=debt._replace(work=debt.work - after.unsettled.work))
        if is_large or self._is_better_rewritten(
            owing, log.FRAME_BYTES + len(content), after.unsettled.work
        ):
            return None
        return content, _moved(after, debt=debt)

    def committed(self, before: State, after: State) -> State:
        mark = before.place.mark
        with self.opened("r+") as file:
            if not log.is_last(file, mark):
                raise OSError(
                    f"{self.name} was changed during this write, by a program that took no lock; "
                    "nothing was written"
                )
            if frame := self._frame(before, after):
                content, after = frame
                if not mark.length:  # whoever renamed the file may have died before this
                    sync_folder(self.path)
                self.has_left_traces |= after.place.debt.traces > before.place.debt.traces
                return _moved(
                    after._replace(unsettled=Unsettled()), mark=log.append(file, mark, content)
                )
        return self.rewritten(after)

    def rewritten(self, state: State) -> State:
        remove_unfinished(self.path)
        with replacing(self.path) as file:
            write_index(file, state)
            file.flush()
            # Before it is in place, so that nothing can fail afterwards.
            return self.read_from(file, verify=False)

    def due(self, state: State, erases: bool = False) -> Due:
        urgency = state.place.urgency()
        is_due = urgency >= 1 or (erases and state.place.debt.traces)
        return Due(Job.REWRITE if is_due else Job.NONE, urgency)

    def followed(self, state: State) -> State:
        remove_unfinished(self.path)
        return state

    @contextmanager
    def successor(self, state: State) -> Iterator[Successor]:
        with ExitStack() as stack:
            file, source = stack.enter_context(replacing(self.path)), state.place.mark
            writer: Any = _SyncedAsWritten(file)
            write_index(writer, state, follows=source[1:])
            writer.sync()
            del state  # to make room
            yield _NextFile(self, file, source, stack)
