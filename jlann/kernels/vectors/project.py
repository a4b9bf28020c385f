"""The random maps, applied to one vector at a time."""

import math

import numpy as np

from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES, butterflies, load, store
from jlann.kernels.machine.structs import F32, I32, Struct
from jlann.kernels.vectors.rows import SPARSE, Rows, Vector, take_row

MATRIX, HADAMARD, HASHED = range(3)
ROUNDS = 4  # of random signs and a Hadamard transform; fewer leave spiky input spiky
HASHES = 8  # entries in each column of the hashed map


class Map(Struct):
    """A linear map from `dim` to `size` dimensions."""

    method: int
    dim: int
    size: int
    matrix: F32  # MATRIX: dim × size
    signs: F32  # HADAMARD: ROUNDS × max(dim, size)
    kept: I32  # HADAMARD: the coordinates that are kept, unless all are
    key: int  # HASHED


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


@inline
def scramble(value: int) -> np.uint64:
    """The SplitMix64 finaliser (Steele, Lea and Flood, 2014): a well-mixed 64-bit hash."""
    bits = np.uint64(np.int64(value)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def _add_entry(out: F32, start: int, stop: int, bits: int, value: float) -> None:
    """Add or subtract `value` at a place from `start` to `stop`, as the low 16 `bits` say."""
    place = np.uint64(start + ((((bits >> 1) & 0x7FFF) * (stop - start)) >> 15))
    out[place] += np.float32(value) * np.float32(2 * (bits & 1) - 1)


@inline
def _add_column(linear: Map, column: int, value: float, out: F32) -> None:
    size = linear.size
    if linear.method == MATRIX:
        matrix, start = linear.matrix, column * size
        for at in range(0, size - LANES + 1, LANES):
            store(out, at, load(out, at) + load(matrix, start + at) * value)
        for at in range(size - size % LANES, size):
            out[at] += matrix[start + at] * value
    elif linear.method == HASHED:
        # One entry in each of a few blocks (Kane and Nelson), so a column never meets itself.
        if size < HASHES:
            _add_entry(out, 0, size, np.int64(scramble(linear.key + 2 * column)), value)
            return
        share = value / math.sqrt(HASHES)
        for half in range(2):  # a hash has 16 bits for each of four entries
            bits = np.int64(scramble(linear.key + 2 * column + half))
            for quarter in range(4):
                block = 4 * half + quarter
                start, stop = (block * size) >> 3, ((block + 1) * size) >> 3
                _add_entry(out, start, stop, bits >> (16 * quarter), share)
    else:
        out[column] += value


@inner
def project(
    linear: Map, rows: Rows, vector: Vector, gain: float, mean: F32, work: F32, out: F32
) -> None:
    """Write the map of `gain * vector - mean` to `out`, and zeros after it.

    `mean` is as long as `vector.values`, and sparse rows ignore it. Only a Hadamard map that
    drops coordinates needs `work`, of `dim` values.
    """
    target = work if len(linear.kept) else out
    for at in range(len(target)):
        target[at] = 0.0
    if rows.form == SPARSE:
        for at in range(vector.start, vector.stop):
            column = np.int64(rows.columns[at])
            if 0 <= column < linear.dim:
                _add_column(linear, column, np.float64(rows.floats[at]) * gain, target)
    else:
        values = vector.values
        centred = target if linear.method == HADAMARD else vector.spare
        for at in range(linear.dim):
            centred[at] = np.float64(values[at]) * gain - mean[at]
        if linear.method != HADAMARD:
            for at in range(linear.dim):
                _add_column(linear, at, centred[at], target)
    if linear.method == HADAMARD:
        rotate(target, linear.signs)
        kept, stretch = linear.kept, math.sqrt(linear.dim / linear.size)
        if len(kept):
            for at in range(len(out)):
                out[at] = work[kept[at]] * stretch if at < len(kept) else 0.0


@Kernel
def project_rows(
    linear: Map, rows: Rows, start: int, stop: int, vector: Vector, zeros: F32, work: F32, out: F32
) -> int:
    """Project rows into `out`. Returns 1 if a value is not finite."""
    for row in range(start, stop):
        take_row(rows, row, vector)
        if not vector.square < np.inf:
            return 1
        at = row * linear.size
        project(linear, rows, vector, 1.0, zeros, work, out[at : at + linear.size])
    return 0
