"""Orders a batch so that like queries follow one another, and find their blocks still in the cache.

A query's signature is the signs of some of its coordinates, about their means. In a *chain*, the
next query is always the one whose signature is nearest to those of the last few. That takes time
as the square of its length. So a few *leaders* are chained, the others follow their nearest leader,
and then each short piece of that order is chained.
"""

import math

import numpy as np

from jlann.kernels.machine.jit import Kernel, inline, inner
from jlann.kernels.machine.lanes import LANES, count_bits, load, not_above, store
from jlann.kernels.machine.structs import F32, I32, I64, Struct

MOST_ORDERED = 2**14  # queries, in one call
_WORDS = 8  # of 64 bits, in a signature
_PIECE = 128  # queries in a chain; there are no more leaders than this
_MEAN_OF = 64  # queries


class Orderer(Struct):
    means: F32
    signatures: I64
    leaders: I32
    followed: I32  # each query's leader, by its place in their chain
    places: I32  # where each leader's next follower goes
    scores: I64


def new_orderer(count: int, dim: int) -> Orderer:
    """For one use."""
    leaders = np.linspace(0, count - 1, math.isqrt(count)).astype(np.int32)
    return Orderer(
        means=np.zeros(dim, np.float32),
        signatures=np.zeros(count * _WORDS, np.int64),
        leaders=leaders,
        followed=np.zeros(count, np.int32),
        places=np.zeros(len(leaders) + 1, np.int32),
        scores=np.zeros(_PIECE, np.int64),
    )


@inline
def _sign(queries: F32, count: int, means: F32, signatures: I64) -> None:
    dim = len(means)
    parts, sampled = min(4 * _WORDS, dim // LANES), min(count, _MEAN_OF)
    step = dim // LANES // max(parts, 1) * LANES
    start = (dim - step * parts) // 2
    for query in range(sampled):
        first = query * count // sampled * dim
        for at in range(start, start + parts * step, max(step, 1)):
            store(means, at, load(means, at) + load(queries, first + at) * (1.0 / sampled))
    for query in range(count):
        for part in range(parts):
            at = start + part * step
            signs = not_above(load(queries, query * dim + at) - load(means, at), 0.0)
            signatures[query * _WORDS + (part >> 2)] |= signs << (LANES * (part & 3))


@inline
def _unlikeness(signatures: I64, query: int, other: int) -> int:
    bits = 0
    for word in range(_WORDS):
        bits += count_bits(signatures[query * _WORDS + word] ^ signatures[other * _WORDS + word])
    return bits


@inner
def _chain(orderer: Orderer, order: I32) -> None:
    scores = orderer.scores
    for at in range(len(order)):
        scores[at] = 0
    for done in range(1, len(order)):
        best = np.int64(2**62)
        for at in range(done, len(order)):
            score = scores[at] + _unlikeness(orderer.signatures, order[at], order[done - 1])
            best, scores[at] = min(best, score * _PIECE + at), score - (score >> 2)
        best &= _PIECE - 1
        order[best], order[done], scores[best] = order[done], order[best], scores[done]


@Kernel
def order_queries(orderer: Orderer, queries: F32, order: I32) -> None:
    """Fill `order` with the queries' numbers."""
    leaders, followed, places = orderer.leaders, orderer.followed, orderer.places
    _sign(queries, len(order), orderer.means, orderer.signatures)
    _chain(orderer, leaders)
    for query in range(len(order)):
        best = np.int64(2**62)
        for at in range(len(leaders)):
            best = min(best, _unlikeness(orderer.signatures, query, leaders[at]) * _PIECE + at)
        followed[query] = best & (_PIECE - 1)
        places[followed[query] + 1] += 1
    for at in range(len(leaders)):
        places[at + 1] += places[at]
    for query in range(len(order)):
        order[places[followed[query]]] = query
        places[followed[query]] += 1
    for start in range(0, len(order), _PIECE):
        _chain(orderer, order[start : start + _PIECE])
