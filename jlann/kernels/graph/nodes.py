"""A graph's nodes. Each has links to some near rows, and a line of memory that locates it roughly.

That line is one of the row's entries: its 1-bit code, or the prefix of a long one, and its factors.
A query is rounded to four bits, so that a code's product with it is a few population counts.
"""

import math

import numpy as np

from jlann.kernels.codes.centroids import Centroids, load_centroid
from jlann.kernels.codes.rabitq import ERROR, OFFSET, SCALE, Blocks, factor_at
from jlann.kernels.encode.lists import code_at
from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES, broadcast, count_bits, load, maximum, minimum, store
from jlann.kernels.machine.selection import aligned
from jlann.kernels.machine.structs import F32, I32, I64, U8, Struct

DEGREE = 32  # places for a node's links
UNUSED, GONE = -1, -2  # in such a place: no link, or one to a row that a saved file left out
CODE_BYTES = 48
FACTORS_AT, NODE_CELL = CODE_BYTES // 4, 3  # in a node's 16 words: an entry's factors, and its cell
_WORDS, _PLANES = CODE_BYTES // 8, 4
_STEP = 0.335  # in standard deviations, which rounds a normal variable best to four bits
ROUNDING = 0.03  # rounding adds this share of its squared length to a query's coarse distance


class Graph(Struct):
    """The first four arrays are views of the same memory."""

    codes: U8
    words: I64
    factors: F32
    cells: I32
    links: I32
    count: int  # the rows that have a node; later ones are found in the lists
    has_gaps: bool  # some links may be GONE


class Planes(Struct):
    """A query's levels, with their lowest bits laid out as a code is, then the next bits, …"""

    levels: U8
    codes: U8
    words: I64
    base: float  # ⟨y, q⟩ = base − step · the bits that differ, each weighted by its plane
    step: float


def as_graph(nodes: np.ndarray, links: np.ndarray, has_gaps: bool = False) -> Graph:
    kinds = {"codes": np.uint8, "words": np.int64, "factors": np.float32, "cells": np.int32}
    views = {name: nodes.view(kind) for name, kind in kinds.items()}
    return Graph(links=links, count=len(nodes), has_gaps=has_gaps, **views)


def new_planes(width: int) -> Planes:
    codes = aligned(_PLANES * CODE_BYTES)
    return Planes(levels=np.zeros(width, np.uint8), codes=codes, words=codes.view(np.int64))


@inner
def fill_planes(point: F32, square: float, planes: Planes) -> None:
    levels, size = planes.levels, len(point) >> 3
    held = min(size, CODE_BYTES)
    planes.step = _STEP * math.sqrt(square / len(point)) + 1e-30
    planes.base, gain = 60.0 * held * planes.step, broadcast(1.0 / planes.step)
    for at in range(0, len(point), LANES):
        level = maximum(load(point, at) * gain + 8.0, broadcast(0.0))
        store(levels, at, minimum(level, broadcast(15.0)))
    for plane in range(_PLANES):
        code = planes.codes[plane * CODE_BYTES :]
        for at in range(held):
            byte = 0
            for field in range(8):
                byte |= ((levels[field * size + at] >> plane) & 1) << field
            code[at] = byte


@inline
def _differing_in_word(word: int, planes: I64, at: int) -> int:
    low = count_bits(word ^ planes[at]) + 2 * count_bits(word ^ planes[_WORDS + at])
    high = count_bits(word ^ planes[2 * _WORDS + at]) + 2 * count_bits(
        word ^ planes[3 * _WORDS + at]
    )
    return low + 4 * high


@inline
def differing_bits(words: I64, row: int, planes: I64, is_short: bool) -> int:
    """A short code fills at most four of a node's words."""
    found = 0
    for at in range(4):
        found += _differing_in_word(words[8 * row + at], planes, at)
    if not is_short:
        for at in range(4, _WORDS):
            found += _differing_in_word(words[8 * row + at], planes, at)
    return found


@inline
def list_unseen(others: I32, nodes: int, seen: I64, out: I32, count: int) -> int:
    """Append the links whose bits are not yet set, and set those. Returns the new count.

    A link that leads to no node is passed over, which also checks those of a mapped file.
    """
    for other in others:
        is_node = 0 <= other < nodes
        row = np.int64(other) * is_node
        word, bit = seen[row >> 6], np.int64(is_node) << (row & 63)
        seen[row >> 6], out[count] = word | bit, row
        count += ~word & bit != 0
    return count


@inline
def _shorten(graph: Graph, row: int, blocks: Blocks, place: int, centroid: F32) -> None:
    """Make the factors of a whole code those of its prefix, which errs more."""
    size, factors = 4 * blocks.lines, graph.factors[row * LANES + FACTORS_AT :]
    share, moved = CODE_BYTES / size, 0.0
    for byte in range(size):
        bits, weight = blocks.codes[code_at(blocks, place, byte)], 1.0 - (byte < CODE_BYTES) / share
        for field in range(8):
            moved += weight * (2 * ((bits >> field) & 1) - 1) * centroid[field * size + byte]
    factors[OFFSET] += factors[SCALE] * moved
    # The code's own squared length is 8 · size · (scale / 2)², and a share of it is left out.
    left_out = 2.0 * size * factors[SCALE] * factors[SCALE] * (1.0 / share - 1.0)
    factors[ERROR] = math.sqrt(factors[ERROR] * factors[ERROR] + left_out)
    factors[SCALE] /= share


@Kernel
def fill_nodes(
    graph: Graph,
    blocks: Blocks,
    centroids: Centroids,
    rows: I32,
    cells: I32,
    places: I64,
    centroid: F32,
) -> None:
    """Copy to each row's node its entry, which lies at some place of some cell."""
    for item in range(len(rows)):
        row, place = np.int64(rows[item]), places[item]
        for byte in range(min(4 * blocks.lines, CODE_BYTES)):
            graph.codes[4 * LANES * row + byte] = blocks.codes[code_at(blocks, place, byte)]
        at, start = factor_at(blocks, place >> 4, OFFSET) + (place & 15), row * LANES + FACTORS_AT
        for line in range(ERROR + 1):
            graph.factors[start + line] = blocks.factors[at + line * LANES]
        graph.cells[start + NODE_CELL] = cells[item]
        if 4 * blocks.lines > CODE_BYTES:
            for lane in range(0, len(centroid), LANES):
                store(centroid, lane, load_centroid(centroids, cells[item], len(centroid), lane))
            _shorten(graph, row, blocks, place, centroid)
