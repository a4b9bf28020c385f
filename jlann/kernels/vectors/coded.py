"""Rows as codes of four or eight bits a dimension, each about a centroid.

Fine codes are such records, and so are the rows of a compact store. There a record stands for the
vector itself: its *direction* is a rotated unit vector, rounded about the nearest *anchor*, and its
length is kept. Anchors are centroids that never move, so a refit leaves the records as they are.
"""

import math

import numpy as np

from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.jit import inline, inner, rare
from jlann.kernels.machine.lanes import (
    LANES,
    Lanes,
    broadcast,
    load,
    load_bits,
    prefetch,
    store,
    total,
)
from jlann.kernels.machine.structs import F32, I32, U8, Struct
from jlann.kernels.vectors.rotation import rotate, rotate_back

# A record's code is followed by four words. A fine code has the factors of an entry in the first
# three. A compact store has its own in two of those.
LENGTH, SCALE, UNIT, CELL, WORDS = range(5)
# There the last word has the anchor in its low bits, and above them a *fingerprint*: a hash of the
# vector as it was given, or 0 if unknown. The top two bits stay clear, so that no word is a NaN.
ANCHOR_BITS, FINGERPRINT_BITS = 9, 21


class Records(Struct):
    """A record for each row. The three arrays are views of the same memory."""

    bits: int
    dim: int  # the coordinates in use; zeros pad them to a multiple of 32
    stride: int  # words in a record
    codes: U8
    factors: F32
    cells: I32


class CodedRows(Struct):
    records: Records
    anchors: F32
    signs: F32  # of the rotation
    ones: F32  # for each coordinate in use, and then zeros


def record_words(width: int, bits: int) -> int:
    return width * bits // 32 + WORDS


def as_records(array: np.ndarray, bits: int, dim: int) -> Records:
    views = {"codes": array.view(np.uint8), "factors": array, "cells": array.view(np.int32)}
    return Records(bits=bits, dim=dim, stride=array.shape[1], **views)


@inline
def factors_at(records: Records, row: int) -> int:
    return (row + 1) * records.stride - WORDS


@inline
def touch_record(records: Records, row: int) -> None:
    prefetch(records.cells, factors_at(records, row) + CELL)


@inline
def prefetch_record(records: Records, row: int) -> None:
    for at in range(4 * row * records.stride & -LINE, 4 * (row + 1) * records.stride, LINE):
        prefetch(records.codes, at)


@inline
def _anchor_at(rows: CodedRows, row: int) -> int:
    # Clamped, because a mapped file's records are not checked when it opens.
    width, cell = len(rows.ones), rows.records.cells[factors_at(rows.records, row) + CELL]
    return min((cell & (2**ANCHOR_BITS - 1)) * width, len(rows.anchors) - width)


@inline
def _levels(codes: U8, start: int, at: int, half: int, bits: int) -> Lanes:
    """Low nibbles hold the first half of the levels, and high ones the second."""
    if bits == 8:
        return load(codes, start + at) - 127.5
    return load_bits(codes, start + at - half * (at >= half), 4 * (at >= half), 15) - 7.5


@inner
def decode_rotated(rows: CodedRows, row: int, out: F32) -> float:
    """Write a row's anchor plus its rounded residual, and return the squared length of that."""
    records, anchor, squares = rows.records, _anchor_at(rows, row), broadcast(0.0)
    step, start = -records.factors[factors_at(records, row) + SCALE], 4 * row * records.stride
    for at in range(0, len(out), LANES):
        levels = _levels(records.codes, start, at, len(rows.ones) // 2, records.bits)
        values = (load(rows.anchors, anchor + at) + levels * step) * load(rows.ones, at)
        store(out, at, values)
        squares = squares + values * values
    return total(squares)


@rare
def decode(rows: CodedRows, row: int, out: F32) -> None:
    factors = rows.records.factors[factors_at(rows.records, row) :]
    decode_rotated(rows, row, out)
    rotate_back(out, rows.signs, rows.ones)
    gain = np.float64(factors[LENGTH]) * factors[UNIT]
    for at in range(len(out)):
        out[at] *= gain


@rare
def rotate_direction(rows: CodedRows, values: F32, square: float, out: F32) -> None:
    gain = 1.0 / math.sqrt(square) if square > 0.0 else 0.0
    for at in range(len(out)):
        out[at] = np.float64(values[at]) * gain
    rotate(out, rows.signs)


@inline
def compare(rows: CodedRows, row: int, direction: F32, upcoming: int) -> tuple[float, float]:
    """A row's length, and the squared distance between its direction and a rotated one."""
    records, anchors, ones, anchor = rows.records, rows.anchors, rows.ones, _anchor_at(rows, row)
    codes, factors, bits = records.codes, records.factors[factors_at(records, row) :], records.bits
    start, ahead, half = 4 * row * records.stride, 4 * upcoming * records.stride, len(ones) // 2
    step, unit, squares = -factors[SCALE], factors[UNIT], broadcast(0.0)
    for at in range(0, len(direction), LANES):
        prefetch(codes, ahead + (at * bits >> 3))
        values = load(anchors, anchor + at) + _levels(codes, start, at, half, bits) * step
        difference = load(direction, at) - values * (load(ones, at) * unit)
        squares = squares + difference * difference
    return np.float64(factors[LENGTH]), total(squares)
