"""Orders a batch so that like queries follow one another, and find their cells still in the cache.

A query's signature is the signs of some of its coordinates, about their means. The next query is
always the one whose signature is nearest to those of the last few.
"""

import numpy as np

from jlann.kernels.machine.jit import Kernel, inline
from jlann.kernels.machine.lanes import LANES, count_bits, load, not_above, store
from jlann.kernels.machine.structs import F32, I32, I64

WORDS = 8  # of 64 bits, in a signature
WINDOW = 1024  # queries that are ordered together, at a cost that grows as its square
_MEAN_OF = 64  # queries
_ROW_BITS = 10  # enough for a place in the window


@inline
def _sign(queries: F32, dim: int, count: int, means: F32, signatures: I64) -> None:
    """Word w of query i goes to `signatures[w * count + i]`. `means` starts as zeros."""
    parts, sampled = min(4 * WORDS, dim // LANES), min(count, _MEAN_OF)
    for part in range(parts):
        start = part * (dim // LANES) // parts * LANES
        for query in range(sampled):
            share = load(queries, query * count // sampled * dim + start) * (1.0 / sampled)
            store(means, start, load(means, start) + share)
    for query in range(count):
        for part in range(parts):
            start = part * (dim // LANES) // parts * LANES
            signs = not_above(load(queries, query * dim + start) - load(means, start), 0.0)
            signatures[(part >> 2) * count + query] |= signs << (LANES * (part & 3))


@Kernel
def order_queries(
    queries: F32, dim: int, means: F32, signatures: I64, scores: I64, order: I32
) -> None:
    """Rearrange `order`, which has an item for each of up to WINDOW queries. The rest is zeros."""
    count = len(order)
    _sign(queries, dim, count, means, signatures)
    for last in range(count - 1, 0, -1):
        for word in range(0, WORDS, 2):
            some, more = signatures[word * count :], signatures[(word + 1) * count :]
            mine, also_mine = some[last], more[last]
            for at in range(last):
                scores[at] += count_bits(some[at] ^ mine) + count_bits(more[at] ^ also_mine)
        best = np.int64(2**62)
        for at in range(last):
            best = min(best, (scores[at] << _ROW_BITS) | at)
            scores[at] -= scores[at] >> 2
        best, to = best & (WINDOW - 1), last - 1
        order[best], order[to] = order[to], order[best]
        scores[best] = scores[to]
        for word in range(WORDS):
            a, b = word * count + best, word * count + to
            signatures[a], signatures[b] = signatures[b], signatures[a]
