"""Screens candidates by their fine codes, and keeps those that may still be among the best.

Each step is a loop of its own with no branch to mispredict, so that many rows' reads overlap.
"""

import numpy as np

from jlann.kernels.codes.centroids import SLACK, centre_gap, count_within
from jlann.kernels.codes.fine import estimate_fine, fine_dot, home_of, prefetch_fine, touch_fine
from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import prefetch, spread, store
from jlann.kernels.search.query import ORIGINALS, Probe, forget_seen, may_be_seen
from jlann.kernels.vectors.space import FAR

_AHEAD = 12  # rows on their way from memory while one is read
_FLOAT32_STEPS = 4e-7  # a few, as a share of a key, which a lift can make large


@inline
def _append_taken(probe: Probe) -> None:
    """List the rows that were taken. One that lies in two cells may be listed already."""
    rows, count = probe.shortlist, probe.shortlisted
    for at in range(probe.taken):
        row, is_listed = probe.taken_rows[at], False
        for earlier in range(count if may_be_seen(probe, row) else 0):
            is_listed |= rows[earlier] == row
        rows[count] = row
        count += not is_listed
    probe.shortlisted = count


@inline
def _home(probe: Probe, row: int) -> int:
    # Clamped, because a mapped file's fine codes are not checked when it opens.
    return min(max(home_of(probe.stored.fine, row), 0), probe.stored.centres.count - 1)


@inline
def _bound_keys(probe: Probe, first: int) -> None:
    stored, router, rows, count = probe.stored, probe.router, probe.shortlist, probe.shortlisted
    fine, centres, query = stored.fine, stored.centres, router.rounded
    lows, highs, width = probe.fine_lows, probe.fine_highs, len(query.levels)
    for at in range(first, count):
        touch_fine(fine, rows[at])
    for at in range(first, min(first + _AHEAD, count)):
        prefetch_fine(fine, rows[at])
    for at in range(first, count):
        lows[at] = fine_dot(fine, rows[at], query, rows[min(at + _AHEAD, count - 1)])
    for at in range(first, count):
        home = _home(probe, rows[at])
        for byte in range(0, width if router.guesses[home] < np.inf else 0, LINE):
            prefetch(centres.levels, home * width + byte)
    for at in range(first, count):
        home = _home(probe, rows[at])
        is_measured = router.guesses[home] == np.inf
        gap = probe.gaps[home] if is_measured else centre_gap(centres, home, router, home)
        key, margin = estimate_fine(fine, rows[at], lows[at], gap, width)
        margin += SLACK * (query.square + gap) + _FLOAT32_STEPS * abs(key)
        # The key of a vector that was drawn in is no upper bound.
        lows[at], highs[at] = key - margin, key + margin if abs(key) < FAR else np.inf


@inline
def _tighten(probe: Probe) -> None:
    """Lower the limit to about the k-th upper bound, and drop the rows that this rules out."""
    rows, lows, highs = probe.shortlist, probe.fine_lows, probe.fine_highs
    count, k = probe.shortlisted, probe.k
    store(highs, count, spread(np.inf))
    low, high = np.float32(FAR), np.float32(-FAR)
    for at in range(count):
        low, high = min(low, highs[at]), max(high, highs[at] if highs[at] < np.inf else -FAR)
    within = count_within(highs, count, high)
    probe.found = min(within, k)
    for _ in range(40):
        middle = np.float32(0.5 * (low + high))
        if within <= k + k // 64 or not low < middle < high:
            break
        some = count_within(highs, count, middle)
        if some >= k:
            high, within = middle, some
        else:
            low = middle
    if within >= k:
        probe.limit = min(probe.limit, high)
    kept, limit = 0, probe.limit
    for at in range(count):
        row, low, high = rows[at], lows[at], highs[at]
        rows[kept], lows[kept], highs[kept] = row, low, high
        kept += low <= limit
    probe.shortlisted = kept


@inner
def screen_taken(probe: Probe) -> None:
    first = probe.shortlisted
    _append_taken(probe)
    _bound_keys(probe, first)
    _tighten(probe)


@inner
def promote(probe: Probe) -> None:
    """Make the shortlist candidates again, to be measured by their originals from now on."""
    lows, candidates = probe.lows[probe.pending :], probe.candidates[probe.pending :]
    for at in range(probe.shortlisted):
        lows[at], candidates[at] = probe.fine_lows[at], probe.shortlist[at]
    probe.pending += probe.shortlisted
    probe.ranks_by, probe.found, probe.shortlisted, probe.limit = ORIGINALS, 0, 0, np.inf
    forget_seen(probe)
