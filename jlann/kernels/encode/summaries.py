"""Sorts each list so that a block holds like entries, and gives each block a *summary*.

A summary is the 1-bit code of the mean of a block's residuals. Its estimate is the block's score,
on the scale of the cells' scores, so one block of summaries says which of 16 are worth a scan.
The sorting is k-means with clusters of just 16. It needs nothing but the entries' own codes.
"""

import math

import numpy as np

from jlann.kernels.codes.centroids import LOOSENESS, Centroids, load_centroid
from jlann.kernels.codes.queue import STRETCH, Queue, new_queue, open_queue, products, sum_stretch
from jlann.kernels.codes.rabitq import (
    ERROR,
    OFFSET,
    ROW,
    SCALE,
    Blocks,
    Tables,
    encode,
    factor_at,
    fill_tables,
    new_tables,
)
from jlann.kernels.encode.lists import SIZE_MASK, Lists, code_at
from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import (
    LANES,
    broadcast,
    count_bits,
    load,
    load_bits,
    maximum,
    store,
    total,
)
from jlann.kernels.machine.selection import floats
from jlann.kernels.machine.structs import F32, I32, U8, Struct
from jlann.kernels.vectors.rows import padded

_LONGEST_RUN = 1024  # entries that are sorted together, at a cost that grows as its square
_ROUNDS = 4  # twice as many find hardly better blocks
_UNEVENNESS = 0.5  # standard deviations; above a quarter, they outweigh one stray member in 16
_DEVIATIONS = 2.5  # of its error, that the score of a block with little spread allows for
_COPY_BITS, _COPY_SCALE = 0.125, 0.25  # the shares by which near-copies' codes and lengths differ
_GRADES = 64  # of likeness, from 0 to 1, by which entries take turns to choose a block


class Sorter(Struct):
    """One thread's room for sorting a *run* of a list's entries."""

    coarse: float  # a generous guess at a query's squared distance from a cell that it opens
    count: int
    codes: U8  # each entry's, in one piece
    words: I32  # the same memory
    factors: F32  # each entry's offset, scale, error and row
    order: I32  # the entries, block by block
    likeness: F32  # for each block, its cosine with each entry
    own_terms: F32
    grades: F32
    turns: I32  # the entries, in the order in which they choose
    tallies: I32  # of grades, and then of each block's members
    fields: F32  # room for `_add_up`
    direction: F32
    centroid: F32
    levels: U8
    code: U8
    tables: Tables
    queue: Queue


def new_sorter(width: int, longest: int, coarse: float) -> Sorter:
    count, size = padded(min(max(longest, 1), _LONGEST_RUN)), width // 8
    codes = np.zeros(count * size + LANES, np.uint8)
    return Sorter(
        coarse=coarse,
        codes=codes,
        words=codes.view(np.int32),
        factors=floats(count * (ROW + 1)),
        order=np.zeros(count, np.int32),
        likeness=floats(count * count // LANES),
        own_terms=floats(count),
        grades=floats(count),
        turns=np.zeros(count, np.int32),
        tallies=np.zeros(_GRADES + count // LANES + 1, np.int32),
        fields=floats(8 * padded(size)),
        direction=floats(width + LANES)[:width],
        centroid=floats(width),
        levels=np.zeros(width, np.uint8),
        code=np.zeros(size, np.uint8),
        tables=new_tables(width, 1),
        queue=new_queue(count // LANES),
    )


@inner
def _add_up(sorter: Sorter, members: I32, is_mean: bool) -> float:
    """Set `direction` to the sum of some codes, or to the mean of their residuals.

    Returns its squared length.
    """
    codes, fields, direction, size = sorter.codes, sorter.fields, sorter.direction, len(sorter.code)
    room, square = len(fields) // 8, broadcast(0.0)
    for at in range(0, size, LANES):
        for bit in range(8):
            sums, weights = broadcast(0.0), np.float32(0.0)
            for entry in members:
                scale = sorter.factors[entry * (ROW + 1) + SCALE]
                weight = scale * np.float32(-0.5 / len(members)) if is_mean else np.float32(1.0)
                sums = sums + load_bits(codes, entry * size + at, 0, 1 << bit) * weight
                weights += weight
            store(fields, bit * room + at, sums * (2.0 / (1 << bit)) - weights)
    for bit in range(8):
        source, target = fields[bit * room :], direction[bit * size :]
        for at in range(size):
            target[at] = source[at]
    for at in range(0, len(direction), LANES):
        square = square + load(direction, at) * load(direction, at)
    return total(square)


@inline
def _size_of(sorter: Sorter, block: int) -> int:
    return min(sorter.count - block * LANES, LANES)


@inline
def _measure_likeness(sorter: Sorter, blocks: Blocks, is_first: bool) -> None:
    """At first, one member stands for each block."""
    queue, tables, width = sorter.queue, sorter.tables, len(sorter.direction)
    for block in range(queue.count):
        members = sorter.order[block * LANES :][: 1 if is_first else _size_of(sorter, block)]
        gain = 1.0 / math.sqrt(width * _add_up(sorter, members, False) + 1.0)
        fill_tables(sorter.direction, tables)
        likeness = sorter.likeness[block * queue.count * LANES :]
        for first in range(0, queue.count, STRETCH):
            for at in range(sum_stretch(queue, blocks, blocks.lines, tables, first)):
                store(likeness, (first + at) * LANES, products(queue, at, tables) * gain)
        for entry in members[: 0 if is_first else LANES]:
            likeness[entry] -= width * gain  # or its likeness to itself would hold it there


@inline
def _take_turns(sorter: Sorter) -> None:
    """Order the entries by their likeness to the best block, highest first."""
    grades, tallies, blocks = sorter.grades, sorter.tallies, sorter.queue.count
    for at in range(0, sorter.count, LANES):
        best = broadcast(0.0)
        for block in range(blocks):
            best = maximum(load(sorter.likeness, block * blocks * LANES + at), best)
        store(grades, at, maximum((1.0 - best) * (_GRADES - 1), broadcast(0.0)))
    for grade in range(_GRADES + 1):
        tallies[grade] = 0
    for entry in range(sorter.count):
        tallies[int(grades[entry]) + 1] += 1
    for grade in range(_GRADES):
        tallies[grade + 1] += tallies[grade]
    for entry in range(sorter.count):
        sorter.turns[tallies[int(grades[entry])]] = entry
        tallies[int(grades[entry])] += 1


@inline
def _choose_blocks(sorter: Sorter) -> None:
    """In its turn, each entry joins the likest block that has room."""
    likeness, places, blocks = sorter.likeness, sorter.tallies, sorter.queue.count
    for block in range(blocks):
        places[block] = _size_of(sorter, block)
    for entry in sorter.turns[: sorter.count]:
        best = 0
        for block in range(blocks):
            cosine = likeness[block * blocks * LANES + entry]
            best = max(best, (int(cosine * 2**20 + 2**30) << 16 | block) * (places[block] > 0))
        best &= 2**16 - 1
        places[best] -= 1
        sorter.order[best * LANES + places[best]] = entry


@inner
def _sort_run(sorter: Sorter, blocks: Blocks, first: int, count: int) -> None:
    """Sort `count` entries, from the start of block `first` on."""
    queue, size, factors, codes = sorter.queue, len(sorter.code), sorter.factors, blocks.codes
    sorter.count, queue.count = count, (count + LANES - 1) // LANES
    for entry in range(count):
        sorter.order[entry], code = entry, sorter.codes[entry * size :]
        source = codes[code_at(blocks, first * LANES + entry, 0) :]
        for byte in range(size):
            code[byte] = source[byte * LANES]
        at = factor_at(blocks, first + (entry >> 4), OFFSET) + (entry & 15)
        for line in range(ROW + 1):
            factors[entry * (ROW + 1) + line] = blocks.factors[at + line * LANES]
    for block in range(queue.count):
        queue.starts[block] = (first + block) * blocks.stride
    open_queue(queue, blocks, blocks.lines, False)
    _note_own_terms(sorter, blocks)
    for turn in range(_ROUNDS if count > LANES else 0):
        _measure_likeness(sorter, blocks, turn == 0)
        _take_turns(sorter)
        _choose_blocks(sorter)
    for place in range(count):
        entry = sorter.order[place]
        code, target = (
            sorter.codes[entry * size :],
            codes[code_at(blocks, first * LANES + place, 0) :],
        )
        for byte in range(size):
            target[byte * LANES] = code[byte]
        at = factor_at(blocks, first + (place >> 4), OFFSET) + (place & 15)
        for line in range(ROW + 1):
            blocks.factors[at + line * LANES] = factors[entry * (ROW + 1) + line]


@inline
def _note_own_terms(sorter: Sorter, blocks: Blocks) -> None:
    """Each entry's key for a query at the centroid. Entries must still lie as they did."""
    queue, tables = sorter.queue, sorter.tables
    fill_tables(sorter.centroid, tables)
    for first in range(0, queue.count, STRETCH):
        for at in range(sum_stretch(queue, blocks, blocks.lines, tables, first)):
            start = (queue.starts[first + at] + blocks.lines) * LANES
            keys = load(blocks.factors, start + SCALE * LANES) * products(queue, at, tables)
            store(sorter.own_terms, (first + at) * LANES, keys + load(blocks.factors, start))


@inline
def _are_near_copies(sorter: Sorter, entry: int, other: int) -> bool:
    size, words, apart = len(sorter.code) // 4, sorter.words, 0
    for at in range(size):
        apart += count_bits((words[entry * size + at] ^ words[other * size + at]) & (2**32 - 1))
    scale = sorter.factors[entry * (ROW + 1) + SCALE]
    change = sorter.factors[other * (ROW + 1) + SCALE] - scale
    return apart <= _COPY_BITS * len(sorter.direction) and abs(change) <= _COPY_SCALE * abs(scale)


@inline
def _without_copies(sorter: Sorter, members: I32) -> int:
    """Move one of each group of near-copies to the front, and return how many those are.

    Counted many times, a vector would draw the summary to itself, and hide the other members.
    """
    count = 0
    for entry in members:
        is_copy = False
        for earlier in members[:count]:
            is_copy |= _are_near_copies(sorter, entry, earlier)
        members[count] = entry
        count += not is_copy
    return count


@inner
def _summarise(sorter: Sorter, members: I32, summaries: Blocks, place: int) -> None:
    """A block's score is its mean key, less most of its members' spread about their mean.

    It is lower if they are uneven, so that one stray or very long vector hides none of the others.
    If they are few or all alike, it stands for a key, and allows for the error of that.
    """
    mean, centroid, count = sorter.direction, sorter.centroid, len(members)
    width = len(mean)
    square = _add_up(sorter, members, True)
    offsets = residuals = errors = all_errors = terms = squared_terms = 0.0
    for entry in members:
        factors, term = sorter.factors[entry * (ROW + 1) :], np.float64(sorter.own_terms[entry])
        coded = width * (0.5 * np.float64(factors[SCALE])) ** 2
        whole = np.float64(factors[ERROR]) ** 2  # a very long row's has more than its code's in it
        offsets, residuals = offsets + factors[OFFSET], residuals + max(coded - whole, 0.0)
        errors, all_errors = errors + min(whole, coded), all_errors + whole
        terms, squared_terms = terms + term, squared_terms + term * term
    spread = residuals / count - max(square - errors / count**2, 0.0)
    unevenness = math.sqrt(max(squared_terms / count - (terms / count) ** 2, 0.0))
    along = broadcast(0.0)
    for at in range(0, width, LANES):
        along = along + load(mean, at) * load(centroid, at)
    offset, scale, error = encode(mean, centroid, 1, width, sorter.levels, sorter.code)
    offset += offsets / count - square - 2.0 * total(along) - _UNEVENNESS * unevenness
    # The codes of near-copies all err alike, and by about as much as their summary does.
    noise = 2.0 * math.sqrt((2.0 * error**2 + all_errors / count**2) * sorter.coarse / width)
    offset -= max((1.0 - LOOSENESS) * spread, _DEVIATIONS * noise)
    for byte in range(len(sorter.code)):
        summaries.codes[code_at(summaries, place, byte)] = sorter.code[byte]
    at = factor_at(summaries, place >> 4, OFFSET) + (place & 15)
    summaries.factors[at], summaries.factors[at + SCALE * LANES] = offset, scale


@Kernel
def summarise_lists(
    sorter: Sorter, centroids: Centroids, lists: Lists, low: int, high: int
) -> None:
    """Sort the lists of cells `low` to `high`, which nothing is reading, and summarise them."""
    width = len(sorter.direction)
    for cell in range(low, high):
        for at in range(0, width, LANES):
            store(sorter.centroid, at, load_centroid(centroids, cell, width, at))
        span, done = lists.spans[cell], 0
        size, place = span & SIZE_MASK, (lists.summarised[cell] >> 32) * LANES
        # Primary entries stay ahead of the others, since a full scan reads only those.
        lists.primaries[cell] = primaries = min((lists.primaries[cell] + LANES - 1) & -LANES, size)
        while done < size:
            left = (primaries if done < primaries else size) - done
            runs = (left + _LONGEST_RUN - 1) // _LONGEST_RUN
            count = min((left // runs + LANES - 1) & -LANES, left)
            _sort_run(sorter, lists.blocks, (span >> 32) + done // LANES, count)
            for block in range(sorter.queue.count):
                members = sorter.order[block * LANES :][: _size_of(sorter, block)]
                distinct = members[: _without_copies(sorter, members)]
                _summarise(sorter, distinct, lists.summaries, place)
                place += 1
            done += count
