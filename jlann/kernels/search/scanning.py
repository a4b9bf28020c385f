"""Scans queued blocks of codes, and passes on as candidates the entries that may beat the limit."""

import math

import numpy as np

from jlann.kernels.codes.centroids import SLACK
from jlann.kernels.codes.rabitq import NORM_TERM, ROW, Tables, estimate, factor_at, margin
from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.jit import inner
from jlann.kernels.machine.lanes import LANES, first_bit, load, maximum, not_above, prefetch, store
from jlann.kernels.machine.selection import LARGEST, floats
from jlann.kernels.machine.structs import F32, I64, Struct
from jlann.kernels.search.candidates import Candidates, drop_ruled_out, rerank
from jlann.kernels.search.query import is_visible

QUEUE = 512  # blocks
_AHEAD_LINES = 160  # how far ahead of the scan memory is fetched


class Scanner(Struct):
    candidates: Candidates
    tables: Tables
    queued: int
    queue: I64  # block << 5 | entries in it
    coarse: F32  # the coarse distance of each block's cell
    lanes: F32  # one block's lower bounds, and then its margins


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


@inner
def scan_queue(scanner: Scanner, is_cold: bool) -> None:
    """Scan the queued blocks, fetching ahead unless another query has just read them."""
    candidates, tables, best = scanner.candidates, scanner.tables, scanner.candidates.best
    blocks, plan = best.query.index.lists.blocks, best.query.job.plan
    queue, count, stride = scanner.queue, scanner.queued, blocks.stride
    rounding, shrink = plan.rounding * tables.rounding, plan.shrink
    square = best.query.router.rounded.square
    ahead = 1 + _AHEAD_LINES // stride if is_cold else 0
    for at in range(count if is_cold else 0):  # see "Memory sets the pace" in docs/architecture.md
        prefetch(blocks.factors, factor_at(blocks, queue[at] >> 5, ROW))
    for at in range(min(ahead, count)):
        for line in range(stride):
            prefetch(blocks.codes, ((queue[at] >> 5) * stride + line) * LINE)
    for at in range(count):
        block, entries, coarse = queue[at] >> 5, queue[at] & 31, scanner.coarse[at]
        margins = margin(blocks, block, 2 * plan.error_share * math.sqrt(coarse), rounding)
        if rounding > 0.0:
            margins = margins + SLACK * (square + coarse)
        upcoming = queue[min(at + ahead, count - 1)] >> 5
        lows = estimate(blocks, block, tables, upcoming) + coarse - margins
        if shrink < 1.0:
            norm_terms = load(blocks.factors, factor_at(blocks, block, NORM_TERM))
            margins = margins + (lows + norm_terms) * (1.0 - shrink)
            lows = (lows + norm_terms) * shrink - norm_terms
        if candidates.in_bulk and candidates.count + LANES < candidates.trigger:
            # Nothing can be ruled out yet, and whole lanes are kept with no branch to mispredict.
            rows = load(blocks.factors, factor_at(blocks, block, ROW))
            store(candidates.row_bits, candidates.count, rows)
            store(candidates.lows, candidates.count, maximum(lows, -LARGEST))
            candidates.count += entries
            continue
        mask = not_above(lows, best.limit) & ((1 << entries) - 1)
        if mask:
            store(scanner.lanes, 0, lows)
            store(scanner.lanes, LANES, margins)
            _take(scanner, block, mask)
    scanner.queued = 0


@inner
def enqueue(scanner: Scanner, block: int, entries: int, coarse: float) -> None:
    while entries > 0:
        if scanner.queued == len(scanner.queue):
            scan_queue(scanner, True)
        scanner.queue[scanner.queued] = (block << 5) | min(entries, LANES)
        scanner.coarse[scanner.queued] = coarse
        scanner.queued += 1
        block, entries = block + 1, entries - LANES
