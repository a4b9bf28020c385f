"""Fine codes: four bits a dimension for each row, about its primary centroid.

One is an eighth of a float32 original, and errs a seventh as much as a 1-bit code. So it settles
most candidates, and little more than k originals need to be read.
"""

import math

from jlann.kernels.codes.rabitq import ERROR, OFFSET, SCALE, encode, norm_term_error
from jlann.kernels.machine.dots import Rounded, dot_nibbles
from jlann.kernels.machine.jit import inline
from jlann.kernels.machine.structs import F32, U8
from jlann.kernels.vectors.coded import CELL, Records, factors_at

FINE_BITS = 4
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
def fine_dot(fine: Records, row: int, query: Rounded, upcoming: int) -> float:
    """⟨y, q⟩ for a row's code y. Meanwhile the `upcoming` row's record is fetched."""
    start, ahead = 4 * row * fine.stride, 4 * upcoming * fine.stride
    levels = dot_nibbles(fine.codes, start, query.levels, len(query.levels), ahead)
    return 2.0 * query.step * levels - (2**FINE_BITS - 1) * query.sum


@inline
def estimate_fine(
    fine: Records, row: int, dot: float, coarse: float, width: int
) -> tuple[float, float]:
    """A row's key and how far that may be off, given the squared `gap` to its primary centroid."""
    at, factors = factors_at(fine, row), fine.factors
    key = coarse + factors[at + OFFSET] + factors[at + SCALE] * dot
    return key, 2 * _DEVIATIONS * factors[at + ERROR] * math.sqrt(coarse / width)
