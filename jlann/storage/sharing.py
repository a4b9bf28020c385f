"""Waits out Windows' refusals to touch a file that something else has open."""

import sys
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

OPEN_FILES_ARE_BUSY = sys.platform == "win32"
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)  # seconds; a virus scanner lets go within these


def once_free(action: Callable[[], Result]) -> Result:
    """Do `action`, and on Windows try again for two seconds if access is denied."""
    for pause in _PAUSES if OPEN_FILES_ARE_BUSY else ():
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    try:
        return action()
    except PermissionError as error:
        if OPEN_FILES_ARE_BUSY:
            error.strerror = (
                f"{error.strerror}: the file is read-only, or a program has it open or mapped, "
                "as jlann.load(mmap=True) does"
            )
        raise
