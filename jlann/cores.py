"""Starts a thread on another core than its caller's.

After a quiet spell, Linux may leave a new thread on its parent's core for the whole of a batch.
"""

import _thread
import ctypes
import os
import sys
from collections.abc import Callable
from inspect import isbuiltin

_LIBC = ctypes.PyDLL(None) if sys.platform == "linux" else None
_WORD_BITS = 8 * ctypes.sizeof(ctypes.c_ulong)


def start_elsewhere(function: Callable[..., None], *arguments: object) -> None:
    """The thread must not end before this returns, since the C library is given its address."""
    start = _thread.start_new_thread  # Thread.start can wait a millisecond for an idle core
    thread = start(function, arguments)
    # A replacement for `start`, such as gevent's, returns no such address.
    if _LIBC is None or not isbuiltin(start) or not hasattr(_LIBC, "pthread_setaffinity_np"):
        return
    if others := os.sched_getaffinity(0) - {_LIBC.sched_getcpu()}:
        mask = (ctypes.c_ulong * (max(others) // _WORD_BITS + 1))()
        for core in others:
            mask[core // _WORD_BITS] |= 1 << core % _WORD_BITS
        size = ctypes.c_size_t(ctypes.sizeof(mask))
        _LIBC.pthread_setaffinity_np(ctypes.c_ulong(thread), size, mask)  # a refusal does no harm
