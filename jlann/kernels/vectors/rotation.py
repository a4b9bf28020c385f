"""A fast random rotation: rounds of random signs and Hadamard transforms."""

import math

from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import LANES, butterflies, load, store
from jlann.kernels.machine.structs import F32

ROUNDS = 4  # of random signs and a Hadamard transform; fewer leave spiky input spiky


@inline
def _butterfly(values: F32, left: int, right: int, count: int, gain: float) -> None:
    """Replace two runs of values by their sum and their difference."""
    for at in range(0, count - LANES + 1, LANES):
        a, b = load(values, left + at) * gain, load(values, right + at) * gain
        store(values, left + at, a + b)
        store(values, right + at, a - b)
    for at in range(count - count % LANES, count):
        a, b = values[left + at] * gain, values[right + at] * gain
        values[left + at], values[right + at] = a + b, a - b


@inner
def _hadamard(values: F32, signs: F32, size: int) -> None:
    """Flip signs, then apply the orthonormal Hadamard transform. `size` is a power of two."""
    gain, stride = 1.0 / math.sqrt(size), 1
    if size < LANES:
        for at in range(size):
            values[at] *= signs[at] * gain
    else:
        stride = LANES
        for at in range(0, size, LANES):
            store(values, at, butterflies(load(values, at) * load(signs, at) * gain))
    while 4 * stride <= size and stride >= LANES:  # two stages a pass halve the memory traffic
        for group in range(0, size, 4 * stride):
            for at in range(group, group + stride, LANES):
                a, b = load(values, at), load(values, at + stride)
                c, d = load(values, at + 2 * stride), load(values, at + 3 * stride)
                store(values, at, (a + b) + (c + d))
                store(values, at + stride, (a - b) + (c - d))
                store(values, at + 2 * stride, (a + b) - (c + d))
                store(values, at + 3 * stride, (a - b) - (c - d))
        stride *= 4
    while stride < size:
        for group in range(0, size, 2 * stride):
            _butterfly(values, group, group + stride, stride, 1.0)
        stride *= 2


@inner
def rotate(values: F32, signs: F32) -> None:
    """Rotate the first `len(signs) / ROUNDS` values in place, whatever their number.

    Rounds transform the front and the back in turn, as far as a power of two reaches. Midway the
    two halves are mixed, so that every value reaches every other.
    """
    width, size = len(signs) // ROUNDS, 1
    while 2 * size <= width:
        size *= 2
    for turn in range(ROUNDS if width else 0):
        start = (width - size) * (turn & 1)
        _hadamard(values[start:], signs[turn * width + start :], size)
        if size < width and turn == 1:
            _butterfly(values, 0, width - width // 2, width // 2, math.sqrt(0.5))


@inner
def rotate_back(values: F32, signs: F32, ones: F32) -> None:
    """Undo `rotate`. Each of its steps is its own inverse, so they are taken in reverse."""
    width, size = len(signs) // ROUNDS, 1
    while 2 * size <= width:
        size *= 2
    for turn in range(ROUNDS - 1, -1, -1):
        start = (width - size) * (turn & 1)
        if size < width and turn == 1:
            _butterfly(values, 0, width - width // 2, width // 2, math.sqrt(0.5))
        some, flips = values[start:], signs[turn * width + start :]
        _hadamard(some, ones, size)
        for at in range(size):
            some[at] *= flips[at]
