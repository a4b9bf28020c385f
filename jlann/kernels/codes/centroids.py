"""Finding the cells near a point.

The centroids have 1-bit codes of their own. One scan of those estimates every centroid's distance,
and only the promising centroids are then measured.
"""

import math

import numpy as np

from jlann.kernels.codes.rabitq import (
    OFFSET,
    Blocks,
    Tables,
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
    broadcast,
    load,
    prefetch,
    store,
    total,
)
from jlann.kernels.machine.selection import Picks, floats, new_picks
from jlann.kernels.machine.structs import F32, I8, Struct
from jlann.kernels.vectors.rows import Rows, Vector, new_vector, padded
from jlann.kernels.vectors.space import Space, Transformed

SLACK = 3e-5  # of the squared lengths involved: room for rounding, to float32 or to 16 bits


class Centroids(Struct):
    """Centroids as bytes times a step, with codes; or as floats, all of which get measured."""

    count: int
    levels: I8
    steps: F32
    blocks: Blocks
    floats: F32


class Router(Struct):
    """One thread's room for transforming a vector and routing it."""

    vector: Vector
    transformed: Transformed
    point: F32
    rounded: Rounded
    is_precise: bool  # measure centroids from the point itself, as a sure bound needs
    tables: Tables
    estimates: F32  # of each centroid's squared distance: its *coarse distance*
    coarse: F32  # those that a search has measured
    picks: Picks


def new_router(space: Space, rows: Rows, cells: int) -> Router:
    point, work = floats(space.width), floats(space.linear.dim if len(space.linear.kept) else 0)
    return Router(
        vector=new_vector(rows),
        transformed=Transformed(work=work, reshaped=new_vector(rows), point=point),
        point=point,
        rounded=new_rounded(space.width),
        tables=new_tables(space.width, 1),
        estimates=floats(padded(cells)),
        coarse=floats(cells),
        picks=new_picks(cells),
    )


@inline
def load_centroid(centroids: Centroids, cell: int, width: int, at: int) -> Lanes:
    if len(centroids.floats):
        return load(centroids.floats, cell * width + at)
    return load(centroids.levels, cell * width + at) * centroids.steps[cell]


@inline
def centroid_dot(centroids: Centroids, cell: int, point: Rounded, upcoming: int) -> float:
    """For centroids held as bytes. Meanwhile an `upcoming` one is fetched."""
    width = len(point.levels)
    levels = dot_bytes(centroids.levels, cell * width, point.levels, width, upcoming * width)
    return levels * point.step * centroids.steps[cell]


@inner
def coarse_distance(centroids: Centroids, cell: int, router: Router, upcoming: int) -> float:
    """The squared distance from the router's point to a centroid."""
    point = router.point
    if not (router.is_precise or len(centroids.floats)):
        # A centroid is coded about the origin, so its offset is its squared length.
        square = centroids.blocks.factors[
            factor_at(centroids.blocks, cell >> 4, OFFSET) + (cell & 15)
        ]
        dot = centroid_dot(centroids, cell, router.rounded, upcoming)
        return max(router.rounded.square + square - 2.0 * dot, 0.0)
    first = second = broadcast(0.0)
    for at in range(0, len(point), 2 * LANES):
        prefetch(centroids.levels, upcoming * len(point) + at)
        a = load(point, at) - load_centroid(centroids, cell, len(point), at)
        b = load(point, at + LANES) - load_centroid(centroids, cell, len(point), at + LANES)
        first = first + a * a
        second = second + b * b
    return total(first + second)


@inner
def estimate_coarse(centroids: Centroids, router: Router, deviations: float) -> None:
    """Estimate every coarse distance, low by so many standard deviations."""
    point, estimates, tables = router.point, router.estimates, router.tables
    round_point(point, router.rounded)
    square = router.rounded.square
    fill_tables(point, tables)
    if len(centroids.floats):
        for cell in range(centroids.count):
            estimates[cell] = coarse_distance(centroids, cell, router, cell)
    else:
        blocks, error_share = centroids.blocks, 2 * deviations * math.sqrt(square / len(point))
        for block in range(len(estimates) // LANES):
            estimated = estimate(blocks, block, tables, block + 4) + square
            store(estimates, block * LANES, estimated - margin(blocks, block, error_share, 0.0))
    for at in range(centroids.count, len(estimates)):
        estimates[at] = np.inf
