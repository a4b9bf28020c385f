"""A kernel's arrays: a pointer and a length, with items, slices, `len` and iteration.

Numba's own arrays have seven fields and let an index count from the end. Kernels need neither, and
the code for them takes about as long to compile as all the rest.
"""

import operator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    lower_builtin,
    models,
    register_model,
    type_callable,
    unbox,
)

ITEMS = "items"  # the region of all arrays, since several may view the same memory
_WORD = ir.IntType(64)


class _FlatIterator(types.SimpleIteratorType):
    def __init__(self, dtype: types.Type) -> None:
        super().__init__(f"iter(flat({dtype}))", dtype)


class FlatType(types.SimpleIterableType):
    """One dimension, contiguous, and never indexed or sliced from its end."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"flat({dtype})", _FlatIterator(dtype))


@register_model(FlatType)
class _FlatModel(models.StructModel):
    def __init__(self, manager: Any, kind: FlatType) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("size", types.int64)]
        super().__init__(manager, kind, members)


@register_model(_FlatIterator)
class _IteratorModel(models.StructModel):
    def __init__(self, manager: Any, kind: _FlatIterator) -> None:
        members = [("flat", FlatType(kind.yield_type)), ("at", types.CPointer(types.int64))]
        super().__init__(manager, kind, members)


def pair(builder: Any, first: Any, second: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [first, second])


def length(builder: Any, flat: Any) -> Any:
    return builder.extract_value(flat, 1)


def address(context: Any, builder: Any, flat: Any, at: Any, count: int = 1) -> Any:
    """A pointer to `count` items, which is checked when Numba checks bounds."""
    if numba.config.BOUNDSCHECK and count:
        for end in (at, builder.add(at, _WORD(count - 1)))[:count]:
            cgutils.do_boundscheck(context, builder, end, length(builder, flat))
    return builder.gep(builder.extract_value(flat, 0), [at], inbounds=count > 0)


def in_region(builder: Any, access: Any, region: str) -> Any:
    """Tell LLVM that a load or a store overlaps none in another region."""
    add, zero = builder.module.add_metadata, _WORD(0)
    kind = add([region, add(["jlann"]), zero])
    access.set_metadata("tbaa", add([kind, kind, zero]))
    return access


@unbox(FlatType)
def _unbox(kind: FlatType, instance: Any, c: Any) -> NativeValue:
    whole = types.Array(kind.dtype, 1, "C")
    native = c.unbox(whole, instance)
    array = c.context.make_array(whole)(c.context, c.builder, native.value)
    if c.context.enable_nrt:  # the caller holds the array, and nothing would free this reference
        with c.builder.if_then(c.builder.not_(native.is_error)):
            c.context.nrt.decref(c.builder, whole, native.value)
    return NativeValue(pair(c.builder, array.data, array.nitems), is_error=native.is_error)


@type_callable(len)
def _type_length(_: Any) -> Any:
    return lambda flat: types.int64 if isinstance(flat, FlatType) else None


@lower_builtin(len, FlatType)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return length(builder, values[0])


@type_callable(operator.getitem)
def _type_read(_: Any) -> Any:
    def typer(flat: Any, at: Any) -> Any:
        if isinstance(flat, FlatType) and isinstance(at, types.Integer):
            return flat.dtype
        if isinstance(flat, FlatType) and isinstance(at, types.SliceType) and not at.has_step:
            return flat

    return typer


@type_callable(operator.setitem)
def _type_write(_: Any) -> Any:
    def typer(flat: Any, at: Any, value: Any) -> Any:
        if isinstance(flat, FlatType) and isinstance(at, types.Integer):
            return types.void

    return typer


def _item(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    at = context.cast(builder, values[1], kinds[1], types.int64)
    return address(context, builder, values[0], at)


@lower_builtin(operator.getitem, FlatType, types.Integer)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return in_region(builder, builder.load(_item(context, builder, signature.args, values)), ITEMS)


@lower_builtin(operator.setitem, FlatType, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds = signature.args
    value = context.cast(builder, values[2], kinds[2], kinds[0].dtype)
    in_region(builder, builder.store(value, _item(context, builder, kinds, values)), ITEMS)
    return context.get_dummy_value()


@lower_builtin(operator.getitem, FlatType, types.SliceType)
def _slice(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    def at_most(value: Any, limit: Any) -> Any:  # without sign, so that no bound leads outside
        return builder.select(builder.icmp_unsigned("<", value, limit), value, limit)

    flat, ends = values
    stop = at_most(builder.extract_value(ends, 1), length(builder, flat))
    start = at_most(builder.extract_value(ends, 0), stop)
    return pair(builder, address(context, builder, flat, start, 0), builder.sub(stop, start))


@lower_builtin("getiter", FlatType)
def _iterate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return pair(builder, values[0], cgutils.alloca_once_value(builder, _WORD(0)))


@lower_builtin("iternext", _FlatIterator)
def _next(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    flat, place = (builder.extract_value(values[0], member) for member in (0, 1))
    result, at = context.make_helper(builder, signature.return_type), builder.load(place)
    result.second = is_more = builder.icmp_signed("<", at, length(builder, flat))
    with builder.if_then(is_more):
        result.first = in_region(builder, builder.load(address(context, builder, flat, at)), ITEMS)
        builder.store(builder.add(at, _WORD(1), flags=["nsw"]), place)
    return result._getvalue()
