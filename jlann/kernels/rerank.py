"""Measures candidates, lowest bound first, until no bound beats the k-th best distance."""

import math

import numpy as np

from jlann.kernels.jit import inline, inner
from jlann.kernels.lanes import LANES, load, spread, store, total
from jlann.kernels.query import ORIGINALS, POINTS, Probe
from jlann.kernels.route import LARGEST, pick_smallest
from jlann.kernels.rows import IP, L2, measure, prefetch_row

_AHEAD = 3  # rows on their way from memory while one is measured


@inner
def _sink(probe: Probe, size: int, distance: float, row: int) -> None:
    """Put a row in place of the top of the heap's first `size`. Ties go to the earlier row."""
    best, rows, at = probe.best, probe.best_rows, 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            a, b = best[child], best[child + 1]
            child += (b > a) | ((b == a) & (rows[child + 1] > rows[child]))
        if best[child] < distance or (best[child] == distance and rows[child] < row):
            break
        best[at], rows[at] = best[child], rows[child]
        at = child
    best[at], rows[at] = distance, row


@inner
def offer(probe: Probe, distance: float, row: int) -> None:
    """Keep a row if it is among the best so far."""
    best, rows, k = probe.best, probe.best_rows, probe.job.k
    if not distance <= probe.job.radius or distance == np.inf:
        return
    if probe.found < k:
        at = probe.found
        probe.found += 1
        while at > 0:
            parent = (at - 1) >> 1
            if best[parent] > distance or (best[parent] == distance and rows[parent] > row):
                break
            best[at], rows[at] = best[parent], rows[parent]
            at = parent
        best[at], rows[at] = distance, row
    elif distance < best[0] or (distance == best[0] and row < rows[0]):
        _sink(probe, k, distance, row)
    if probe.found == k:
        probe.limit = probe.key_shift + probe.key_gain * best[0]


@inner
def distance_of(probe: Probe, row: int, low: float) -> float:
    stored, job = probe.stored, probe.job
    metric = stored.space.metric
    if job.plan.ranks_by == ORIGINALS:
        query = probe.router.vector
        return measure(stored.originals, row, job.queries, query, metric, job.plan.skip_copies)
    key = low
    if job.plan.ranks_by == POINTS:
        point, squares = probe.router.point, spread(0.0)
        start = row * (len(point) + 1)
        for at in range(0, len(point), LANES):
            gap = load(stored.points, start + at) - load(point, at)
            squares = squares + gap * gap
        key = total(squares) - stored.points[start + len(point)]
    distance = (key - probe.key_shift) / probe.key_gain if probe.key_gain > 0.0 else 0.0
    return distance if metric == IP else max(distance, 0.0)


@inline
def _is_kept(probe: Probe, row: int) -> bool:
    rows, kept = probe.best_rows, False
    for at in range(probe.found):
        kept |= rows[at] == np.int32(row)
    return kept


@inner
def _measure_lowest(probe: Probe, wanted: int, ceiling: float) -> int:
    """Measure about `wanted` candidates with bounds up to `ceiling`, and return how many."""
    lows, candidates, picked = probe.lows, probe.candidates, probe.picked
    originals, is_stored = probe.stored.originals, probe.job.plan.ranks_by == ORIGINALS
    store(lows, probe.pending, spread(np.inf))
    count = pick_smallest(lows, probe.pending, wanted, ceiling, picked)
    for at in range(-_AHEAD, count):
        if is_stored and at + _AHEAD < count:
            place = picked[at + _AHEAD]
            if candidates[place] >= 0 and lows[place] <= probe.limit:
                prefetch_row(originals, candidates[place])
        if at >= 0:
            row, low = np.int64(candidates[picked[at]]), np.float64(lows[picked[at]])
            lows[picked[at]] = np.inf
            if low > probe.limit:
                continue
            if row < 0:
                probe.hidden += 1
            elif not _is_kept(probe, row):
                offer(probe, distance_of(probe, row, low), row)
    kept, limit = 0, min(probe.limit, LARGEST)
    for at in range(probe.pending):
        low = lows[at]
        lows[kept], candidates[kept] = low, candidates[at]
        kept += low <= limit
    probe.pending = kept
    return count


@inner
def settle(probe: Probe, margin: float, fully: bool) -> None:
    """Measure every candidate that may belong; or, midway, just enough to tighten the limit.

    Midway, a candidate waits unless its estimate, about `margin` above its bound, beats the limit.
    """
    k, room = probe.job.k, len(probe.lows) - LANES
    while probe.pending:
        missing = k - probe.found
        if missing or fully or 2 * probe.pending > room:
            wanted = max(missing, probe.pending // 3 if not missing else 0, 4)
            if not _measure_lowest(probe, wanted, probe.limit):
                probe.pending = 0
        else:
            if margin < np.inf:
                _measure_lowest(probe, k, probe.limit - margin)
            break
        margin = np.inf
    probe.trigger = min(room, 2 * probe.pending + TRIGGER[0] * k + TRIGGER[1])


TRIGGER = (8, 128)


@inner
def write_answer(probe: Probe) -> None:
    job, best, rows = probe.job, probe.best, probe.best_rows
    start, is_squared = probe.query * job.k, probe.stored.space.metric == L2
    for at in range(probe.found, job.k):
        job.ids[start + at], job.distances[start + at] = -1, np.inf
    for at in range(probe.found - 1, -1, -1):
        job.ids[start + at] = rows[0] if job.as_rows else probe.stored.keys[rows[0]]
        job.distances[start + at] = math.sqrt(best[0]) if is_squared else best[0]
        _sink(probe, at, best[at], rows[at])
