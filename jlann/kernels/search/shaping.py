"""Steps before and after a search: blending items into a query, and choosing among its hits.

A batch of hits is two flat arrays, of labels and distances. Each query has an equal share of them,
nearest first, and then padding with the label -1.
"""

import math

import numpy as np

from jlann.kernels.machine.jit import Kernel, inline
from jlann.kernels.machine.structs import F32, F64, I32, I64
from jlann.kernels.vectors.rows import (
    L2,
    Rows,
    Vector,
    measure,
    prefetch_row,
    prepare_query,
    take_row,
)

_AHEAD = 4  # rows that are on their way from memory


@Kernel
def blend_rows(
    originals: Rows,
    starts: I64,
    rows: I32,
    weights: F64,
    is_unit: bool,
    vector: Vector,
    total: F64,
    sums: F32,
) -> None:
    """Sum each span of weighted dense rows, or of their directions. `total` is room for one."""
    dim, values = originals.dim, vector.values
    for at in range(min(_AHEAD, len(rows))):
        prefetch_row(originals, rows[at])
    for number in range(len(starts) - 1):
        for column in range(dim):
            total[column] = 0
        for at in range(starts[number], starts[number + 1]):
            prefetch_row(originals, rows[min(at + _AHEAD, len(rows) - 1)])
            take_row(originals, rows[at], vector)
            weight = weights[at]
            if is_unit and vector.square > 0:
                weight /= math.sqrt(vector.square)
            for column in range(dim):
                total[column] += weight * values[column]
        own = sums[number * dim : (number + 1) * dim]
        for column in range(dim):
            own[column] = total[column]  # the search refuses what overflows


@inline
def _slot_of(slots: I64, group: int) -> int:
    """`slots` is a hash table of pairs: 1 + a group's number, and its hits so far."""
    mask = len(slots) - 2
    at = (group * 40503 + (group >> 11) * 2) * 2 & mask
    while slots[at] and slots[at] != group + 1:
        at = (at + 2) & mask
    slots[at] = group + 1
    return at + 1


@Kernel
def cap_groups(
    labels: I64,
    distances: F32,
    groups: I32,
    group_size: int,
    late: float,
    slots: I64,
    kept_labels: I64,
    kept_distances: F32,
    filled: I32,
    unsettled: I64,
) -> int:
    """Keep each query's first k hits, but at most `group_size` of a group. Group -1 has no limit.

    `filled` gets the group that each kept hit filled, or -1. Queries that kept fewer than k, or
    whose kept hits' mean place is past `late`, are listed in `unsettled` and counted. The size of
    `slots` is a power of two, and over 2k.
    """
    depth, k, count = len(labels) // len(unsettled), len(kept_labels) // len(unsettled), 0
    for query in range(len(unsettled)):
        for at in range(len(slots)):
            slots[at] = 0
        out, stop, places = query * k, (query + 1) * k, 0
        for at in range(query * depth, (query + 1) * depth):
            if labels[at] < 0 or out == stop:
                break
            filled[out] = -1
            if groups[at] >= 0:
                slot = _slot_of(slots, np.int64(groups[at]))
                slots[slot] += 1
                if slots[slot] > group_size:
                    continue
                if slots[slot] == group_size:
                    filled[out] = groups[at]
            kept_labels[out], kept_distances[out] = labels[at], distances[at]
            out, places = out + 1, places + at - query * depth
        if out < stop or places > late * k:
            unsettled[count] = query
            count += 1
        for at in range(out, stop):
            kept_labels[at], kept_distances[at], filled[at] = -1, np.inf, -1
    return count


@Kernel
def pick_diverse(
    originals: Rows,
    metric: int,
    rows: I32,
    distances: F32,
    diversity: float,
    vector: Vector,
    gaps: F64,
    compared: I32,
    picks: I64,
    start: int,
    stop: int,
) -> None:
    """Maximal marginal relevance: the places in `rows` of some queries' picks, or else -1.

    A hit's *gap* is its distance from the nearest of the first `compared` picks. Since that only
    shrinks, a hit is compared with the newer picks only while it still may be the next.
    """
    depth = len(gaps)
    k = len(picks) // (len(rows) // depth)
    for query in range(start, stop):
        first, own = query * depth, picks[query * k : (query + 1) * k]
        for at in range(depth):
            gaps[at], compared[at] = 1e300, 0 if rows[first + at] >= 0 else -1
        for count in range(k):
            best, most = -1, -np.inf
            for at in range(depth if count else 1):
                if compared[at] < 0:  # picked, or padding
                    continue
                cost = (1 - diversity) * min(max(distances[first + at], -1e300), 1e300)
                if count and diversity * gaps[at] - cost > most:
                    take_row(originals, rows[first + at], vector)
                    prepare_query(originals, vector)
                while compared[at] < count and diversity * gaps[at] - cost > most:
                    other = rows[own[compared[at]]]
                    gap = measure(originals, other, originals, vector, metric, other)
                    gaps[at] = min(gaps[at], math.sqrt(gap) if metric == L2 else gap)
                    compared[at] += 1
                if diversity * gaps[at] - cost > most:
                    best, most = at, diversity * gaps[at] - cost
            own[count] = first + best if best >= 0 else -1
            if best >= 0:
                compared[best] = -1
