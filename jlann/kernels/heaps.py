"""Heaps of rows, each packed with its key into one integer that orders as the key does."""

import numpy as np

from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.structs import I64

ROW_MASK = 2**32 - 1


@inline
def pack(key: float, row: int) -> int:
    """The key counts as a float32, and ties go to the earlier row."""
    bits = np.int64(np.float32(key + 0.0).view(np.int32))
    return ((bits if bits >= 0 else -(bits & 0x7FFFFFFF)) << 32) | row


@inline
def key_in(packed: int) -> float:
    size = np.int32(abs(packed >> 32)).view(np.float32)
    return -size if packed < 0 else size


@inline
def rise(heap: I64, at: int, packed: int) -> None:
    """Add to a heap of `at` items, which has the greatest on top."""
    while at > 0 and heap[(at - 1) >> 1] < packed:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = packed


@inner
def replace_top(heap: I64, size: int, packed: int) -> None:
    """Sinking the hole to a leaf first leaves the processor almost no branch to mispredict."""
    at = 0
    while 2 * at + 2 < size:
        child = 2 * at + 1 + (heap[2 * at + 2] > heap[2 * at + 1])
        heap[at], at = heap[child], child
    if 2 * at + 1 < size:
        heap[at], at = heap[2 * at + 1], 2 * at + 1
    rise(heap, at, packed)
