"""The type of a kernel's arrays, and what the compiler is told of the memory that kernels touch.

Numba lets a negative index count from the end, and must assume that any write may change any field
of a struct. Kernels need neither, and the two cost a search a few percent of its time.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model

ITEMS = "items"  # the region of all arrays, since several may view the same memory


class FlatType(types.Array):
    """One dimension, contiguous, and never indexed from its end. A slice may be."""

    def __init__(self, dtype: types.Type) -> None:
        super().__init__(dtype, 1, "C", name=f"flat({dtype})")

    def copy(self, **changes: Any) -> types.Array:
        plain = super().copy(**changes)
        return FlatType(plain.dtype) if (plain.ndim, plain.layout) == (1, "C") else plain


register_model(FlatType)(models.ArrayModel)


def in_region(builder: Any, access: Any, region: str) -> Any:
    """Tell LLVM that a load or a store overlaps none in another region."""
    add, zero = builder.module.add_metadata, ir.IntType(64)(0)
    kind = add([region, add(["jlann"]), zero])
    access.set_metadata("tbaa", add([kind, kind, zero]))
    return access


def _item(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    at = context.cast(builder, values[1], kinds[1], types.int64)
    if config.BOUNDSCHECK:
        cgutils.do_boundscheck(context, builder, at, array.nitems)
    return builder.gep(array.data, [at], inbounds=True)


@lower_builtin(operator.getitem, FlatType, types.Integer)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return in_region(builder, builder.load(_item(context, builder, signature.args, values)), ITEMS)


@lower_builtin(operator.setitem, FlatType, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds = signature.args
    value = context.cast(builder, values[2], kinds[2], kinds[0].dtype)
    in_region(builder, builder.store(value, _item(context, builder, kinds, values)), ITEMS)
    return context.get_dummy_value()
