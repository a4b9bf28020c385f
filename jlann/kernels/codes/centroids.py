"""Finding the cells near a point.

The centres have 1-bit codes of their own. One scan of those guesses every centre's distance, and
only the promising centres are then measured.
"""

import math

import numpy as np

from jlann.kernels.codes.rabitq import (
    OFFSET,
    Blocks,
    Tables,
    aligned,
    estimate,
    factor_at,
    fill_tables,
    margin,
    new_tables,
)
from jlann.kernels.machine.dots import Rounded, dot_bytes, new_rounded, round_point
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import (
    LANES,
    Lanes,
    count_bits,
    first_bit,
    load,
    lowest,
    minimum,
    not_above,
    prefetch,
    spread,
    store,
    total,
)
from jlann.kernels.machine.structs import F32, I8, I32, Struct
from jlann.kernels.vectors.rows import Rows, Vector, new_vector, padded
from jlann.kernels.vectors.space import Placing, Space

LARGEST = 3e38  # below infinity, which marks a value as taken
SLACK = 3e-5  # of the squared lengths involved: room for rounding, to float32 or to 16 bits


class Centres(Struct):
    """Centres as bytes times a step, with codes; or as floats, all of which get measured."""

    count: int
    levels: I8
    steps: F32
    blocks: Blocks
    floats: F32


class Picks(Struct):
    """Room for `pick_smallest`."""

    minima: F32
    places: I32


class Router(Struct):
    """One thread's room for placing a vector and routing it."""

    vector: Vector
    placing: Placing
    point: F32
    rounded: Rounded
    is_precise: bool  # measure centres from the point itself, as a sure bound needs
    tables: Tables
    guesses: F32
    picks: Picks


def floats(size: int) -> F32:
    return aligned(4 * size).view(np.float32)


def new_picks(count: int) -> Picks:
    return Picks(minima=floats(padded(count)), places=np.zeros(padded(count), np.int32))


def new_router(space: Space, rows: Rows, cells: int) -> Router:
    point, work = floats(space.width), floats(space.linear.dim if len(space.linear.kept) else 0)
    return Router(
        vector=new_vector(rows),
        placing=Placing(work=work, reshaped=new_vector(rows), point=point),
        point=point,
        rounded=new_rounded(space.width),
        tables=new_tables(space.width, 1),
        guesses=floats(padded(cells)),
        picks=new_picks(cells),
    )


@inline
def load_centre(centres: Centres, cell: int, width: int, at: int) -> Lanes:
    if len(centres.floats):
        return load(centres.floats, cell * width + at)
    return load(centres.levels, cell * width + at) * centres.steps[cell]


@inline
def centre_dot(centres: Centres, cell: int, point: Rounded, upcoming: int) -> float:
    """For centres held as bytes. Meanwhile an `upcoming` one is fetched."""
    width = len(point.levels)
    levels = dot_bytes(centres.levels, cell * width, point.levels, width, upcoming * width)
    return levels * point.step * centres.steps[cell]


@inner
def centre_gap(centres: Centres, cell: int, router: Router, upcoming: int) -> float:
    """The squared distance from the router's point to a centre."""
    point = router.point
    if not (router.is_precise or len(centres.floats)):
        # A centre is coded about the origin, so its offset is its squared length.
        square = centres.blocks.factors[factor_at(centres.blocks, cell >> 4, OFFSET) + (cell & 15)]
        dot = centre_dot(centres, cell, router.rounded, upcoming)
        return max(router.rounded.square + square - 2.0 * dot, 0.0)
    first = second = spread(0.0)
    for at in range(0, len(point), 2 * LANES):
        prefetch(centres.levels, upcoming * len(point) + at)
        a = load(point, at) - load_centre(centres, cell, len(point), at)
        b = load(point, at + LANES) - load_centre(centres, cell, len(point), at + LANES)
        first = first + a * a
        second = second + b * b
    return total(first + second)


@inner
def guess_gaps(centres: Centres, router: Router, caution: float) -> None:
    """Guess the squared distance to every centre, low by `caution` standard deviations."""
    point, guesses, tables = router.point, router.guesses, router.tables
    round_point(point, router.rounded)
    square = router.rounded.square
    fill_tables(point, tables)
    if len(centres.floats):
        for cell in range(centres.count):
            guesses[cell] = centre_gap(centres, cell, router, cell)
    else:
        blocks, reach = centres.blocks, 2 * caution * math.sqrt(square / len(point))
        for block in range(len(guesses) // LANES):
            guess = estimate(blocks, block, tables, block + 4) + square
            store(guesses, block * LANES, guess - margin(blocks, block, reach, 0.0))
    for at in range(centres.count, len(guesses)):
        guesses[at] = np.inf


@inline
def count_within(values: F32, count: int, cut: float) -> int:
    found = 0
    for at in range(0, count, LANES):
        found += count_bits(not_above(load(values, at), cut))
    return found


@inline
def mask_within(values: F32, start: int, count: int, cut: float) -> int:
    """A bit for each of up to 64 values, from `start` on, that is at most `cut`."""
    mask = 0
    for at in range(start, min(start + 4 * LANES, count), LANES):
        mask |= not_above(load(values, at), cut) << (at - start)
    return mask


@inner
def pick_smallest(values: F32, count: int, wanted: int, ceiling: float, out: Picks) -> int:
    """List the places of about `wanted` of the smallest values up to `ceiling`, in no order.

    `values` holds inf from `count` to the next whole lane. It is folded into a few minima, on
    which a cut-off is found by halving. That is several times quicker than a heap or a sort.
    """
    minima, picked, size = out.minima, out.places, min(count, (4 * wanted + LANES) & -LANES)
    least = negated_most = spread(np.inf)
    for start in range(0, size, LANES):
        some = load(values, start)
        for at in range(start + size, count if size < count else 0, size):
            some = minimum(load(values, at), some)
        store(minima, start, some)
        least = minimum(some, least)
        negated_most = minimum(some * 0.0 - some, negated_most)  # inf turns to NaN, and is passed
    low, cut = lowest(least), ceiling if ceiling < LARGEST else LARGEST
    found = count_within(minima, size, cut)
    if found > wanted:
        cut = min(cut, -lowest(negated_most))
    for _ in range(40):
        middle = 0.5 * (low + cut)
        if found <= wanted + wanted // 8 or not middle < cut:
            break
        within = count_within(minima, size, middle)
        if within >= wanted:
            cut, found = middle, within
        else:
            low = middle
    found = 0
    for start in range(0, count, 4 * LANES):
        mask = mask_within(values, start, count, cut)
        while mask:
            picked[found] = start + first_bit(mask)
            found += 1
            mask &= mask - 1
    return found
