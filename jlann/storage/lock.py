"""Makes the writers of one file take turns. The system frees the lock of a process that dies."""

import errno
import logging
import os
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import NamedTuple

from jlann.storage.atomic import UNSUPPORTED
from jlann.storage.sharing import once_free

POLL_SECONDS = 0.01  # on Windows, which cannot wait for a lock


class _Hold(NamedTuple):
    handle: int
    is_transaction: bool


_holds: dict[tuple[object, ...], _Hold] = {}  # by lock file and thread


def _lock_path(path: str) -> str:
    """Beside the file and not on it, since every save replaces the file."""
    is_plain = os.path.isabs(path) and not os.path.islink(path)  # realpath slows a small write
    folder, name = os.path.split(path if is_plain else os.path.realpath(path))
    if len(name) > 60:
        name = f"{name[:52]}{zlib.crc32(os.fsencode(name)):08x}"
    return os.path.join(folder, f".{name}.lock")


def _open(path: str) -> int:
    flags = os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
    try:
        return once_free(lambda: os.open(path, flags | os.O_RDWR, 0o666))
    except PermissionError:  # another user's lock file may be read-only, which flock does not mind
        return os.open(path, flags | os.O_RDONLY, 0o666)


def _take(handle: int, waits: bool) -> bool:
    """The lock is the system's, so a lock file that a crash left behind keeps nobody out."""
    try:
        if sys.platform == "win32":
            import msvcrt

            time.sleep(POLL_SECONDS * waits)
            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
    except (BlockingIOError, PermissionError):
        return False
    return True


@lru_cache
def _say_once_that_locks_fail(folder: str) -> None:
    logging.getLogger("jlann").warning(
        "jlann: the file system of %s has no locks, so let only one process write at a time", folder
    )


def _acquire(path: str, on_wait: Callable[[], None] | None) -> int:
    waits = False
    while True:
        handle = _open(path)
        try:
            if _take(handle, waits):
                # The last holder unlinks the file, and a lock on that one would keep nobody out.
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(handle), os.stat(path)):
                        return handle
            elif not waits:
                waits = True
                if on_wait:
                    on_wait()
        except BaseException as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOLCK, *UNSUPPORTED):
                _say_once_that_locks_fail(os.path.dirname(path))
                return handle
            os.close(handle)
            raise
        os.close(handle)


def _release(path: str, handle: int) -> None:
    if sys.platform == "win32":  # which deletes no file that anyone has open
        os.close(handle)
    with suppress(OSError):
        os.unlink(path)
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):  # closing would not do, if a forked child shares the handle
            fcntl.flock(handle, fcntl.LOCK_UN)
        os.close(handle)


@contextmanager
def locked(
    path: str | os.PathLike[str],
    on_wait: Callable[[], None] | None = None,
    is_transaction: bool = False,
) -> Iterator[None]:
    """Hold the lock on `path`, calling `on_wait` once if another writer has it.

    A thread may take a lock that it holds, unless it holds it for a transaction.
    """
    try:
        lock_path = _lock_path(os.fsdecode(path))
        folder, name = os.path.split(lock_path)
        facts = os.stat(folder)
        key = facts.st_dev, facts.st_ino, name, threading.get_ident()
        hold = None if key in _holds else _Hold(_acquire(lock_path, on_wait), is_transaction)
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    if hold is None:
        if _holds[key].is_transaction:
            raise ValueError(
                f"this thread has a transaction open on {os.fspath(path)}, "
                "so nothing else can write to that file until it ends"
            )
        yield
        return
    try:
        _holds[key] = hold
        yield
    finally:
        if _holds.get(key) is hold:  # and not in a child that was forked meanwhile
            del _holds[key]
            _release(lock_path, hold.handle)


def _leave_locks_to_the_parent() -> None:
    while _holds:
        os.close(_holds.popitem()[1].handle)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_locks_to_the_parent)
