"""Fine codes: four bits a dimension for each row, about its primary centroid.

One is an eighth of a float32 original, and errs a seventh as much as a 1-bit code. So it settles
most candidates, and little more than k originals need to be read.
"""

import math

import numpy as np

from jlann.kernels.codes.rabitq import ERROR, OFFSET, SCALE, encode, norm_term_error
from jlann.kernels.machine.dots import FOUR, Rounded, dot_nibbles
from jlann.kernels.machine.jit import inline
from jlann.kernels.machine.structs import F32, I32, U8
from jlann.kernels.vectors.coded import CELL, Records, factors_at, prefetch_record, touch_record

FINE_BITS = 4
_AHEAD = 8  # rows on their way from memory while four are read
_DEVIATIONS = 2.7  # that a bound allows for; the neighbours lost are under one in 10,000


@inline
def encode_fine(
    fine: Records,
    row: int,
    residual: F32,
    centroid: F32,
    primary: int,
    norm_term: float,
    levels: U8,
) -> None:
    at, factors = factors_at(fine, row), fine.factors
    offset, factors[at + SCALE], factors[at + ERROR] = encode(
        residual, centroid, fine.bits, fine.dim, levels, fine.codes[4 * row * fine.stride : 4 * at]
    )
    factors[at + OFFSET], fine.cells[at + CELL] = offset - norm_term, primary
    factors[at + ERROR] += norm_term_error(norm_term, len(residual))


@inline
def primary_of(fine: Records, row: int) -> int:
    return fine.cells[factors_at(fine, row) + CELL]


@inline
def fine_dots(fine: Records, rows: I32, query: Rounded, out: F32) -> None:
    """Each row's levels times the query's. `out` needs room for three more."""
    for row in rows:
        touch_record(fine, row)
    for row in rows[:_AHEAD]:
        prefetch_record(fine, row)
    for at in range(0, len(rows), FOUR):
        dot_nibbles(fine.codes, 4 * fine.stride, rows, at, at + _AHEAD, query.levels, out)


@inline
def estimate_fine(
    fine: Records, row: int, dot: float, coarse: float, query: Rounded
) -> tuple[float, float]:
    """A row's key and how far that may be off, given its primary cell's coarse distance."""
    at, factors = factors_at(fine, row), fine.factors
    product = 2.0 * query.step * dot - (2**FINE_BITS - 1) * query.sum
    key = coarse + factors[at + OFFSET] + factors[at + SCALE] * product
    share = np.float32(2 * _DEVIATIONS / math.sqrt(len(query.levels)))
    return key, share * factors[at + ERROR] * np.sqrt(np.float32(coarse))
