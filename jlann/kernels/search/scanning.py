"""Scans queued blocks of codes, and passes on as candidates the entries that may beat the limit.

The first lines of a code are themselves a random projection to fewer dimensions. Once there is a
limit, a test of that *prefix* rules out most blocks, whose other lines are then never read.
"""

import math

import numpy as np

from jlann.kernels.codes.centroids import SLACK
from jlann.kernels.codes.rabitq import (
    ERROR,
    NORM_TERM,
    OFFSET,
    ROW,
    SCALE,
    Blocks,
    Tables,
    factor_at,
)
from jlann.kernels.machine.fast_scan import LINE, sum_products, sum_tables
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import (
    LANES,
    broadcast,
    count_bits,
    first_bit,
    load,
    maximum,
    not_above,
    prefetch,
    store,
)
from jlann.kernels.machine.selection import LARGEST, floats
from jlann.kernels.machine.structs import F32, I64, Struct
from jlann.kernels.search.candidates import Candidates, drop_ruled_out, rerank
from jlann.kernels.search.query import is_visible

QUEUE = 512  # blocks
_ALL_LANES = 2**LANES - 1
# A prefix is made long enough that its margin takes this share of the room between a usual entry
# and the limit, and is used if it is at most this share of the code. Timed on five corpora.
_PREFIX_MARGIN, _LONGEST_PREFIX = 0.28, 0.6
_CODE_ERROR = 0.36  # a 1-bit code's squared error, as a share of its own squared length: 1 − 2/π
_AHEAD_LINES = 160  # how far ahead of the scan memory is fetched


class Scanner(Struct):
    candidates: Candidates
    tables: Tables
    queued: int
    queue: I64  # block << 16 | a bit for each of its lanes to look at
    coarse: F32  # the coarse distance of each block's cell
    lanes: F32  # one block's lower bounds, and then its margins
    prefix: int  # if not 0, this many lines of each code are tested first
    prefix_limit: float  # fixed for a round, so that no answer depends on when the queue fills


def new_scanner(candidates: Candidates, tables: Tables, size: int = QUEUE) -> Scanner:
    queue, lanes = np.zeros(size, np.int64), floats(2 * LANES)
    return Scanner(
        candidates=candidates, tables=tables, queue=queue, coarse=floats(size), lanes=lanes
    )


@inner
def _take(scanner: Scanner, block: int, mask: int) -> None:
    candidates, lanes = scanner.candidates, scanner.lanes
    if candidates.in_bulk:
        drop_ruled_out(candidates)
    query, lows, taken = candidates.best.query, candidates.lows, candidates.rows
    blocks, count = query.index.lists.blocks, candidates.count
    rows = blocks.rows[factor_at(blocks, block, ROW) :]
    while mask:
        lane = first_bit(mask)
        mask &= mask - 1
        lows[count], taken[count] = lanes[lane], rows[lane]
        count += is_visible(query, rows[lane])
        if count >= candidates.trigger:
            candidates.count = count
            rerank(candidates, lanes[LANES + lane], False)
            count = candidates.count
            mask &= not_above(load(lanes, 0), candidates.best.limit)
    candidates.count = count


@inline
def plan_prefix(scanner: Scanner, usual_key: float) -> None:
    """Choose the prefix for cells whose entries have about this key."""
    query, limit = scanner.candidates.best.query, scanner.candidates.best.limit
    lines, room = query.index.lists.blocks.lines, _PREFIX_MARGIN * (usual_key - limit)
    # With a share f of d dimensions, a key's variance gains 2π ‖r‖² ‖q‖² (1 − f) / (f d).
    variance = 2 * math.pi * query.index.residual * query.router.rounded.square / (32 * lines)
    odds = query.job.plan.prefix_deviations**2 * variance / (room * room)
    share = odds / (1.0 + odds)
    is_worthwhile = room > 0.0 and 0.0 < share <= _LONGEST_PREFIX
    scanner.prefix = max(int(share * lines + 0.5), 2) if is_worthwhile else 0
    scanner.prefix_limit = limit


@inline
def _fetch_first(blocks: Blocks, queue: I64, count: int, lines: int, ahead: int) -> None:
    for at in range(count):  # see "Memory sets the pace" in docs/architecture.md
        prefetch(blocks.factors, factor_at(blocks, queue[at] >> LANES, OFFSET))
    for at in range(min(ahead, count)):
        for line in range(lines):
            prefetch(blocks.codes, ((queue[at] >> LANES) * blocks.stride + line) * LINE)


@inner
def _test_prefixes(scanner: Scanner) -> None:
    """Keep in the queue only the lanes whose prefixes may beat the limit."""
    query, tables, prefix = scanner.candidates.best.query, scanner.tables, scanner.prefix
    blocks, queue, coarse, count = (
        query.index.lists.blocks,
        scanner.queue,
        scanner.coarse,
        scanner.queued,
    )
    codes, factors, entries, scratch = blocks.codes, blocks.factors, tables.entries, tables.scratch
    stride, lines, ahead, kept = blocks.stride, blocks.lines, 1 + _AHEAD_LINES // (prefix + 2), 0
    step, base = broadcast(tables.step * lines / prefix), np.float32(tables.base)
    deviations, limit = (
        np.float32(query.job.plan.prefix_deviations),
        np.float32(scanner.prefix_limit),
    )
    sampling = np.float32(query.router.rounded.square * (lines - prefix) / prefix)
    _fetch_first(blocks, queue, min(ahead, count), prefix, ahead)
    for at in range(count):
        item, upcoming = queue[at], (queue[min(at + ahead, count - 1)] >> LANES) * stride
        start, distance = (item >> LANES) * stride, coarse[at]
        prefetch(factors, (upcoming + lines + OFFSET) * LANES)
        prefetch(factors, (upcoming + lines + SCALE) * LANES)
        sums = sum_tables(codes, start * LINE, prefix, entries, upcoming * LINE, scratch)
        # A scale is negative, so raising the product lowers the key.
        raised = base + deviations * np.sqrt(sampling + np.float32(_CODE_ERROR) * distance)
        scales = load(factors, (start + lines + SCALE) * LANES)
        lows = load(factors, (start + lines + OFFSET) * LANES) + scales * (sums * step + raised)
        mask = not_above(lows, limit - distance) & item
        queue[kept], coarse[kept] = (item & ~_ALL_LANES) | mask, distance
        kept += mask != 0
    scanner.queued = kept


@inner
def scan_queue(scanner: Scanner, is_cold: bool) -> None:
    """Scan the queued blocks, fetching ahead unless another query has just read them."""
    if scanner.prefix:
        _test_prefixes(scanner)
    candidates, tables, best = scanner.candidates, scanner.tables, scanner.candidates.best
    blocks, plan = best.query.index.lists.blocks, best.query.job.plan
    queue, coarse, count, factors = scanner.queue, scanner.coarse, scanner.queued, blocks.factors
    codes, entries, weights, scratch = blocks.codes, tables.entries, tables.weights, tables.scratch
    stride, lines, is_bytes = blocks.stride, blocks.lines, blocks.bits == 8
    step, base, share = (
        np.float32(tables.step),
        np.float32(tables.base),
        np.float32(2 * plan.error_share),
    )
    rounding, shrink = np.float32(plan.rounding * tables.rounding), np.float32(plan.shrink)
    slack, square = (
        np.float32(SLACK * (rounding > 0.0)),
        np.float32(best.query.router.rounded.square),
    )
    ahead = 1 + _AHEAD_LINES // stride if is_cold else 0
    _fetch_first(blocks, queue, count if is_cold else 0, stride, ahead)
    for at in range(count):
        item, upcoming = queue[at], (queue[min(at + ahead, count - 1)] >> LANES) * stride
        start, distance = (item >> LANES) * stride, coarse[at]
        for line in range(ROW + 1):
            prefetch(factors, (upcoming + lines + line) * LANES)
        if is_bytes:
            sums = sum_products(codes, start * LINE, lines, weights, upcoming * LINE)
        else:
            sums = sum_tables(codes, start * LINE, lines, entries, upcoming * LINE, scratch)
        start = (start + lines) * LANES
        scales, errors = load(factors, start + SCALE * LANES), load(factors, start + ERROR * LANES)
        margins = (
            errors * (share * np.sqrt(distance)) - scales * rounding + slack * (square + distance)
        )
        lows = load(factors, start) + scales * (sums * step + base) + distance - margins
        if shrink < 1.0:
            norm_terms = load(factors, start + NORM_TERM * LANES)
            margins = margins + (lows + norm_terms) * (1.0 - shrink)
            lows = (lows + norm_terms) * shrink - norm_terms
        if candidates.in_bulk and candidates.count + LANES < candidates.trigger:
            # Nothing can be ruled out yet, and whole lanes are kept with no branch to mispredict.
            store(candidates.row_bits, candidates.count, load(factors, start + ROW * LANES))
            store(candidates.lows, candidates.count, maximum(lows, -LARGEST))
            candidates.count += count_bits(item & _ALL_LANES)
            continue
        mask = not_above(lows, best.limit) & item
        if mask:
            store(scanner.lanes, 0, lows)
            store(scanner.lanes, LANES, margins)
            _take(scanner, item >> LANES, mask)
    scanner.queued = 0


@inner
def enqueue(scanner: Scanner, block: int, entries: int, coarse: float) -> None:
    queue, distances, count = scanner.queue, scanner.coarse, scanner.queued
    while entries > 0:
        if count == len(queue):
            scanner.queued = count
            scan_queue(scanner, True)
            count = 0
        queue[count], distances[count] = (block << LANES) | ((1 << min(entries, LANES)) - 1), coarse
        block, entries, count = block + 1, entries - LANES, count + 1
    scanner.queued = count
