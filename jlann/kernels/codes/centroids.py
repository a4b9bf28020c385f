"""Finding the cells near a point.

The centroids have 1-bit codes of their own. One scan of those estimates every centroid's distance,
and only the promising centroids are then measured.
"""

import math

import numpy as np

from jlann.kernels.codes.queue import STRETCH, Queue, new_queue, open_queue, sum_stretch
from jlann.kernels.codes.rabitq import (
    ERROR,
    OFFSET,
    SCALE,
    Blocks,
    Tables,
    factor_at,
    fill_tables,
    new_tables,
)
from jlann.kernels.machine.dots import FOUR, Rounded, dot_bytes, new_rounded, round_point
from jlann.kernels.machine.fast_scan import LINE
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
from jlann.kernels.machine.structs import F32, I8, I32, Struct
from jlann.kernels.vectors.rows import Rows, Vector, new_vector, padded
from jlann.kernels.vectors.space import Space, Transformed

SLACK = 3e-5  # of the squared lengths involved: room for rounding, to float32 or to 16 bits
LOOSENESS = 0.35  # of a cell's mean squared residual, added to its score
_FIRST_BYTES = 512  # of the first few centroids, fetched before they are read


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
    queue: Queue
    estimates: F32  # of each centroid's squared distance: its *coarse distance*
    coarse: F32  # those that have been measured
    dots: F32
    picks: Picks


def new_router(space: Space, rows: Rows, cells: int) -> Router:
    point, work = floats(space.width), floats(space.linear.dim if len(space.linear.kept) else 0)
    return Router(
        vector=new_vector(rows),
        transformed=Transformed(work=work, reshaped=new_vector(rows), point=point),
        point=point,
        rounded=new_rounded(space.width),
        tables=new_tables(space.width, 1),
        queue=new_queue(padded(cells) // LANES),
        estimates=floats(padded(cells)),
        coarse=floats(padded(cells)),
        dots=floats(cells + FOUR),
        picks=new_picks(cells),
    )


@inline
def load_centroid(centroids: Centroids, cell: int, width: int, at: int) -> Lanes:
    if len(centroids.floats):
        return load(centroids.floats, cell * width + at)
    return load(centroids.levels, cell * width + at) * centroids.steps[cell]


@inner
def centroid_dots(centroids: Centroids, cells: I32, point: Rounded, out: F32) -> None:
    """For centroids held as bytes. `out` needs room for three more."""
    levels, width, step = centroids.levels, len(point.levels), np.float32(point.step)
    for at in range(min(len(cells), FOUR)):
        for byte in range(0, min(width, _FIRST_BYTES), LINE):
            prefetch(levels, cells[at] * width + byte)
    for at in range(0, len(cells), FOUR):
        dot_bytes(levels, width, cells, at, at + FOUR, point.levels, out)
    for at in range(len(cells)):
        out[at] *= step * centroids.steps[cells[at]]


@inline
def _precise_distance(centroids: Centroids, cell: int, point: F32, upcoming: int) -> float:
    first = second = broadcast(0.0)
    for at in range(0, len(point), 2 * LANES):
        prefetch(centroids.levels, upcoming * len(point) + at)
        a = load(point, at) - load_centroid(centroids, cell, len(point), at)
        b = load(point, at + LANES) - load_centroid(centroids, cell, len(point), at + LANES)
        first = first + a * a
        second = second + b * b
    return total(first + second)


@inner
def measure_coarse(centroids: Centroids, cells: I32, router: Router) -> None:
    """Set `router.coarse` for some cells, which are at most as many as there are in all."""
    coarse, dots, blocks = router.coarse, router.dots, centroids.blocks
    if router.is_precise or len(centroids.floats):
        for at in range(len(cells)):
            upcoming = cells[min(at + 2, len(cells) - 1)]
            coarse[cells[at]] = _precise_distance(centroids, cells[at], router.point, upcoming)
        return
    centroid_dots(centroids, cells, router.rounded, dots)
    square = np.float32(router.rounded.square)
    for at in range(len(cells)):
        # A centroid is coded about the origin, so its offset is its squared length.
        cell = cells[at]
        both = square + blocks.factors[factor_at(blocks, cell >> 4, OFFSET) + (cell & 15)]
        coarse[cell] = max(both - (dots[at] + dots[at]), np.float32(0.0))


@inline
def _scan_centroids(blocks: Blocks, router: Router, error_share: float) -> None:
    queue, tables, estimates, factors = (
        router.queue,
        router.tables,
        router.estimates,
        blocks.factors,
    )
    sums, starts, lines = queue.sums, queue.starts, blocks.lines
    step, base, share = broadcast(tables.step), broadcast(tables.base), broadcast(error_share)
    square = broadcast(router.rounded.square)
    open_queue(queue, blocks, lines, True)
    for first in range(0, queue.count, STRETCH):
        for at in range(sum_stretch(queue, blocks, lines, tables, first)):
            start = (starts[first + at] + lines) * LANES
            keys = load(factors, start + SCALE * LANES) * (load(sums, at * LANES) * step + base)
            lows = load(factors, start) + square - load(factors, start + ERROR * LANES) * share
            store(estimates, (first + at) * LANES, lows + keys)


@inline
def take_point(router: Router) -> None:
    round_point(router.point, router.rounded)
    fill_tables(router.point, router.tables)


@inner
def estimate_blocks(centroids: Centroids, router: Router, count: int, deviations: float) -> None:
    """Estimate the first `count` centroids of the queued blocks, or of those held as floats."""
    point, estimates = router.point, router.estimates
    if len(centroids.floats):
        for cell in range(count):
            estimates[cell] = _precise_distance(centroids, cell, point, cell)
    else:
        router.queue.count = (count + LANES - 1) >> 4
        error_share = 2 * deviations * math.sqrt(router.rounded.square / len(point))
        _scan_centroids(centroids.blocks, router, error_share)
    for at in range(count, (count + LANES - 1) & -LANES):
        estimates[at] = np.inf


@inline
def estimate_all(centroids: Centroids, router: Router, deviations: float) -> None:
    """For a point that has been taken."""
    for block in range(0 if len(centroids.floats) else (centroids.count + LANES - 1) >> 4):
        router.queue.starts[block] = block * centroids.blocks.stride
    estimate_blocks(centroids, router, centroids.count, deviations)


@inner
def estimate_coarse(centroids: Centroids, router: Router, deviations: float) -> None:
    """Estimate every coarse distance, low by so many standard deviations."""
    take_point(router)
    estimate_all(centroids, router, deviations)
