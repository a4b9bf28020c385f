"""Writes a file whole or not at all."""

import errno
import glob
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jlann.storage.sharing import once_free

_NAMED = 40  # letters of a file's name, in that of its unfinished successor
UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, errno.ENOTTY)


def sync(handle: int) -> None:
    """Return once what was written to an open file would survive a loss of power."""
    if sys.platform != "win32":
        import fcntl

        if hasattr(fcntl, "F_FULLFSYNC"):  # macOS, whose fsync stops at the drive's cache
            try:
                fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
                return
            except OSError as error:
                if error.errno not in UNSUPPORTED:
                    raise
    os.fsync(handle)


def sync_folder(path: str | os.PathLike[str]) -> None:
    """Make a file's name as durable as its content."""
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
        try:
            sync(folder)
        finally:
            os.close(folder)


def remove_unfinished(path: str | os.PathLike[str]) -> None:
    """Delete what killed writers of a file have left beside it. The caller holds its lock."""
    target = Path(os.path.realpath(path))
    if len(target.name) < _NAMED:  # or they might be another file's
        with suppress(OSError):
            for partial in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"):
                partial.unlink()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` once the block ends without an error."""
    target = Path(os.path.realpath(path))  # a symbolic link goes on pointing at the file
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write to {os.fspath(path)}: it is not a regular file")
    partial = target.with_name(f".{target.name[:_NAMED]}.{secrets.token_hex(4)}.part")
    try:
        with open(partial, "x+b") as file:
            with suppress(OSError):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            sync(file.fileno())
        once_free(lambda: os.replace(partial, target))
    except BaseException as error:
        with suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError) and error.filename == str(partial):
            error.filename = os.fspath(path)
        raise
    sync_folder(target)
