"""All that we take from Numba beyond its documented interfaces. It only saves time.

Importing this fails if Numba has moved any of it, and `jit.py` then does without.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from numba.core import compiler
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target

OPTIONS = {"no_cfunc_wrapper": True, "_nrt": False}  # kernels need no reference counts
# Numba's passes for what kernels never use: closures, `with`, whole-array arithmetic and so on.
_UNUSED_PASSES = {
    *("with_lifting", "inline_closure_likes", "rewrite_semantic_constants", "dead_branch_prune"),
    *("Rewrite dynamic raises", "make_function_op_code_to_jit_function", "inline_inlinables"),
    *("find_literally", "literal_unroll", "LiteralPropagation", "inline_overloads"),
    *("nopython_rewrites", "nopython_supported_feature_validation"),
    "ir_legalization",  # which deletes variables, for the sake of reference counts
}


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
    """One function's disk cache, which survives damage and being built into a container image.

    Making it raises RuntimeError if there is no place for it.
    """

    _impl_class = _Places

    def is_filled(self) -> bool:
        return os.path.exists(self._cache_file._index_path)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything; nothing is compiled here
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # a full disk, or a file that was damaged meanwhile
            super().save_overload(*arguments)


class _RememberingTypes:
    """Numba's typing context, which works out the type of `int + int` afresh every time."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self.resolve_getattr = cache(context.resolve_getattr)
        self.resolve_setitem = cache(context.resolve_setitem)
        self._call = cache(lambda kind, kinds: context.resolve_function_type(kind, kinds, {}))

    def resolve_function_type(self, kind: Any, kinds: Any, keywords: Any) -> Any:
        if keywords:
            return self._context.resolve_function_type(kind, kinds, keywords)
        return self._call(kind, tuple(kinds))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


_types = _RememberingTypes(cpu_target.typing_context)


class LeanCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        self.state.typingctx = _types
        if self.state.library is None:
            self.state.library = cpu_target.target_context.codegen().create_library("jlann")
            self.state.library.enable_object_caching()
            self.state.library._optimize_functions = lambda _: None  # the whole is optimised later
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]


def use_cache(dispatcher: Any, kept: KernelCache) -> None:
    dispatcher._cache = kept


def address_of(dispatcher: Any) -> int:
    """Where the machine code of a function with one signature starts."""
    (compiled,) = dispatcher.overloads.values()
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


_inlined: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def call_inline(
    function: Any, options: dict[str, Any], context: Any, builder: Any, signature: Any, values: Any
) -> Any:
    """Compile `function` straight into its caller's module, and call it.

    Left to itself, Numba optimises and assembles a callee once more at every level of calls.
    """
    library = context.active_code_library
    known = _inlined.setdefault(library, {})
    if function not in known:
        flags = cpu_target.options.parse_as_flags(compiler.Flags(), options | {"nopython": True})
        flags.no_compile = flags.no_cpython_wrapper = flags.forceinline = True
        contexts = cpu_target.typing_context, cpu_target.target_context
        kinds = signature.args, signature.return_type
        compiled = compiler.compile_extra(
            *contexts, function, *kinds, flags, {}, library, LeanCompiler
        )
        known[function] = compiled.fndesc
        # So that LLVM drops its own copy, and does not optimise that too.
        library.get_function(compiled.fndesc.llvm_func_name).linkage = "linkonce_odr"
    return context.call_internal(builder, known[function], signature, values)


# The names that are only read later are read now, while their absence can still be made up for.
attrgetter("DefaultPassBuilder.define_nopython_pipeline", "compile_extra")(compiler)
attrgetter("target_context.call_internal")(cpu_target)
cpu_target.options.parse_as_flags(compiler.Flags(), OPTIONS | {"no_cpython_wrapper": True})
attrgetter("get_pointer_to_function", "get_function")(JITCodeLibrary)
with suppress(RuntimeError):
    KernelCache(address_of).is_filled()
