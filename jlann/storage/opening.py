"""What `save`, `load` and `open` do."""

import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from jlann.engine.live import LiveIndex
from jlann.engine.state.state import State
from jlann.storage.arrays import write_index
from jlann.storage.bound import BoundFile, read_state
from jlann.storage.lock import locked
from jlann.storage.streams import reading, writing


def _is_own_file(index: LiveIndex, target: Any) -> bool:
    if isinstance(index.journal, BoundFile) and isinstance(target, str | os.PathLike):
        with suppress(OSError):
            paths = map(os.path.realpath, (target, index.journal.path))
            return len(set(paths)) == 1 and os.path.exists(target)
    return False


def save(index: LiveIndex, target: Any) -> None:
    if _is_own_file(index, target):
        index.compact()  # which first catches up, so that no other writer's work is lost
        return
    with writing(target) as file:
        write_index(file, index.state)


def load(source: Any, mapped: bool, name: str | None = None) -> LiveIndex:
    with reading(source, mapped) as (file, usual_name):
        return LiveIndex.of(read_state(file, name or usual_name, mapped))


def bind(
    path: str | os.PathLike[str], is_readonly: bool, new: State, given: Iterable[str]
) -> LiveIndex:
    """`new` is the index to make if there is none, and `given` names the caller's own settings."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"open needs a path, and load takes a stream; got {type(path).__name__}")
    file = BoundFile(path)
    if not is_readonly and not os.path.exists(file.path):
        with locked(file.path):
            if not os.path.exists(file.path):
                file.rewritten(new)
    state = file.read()
    for name in given:
        if (asked := getattr(new.settings, name)) != (held := getattr(state.settings, name)):
            raise ValueError(f"{name}={asked!r} was asked for, but {file.name} has {name}={held!r}")
    return LiveIndex.of(state, file, "was opened with readonly=True" if is_readonly else None)
