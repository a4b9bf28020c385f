"""What a search kernel is given, and the state that it keeps for one query."""

import numpy as np

from jlann.kernels.codes.centroids import Centres, Picks, Router, floats, new_picks, new_router
from jlann.kernels.codes.fine import FineCodes
from jlann.kernels.codes.rabitq import Tables, new_tables
from jlann.kernels.encode.lists import Lists
from jlann.kernels.machine.jit import inline
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.machine.structs import F32, I32, I64, U8, Struct
from jlann.kernels.vectors.rows import Rows, padded
from jlann.kernels.vectors.space import Space

ORIGINALS, POINTS, ESTIMATES, FINE = range(4)
_QUEUE = 512  # blocks
SPARE = 2 * LANES  # places past the room for candidates, for whole lanes to spill into
_SEEN_WORDS = 128


class Stored(Struct):
    """An index. A search sees only its first rows and first removals, as many as it is told."""

    space: Space
    centres: Centres
    biases: F32  # added to a cell's squared distance to make its score
    residual: float  # a row's usual squared distance from its centre
    lists: Lists
    originals: Rows
    points: F32  # for 32 bits: each row's point, followed by its lift
    fine: FineCodes  # if there are any
    keys: I64  # each row's id
    removals: I32  # 0, or the row's place in the order of removal, from 1


class Plan(Struct):
    """How hard to look."""

    ranks_by: int  # ORIGINALS, POINTS or ESTIMATES
    exact: bool  # measure every row, and use no code
    sweep: bool  # after the nearest cells, scan all that no sure bound rules out
    probes: int  # cells to scan at least
    reach: float  # and more of them, as this and the next tell the stopping rule
    cosine: float
    most_probes: int  # past this many, a sweep costs less
    caution: float  # standard deviations by which the router's guesses are lowered
    spread: float  # of each entry's error, the share that its bound allows for
    rounding: float  # the same for the tables' rounding
    shrink: float  # one over the most that the projection may stretch a squared distance


class RowSets(Struct):
    """A set of rows for each query, or one for all: sorted, or as a byte for each row."""

    given: bool
    starts: I64
    rows: I32
    mask: U8


class Job(Struct):
    """A batch of queries, and room for the answers."""

    plan: Plan
    k: int
    depth: int  # if not 0, find this many as the plan says, and keep the k nearest originals
    radius: float  # squared for l2
    queries: Rows
    order: I32  # in which they are answered, unless it is their own
    only: RowSets
    exclude: RowSets
    few: int  # up to this many allowed rows are measured directly
    is_raw: bool  # answer with row numbers, and with distances that cannot overflow
    ids: I64
    distances: F32
    work: I64  # unless empty, what each query scanned, in entries


class Probe(Struct):
    """The search for one query. Several, linked by `next`, sweep the cells together."""

    next: "Probe"
    members: int  # this one and those after it
    router: Router
    tables: Tables
    # Set for each query.
    stored: Stored
    job: Job
    query: int
    rows: int
    removed: int
    k: int
    ranks_by: int  # as the plan says, or FINE until the shortlist is promoted
    finished: bool
    key_shift: float  # key = key_shift + key_gain × distance
    key_gain: float
    scale: float  # a power of two that keeps inner products within float32
    work: int
    # Cells that were measured. A scanned one has an infinite score in `waiting`.
    measured: int
    nearest: int  # the place of the best
    best_score: float
    scanned: int
    is_last_round: bool
    needs_sweep: bool
    cells: I32
    gaps: F32  # by cell; the other arrays are in the order of measuring
    scores: F32
    waiting: F32
    gap: float  # of the cell being swept; negative if it is skipped
    # Blocks to scan.
    queued: int
    queue: I64  # block << 5 | entries in it
    queue_gaps: F32
    lanes: F32
    # Candidates, each with the lower bound of its key.
    in_bulk: bool  # whole blocks are taken, hidden rows too, until there is a limit
    pending: int
    trigger: int  # settle when this many are pending
    lows: F32
    candidates: I32
    candidate_bits: F32  # the same memory, so that lanes can copy rows
    picks: Picks
    # The candidates that are to be measured next.
    taken: int
    taken_rows: I32
    taken_lows: F32
    seen: I64  # a bit for each row that was measured, shared with other rows
    # Candidates that their fine codes could not rule out, and those codes' bounds.
    shortlisted: int
    shortlist: I32
    fine_lows: F32
    fine_highs: F32
    # The best so far, as a heap with the worst on top.
    found: int
    worst: float  # the distance to beat, squared for l2
    limit: float  # the same as a key
    best: I64


def new_probe(stored: Stored, queries: Rows, k: int, after: Probe | None = None) -> Probe:
    cells, bits = padded(stored.centres.count) + LANES, stored.lists.blocks.bits
    router = new_router(stored.space, queries, stored.centres.count)
    room = padded(8192 + 8 * k) + SPARE
    candidates, fine_room = np.zeros(room, np.int32), room if stored.fine.stride else 0
    return Probe(
        next=after,
        members=1 + (after.members if after else 0),
        router=router,
        tables=router.tables if bits == 1 else new_tables(stored.space.width, bits),
        cells=np.zeros(cells, np.int32),
        gaps=floats(cells),
        scores=floats(cells),
        waiting=floats(cells),
        queue=np.zeros(_QUEUE, np.int64),
        queue_gaps=floats(_QUEUE),
        lanes=floats(2 * LANES),
        lows=floats(room),
        candidates=candidates,
        candidate_bits=candidates.view(np.float32),
        picks=new_picks(room),
        taken_rows=np.zeros(room, np.int32),
        taken_lows=floats(room),
        seen=np.zeros(_SEEN_WORDS, np.int64),
        shortlist=np.zeros(fine_room, np.int32),
        fine_lows=floats(fine_room),
        fine_highs=floats(fine_room),
        best=np.zeros(k, np.int64),
    )


@inline
def forget_seen(probe: Probe) -> None:
    seen = probe.seen
    for at in range(_SEEN_WORDS):
        seen[at] = 0


@inline
def may_be_seen(probe: Probe, row: int) -> bool:
    """False for most rows that come for the first time, and True for all that come again."""
    word, bit = (row >> 6) & (_SEEN_WORDS - 1), 1 << (row & 63)
    before = probe.seen[word]
    probe.seen[word] = before | bit
    return before & bit != 0


@inline
def set_span(sets: RowSets, query: int) -> tuple[int, int]:
    at = query if len(sets.starts) > 2 else 0
    return sets.starts[at], sets.starts[at + 1]


@inline
def _holds(sets: RowSets, query: int, row: int) -> bool:
    if len(sets.mask):
        return sets.mask[row] != 0
    low, stop = set_span(sets, query)
    high = stop
    while low < high:
        middle = (low + high) >> 1
        if sets.rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low < stop and sets.rows[low] == row


@inline
def is_visible(probe: Probe, row: int) -> bool:
    """Whether a row is in the snapshot, and passes the filters."""
    if not 0 <= row < probe.rows:
        return False
    if probe.removed and 0 < probe.stored.removals[row] <= probe.removed:
        return False
    only, exclude = probe.job.only, probe.job.exclude
    if only.given and not _holds(only, probe.query, row):
        return False
    return not (exclude.given and _holds(exclude, probe.query, row))
