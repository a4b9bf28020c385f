"""Sixteen float32 values as one value, which LLVM maps onto whatever registers the CPU has.

Each operation is written twice. The Python body is the plain twin, on NumPy arrays of 16, and
the emitter above it is what a kernel runs. `+`, `-` and `*` work on lanes, and take a number on
either side.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from jlann.kernels.machine.arrays import ITEMS, address, in_region, length
from jlann.kernels.machine.jit import Function
from jlann.kernels.machine.scalars import define
from jlann.kernels.machine.structs import SIMPLE_TYPES

Lanes: TypeAlias = Any
LANES = 16
BYTE, SHORT, INT, LONG = (ir.IntType(bits) for bits in (8, 16, 32, 64))
FLOATS = ir.VectorType(ir.FloatType(), LANES)
INTS = ir.VectorType(INT, LANES)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("jlann.Lanes")


lanes_type = SIMPLE_TYPES[Lanes] = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, FLOATS)


class Call:
    """One use of a vector operation in a kernel: its arguments, and ways to emit code for it."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any) -> None:
        self.context, self.builder, self.kinds, self.values = context, builder, kinds, values

    def integer(self, argument: int) -> Any:
        value, kind = self.values[argument], self.kinds[argument]
        return self.context.cast(self.builder, value, kind, types.int64)

    def lanes(self, argument: int) -> Any:
        value, kind = self.values[argument], self.kinds[argument]
        if kind == lanes_type:
            return value
        return self.broadcast(self.context.cast(self.builder, value, kind, types.float32))

    def broadcast(self, value: Any) -> Any:
        single = self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, INT(0))
        return self.pick(single, [0] * LANES)

    def pick(self, vector: Any, places: Any, second: Any = None) -> Any:
        order = ir.VectorType(INT, len(places))(list(places))
        return self.builder.shuffle_vector(vector, second or vector, order)

    def length(self, argument: int) -> Any:
        return length(self.builder, self.values[argument])

    def pointer(self, argument: int, at: Any, count: int) -> Any:
        """A pointer to `count` items of an array argument."""
        first = address(self.context, self.builder, self.values[argument], at, count)
        vector = ir.VectorType(self.context.get_data_type(self.kinds[argument].dtype), count or 1)
        return self.builder.bitcast(first, vector.as_pointer())

    def read(self, argument: int, at: Any, count: int) -> Any:
        items = self.builder.load(self.pointer(argument, at, count), align=1)
        return in_region(self.builder, items, ITEMS)

    def write(self, argument: int, at: Any, items: Any) -> None:
        written = self.builder.store(items, self.pointer(argument, at, items.type.count), align=1)
        in_region(self.builder, written, ITEMS)

    def intrinsic(self, name: str, result: ir.Type, *values: Any) -> Any:
        shape = ir.FunctionType(result, [value.type for value in values])
        function = cgutils.get_or_insert_function(self.builder.module, shape, name)
        return self.builder.call(function, values)

    def prefetch(self, argument: int, at: Any) -> None:
        # Into the L2 cache, which can have many more lines on their way than L1.
        line = self.builder.bitcast(self.pointer(argument, at, 0), BYTE.as_pointer())
        self.intrinsic("llvm.prefetch.p0", ir.VoidType(), line, INT(0), INT(2), INT(1))

    def fold(self, vector: Any, combine: Callable[[Any, Any], Any], down_to: int = 1) -> Any:
        while (half := vector.type.count // 2) >= down_to:
            low, high = self.pick(vector, range(half)), self.pick(vector, range(half, 2 * half))
            vector = combine(low, high)
        return vector if down_to > 1 else self.builder.extract_element(vector, INT(0))

    def smaller(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered("<", a, b), a, b)


def _register(
    function: Any, result: Any, emit: Callable[[Call], Any], *shapes: tuple[Any, ...]
) -> None:
    def type_call(kinds: Any) -> Any:
        if not shapes or lanes_type in kinds:
            return result(*map(types.unliteral, kinds))

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        value = emit(Call(context, builder, call.args, values))
        return context.get_dummy_value() if result == types.void else value

    define(function, type_call, lower, *shapes)


def emitted(result: Any, emit: Callable[[Call], Any]) -> Callable[[Function], Function]:
    """Have kernels run what `emit` writes in place of the decorated plain function."""

    def decorate(twin: Function) -> Function:
        _register(twin, result, emit)
        return twin

    return decorate


def _arithmetic(instruction: str) -> Callable[[Call], Any]:
    return lambda c: getattr(c.builder, instruction)(c.lanes(0), c.lanes(1), flags=["contract"])


for _name in ("add", "sub", "mul"):
    _shapes = (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _register(_function, lanes_type, _arithmetic(f"f{_name}"), *_shapes)


def _emit_load(c: Call) -> Any:
    builder, held = c.builder, c.kinds[0].dtype
    items = c.read(0, c.integer(1), LANES)
    if held == types.float32:
        return items
    if held != types.uint16:
        return (builder.sitofp if held.signed else builder.uitofp)(items, FLOATS)
    # Shift the float16 bits into place and mend the exponent: not every CPU converts halves.
    bits = builder.and_(builder.shl(builder.sext(items, INTS), INTS(13)), INTS(0x8FFFE000))
    return builder.fmul(builder.bitcast(bits, FLOATS), FLOATS(2.0**112))


@emitted(lanes_type, _emit_load)
def load(array: np.ndarray, at: int) -> Lanes:
    """`array[at:at + 16]` as float32. A uint16 array is read as finite float16 values."""
    items = array[at : at + LANES]
    return (items.view(np.float16) if items.dtype == np.uint16 else items).astype(np.float32)


def _emit_load_bits(c: Call) -> Any:
    shift, mask = (c.broadcast(c.builder.trunc(c.integer(argument), INT)) for argument in (2, 3))
    items = c.builder.zext(c.read(0, c.integer(1), LANES), INTS)
    return c.builder.sitofp(c.builder.and_(c.builder.lshr(items, shift), mask), FLOATS)


@emitted(lanes_type, _emit_load_bits)
def load_bits(array: np.ndarray, at: int, shift: int, mask: int) -> Lanes:
    """A field of bits from each of 16 bytes or int32 values."""
    return (array[at : at + LANES].astype(np.uint32) >> shift & mask).astype(np.float32)


def _emit_store(c: Call) -> None:
    values = c.lanes(2)
    if c.kinds[0].dtype != types.float32:
        narrow = ir.VectorType(ir.IntType(c.kinds[0].dtype.bitwidth), LANES)
        values = c.builder.trunc(c.builder.fptosi(values, INTS), narrow)
    c.write(0, c.integer(1), values)


@emitted(types.void, _emit_store)
def store(array: np.ndarray, at: int, values: Lanes) -> None:
    """Write to a float32 array, or to an integer one by dropping fractions and high bits."""
    array[at : at + LANES] = values if array.dtype == np.float32 else values.astype(np.int32)


@emitted(lanes_type, lambda c: c.lanes(0))
def broadcast(value: float) -> Lanes:
    return np.full(LANES, value, np.float32)


def _emit_total(c: Call) -> Any:
    return c.builder.fpext(c.fold(c.lanes(0), c.builder.fadd), ir.DoubleType())


@emitted(types.float64, _emit_total)
def total(values: Lanes) -> float:
    return float(values.sum())


@emitted(lanes_type, lambda c: c.smaller(c.lanes(0), c.lanes(1)))
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """The smaller in each lane, and `b` where either is NaN."""
    return np.asarray(np.where(a < b, a, b), np.float32)


def _emit_maximum(c: Call) -> Any:
    a, b = c.lanes(0), c.lanes(1)
    return c.builder.select(c.builder.fcmp_ordered(">", a, b), a, b)


@emitted(lanes_type, _emit_maximum)
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The larger in each lane, and `b` where either is NaN."""
    return np.asarray(np.where(a > b, a, b), np.float32)


@emitted(types.float64, lambda c: c.builder.fpext(c.fold(c.lanes(0), c.smaller), ir.DoubleType()))
def lowest(values: Lanes) -> float:
    return float(values.min())


def _emit_not_above(c: Call) -> Any:
    passed = c.builder.fcmp_unordered("<=", c.lanes(0), c.lanes(1))
    return c.builder.zext(c.builder.bitcast(passed, SHORT), LONG)


@emitted(types.int64, _emit_not_above)
def not_above(values: Lanes, limit: float) -> int:
    """A bit for each lane that is at most `limit`, or NaN."""
    return int(~(values > np.float32(limit)) @ (1 << np.arange(LANES)))


def _emit_butterflies(c: Call) -> Any:
    values, builder = c.lanes(0), c.builder
    for stride in (1, 2, 4, 8):
        signs = FLOATS([-1.0 if lane & stride else 1.0 for lane in range(LANES)])
        partners = c.pick(values, [lane ^ stride for lane in range(LANES)])
        signed = builder.fmul(values, signs, flags=["contract"])
        values = builder.fadd(signed, partners, flags=["contract"])
    return values


@emitted(lanes_type, _emit_butterflies)
def butterflies(values: Lanes) -> Lanes:
    """The unscaled Hadamard transform of the 16 lanes."""
    pair = np.array([[1, 1], [1, -1]], np.float32)
    return np.kron(np.kron(pair, pair), np.kron(pair, pair)) @ values


@emitted(types.int64, lambda c: c.intrinsic("llvm.cttz.i64", LONG, c.integer(0), ir.IntType(1)(1)))
def first_bit(mask: int) -> int:
    return int(mask & -mask).bit_length() - 1


@emitted(types.int64, lambda c: c.intrinsic("llvm.ctpop.i64", LONG, c.integer(0)))
def count_bits(mask: int) -> int:
    return int(mask).bit_count()


@emitted(types.void, lambda c: c.prefetch(0, c.integer(1)))
def prefetch(array: np.ndarray, at: int) -> None:
    """Start loading the cache line of `array[at]`. Harmless out of bounds.

    Memory is read twice as fast with one of these beside each line of work as with bursts.
    """


@emitted(types.void, lambda c: c.builder.fence("release"))
def publish() -> None:
    """Make earlier writes visible to other threads before any later write."""
