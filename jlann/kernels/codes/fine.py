"""Fine codes: four bits a dimension for each row, about its primary centroid.

One is an eighth of a float32 original, and errs a seventh as much as a 1-bit code. So it settles
most candidates, and little more than k originals need to be read.
"""

import math

import numpy as np

from jlann.kernels.codes.rabitq import ERROR, OFFSET, SCALE, encode, norm_term_error
from jlann.kernels.machine.dots import Rounded, dot_nibbles
from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.jit import inline
from jlann.kernels.machine.lanes import prefetch
from jlann.kernels.machine.structs import F32, I32, U8, Struct

_BITS = 4
_PRIMARY, _WORDS = 3, 4  # a row's code is followed by its three factors and its primary cell
_DEVIATIONS = 2.7  # that a bound allows for; the neighbours lost are under one in 10,000


class FineCodes(Struct):
    """A record for each row. The three arrays are views of the same memory."""

    stride: int  # words in a record
    codes: U8
    factors: F32
    cells: I32


def record_words(width: int) -> int:
    return width * _BITS // 32 + _WORDS


def as_fine_codes(records: np.ndarray) -> FineCodes:
    views = {"codes": records.view(np.uint8), "factors": records, "cells": records.view(np.int32)}
    return FineCodes(stride=records.shape[1], **views)


@inline
def _factors_at(fine: FineCodes, row: int) -> int:
    return (row + 1) * fine.stride - _WORDS


@inline
def encode_fine(
    fine: FineCodes,
    row: int,
    residual: F32,
    centroid: F32,
    primary: int,
    norm_term: float,
    levels: U8,
) -> None:
    at, factors = _factors_at(fine, row), fine.factors
    offset, factors[at + SCALE], factors[at + ERROR] = encode(
        residual, centroid, _BITS, levels, fine.codes[4 * row * fine.stride : 4 * at]
    )
    factors[at + OFFSET], fine.cells[at + _PRIMARY] = offset - norm_term, primary
    factors[at + ERROR] += norm_term_error(norm_term, len(residual))


@inline
def touch_fine(fine: FineCodes, row: int) -> None:
    prefetch(fine.cells, _factors_at(fine, row) + _PRIMARY)


@inline
def prefetch_fine(fine: FineCodes, row: int) -> None:
    for at in range(4 * row * fine.stride & -LINE, 4 * (row + 1) * fine.stride, LINE):
        prefetch(fine.codes, at)


@inline
def primary_of(fine: FineCodes, row: int) -> int:
    return fine.cells[_factors_at(fine, row) + _PRIMARY]


@inline
def fine_dot(fine: FineCodes, row: int, query: Rounded, upcoming: int) -> float:
    """⟨y, q⟩ for a row's code y. Meanwhile the `upcoming` row's record is fetched."""
    start, ahead = 4 * row * fine.stride, 4 * upcoming * fine.stride
    levels = dot_nibbles(fine.codes, start, query.levels, len(query.levels), ahead)
    return 2.0 * query.step * levels - (2**_BITS - 1) * query.sum


@inline
def estimate_fine(
    fine: FineCodes, row: int, dot: float, coarse: float, width: int
) -> tuple[float, float]:
    """A row's key and how far that may be off, given the squared `gap` to its primary centroid."""
    at, factors = _factors_at(fine, row), fine.factors
    key = coarse + factors[at + OFFSET] + factors[at + SCALE] * dot
    return key, 2 * _DEVIATIONS * factors[at + ERROR] * math.sqrt(coarse / width)
