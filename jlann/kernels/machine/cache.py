"""Numba's disk cache, made to survive being built into a container image."""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache


class _Portable:
    """Mixed into a locator, which is Numba's name for one place where a cache may be kept."""

    def __init__(self, function: Callable[..., Any], source: str) -> None:
        super().__init__(function, source)  # type: ignore[call-arg]
        self._name, self._source = function.__qualname__, Path(source)

    def ensure_cache_path(self: Any) -> None:
        """Numba passes over a folder that it cannot write to, even if the kernel is there."""
        python = f".py{sys.version_info.major}{sys.version_info.minor}"
        with suppress(OSError):
            for file in os.listdir(self.get_cache_path()):
                if f".{self._name}-" in file and python in file and file.endswith(".nbi"):
                    return
        super().ensure_cache_path()  # type: ignore[misc]

    def get_source_stamp(self) -> bytes:
        """Older releases of Numba use the file's time, which an image's layers round off."""
        return hashlib.sha256(self._source.read_bytes()).digest()


class _Places(CompileResultCacheImpl):
    # Numba's first three: NUMBA_CACHE_DIR, beside the source, and the user's cache folder.
    _locator_classes = (
        *(
            type(locator.__name__, (_Portable, locator), {})
            for locator in CompileResultCacheImpl._locator_classes[:3]
        ),
        *CompileResultCacheImpl._locator_classes[3:],
    )


class KernelCache(FunctionCache):
    """The cache of one kernel. It raises RuntimeError if there is no place for it."""

    _impl_class = _Places
