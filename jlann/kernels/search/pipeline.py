"""A whole search: place the query, probe the nearest cells, sweep the rest if asked, re-rank."""

import math

import numpy as np

from jlann.kernels.codes.centroids import SLACK, centre_gap, guess_gaps
from jlann.kernels.codes.rabitq import fill_tables
from jlann.kernels.encode.lists import SIZE_MASK
from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES, load, store
from jlann.kernels.search.candidates import distance_of, offer, rerank_found, settle, write_answer
from jlann.kernels.search.query import (
    FINE,
    ORIGINALS,
    SPARE,
    Job,
    Probe,
    Stored,
    forget_seen,
    is_visible,
    set_span,
)
from jlann.kernels.search.scanning import CELL_COST, enqueue, next_round, scan_queue
from jlann.kernels.search.shortlist import promote
from jlann.kernels.vectors.rows import IP, take_row
from jlann.kernels.vectors.space import place

_TILE_LINES = 320  # of codes, which the queries of a group share while they are in the L1 cache
_TILE_ROWS = 16
_EXPONENT = 0x7FF << 52  # of a float64


@inner
def begin(probe: Probe) -> None:
    """Place a query whose row has been taken."""
    stored, job, router = probe.stored, probe.job, probe.router
    placing = router.placing
    place(stored.space, job.queries, router.vector, True, placing)
    probe.key_shift, probe.key_gain, probe.scale = placing.key_shift, placing.key_gain, 1.0
    if stored.space.metric == IP and probe.key_gain > 0.0:
        power = np.float64(probe.key_gain).view(np.int64) & _EXPONENT
        probe.scale = np.int64(power).view(np.float64)
    probe.limit = probe.key_shift + probe.key_gain * job.radius if job.radius < np.inf else np.inf
    probe.k, probe.ranks_by, probe.worst = job.depth or job.k, job.plan.ranks_by, job.radius
    probe.found = probe.pending = probe.measured = probe.nearest = probe.queued = 0
    probe.scanned, probe.is_last_round, probe.needs_sweep = 0, False, job.plan.sweep
    probe.shortlisted, probe.work, probe.best_score = 0, 0, np.inf
    forget_seen(probe)
    probe.in_bulk, room = job.radius == np.inf, len(probe.lows) - SPARE
    probe.trigger = room if probe.in_bulk else min(12 * probe.k + 96, room)
    if probe.ranks_by == ORIGINALS and stored.fine.stride and not job.plan.sweep:
        probe.ranks_by = FINE
    router.is_precise = job.plan.rounding == 1.0


@inner
def guess_scores(probe: Probe) -> None:
    stored, job, router = probe.stored, probe.job, probe.router
    guess_gaps(stored.centres, router, job.plan.caution)
    for at in range(0, len(router.guesses), LANES):
        store(router.guesses, at, load(router.guesses, at) + load(stored.biases, at))
    if probe.tables.bits != 1:
        fill_tables(router.point, probe.tables)


@inner
def _measure_row(probe: Probe, row: int, upcoming: int) -> None:
    if is_visible(probe, row):
        offer(probe, distance_of(probe, row, 0.0, upcoming), row)


@inline
def _measure_few(probe: Probe) -> bool:
    """Measure the allowed rows directly, if they are few."""
    job = probe.job
    if not job.only.given or len(job.only.mask) or job.plan.ranks_by != ORIGINALS:
        return False
    start, stop = set_span(job.only, probe.query)
    if stop - start > job.few and not job.plan.exact:
        return False
    probe.ranks_by = ORIGINALS
    for at in range(start, stop):
        _measure_row(probe, job.only.rows[at], job.only.rows[min(at + 5, stop - 1)])
    return True


@inline
def _probe_nearest(probe: Probe) -> bool:
    """Scan the nearest cells, and say whether that answers the query."""
    plan = probe.job.plan
    while next_round(probe):
        scan_queue(probe, True)
        settle(probe, 0.0, not plan.sweep)
    return not probe.needs_sweep


@inline
def _enter_cell(probe: Probe, cell: int) -> None:
    """Set `probe.gap`, which is negative if the cell was scanned or surely holds no answer."""
    stored, router = probe.stored, probe.router
    probe.gap = -1.0
    if not probe.finished and router.guesses[cell] != np.inf:
        gap = centre_gap(stored.centres, cell, router, cell + 2)
        outside = max(math.sqrt(gap) - math.sqrt(stored.lists.radii[cell]), 0.0)
        lift = stored.lists.lifts[cell]
        slack = SLACK * (router.rounded.square + gap + lift)
        low = probe.job.plan.shrink * outside**2 - lift - slack
        if not low > probe.limit:
            probe.gap = gap


@inline
def _sweep(group: Probe, size: int) -> None:
    """Scan every entry in its home cell, a tile at a time for all the queries of a group."""
    lists = group.stored.lists
    probe = group
    for _ in range(size):
        for at in range(probe.measured):  # so that only a scanned cell has an infinite guess
            probe.router.guesses[probe.cells[at]] = np.inf if probe.waiting[at] == np.inf else 0.0
        probe.work += 0 if probe.finished else probe.rows + CELL_COST * len(lists.spans)
        probe = probe.next
    tile = max(1, _TILE_LINES // lists.blocks.stride)
    for cell in range(len(lists.spans)):
        span = lists.spans[cell]
        entries = min(span & SIZE_MASK, lists.homes[cell])
        for block in range(0, (entries + LANES - 1) // LANES, tile):
            probe = group
            for _ in range(size):
                if block == 0:
                    _enter_cell(probe, cell)
                if probe.gap >= 0.0:
                    count = min(entries - block * LANES, tile * LANES)
                    enqueue(probe, (span >> 32) + block, count, probe.gap)
                    if size > 1:
                        scan_queue(probe, False)
                probe = probe.next


@Kernel
def search(
    stored: Stored, rows: int, removed: int, job: Job, group: Probe, start: int, stop: int
) -> int:
    """Answer queries `start` to `stop`, in groups. Returns one that is not finite, or -1."""
    for first in range(start, stop, group.members):
        members, probe, all_finished = min(group.members, stop - first), group, True
        for turn in range(first, first + members):
            query = np.int64(job.order[turn]) if len(job.order) else turn
            probe.stored, probe.job, probe.query = stored, job, query
            probe.rows, probe.removed = rows, removed
            take_row(job.queries, query, probe.router.vector)
            if not probe.router.vector.square < np.inf:
                return query
            begin(probe)
            if not job.plan.exact:
                guess_scores(probe)
            probe.finished = _measure_few(probe) or (not job.plan.exact and _probe_nearest(probe))
            all_finished = all_finished and probe.finished != 0
            probe = probe.next
        if job.plan.exact:
            for tile in range(0, 0 if all_finished else rows, _TILE_ROWS):
                probe = group
                for _ in range(members):
                    for row in range(tile, 0 if probe.finished else min(tile + _TILE_ROWS, rows)):
                        _measure_row(probe, row, row + 4)
                    probe = probe.next
        elif not all_finished:
            _sweep(group, members)
        probe = group
        for _ in range(members):
            if not probe.finished:
                scan_queue(probe, True)
                settle(probe, 0.0, True)
            if probe.ranks_by == FINE:
                promote(probe)
                settle(probe, 0.0, True)
            if job.depth:
                rerank_found(probe)
            write_answer(probe)
            probe = probe.next
    return -1
