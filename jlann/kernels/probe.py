"""Chooses the cells for a query, and scans them for candidates."""

import math

import numpy as np

from jlann.kernels.codes import LIFT, ROW, estimate, factor_at, margin
from jlann.kernels.jit import inline, inner
from jlann.kernels.lanes import LANES, first_bit, load, maximum, not_above, prefetch, spread, store
from jlann.kernels.lists import SIZE_MASK
from jlann.kernels.query import Probe, is_allowed, is_present
from jlann.kernels.rerank import settle
from jlann.kernels.route import SLACK, centre_gap, count_within, pick_smallest
from jlann.kernels.scan import LINE

# How quickly a query gives up on cells that score worse than its best. See `Plan.reach`.
STEEPNESS = 7.0
MOST_HIDDEN = 64  # times k; past it, the cells near the query say little about the answer
_FIRST_IN_BULK = 64  # cells; about as many fill the room for candidates
_AHEAD_LINES = 160  # how far ahead of the scan memory is fetched


@inner
def _take_candidates(probe: Probe, block: int, mask: int) -> None:
    blocks, job = probe.stored.lists.blocks, probe.job
    rows = blocks.rows[factor_at(blocks, block, ROW) :]
    lanes, lows, candidates = probe.lanes, probe.lows, probe.candidates
    pending = probe.pending
    while mask:
        lane = first_bit(mask)
        mask &= mask - 1
        row, low = np.int64(rows[lane]), lanes[lane]
        if not is_present(probe, row):
            continue
        if not is_allowed(probe, row):
            if probe.hidden > MOST_HIDDEN * probe.k or job.plan.filtered_probes == 0.0:
                continue
            row, low = np.int64(-1), low + lanes[LANES + lane]
        lows[pending], candidates[pending] = low, row
        pending += 1
        if pending >= probe.trigger:
            probe.pending = pending
            settle(probe, lanes[LANES + lane], False)
            pending = probe.pending
            mask &= not_above(load(lanes, 0), probe.limit)
    probe.pending = pending


@inner
def scan_queue(probe: Probe, is_cold: bool) -> None:
    """Scan the queued blocks, fetching ahead unless another query has just read them."""
    blocks, plan, tables = probe.stored.lists.blocks, probe.job.plan, probe.tables
    queue, count, stride = probe.queue, probe.queued, blocks.stride
    rounding, shrink = plan.rounding * tables.rounding, plan.shrink
    square = probe.router.rounded.square
    ahead = 1 + _AHEAD_LINES // stride if is_cold else 0
    for at in range(count if is_cold else 0):  # see "Memory sets the pace" in docs/architecture.md
        prefetch(blocks.factors, factor_at(blocks, queue[at] >> 5, ROW))
    for at in range(min(ahead, count)):
        for line in range(stride):
            prefetch(blocks.codes, ((queue[at] >> 5) * stride + line) * LINE)
    for at in range(count):
        block, gap = queue[at] >> 5, probe.queue_gaps[at]
        margins = margin(blocks, block, 2 * plan.spread * math.sqrt(gap), rounding)
        if rounding > 0.0:
            margins = margins + SLACK * (square + gap)
        lows = (
            estimate(blocks, block, tables, queue[min(at + ahead, count - 1)] >> 5) + gap - margins
        )
        if shrink < 1.0:
            lifts = load(blocks.factors, factor_at(blocks, block, LIFT))
            margins = margins + (lows + lifts) * (1.0 - shrink)
            lows = (lows + lifts) * shrink - lifts
        entries = queue[at] & 31
        if probe.in_bulk and probe.limit == np.inf:
            # Nothing can be ruled out yet, and whole lanes are kept with no branch to mispredict.
            rows = load(blocks.factors, factor_at(blocks, block, ROW))
            store(probe.candidate_bits, probe.pending, rows)
            store(probe.lows, probe.pending, maximum(lows, load(probe.padding, LANES - entries)))
            probe.pending += LANES
            if probe.pending >= probe.trigger:
                settle(probe, np.inf, False)
            continue
        mask = not_above(lows, probe.limit) & ((1 << entries) - 1)
        if mask:
            store(probe.lanes, 0, lows)
            store(probe.lanes, LANES, margins)
            _take_candidates(probe, block, mask)
    probe.queued = 0


@inner
def enqueue(probe: Probe, block: int, entries: int, gap: float) -> None:
    while entries > 0:
        if probe.queued == len(probe.queue):
            scan_queue(probe, True)
        probe.queue[probe.queued] = (block << 5) | min(entries, LANES)
        probe.queue_gaps[probe.queued] = gap
        probe.queued += 1
        block, entries = block + 1, entries - LANES


@inline
def _cut_off(probe: Probe, probes: int, reach: float, nearest: int) -> float:
    """The worst score that earns a scan, going by the cells measured so far."""
    scores, count, best = probe.scores, probe.measured, np.float64(probe.scores[nearest])
    if count < probes:
        return np.inf
    unit = (probe.gaps[probe.cells[nearest]] + 1e-30) / STEEPNESS
    low, high = best, best + unit * reach
    if probes > 1:
        for at in range(count):
            high = max(high, scores[at])
    low_rank, high_rank = 1, count + 1
    for turn in range(48):
        middle = 0.5 * (low + high)
        rank = count_within(scores, count, middle)
        if rank <= probes or math.log(max(rank, 1)) + (middle - best) / unit <= reach:
            low, low_rank = middle, rank
        else:
            high, high_rank = middle, rank
        # Scores can lie so close together that a short step still passes many cells.
        if low_rank >= probes and turn >= 8 and high_rank <= low_rank + 1:
            break
    return high if count == probes and reach == 0.0 else low


@inner
def queue_cells(probe: Probe, probes: int, reach: float) -> int:
    """Queue the cells that `probes` and `reach` call for, and return how many that is in all."""
    stored, router = probe.stored, probe.router
    centres, picked, scores, waiting = (
        stored.centres,
        router.picks.places,
        probe.scores,
        probe.waiting,
    )
    wanted, cut, nearest = max(probes, 2 * probe.job.plan.expected // 3) + 3, np.inf, 0
    for at in range(probe.measured):
        nearest = at if scores[at] < scores[nearest] else nearest
    while True:
        count = pick_smallest(router.guesses, centres.count, wanted, cut, router.picks)
        for at in range(count):
            prefetch(centres.levels, picked[at] * len(router.point))
            prefetch(stored.lists.spans, picked[at])
        for at in range(count):
            cell, place = np.int64(picked[at]), probe.measured + at
            gap = centre_gap(centres, cell, router, picked[min(at + 4, count - 1)])
            router.guesses[cell] = np.inf
            probe.cells[place], probe.gaps[cell] = cell, gap
            scores[place] = waiting[place] = gap + stored.biases[cell]
            nearest = place if scores[place] < scores[nearest] else nearest
        probe.measured += count
        store(scores, probe.measured, spread(np.inf))
        if count == 0 and cut < np.inf:
            break
        cut = _cut_off(probe, probes, reach, nearest)
        if count == 0:
            break
        wanted *= 2

    # Nearest first, roughly, where it matters that the limit tightens early.
    store(waiting, probe.measured, spread(np.inf))
    wanted = _FIRST_IN_BULK if probe.in_bulk else 3
    while True:
        count = pick_smallest(waiting, probe.measured, wanted, cut, router.picks)
        if count == 0:
            break
        for at in range(count):
            place = np.int64(picked[at])
            waiting[place], cell = np.inf, probe.cells[place]
            span = stored.lists.spans[cell]
            enqueue(probe, span >> 32, span & SIZE_MASK, probe.gaps[cell])
        wanted *= 6
    return max(probes, count_within(scores, probe.measured, cut))
