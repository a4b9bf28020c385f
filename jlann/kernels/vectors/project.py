"""The random maps, applied to one vector at a time."""

import math

import numpy as np

from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES, load, store
from jlann.kernels.machine.structs import F32, I32, Struct
from jlann.kernels.vectors.rotation import rotate
from jlann.kernels.vectors.rows import SPARSE, Rows, Vector, take_row

MATRIX, HADAMARD, HASHED = range(3)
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
