"""Runs the encoding kernel over many rows, on all cores."""

from collections.abc import Callable

import numpy as np

from jlann.engine.state.model import Model
from jlann.engine.state.regions import regions_of
from jlann.kernels.codes.centroids import Centroids, new_router
from jlann.kernels.codes.rabitq import Blocks
from jlann.kernels.codes.regions import REGION
from jlann.kernels.encode.entries import FACTORS, Encoder, Entries, encode_rows
from jlann.kernels.machine.dots import new_rounded
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.machine.selection import floats
from jlann.kernels.vectors.coded import Records
from jlann.kernels.vectors.rows import Rows
from jlann.kernels.vectors.space import Space
from jlann.threads import run_slices

MANY_CELLS = 6400  # with more, trying every one for each row would be the largest cost of a build


def new_entries(
    count: int,
    width: int,
    bits: int,
    copies: int,
    points: np.ndarray | None = None,
    picks: np.ndarray | None = None,
    fine: Records | None = None,
    leaves: np.ndarray | None = None,
) -> Entries:
    return Entries(
        picks=picks,
        bits=bits,
        copies=copies,
        points=points,
        fine=fine or Records(),
        leaves=leaves,
        cells=np.empty(count * copies, np.int32),
        codes=np.empty(count * copies * width * bits // 8, np.uint8),
        factors=np.empty(count * copies * FACTORS, np.float32),
    )


def entries_for(
    model: Model, count: int, row_codes: np.ndarray, leaves: np.ndarray | None = None
) -> Entries:
    """Room to encode rows. Their points or fine codes will be written to `row_codes`."""
    points = row_codes if model.bits == 32 else None
    fine = model.fine_codes(row_codes)
    shape = count, model.space.width, model.code_bits, model.copies
    return new_entries(*shape, points, fine=fine, leaves=leaves)


def _regions(centroids: Centroids, by_regions: bool) -> tuple[Centroids, int]:
    """The regions, and how many of the nearest are searched for a row's cells."""
    count = max(centroids.count - 1, 0) // REGION
    if by_regions and centroids.count > MANY_CELLS:
        regions = regions_of(centroids, np.zeros(centroids.count, np.float32))
        if len(regions.blocks.codes):
            return regions, max(MANY_CELLS // REGION // 2, count // 5)
    return Centroids(count=count, blocks=Blocks()), count


def new_encoder(
    space: Space, centroids: Centroids, rows: Rows, near: tuple[Centroids, int] | None = None
) -> Encoder:
    regions, wanted = near or _regions(centroids, by_regions=False)
    return Encoder(
        space=space,
        centroids=centroids,
        regions=regions,
        wanted_regions=wanted,
        near_regions=np.zeros(regions.count + 1, np.int32),
        router=new_router(space, rows, centroids.count),
        near=np.zeros(centroids.count + 1, np.int32),
        costs=floats(centroids.count + LANES),
        centroid=floats(space.width),
        residual=floats(space.width),
        rounded=new_rounded(space.width),
        levels=np.zeros(space.width, np.uint8),
    )


def encode(
    space: Space,
    centroids: Centroids,
    rows: Rows,
    count: int,
    out: Entries,
    threads: int,
    stage: str | None = None,
    first: int = 0,
    by_regions: bool = False,
) -> Entries:
    """Cells may be sought `by_regions` only if they have been put in that order."""
    near = _regions(centroids, by_regions)

    def new_worker() -> Callable[[int, int], None]:
        encoder = new_encoder(space, centroids, rows, near)
        return lambda start, stop: encode_rows.run(encoder, rows, first, start, stop, out)

    work = len(space.linear.matrix) + len(centroids.floats) + 64 * space.width
    run_slices(new_worker, count, min(2048, max(1, 2**27 // work)), threads, stage, tapers=True)
    return out
