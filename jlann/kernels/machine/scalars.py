"""Teaching Numba a function, and the builtins that we teach it afresh.

Numba compiles its own `min` and `max` as functions, once for each pair of types, and that takes as
long as a small kernel. Ours are one comparison.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


def define(
    function: Any, type_call: Callable[[Any], Any], lower: Callable[..., Any], *shapes: Any
) -> None:
    """Teach Numba a function: the signature of a call, and the code for one."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            return type_call(kinds)

    infer_global(function, types.Function(Typing))
    for shape in shapes or [(types.VarArg(types.Any),)]:
        lower_builtin(function, *shape)(lower)


def _choosing(beats: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def choose(first: Any, second: Any) -> Any:
        return second if beats(second, first) else first

    def type_call(kinds: Any) -> Any:
        first, second = map(types.unliteral, kinds)
        both = numba.from_dtype(np.promote_types(str(first), str(second)))
        return both(both, both)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = values
        compare = context.get_function(beats, types.boolean(*signature.args))
        return builder.select(compare(builder, (second, first)), second, first)

    define(choose, type_call, lower)
    return choose


BUILTINS = {"min": _choosing(operator.lt), "max": _choosing(operator.gt)}
