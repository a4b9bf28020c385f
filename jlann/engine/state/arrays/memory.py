"""Arrays with room to grow, in memory or, when large, in an unlinked scratch file."""

import ctypes
import math
import mmap
import os
import tempfile
import time
import weakref
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from jlann import cgroups
from jlann.checks import CHUNK_BYTES
from jlann.engine.state.arrays.mapping import extended, mapping_of
from jlann.kernels.machine.selection import aligned

_MOST_IN_MEMORY = 2**31
_MOST_FROM_A_FILE = 2**27  # whoever maps a file larger than this wants it kept out of memory
_LEAST_SPARED = 2**20  # bytes; a smaller array is moved in no time
_unclaimed: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()  # by address


class _Scratch(mmap.mmap):
    owner: int  # a forked child shares the pages, so only this process may write to them


def _memory_limit() -> float:
    """An eighth of the memory that this process may use."""
    limits = [8.0 * _MOST_IN_MEMORY, cgroups.memory_limit()]
    with suppress(ImportError, OSError, ValueError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_DATA)[0])
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limit for limit in limits if limit > 0) / 8


@lru_cache(maxsize=1)
def _spare_bytes(_second: int) -> int:
    return int(_memory_limit()) // 2


def spare_bytes() -> int:
    """How much room an array may set aside. That costs no memory until it is used."""
    return _spare_bytes(int(time.monotonic()))


def allocate(shape: tuple[int, ...], dtype: Any, from_file: bool = False) -> np.ndarray:
    """Zeros. `from_file` says that they are about to be filled from a mapped array."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= 2**24 or size <= min(_memory_limit(), _MOST_FROM_A_FILE if from_file else math.inf):
        return aligned(size).view(dtype).reshape(shape)
    with tempfile.TemporaryFile(prefix="jlann-") as file:
        try:
            # Claim the disk now: a mapped write to a full disk would kill the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
        except OSError as error:
            folder = tempfile.gettempdir()
            advice = (
                f"no room for {size:,} bytes of vectors in {folder}; set TMPDIR to another folder"
            )
            raise OSError(error.errno, f"{error.strerror}: {advice}") from None
        scratch = _Scratch(file.fileno(), size)
    scratch.owner = os.getpid()
    return np.frombuffer(scratch, dtype).reshape(shape)


def give_back() -> None:
    """Return freed memory to the system. glibc keeps up to 64 MB of it for each thread."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def allocate_with_spare(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros, with room after them that `with_spare` hands to the first who asks."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= _LEAST_SPARED or size > _memory_limit():
        return allocate(shape, dtype)
    raw = aligned(size + min(3 * size, spare_bytes()))
    _unclaimed[raw.ctypes.data] = raw.base
    return raw[:size].view(dtype).reshape(shape)


def with_spare(array: np.ndarray) -> np.ndarray:
    if (whole := _unclaimed.pop(array.ctypes.data, None)) is None or not len(array):
        return array
    raw, row_bytes = whole[array.ctypes.data - whole.ctypes.data :], array[:1].nbytes
    return raw[: len(raw) // row_bytes * row_bytes].view(array.dtype).reshape(-1, *array.shape[1:])


def _is_ours(array: np.ndarray) -> bool:
    if array.nbytes <= 2**24:
        return array.flags.writeable
    mapping = mapping_of(array)
    return array.flags.writeable and (
        not isinstance(mapping, mmap.mmap) or getattr(mapping, "owner", 0) == os.getpid()
    )


def with_room(
    array: np.ndarray,
    used: int,
    needed: int,
    dtype: Any = None,
    from_file: bool = False,
    only_appends: bool = False,
) -> np.ndarray:
    """`array` if it can take `needed` rows, and else a larger one that has its first `used`.

    `only_appends` promises that those `used` will never be written.
    """
    if needed > len(array) == used and only_appends:
        array = with_spare(array)
    if needed <= len(array) and dtype is None and _is_ours(array):
        return array
    # The largest arrays only append. They get more room, since to move one would hold up a write.
    row_bytes = np.dtype(dtype or array.dtype).itemsize * math.prod(array.shape[1:])
    ample = min(needed, spare_bytes() // max(row_bytes, 1)) if only_appends else 0
    if dtype is None and (needed - used) * array[:1].nbytes <= _MOST_FROM_A_FILE:
        length = needed + max(ample, needed // (16 if only_appends else 4)) + 16
        if (longer := extended(array[:used], length, only_appends)) is not None:
            return longer
    length = needed + max(needed // 4, used // 2) + 16
    from_file = from_file or mapping_of(array) is not None
    if ample and not from_file:
        length = max(length, min(needed + ample, 2 * spare_bytes() // max(row_bytes, 1)))
    grown = allocate((length, *array.shape[1:]), dtype or array.dtype, from_file)
    step = _chunk_rows(array)
    for start in range(0, used, step):
        grown[start : min(start + step, used)] = array[start : min(start + step, used)]
    return grown


def gathered(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`array[rows]`, with room to grow."""
    out = with_room(array[:0], 0, len(rows), array.dtype, only_appends=True)
    step = _chunk_rows(array)
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        out[start : start + len(some)] = array[some]
    return out


def _chunk_rows(array: np.ndarray) -> int:
    return max(1, CHUNK_BYTES // max(1, array.itemsize * math.prod(array.shape[1:])))
