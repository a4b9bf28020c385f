"""The one place that sets how kernels are compiled and cached."""

import gc
import hashlib
import importlib
import logging
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, get_type_hints
from weakref import WeakKeyDictionary, WeakSet

import numba
from numba.core import compiler, event
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from jlann import kernels
from jlann.kernels.machine.cache import KernelCache
from jlann.kernels.machine.structs import check_array, is_array, numba_type

Function = TypeVar("Function", bound=Callable[..., Any])

# Ask Numba's target, not the host: an instruction that the target lacks aborts the process.
TARGET = cpu_target.target_context.codegen().magic_tuple()

# No nnan or ninf, since kernels use infinite sentinels. Kernels allocate nothing, so they need
# no reference counts (_nrt).
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "_nrt": False}


def _fingerprint() -> str:
    sources = b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))
    )
    settings = repr((TARGET, numba.__version__, numba.config.BOUNDSCHECK)).encode()
    return hashlib.sha256(sources + settings).hexdigest()[:12]


# Part of each cache file's name. Numba alone would miss an edit to a callee in another file.
_FINGERPRINT = _fingerprint()


class _LeanCompiler(compiler.CompilerBase):
    """Numba's own pipeline, less the slow passes for closures and whole-array arithmetic."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        unused = ("inline_closure_likes", "nopython_rewrites")
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in unused]
        pipeline.finalize()
        return [pipeline]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes millions of objects that stay in use, and searching them for garbage is slow."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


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


def _argument_hints(function: Callable[..., Any]) -> list[Any]:
    return [hint for name, hint in get_type_hints(function).items() if name != "return"]


class Kernel:
    """A function that Python calls, compiled on first use for the types in its annotations.

    `run` is the compiled function itself, with no dispatch and no checks, for hot paths whose
    arguments are only structs and integers.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._hints = _argument_hints(function)
        self._arrays = [(at, hint) for at, hint in enumerate(self._hints) if is_array(hint)]
        self.run: Callable[..., Any] = function if numba.config.DISABLE_JIT else self._compile_first
        self._folder: str | None = None
        function.__qualname__ += f"_{_FINGERPRINT}"
        _kernels.add(self)

    def __call__(self, *arguments: Any) -> Any:
        flat = list(arguments)
        for at, hint in self._arrays:
            flat[at] = check_array(flat[at], hint)
        return self.run(*flat)

    def compile(self) -> str | None:
        """Load the kernel, or compile it. Returns the folder that keeps it, if one can."""
        if self.run != self._compile_first:
            return self._folder
        signature = tuple(numba_type(hint) for hint in self._hints)
        options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
        options["pipeline_class"] = _LeanCompiler
        with event.install_listener("numba:compile", _CompileNotice()), _collector_paused():
            # A damaged cache is emptied and tried again. With no writable one, compile in memory.
            for is_retry in (False, True):
                with suppress(Exception):
                    dispatcher = numba.njit(self._function, **options)
                    dispatcher._cache = cache = KernelCache(self._function)
                    if is_retry:
                        cache.flush()
                    self.run, self._folder = dispatcher.compile(signature), cache.cache_path
                    return self._folder
            self.run = numba.njit(self._function, **options).compile(signature)
        return None

    def _compile_first(self, *arguments: Any) -> Any:
        self.compile()
        return self.run(*arguments)


_kernels: WeakSet[Kernel] = WeakSet()


def every_kernel() -> list[Kernel]:
    """The kernels of all modules in `jlann.kernels`, which this imports."""
    prefix = f"{kernels.__name__}."
    for module in pkgutil.walk_packages(kernels.__path__, prefix):
        importlib.import_module(module.name)
    return [kernel for kernel in _kernels if kernel._function.__module__.startswith(prefix)]


def _link(function: Function, is_inlined: bool) -> Function:
    """Let kernels call `function`, with the types in its annotations.

    It is compiled straight into the calling kernel's module. Left to itself, Numba optimises and
    assembles each callee once more at every level of calls, which triples the wait on a first run.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": is_inlined}
    in_library: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def type_call(_: Any) -> Any:
        result = numba_type(get_type_hints(function)["return"])
        return result(*map(numba_type, _argument_hints(function)))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        library = context.active_code_library
        if library not in in_library:
            flags = cpu_target.options.parse_as_flags(compiler.Flags(), options | _OPTIONS)
            flags.no_compile = True
            contexts = cpu_target.typing_context, cpu_target.target_context
            kinds = signature.args, signature.return_type
            compiled = compiler.compile_extra(
                *contexts, function, *kinds, flags, {}, library, _LeanCompiler
            )
            in_library[library] = compiled.fndesc
            if is_inlined:  # so that LLVM drops its own copy, and does not optimise that too
                library.get_function(compiled.fndesc.llvm_func_name).linkage = "linkonce_odr"
        return context.call_internal(builder, in_library[library], signature, values)

    define(function, type_call, lower)
    return function


def inner(function: Function) -> Function:
    """Mark a function that only kernels call. From Python it runs as plain Python."""
    return _link(function, is_inlined=False)


def inline(function: Function) -> Function:
    """Like `inner`, for a small function in a hot loop."""
    return _link(function, is_inlined=True)


def define(
    function: Any, type_call: Callable[[Any], Any], lower: Callable[..., Any], *shapes: Any
) -> None:
    """Teach Numba a function: the signature of a call, and the code for one."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            return type_call(kinds)

    infer_global(function, numba.types.Function(Typing))
    for shape in shapes or [(numba.types.VarArg(numba.types.Any),)]:
        lower_builtin(function, *shape)(lower)
