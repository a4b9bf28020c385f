"""Finds near pairs among rows whose signatures agree on a band of bits.

docs/guarantee.md has the method and its proof.
"""

import math

import numpy as np

from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES, count_bits, load, store
from jlann.kernels.machine.structs import F32, I32, I64, Struct
from jlann.kernels.search.products import TILE_ROWS, Products, multiply_tile
from jlann.kernels.vectors.project import scramble
from jlann.kernels.vectors.rows import L2, Rows, Vector, measure, prepare_query, take_row

_ITEM = 2**32 - 1  # of an entry, whose high bits are the hash of the item's band
_MEASURING = 64  # comparisons of signatures that take as long as measuring one pair


class Walk(Struct):
    """One thread's pass through the buckets of a band. An *item* is a place in `rows`."""

    originals: Rows
    metric: int
    radius: float
    rows: I32
    words: int  # in a signature
    signatures: I64
    bands: I64  # for each, a mask of a signature's bits
    most_differing: int  # bits, in a pair that is measured
    vector: Vector
    entries: I64  # in order
    state: I64  # the entry in hand, the end of its bucket, the end of its group; the pairs found
    parents: I32  # a forest of the items, if groups are wanted; or else room for pairs:
    pairs: I32
    distances: F32


@Kernel
def project_items(
    originals: Rows, rows: I32, gains: F32, mean: F32, vector: Vector, products: Products, out: F32
) -> None:
    """Multiply each scaled and centred row by the panels. Equal rows get equal products."""
    size, values = len(vector.values), vector.values
    panels = len(products.panels) // (size * LANES)
    for first in range(0, len(rows), TILE_ROWS):
        count = min(TILE_ROWS, len(rows) - first)
        for item in range(count):
            take_row(originals, rows[first + item], vector)
            for at in range(0, size, LANES):
                centred = load(values, at) * gains[first + item] - load(mean, at)
                store(products.tile, item * size + at, centred)
        for panel in range(panels):
            multiply_tile(products, panel)
            for item in range(count):
                store(
                    out,
                    ((first + item) * panels + panel) * LANES,
                    load(products.sums, item * LANES),
                )


@Kernel
def hash_band(walk: Walk, band: int) -> None:
    words, signatures, mask = walk.words, walk.signatures, walk.bands[band * walk.words :]
    for item in range(len(walk.entries)):
        mixed = np.uint64(0)
        for word in range(words):
            mixed += scramble((signatures[item * words + word] & mask[word]) ^ word)
        walk.entries[item] = np.int64(mixed >> np.uint64(33) << np.uint64(32)) | item


@inline
def _root(parents: I32, item: int) -> int:
    while parents[item] != item:
        parents[item] = parents[parents[item]]
        item = np.int64(parents[item])
    return item


@inline
def _differing(walk: Walk, first: int, second: int) -> int:
    signatures, words, count = walk.signatures, walk.words, 0
    for word in range(words):
        count += count_bits(signatures[first * words + word] ^ signatures[second * words + word])
    return count


@inner
def _is_first_band(walk: Walk, band: int, first: int, second: int) -> bool:
    """So that a pair is found once, with no record of those found."""
    words, bands = walk.words, walk.bands
    ours, theirs = walk.signatures[first * words :], walk.signatures[second * words :]
    for earlier in range(band + 1):
        differing = 0
        for word in range(words):
            differing |= (ours[word] ^ theirs[word]) & bands[earlier * words + word]
        if differing == 0:
            return earlier == band
    return False


@inner
def _distance(walk: Walk, first: int, second: int) -> float:
    """From the earlier row, so that it is the same whichever comes to hand first."""
    originals, row = walk.originals, walk.rows[max(first, second)]
    take_row(originals, walk.rows[min(first, second)], walk.vector)
    prepare_query(originals, walk.vector)
    distance = measure(originals, row, originals, walk.vector, walk.metric, row)
    return np.float32(math.sqrt(distance) if walk.metric == L2 else distance)


@Kernel
def walk_buckets(walk: Walk, band: int, budget: int) -> None:
    """Go on from `walk.state` for about `budget` comparisons, or until the room for pairs is full.

    For groups, an item that joins the one in hand moves up beside it, and the rest of the group is
    compared only with those left. So a bucket of n copies costs n comparisons, and not n².
    """
    entries, parents, count = walk.entries, walk.parents, len(walk.entries)
    at, end, joined, found = walk.state[0], walk.state[1], walk.state[2], 0
    while at < count and budget > 0 and found + count <= max(len(walk.distances), count):
        if at >= end:
            end = at + 1
            while end < count and entries[end] >> 32 == entries[at] >> 32:
                end += 1
        first, joined = entries[at] & _ITEM, max(joined, at + 1)
        budget -= end - joined + 1
        for other in range(joined, end):
            second = entries[other] & _ITEM
            if _differing(walk, first, second) > walk.most_differing:
                continue
            if len(parents):
                ours, theirs = _root(parents, first), _root(parents, second)
                budget -= _MEASURING * (ours != theirs)
                if ours == theirs or _distance(walk, first, second) <= walk.radius:
                    parents[max(ours, theirs)] = min(ours, theirs)
                    entries[other], entries[joined] = entries[joined], entries[other]
                    joined += 1
            elif _is_first_band(walk, band, first, second):
                distance, budget = _distance(walk, first, second), budget - _MEASURING
                walk.pairs[2 * found], walk.pairs[2 * found + 1] = first, second
                walk.distances[found] = distance
                found += distance <= walk.radius
        at += 1
    walk.state[0], walk.state[1], walk.state[2], walk.state[3] = at, end, joined, found


@Kernel
def measure_pairs(walk: Walk) -> None:
    for at in range(len(walk.distances)):
        walk.distances[at] = _distance(walk, walk.pairs[2 * at], walk.pairs[2 * at + 1])
