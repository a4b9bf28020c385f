"""The one place that sets how kernels are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numba
from numba.core import event
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from jlann.kernels.structs import check_array, is_array, numba_type

Function = TypeVar("Function", bound=Callable[..., Any])

# Ask Numba's target, not the host: an instruction that the target lacks aborts the process.
TARGET = cpu_target.target_context.codegen().magic_tuple()

# No nnan or ninf, since kernels use infinite sentinels. Kernels allocate nothing, so they need
# no reference counts (_nrt).
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "_nrt": False}


def _fingerprint() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    settings = repr((TARGET, numba.__version__, numba.config.BOUNDSCHECK)).encode()
    return hashlib.sha256(sources + settings).hexdigest()[:12]


# Part of each cache file's name. Numba alone would miss an edit to a callee in another file.
_FINGERPRINT = _fingerprint()


class _CompileNotice(event.Listener):
    given = False

    def on_start(self, _: Any) -> None:
        if not _CompileNotice.given:
            _CompileNotice.given = True
            logging.getLogger("jlann").warning(
                "jlann: compiling kernels for this CPU; later runs reuse them and start quickly"
            )

    def on_end(self, _: Any) -> None:
        pass


class Kernel:
    """A function that Python calls, compiled on first use for the types in its annotations.

    `run` is the compiled function itself, with no dispatch and no checks, for hot paths whose
    arguments are only structs and integers.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._hints = [hint for name, hint in get_type_hints(function).items() if name != "return"]
        self._arrays = [(at, hint) for at, hint in enumerate(self._hints) if is_array(hint)]
        self.run: Callable[..., Any] = function if numba.config.DISABLE_JIT else self._compile_first
        function.__qualname__ += f"_{_FINGERPRINT}"

    def __call__(self, *arguments: Any) -> Any:
        flat = list(arguments)
        for at, hint in self._arrays:
            flat[at] = check_array(flat[at], hint)
        return self.run(*flat)

    def _compile_first(self, *arguments: Any) -> Any:
        signature = tuple(numba_type(hint) for hint in self._hints)
        options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
        with event.install_listener("numba:compile", _CompileNotice()):
            # With no writable cache folder, or a damaged cache, compile in memory.
            with suppress(Exception):
                self.run = numba.njit(self._function, cache=True, **options).compile(signature)
            if self.run == self._compile_first:
                self.run = numba.njit(self._function, **options).compile(signature)
        return self.run(*arguments)


def inner(function: Function) -> Function:
    """Mark a function that only kernels call. From Python it runs as plain Python."""
    register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function)
    return function


def inline(function: Function) -> Function:
    """Like `inner`, for a small function in a hot loop."""
    register_jitable(no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(function)
    return function
