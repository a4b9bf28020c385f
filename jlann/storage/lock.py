"""Makes the writers of one file take turns. The system frees the lock of a process that dies."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jlann.storage.sharing import once_free

POLL_SECONDS = 0.05


def _try_lock(path: Path) -> int | None:
    if sys.platform == "win32":  # which deletes such a file when its last handle closes
        try:  # access is denied for as long as the last holder's file is being deleted
            return once_free(lambda: os.open(path, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY))
        except FileExistsError:
            return None
    import fcntl

    # A lock file that another user left behind may be read-only, which flock does not mind.
    mode = os.O_RDONLY if path.exists() and not os.access(path, os.W_OK) else os.O_RDWR
    handle = os.open(path, mode | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder unlinks the file, and a lock on that one would keep nobody out.
        if os.path.samestat(os.fstat(handle), os.stat(path)):
            return handle
    except (BlockingIOError, FileNotFoundError):
        pass
    os.close(handle)
    return None


@contextmanager
def locked(path: str | os.PathLike[str], on_wait: Callable[[], None]) -> Iterator[None]:
    """Hold the lock on `path`, calling `on_wait` once if another process has it."""
    target = Path(os.path.realpath(path))
    # Beside the file and not on it, since every save replaces the file.
    lock_path = target.parent / f".{target.name[:60]}.lock"
    try:
        if (handle := _try_lock(lock_path)) is None:
            on_wait()
        while handle is None:
            time.sleep(POLL_SECONDS)
            handle = _try_lock(lock_path)
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    try:
        yield
    finally:
        with suppress(OSError):
            lock_path.unlink()
        os.close(handle)
