"""Chooses the cells for a query, and scans them for candidates."""

import math

import numpy as np

from jlann.kernels.codes.centroids import LARGEST, SLACK, centre_gap, count_within, pick_smallest
from jlann.kernels.codes.rabitq import LIFT, ROW, estimate, factor_at, margin
from jlann.kernels.encode.lists import SIZE_MASK
from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import (
    LANES,
    first_bit,
    load,
    maximum,
    not_above,
    prefetch,
    spread,
    store,
)
from jlann.kernels.search.candidates import drop_ruled_out, settle
from jlann.kernels.search.query import Probe, is_visible
from jlann.kernels.search.stopping import LEAST_BIAS, cut_off

_FIRST_MEASURED = 8  # centres, beyond those that must be scanned
_FIRST_ROUND = 64  # cells at most; about as many fill the room for candidates
_GROWTH = 6  # of the cells scanned, in one round at most, so that the limit keeps up
CELL_COST = 25  # visiting a cell takes about as long as scanning this many entries
_AHEAD_LINES = 160  # how far ahead of the scan memory is fetched


@inner
def _take_candidates(probe: Probe, block: int, mask: int) -> None:
    if probe.in_bulk:
        drop_ruled_out(probe)
    blocks = probe.stored.lists.blocks
    rows = blocks.rows[factor_at(blocks, block, ROW) :]
    lanes, lows, candidates = probe.lanes, probe.lows, probe.candidates
    pending = probe.pending
    while mask:
        lane = first_bit(mask)
        mask &= mask - 1
        lows[pending], candidates[pending] = lanes[lane], rows[lane]
        pending += is_visible(probe, rows[lane])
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
        if probe.in_bulk and probe.pending + LANES < probe.trigger:
            # Nothing can be ruled out yet, and whole lanes are kept with no branch to mispredict.
            rows = load(blocks.factors, factor_at(blocks, block, ROW))
            store(probe.candidate_bits, probe.pending, rows)
            store(probe.lows, probe.pending, maximum(lows, spread(-LARGEST)))
            probe.pending += entries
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
def _measure_cells(probe: Probe, fewest: int, most: int) -> float:
    """Measure every centre that may earn a scan, and return the worst score that does."""
    stored, router, scores = probe.stored, probe.router, probe.scores
    centres, picked = stored.centres, router.picks.places
    wanted, cut = fewest + _FIRST_MEASURED, np.inf
    if probe.measured:
        wanted, cut = most, cut_off(probe, probe.nearest, fewest, most)
    while True:
        count = pick_smallest(router.guesses, centres.count, wanted, cut, router.picks)
        if count == 0:
            return cut
        for at in range(count):
            prefetch(centres.levels, picked[at] * len(router.point))
            prefetch(stored.lists.spans, picked[at])
        nearest, best = probe.nearest, probe.best_score
        for at in range(count):
            cell, place = np.int64(picked[at]), probe.measured + at
            gap = centre_gap(centres, cell, router, picked[min(at + 4, count - 1)])
            router.guesses[cell] = np.inf
            probe.cells[place], probe.gaps[cell] = cell, gap
            scores[place] = probe.waiting[place] = gap + stored.biases[cell]
            is_best = scores[place] < best and stored.biases[cell] > LEAST_BIAS
            nearest, best = (place, scores[place]) if is_best else (nearest, best)
        probe.measured, probe.nearest, probe.best_score = probe.measured + count, nearest, best
        store(scores, probe.measured, spread(np.inf))
        earlier, cut = cut, cut_off(probe, nearest, fewest, most)
        if count < wanted and cut <= earlier:
            return cut
        wanted *= 4


@inline
def _queue_cells(probe: Probe, cut: float) -> None:
    """Queue the measured cells that score up to `cut`, and have not been scanned."""
    spans, waiting, picks = probe.stored.lists.spans, probe.waiting, probe.router.picks
    store(waiting, probe.measured, spread(np.inf))
    for at in range(pick_smallest(waiting, probe.measured, probe.measured, cut, picks)):
        place = np.int64(picks.places[at])
        waiting[place], cell = np.inf, probe.cells[place]
        probe.work += CELL_COST + (spans[cell] & SIZE_MASK)
        enqueue(probe, spans[cell] >> 32, spans[cell] & SIZE_MASK, probe.gaps[cell])


@inner
def next_round(probe: Probe) -> bool:
    """Queue the next cells to scan, or say that there are none. Then a sweep may be needed."""
    plan, cells, scanned = probe.job.plan, probe.stored.centres.count, probe.scanned
    is_full = probe.found == probe.k
    if scanned >= cells or (scanned and plan.sweep) or (plan.sweep and plan.probes >= cells):
        return False
    if is_full and probe.is_last_round:
        return False
    fewest, most = plan.probes, max(plan.probes, _FIRST_ROUND)
    if scanned:
        fewest, most = 1 if is_full else min(2 * scanned, cells), _GROWTH * (scanned + 2)
    cut = _measure_cells(probe, fewest, most)
    within = count_within(probe.scores, probe.measured, cut)
    if within <= scanned or (scanned and within > plan.most_probes):
        probe.needs_sweep = within > scanned or not is_full or plan.sweep
        return False
    # A lower limit asks for no more cells, unless this one was guessed or they were cut short.
    probe.scanned, probe.is_last_round = within, plan.reach == 0.0 or (is_full and within <= most)
    _queue_cells(probe, cut)
    return True
