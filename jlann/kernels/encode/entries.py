"""From stored rows to entries: place each row, choose its cells, and encode it for each."""

import math

import numpy as np

from jlann.kernels.codes.centroids import (
    Centroids,
    Router,
    centroid_dots,
    estimate_blocks,
    load_centroid,
    measure_coarse,
    take_point,
)
from jlann.kernels.codes.fine import encode_fine
from jlann.kernels.codes.rabitq import encode, norm_term_error
from jlann.kernels.codes.regions import REGION, pick_regions
from jlann.kernels.machine.dots import Rounded, round_point
from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES, broadcast, load, store, total
from jlann.kernels.machine.selection import nth_lowest, pick_smallest
from jlann.kernels.machine.structs import F32, F64, I32, I64, U8, Struct
from jlann.kernels.vectors.coded import (
    ANCHOR_BITS,
    CELL,
    FINGERPRINT_BITS,
    LENGTH,
    UNIT,
    Records,
    decode_rotated,
    factors_at,
)
from jlann.kernels.vectors.project import scramble
from jlann.kernels.vectors.rows import SPARSE, Rows, Vector, take_row
from jlann.kernels.vectors.space import Space, transform

FACTORS = 5  # of an entry: offset, scale, error, squared residual, norm term
RESIDUAL, ENTRY_NORM_TERM = 3, 4
LEAVES = 6  # for each row; with only the lists' own two, a walk takes three times as long
_LONGEST_CODED = 3e38  # a length is kept as float32
_MOST_NEAR = 64  # cells, among which a row's later ones are chosen
_ALIGNMENT_COST = 1.5  # SOAR's λ


class Entries(Struct):
    """Rows to encode, and room for the results. What is left empty is not computed."""

    picks: I32  # the rows, unless they are consecutive
    bits: int
    copies: int  # cells for each row; the first is its nearest, its primary cell
    points: F32  # each followed by its norm term
    cells: I32
    codes: U8
    factors: F32
    fine: Records
    leaves: I32  # for a graph: each row's cells, and then more that are chosen in the same way


class Encoder(Struct):
    """One thread's room for encoding."""

    space: Space
    centroids: Centroids
    regions: Centroids
    wanted_regions: int  # the nearest, whose cells are tried
    near_regions: I32
    router: Router
    near: I32
    costs: F32
    centroid: F32
    residual: F32
    rounded: Rounded
    levels: U8


@inner
def _find_near(encoder: Encoder, wanted: int) -> int:
    """List nearby cells with their squared distances, until no estimate beats the nearest."""
    centroids, router, near, costs = encoder.centroids, encoder.router, encoder.near, encoder.costs
    regions, picked = encoder.near_regions, router.picks.places
    take_point(router)
    last = pick_regions(encoder.regions, router, encoder.wanted_regions, regions) - 1
    tried = (last - regions[last]) * REGION + centroids.count
    for at in range(0, 0 if len(centroids.floats) else tried, LANES):
        block = (regions[at // REGION] * REGION + at % REGION) // LANES
        router.queue.starts[at // LANES] = block * centroids.blocks.stride
    estimate_blocks(centroids, router, tried, 1.0)
    count, best = 0, np.inf
    while True:
        found = pick_smallest(router.estimates, tried, wanted, best, router.picks)
        if found == 0:
            return count
        for at in range(found):
            router.estimates[picked[at]] = np.inf
            picked[at] = regions[picked[at] // REGION] * REGION + picked[at] % REGION
        measure_coarse(centroids, picked[:found], router)
        for at in range(found):
            near[count], costs[count] = picked[at], router.coarse[picked[at]]
            best = min(best, costs[count])
            count += 1
        # Where the centroids lie along a few axes, their codes tell little, and many are measured.
        wanted = max(wanted, count)


@inner
def _drop_far(encoder: Encoder, count: int) -> int:
    near, costs, kept = encoder.near, encoder.costs, 0
    cut = nth_lowest(costs, count, _MOST_NEAR)
    for at in range(count):
        near[kept], costs[kept] = near[at], costs[at]
        kept += not costs[at] > cut
    return kept


@inner
def _charge_alignment(encoder: Encoder, count: int) -> None:
    """Make a cell costlier the more its residual lines up with the one just encoded.

    A query that is served badly by one residual is then served well by the next. This is the
    rule of SOAR (Sun, Simcha, Dopson, Guo and Kumar, 2023).
    """
    point, residual, dots = encoder.router.point, encoder.rounded, broadcast(0.0)
    round_point(encoder.residual, residual)
    for at in range(0, len(point), LANES):
        dots = dots + load(point, at) * load(encoder.residual, at)
    centroid_dots(encoder.centroids, encoder.near[:count], residual, encoder.router.dots)
    for at in range(count):
        along = total(dots) - encoder.router.dots[at]
        encoder.costs[at] += _ALIGNMENT_COST * along**2 / max(residual.square, 1e-30)


@Kernel
def encode_rows(
    encoder: Encoder, rows: Rows, first: int, start: int, stop: int, out: Entries
) -> None:
    """Fill places `start` to `stop` of `out`. Place 0 is row `first`, unless rows are picked."""
    space, router, costs = encoder.space, encoder.router, encoder.costs
    point, width = router.point, space.width
    size, chosen = width * out.bits // 8, LEAVES if len(out.leaves) else out.copies
    for item in range(start, stop):
        take_row(rows, out.picks[item] if len(out.picks) else first + item, router.vector)
        transform(space, rows, router.vector, False, router.transformed)
        norm_term = router.transformed.norm_term
        if len(out.points):
            for at in range(0, width, LANES):
                store(out.points, item * (width + 1) + at, load(point, at))
            out.points[item * (width + 1) + width] = norm_term
        count = _find_near(encoder, 4 if chosen == 1 else 6 * chosen) if chosen else 0
        if chosen > 1 and count > 2 * _MOST_NEAR:
            count = _drop_far(encoder, count)
        for copy in range(chosen):
            entry, best = item * out.copies + copy, 0
            for at in range(count):
                best = at if costs[at] < costs[best] else best
            # Only a damaged mapped row, with NaN in it, can be near no cell.
            cell = np.int64(encoder.near[best]) if count else 0
            costs[best] = np.inf
            squares = broadcast(0.0)
            for at in range(0, width, LANES):
                centroid = load_centroid(encoder.centroids, cell, width, at)
                residual = load(point, at) - centroid
                store(encoder.centroid, at, centroid)
                store(encoder.residual, at, residual)
                squares = squares + residual * residual
            if copy + 1 < chosen and len(encoder.centroids.levels):
                _charge_alignment(encoder, count)
            if len(out.leaves):
                out.leaves[item * LEAVES + copy] = cell
            if copy >= out.copies:
                continue
            out.cells[entry] = cell
            if copy == 0 and out.fine.stride:
                residuals, levels = encoder.residual, encoder.levels
                encode_fine(out.fine, item, residuals, encoder.centroid, cell, norm_term, levels)
            factors = out.factors[entry * FACTORS :]
            factors[RESIDUAL], factors[ENTRY_NORM_TERM] = total(squares), norm_term
            if size:
                code = out.codes[entry * size : (entry + 1) * size]
                offset, factors[1], factors[2] = encode(
                    encoder.residual, encoder.centroid, out.bits, width, encoder.levels, code
                )
                factors[0] = offset - norm_term
                factors[2] += norm_term_error(norm_term, width)


@Kernel
def add_to_sums(points: F32, cells: I32, stride: int, sums: F32, low: int, high: int) -> None:
    """Add each point to the sum of its cell, for cells `low` to `high`."""
    for item in range(len(cells)):
        point, target = points[item * stride :], sums[cells[item] * stride :]
        for at in range(stride if low <= cells[item] < high else 0):
            target[at] += point[at]


@inline
def _fingerprint(values: F32) -> int:
    """In whole numbers, so that every processor agrees."""
    mixed = np.uint64(0)
    for at in range(len(values)):
        bits = np.int64(np.float32(values[at]).view(np.int32)) * (values[at] != 0.0)  # or -0.0
        mixed += scramble(bits << 32 | at)
    return 1 + np.int64(mixed >> np.uint64(1)) % (2**FINGERPRINT_BITS - 1)


@Kernel
def note_lengths(source: Rows, vector: Vector, coded: Rows) -> int:
    """Finish the records of a compact store. Returns a row that is too long for it, or -1."""
    records = coded.coded.records
    for row in range(len(records.factors) // records.stride):
        take_row(source, row, vector)
        factors = records.factors[factors_at(records, row) :]
        square = decode_rotated(coded.coded, row, vector.spare)
        factors[LENGTH], factors[UNIT] = math.sqrt(vector.square), 1 / math.sqrt(max(square, 1e-30))
        records.cells[factors_at(records, row) + CELL] |= _fingerprint(vector.values) << ANCHOR_BITS
        if not vector.square < _LONGEST_CODED**2:
            return row
    return -1


@Kernel
def decode_rows(coded: Rows, picks: I32, vector: Vector, out: F32) -> None:
    for item in range(len(picks)):
        take_row(coded, picks[item], vector)
        values, target = vector.values, out[item * coded.dim :]
        for at in range(coded.dim):
            target[at] = values[at]


@Kernel
def measure_rows(rows: Rows, picks: I32, vector: Vector, squares: F64, hashes: I64) -> None:
    """Each picked row's squared length, and a hash that its copies share."""
    for item in range(len(picks)):
        take_row(rows, picks[item], vector)
        squares[item] = vector.square
        values, weighted = vector.values, 0.0
        if rows.form == SPARSE:
            for at in range(vector.start, vector.stop):
                weighted += rows.floats[at] * (rows.columns[at] + 1.5) ** 0.5
        else:
            for at in range(len(values)):
                weighted += values[at] * np.float64(
                    np.int32(np.int64(at * at * 2654435761 + at + 1))
                )
        hashes[item] = scramble(np.float64(weighted + vector.square).view(np.int64)) >> np.uint64(1)
