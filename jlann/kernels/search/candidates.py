"""Re-ranks the scan's candidates, lowest bound first, until no bound beats the limit."""

import numpy as np

from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import LANES, broadcast, first_bit, prefetch, store
from jlann.kernels.machine.selection import (
    Picks,
    floats,
    mask_within,
    new_picks,
    nth_lowest,
    pick_smallest,
)
from jlann.kernels.machine.structs import F32, I32, Struct
from jlann.kernels.search.best import ROWS_AHEAD, Best, is_kept, offer, start_best
from jlann.kernels.search.query import FINE, ORIGINALS, Query, is_visible
from jlann.kernels.search.shortlist import Shortlist, new_shortlist, screen
from jlann.kernels.vectors.rows import SPARSE, padded, prefetch_row, touch_row

_SPARE = 2 * LANES  # places past the room, for whole lanes to spill into
ROOM, _ROOM_FOR_EACH = 8192, 8  # candidates; a first round of cells seldom has more entries
# A round's wait for memory costs as much as many rows, so it reads at least these.
_FEWEST, _EXTRA = 8, 6  # originals; and beyond those that are missing
_FIRST_FINE, _LATER_FINE = 8, 64  # fine codes beyond 2k; and once there is a limit
_GATHERED, _GATHERED_FOR_EACH = 128, 8  # during a scan, before the limit is tightened again


class Candidates(Struct):
    """Rows, each with the lower bound of its key."""

    query: Query
    best: Best
    shortlist: Shortlist
    in_bulk: bool  # whole blocks are taken, hidden rows too, until there is a limit
    count: int
    trigger: int  # re-rank when there are this many
    rows: I32
    row_bits: F32  # the same memory, so that lanes can copy rows
    lows: F32
    picks: Picks
    taken_rows: I32  # those that are to be measured next
    taken_lows: F32


def new_candidates(best: Best, has_fine_codes: bool) -> Candidates:
    room = padded(ROOM + _ROOM_FOR_EACH * len(best.heap)) + _SPARE
    rows = np.zeros(room, np.int32)
    return Candidates(
        query=best.query,
        best=best,
        shortlist=new_shortlist(best, room if has_fine_codes else 0),
        rows=rows,
        row_bits=rows.view(np.float32),
        lows=floats(room),
        picks=new_picks(room),
        taken_rows=np.zeros(room, np.int32),
        taken_lows=floats(room),
    )


@inline
def start_candidates(candidates: Candidates) -> None:
    room, best = len(candidates.lows) - _SPARE, candidates.best
    candidates.count = candidates.shortlist.count = 0
    candidates.in_bulk = best.limit == np.inf
    gathered = _GATHERED + _GATHERED_FOR_EACH * best.k
    candidates.trigger = room if candidates.in_bulk else min(gathered, room)


@inner
def promote(candidates: Candidates) -> None:
    """Make the shortlist candidates again, to be measured by their originals from now on."""
    shortlist, count = candidates.shortlist, candidates.count
    lows, rows = candidates.lows[count:], candidates.rows[count:]
    for at in range(shortlist.count):
        lows[at], rows[at] = shortlist.lows[at], shortlist.rows[at]
    candidates.count, shortlist.count = count + shortlist.count, 0
    start_best(candidates.best, candidates.best.k, ORIGINALS)


@inner
def _measure(best: Best, rows: I32, lows: F32) -> None:
    index, count = best.query.index, len(rows)
    if best.ranks_by == ORIGINALS:
        for at in range(count):
            touch_row(index.originals, rows[at])
            prefetch(index.labels, rows[at])
        for at in range(count if index.originals.form == SPARSE else min(count, ROWS_AHEAD)):
            prefetch_row(index.originals, rows[at])
    for at in range(count):
        if not np.float64(lows[at]) > best.limit and not is_kept(best, rows[at]):
            offer(best, rows[at], lows[at], rows[min(at + ROWS_AHEAD, count - 1)])


@inner
def drop_ruled_out(candidates: Candidates, limit: float) -> None:
    """Drop the candidates that cannot beat a limit, and any hidden ones taken in bulk."""
    lows, rows, count, best = candidates.lows, candidates.rows, candidates.count, candidates.best
    store(lows, count, broadcast(np.inf))
    kept = 0
    for start in range(0, count, 4 * LANES):
        mask = mask_within(lows, start, count, limit)
        while mask:
            at = start + first_bit(mask)
            lows[kept], rows[kept] = lows[at], rows[at]
            kept += not candidates.in_bulk or is_visible(best.query, rows[at])
            mask &= mask - 1
    candidates.count, candidates.in_bulk = kept, False


@inline
def _pick_visible(candidates: Candidates, wanted: int, ceiling: float) -> int:
    """Pick at least `wanted` of the lowest visible candidates, and copy their bounds."""
    lows, picks, query = candidates.lows, candidates.picks, candidates.query
    picked, asked = picks.places, wanted
    store(lows, candidates.count, broadcast(np.inf))
    while True:
        count, kept = pick_smallest(lows, candidates.count, asked, ceiling, picks), 0
        for at in range(count):
            picked[kept], candidates.taken_lows[kept] = picked[at], lows[picked[at]]
            kept += not candidates.in_bulk or is_visible(query, candidates.rows[picked[at]])
        if kept >= wanted or count < asked:
            return kept
        asked = min(count * (wanted + 8) // (kept + 1) + 1, candidates.count + 1)


@inner
def take_lowest(candidates: Candidates, wanted: int, ceiling: float) -> int:
    """Move the `wanted` lowest candidates with bounds up to `ceiling` among the taken ones.

    It takes just so many, so that no answer depends on where the hidden rows lie among them.
    """
    lows, picked, taken = candidates.lows, candidates.picks.places, 0
    taken_rows, taken_lows = candidates.taken_rows, candidates.taken_lows
    count = _pick_visible(candidates, wanted, ceiling)
    cut = nth_lowest(taken_lows, count, wanted) if count > wanted else np.inf
    for at in range(count):
        low = lows[picked[at]]
        taken_rows[taken], taken_lows[taken] = candidates.rows[picked[at]], low
        lows[picked[at]] = low if low > cut else np.inf
        taken += not low > cut
    return taken


@inner
def _measure_lowest(candidates: Candidates, wanted: int, ceiling: float) -> int:
    taken = take_lowest(candidates, wanted, ceiling)
    taken_rows, taken_lows = candidates.taken_rows, candidates.taken_lows
    if candidates.best.ranks_by == FINE:
        screen(candidates.shortlist, taken_rows[:taken])
    else:
        _measure(candidates.best, taken_rows[:taken], taken_lows)
    drop_ruled_out(candidates, candidates.best.limit)
    return taken


@inner
def rerank(candidates: Candidates, margin: float, fully: bool) -> None:
    """Measure every candidate that may belong; or, midway, just enough to tighten the limit.

    Midway, a candidate waits unless its estimate, about `margin` above its bound, beats the limit.
    """
    best, shortlist = candidates.best, candidates.shortlist
    k, room, fewest = best.k, len(candidates.lows) - _SPARE, _FEWEST
    while candidates.count:
        if 4 * shortlist.count > room:  # as with many copies of one vector
            promote(candidates)
        missing = k - best.found
        if missing or fully or 2 * candidates.count > room:
            wanted = max(missing + min(missing // 2, _EXTRA) or candidates.count // 2, fewest)
            if best.ranks_by == FINE:
                wanted = max(wanted, 2 * k + _FIRST_FINE if missing else _LATER_FINE)
            if not _measure_lowest(candidates, wanted, best.limit):
                candidates.count = 0
        else:
            if margin < np.inf:
                _measure_lowest(candidates, k, best.limit - margin)
            break
        margin, fewest = np.inf, 2 * fewest
    gathered = 2 * candidates.count + _GATHERED + _GATHERED_FOR_EACH * k
    candidates.trigger = min(room - shortlist.count, gathered)
