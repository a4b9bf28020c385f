"""Measures candidates, lowest bound first, until no bound beats the k-th best distance."""

import math

import numpy as np

from jlann.kernels.codes.centroids import LARGEST, count_within, mask_within, pick_smallest
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import LANES, first_bit, load, prefetch, spread, store, total
from jlann.kernels.machine.structs import F32, I64
from jlann.kernels.search.query import (
    FINE,
    ORIGINALS,
    POINTS,
    SPARE,
    Probe,
    is_visible,
    may_be_seen,
)
from jlann.kernels.search.shortlist import promote, screen_taken
from jlann.kernels.vectors.rows import IP, L2, SPARSE, measure, prefetch_row, touch_row

_AHEAD = 5  # rows on their way from memory while one is measured
_ROW_MASK = 2**32 - 1


@inline
def _pack(distance: float, row: int) -> int:
    """One integer that orders as the float32 distance does, with ties going to the earlier row."""
    bits = np.int64(np.float32(distance + 0.0).view(np.int32))
    return ((bits if bits >= 0 else -(bits & 0x7FFFFFFF)) << 32) | row


@inline
def _distance_in(packed: int) -> float:
    size = np.int32(abs(packed >> 32)).view(np.float32)
    return -size if packed < 0 else size


@inline
def _rise(best: I64, at: int, packed: int) -> None:
    while at > 0 and best[(at - 1) >> 1] < packed:
        best[at] = best[(at - 1) >> 1]
        at = (at - 1) >> 1
    best[at] = packed


@inner
def _replace_top(best: I64, size: int, packed: int) -> None:
    """Sinking the gap to a leaf first leaves the processor almost no branch to mispredict."""
    at = 0
    while 2 * at + 2 < size:
        child = 2 * at + 1 + (best[2 * at + 2] > best[2 * at + 1])
        best[at], at = best[child], child
    if 2 * at + 1 < size:
        best[at], at = best[2 * at + 1], 2 * at + 1
    _rise(best, at, packed)


@inner
def offer(probe: Probe, distance: float, row: int) -> None:
    """Keep a row if it is among the best so far. Under l2, `distance` is squared."""
    best, k, is_squared = probe.best, probe.k, probe.stored.space.metric == L2
    if not distance <= probe.worst or distance == np.inf:
        return
    packed = _pack(math.sqrt(distance) if is_squared else distance * probe.scale, row)
    if probe.found < k:
        _rise(best, probe.found, packed)
        probe.found += 1
    elif packed < best[0]:
        _replace_top(best, k, packed)
    if probe.found == k:
        worst = _distance_in(best[0])
        worst += 2e-7 * abs(worst) + 2e-45  # whatever rounds to the same float32 may still tie
        probe.worst = min(worst * worst if is_squared else worst / probe.scale, probe.job.radius)
        probe.limit = probe.key_shift + probe.key_gain * probe.worst


@inner
def distance_of(probe: Probe, row: int, low: float, upcoming: int) -> float:
    stored, job = probe.stored, probe.job
    metric = stored.space.metric
    if probe.ranks_by == ORIGINALS:
        query = probe.router.vector
        return measure(stored.originals, row, job.queries, query, metric, upcoming)
    key = low
    if probe.ranks_by == POINTS:
        point, squares = probe.router.point, spread(0.0)
        start = row * (len(point) + 1)
        for at in range(0, len(point), LANES):
            prefetch(stored.points, upcoming * (len(point) + 1) + at)
            gap = load(stored.points, start + at) - load(point, at)
            squares = squares + gap * gap
        key = total(squares) - stored.points[start + len(point)]
    distance = (key - probe.key_shift) / probe.key_gain if probe.key_gain > 0.0 else 0.0
    return distance if metric == IP else max(distance, 0.0)


@inline
def _is_kept(probe: Probe, row: int) -> bool:
    best, kept = probe.best, False
    for at in range(probe.found if may_be_seen(probe, row) else 0):
        kept |= best[at] & _ROW_MASK == row
    return kept


@inner
def _measure_taken(probe: Probe) -> None:
    rows, count, originals = probe.taken_rows, probe.taken, probe.stored.originals
    if probe.ranks_by == ORIGINALS:
        for at in range(count):
            touch_row(originals, rows[at])
            prefetch(probe.stored.keys, rows[at])
        for at in range(count if originals.form == SPARSE else min(count, _AHEAD)):
            prefetch_row(originals, rows[at])
    for at in range(count):
        row, low = np.int64(rows[at]), np.float64(probe.taken_lows[at])
        if not low > probe.limit and not _is_kept(probe, row):
            offer(probe, distance_of(probe, row, low, rows[min(at + _AHEAD, count - 1)]), row)


@inner
def drop_ruled_out(probe: Probe) -> None:
    """Drop the candidates that cannot beat the limit, and any hidden ones taken in bulk."""
    lows, candidates, count = probe.lows, probe.candidates, probe.pending
    store(lows, count, spread(np.inf))
    kept, limit = 0, min(probe.limit, LARGEST)
    for start in range(0, count, 4 * LANES):
        mask = mask_within(lows, start, count, limit)
        while mask:
            at = start + first_bit(mask)
            lows[kept], candidates[kept] = lows[at], candidates[at]
            kept += not probe.in_bulk or is_visible(probe, candidates[at])
            mask &= mask - 1
    probe.pending, probe.in_bulk = kept, False


@inline
def _pick_visible(probe: Probe, wanted: int, ceiling: float) -> int:
    """Pick at least `wanted` of the lowest visible candidates, and copy their bounds."""
    lows, picked, asked = probe.lows, probe.picks.places, wanted
    store(lows, probe.pending, spread(np.inf))
    while True:
        count, kept = pick_smallest(lows, probe.pending, asked, ceiling, probe.picks), 0
        for at in range(count):
            picked[kept], probe.taken_lows[kept] = picked[at], lows[picked[at]]
            kept += not probe.in_bulk or is_visible(probe, probe.candidates[picked[at]])
        if kept >= wanted or count < asked:
            return kept
        asked = min(count * (wanted + 8) // (kept + 1) + 1, probe.pending + 1)


@inline
def _nth_lowest(values: F32, count: int, n: int) -> float:
    """A value that the lowest `n` are within, and no others unless they tie."""
    store(values, count, spread(np.inf))
    low, high = np.float32(LARGEST), np.float32(-LARGEST)
    for at in range(count):
        low, high = min(low, values[at]), max(high, values[at])
    if count > n and count_within(values, count, low) >= n:
        return low
    within = count
    while within > n:
        middle = np.float32(0.5 * low + 0.5 * high)
        if not low < middle < high:
            break
        some = count_within(values, count, middle)
        if some >= n:
            high, within = middle, some
        else:
            low = middle
    return high


@inner
def _measure_lowest(probe: Probe, wanted: int, ceiling: float) -> int:
    """Measure the `wanted` lowest candidates with bounds up to `ceiling`, and return how many.

    It takes just so many, so that no answer depends on where the hidden rows lie among them.
    """
    lows, picked, taken = probe.lows, probe.picks.places, 0
    count = _pick_visible(probe, wanted, ceiling)
    cut = _nth_lowest(probe.taken_lows, count, wanted) if count > wanted else np.inf
    for at in range(count):
        low = lows[picked[at]]
        probe.taken_rows[taken], probe.taken_lows[taken] = probe.candidates[picked[at]], low
        lows[picked[at]] = low if low > cut else np.inf
        taken += not low > cut
    probe.taken = taken
    if probe.ranks_by == FINE:
        screen_taken(probe)
    else:
        _measure_taken(probe)
    drop_ruled_out(probe)
    return taken


@inner
def settle(probe: Probe, margin: float, fully: bool) -> None:
    """Measure every candidate that may belong; or, midway, just enough to tighten the limit.

    Midway, a candidate waits unless its estimate, about `margin` above its bound, beats the limit.
    """
    k, room, fewest = probe.k, len(probe.lows) - SPARE, 4
    while probe.pending:
        if 4 * probe.shortlisted > room:  # as with many copies of one vector
            promote(probe)
        missing = k - probe.found
        if missing or fully or 2 * probe.pending > room:
            wanted = max(missing or probe.pending // 2, fewest)
            if probe.ranks_by == FINE:  # a round's wait for memory costs as much as many codes
                wanted = max(wanted, 2 * k + 8 if missing else 64)
            if not _measure_lowest(probe, wanted, probe.limit):
                probe.pending = 0
        else:
            if margin < np.inf:
                _measure_lowest(probe, k, probe.limit - margin)
            break
        margin, fewest = np.inf, 2 * fewest
    probe.trigger = min(room - probe.shortlisted, 2 * probe.pending + 8 * k + 128)


@inner
def rerank_found(probe: Probe) -> None:
    """Of the rows found so far, keep the job's k nearest by their originals."""
    count, rows = probe.found, probe.candidates
    for at in range(count):
        rows[at] = probe.best[at] & _ROW_MASK
    probe.k, probe.ranks_by, probe.found, probe.worst = probe.job.k, ORIGINALS, 0, np.inf
    for at in range(count):
        offer(probe, distance_of(probe, rows[at], 0.0, rows[min(at + _AHEAD, count - 1)]), rows[at])


@inner
def write_answer(probe: Probe) -> None:
    job, best, keys = probe.job, probe.best, probe.stored.keys
    start, unit = probe.query * job.k, 1.0 if job.is_raw else 1.0 / probe.scale
    for at in range(probe.found):
        prefetch(keys, best[at] & _ROW_MASK)
    for at in range(probe.found, job.k):
        job.ids[start + at], job.distances[start + at] = -1, np.inf
    for at in range(probe.found - 1, -1, -1):
        job.ids[start + at] = best[0] & _ROW_MASK
        job.distances[start + at] = _distance_in(best[0]) * unit
        _replace_top(best, at, best[at])
    for at in range(start, start if job.is_raw else start + probe.found):
        job.ids[at] = keys[job.ids[at]]
    if len(job.work):
        job.work[probe.query] = probe.work
