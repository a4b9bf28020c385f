"""The pool of blocks that holds every cell's entries."""

from typing import Any

import numpy as np

from jlann.engine.state.arrays.mapping import extended
from jlann.engine.state.arrays.memory import spare_bytes, with_spare
from jlann.kernels.codes.rabitq import ERROR, NORM_TERM, ROW, Blocks
from jlann.kernels.encode import lists as kernels
from jlann.kernels.encode.entries import Entries
from jlann.kernels.encode.lists import SIZE_MASK, Lists
from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.machine.selection import aligned
from jlann.threads import run_shares

SLACK = 1 / 8  # of room in each list, so that the writes before the next sort move few of them


def block_shape(width: int, bits: int, lossy: bool) -> tuple[int, int]:
    """The lines of codes in a block, and all its lines."""
    lines = width * bits // 32
    return lines, lines + NORM_TERM + lossy


def as_blocks(pool: np.ndarray, bits: int, lines: int, stride: int) -> Blocks:
    views = {"codes": pool, "factors": pool.view(np.float32), "rows": pool.view(np.int32)}
    return Blocks(bits=bits, lines=lines, stride=stride, **views)


def _spans(room: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return (np.cumsum(room) - room) << 32 | sizes


def as_lists(blocks: Blocks, room: np.ndarray, sizes: np.ndarray, **facts: np.ndarray) -> Lists:
    """Lists that lie one after another, each with `room` blocks. They have no summaries."""
    facts |= {"spans": _spans(room, sizes), "used": room.sum(keepdims=True), "room": room}
    return Lists(blocks=blocks, summaries=Blocks(), summarised=np.zeros_like(room), **facts)


def summary_bytes(lines: int, covered: np.ndarray) -> int:
    """The size of the summaries that stand for the first `covered` entries of each list."""
    return int((-(-covered // LANES**2)).sum()) * (lines + ERROR) * LINE


def with_summaries(lists: Lists, covered: np.ndarray, pool: np.ndarray) -> Lists:
    summaries = as_blocks(pool, 1, lists.blocks.lines, lists.blocks.lines + ERROR)
    return _but(lists, summaries=summaries, summarised=_spans(-(-covered // LANES**2), covered))


def covered_sizes(lists: Lists) -> np.ndarray:
    """How many of each list's entries its summaries stand for."""
    return lists.summarised & SIZE_MASK


def _pool_blocks(used: int, stride: int) -> int:
    """A full list moves to the pool's end, a quarter larger. This lets each do so twice."""
    return used + 4 + max(used // 4, min(3 * used, spare_bytes() // (stride * LINE)))


def new_lists(sizes: np.ndarray, bits: int, lines: int, stride: int, slack: float = 0) -> Lists:
    """Empty lists with room for `sizes` entries, and for a share `slack` more."""
    room = np.ceil(sizes * (1 + slack) / LANES).astype(np.int64)
    # The pool's spare end costs no memory until a list moves there.
    pool = aligned(_pool_blocks(int(room.sum()), stride) * stride * LINE)
    return as_lists(
        as_blocks(pool, bits, lines, stride),
        room,
        np.zeros_like(room),
        primaries=np.zeros_like(room),
        radii=np.zeros(len(room), np.float32),
        norm_terms=np.zeros(len(room), np.float32),
    )


def list_sizes(lists: Lists) -> np.ndarray:
    return lists.spans & SIZE_MASK


def used_pool(lists: Lists) -> np.ndarray:
    return lists.blocks.codes[: lists.used[0] * lists.blocks.stride * LINE]


def factor_of_entries(lists: Lists, pool: np.ndarray, factor: int) -> np.ndarray:
    """A view by block and lane. `pool` is the blocks' `rows` or `factors`."""
    blocks = lists.blocks
    return pool.reshape(-1, blocks.stride, LANES)[: lists.used[0], blocks.lines + factor]


def locate(lists: Lists) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every entry's row, cell and place in the pool."""
    spans = lists.spans.copy()
    sizes = spans & SIZE_MASK
    cells = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    places = np.repeat((spans >> 32) * LANES - (np.cumsum(sizes) - sizes), sizes)
    places += np.arange(len(places))
    return factor_of_entries(lists, lists.blocks.rows, ROW).ravel()[places], cells, places


def code_errors(lists: Lists, rows: int) -> np.ndarray:
    """The squared error of each row's best code, which is in proportion to its squared residual."""
    held, _, places = locate(lists)
    errors = np.full(rows + 1, np.inf, np.float32)
    factors = factor_of_entries(lists, lists.blocks.factors, ERROR)
    np.fmin.at(errors, np.minimum(held.view(np.uint32), rows), factors.ravel()[places])
    return np.minimum(errors[:rows].astype(np.float64) ** 2, 1e60)


def repacked(
    lists: Lists,
    renumbered: np.ndarray,
    extra: np.ndarray | int = 0,
    slack: float = 0,
    keeps_summaries: bool = True,
) -> Lists:
    """A copy with only the rows that `renumbered` keeps, and room for `extra` more entries.

    If it keeps the summaries, it keeps blanks in the places of other rows.
    """
    blocks, covered = lists.blocks, covered_sizes(lists) * keeps_summaries
    kept, later = np.zeros((2, len(covered)), np.int64)
    if is_in_use := list_sizes(lists).any():
        kernels.count_kept(lists, renumbered, covered, kept, later)
    sizes, has_rows = covered + later, kept > 0
    packed = new_lists(sizes + extra, blocks.bits, blocks.lines, blocks.stride, slack)
    if covered.any():
        packed = with_summaries(packed, covered, lists.summaries.codes)
    packed.radii[has_rows] = lists.radii[has_rows]
    packed.norm_terms[has_rows] = lists.norm_terms[has_rows]
    if is_in_use:
        kernels.copy_lists(lists, renumbered, packed)
    return packed


def _but(lists: Lists, **changes: Any) -> Lists:
    return Lists(**{name: getattr(lists, name) for name in Lists.layout()} | changes)


def loosened(lists: Lists) -> Lists:
    """A copy with slack. A list that has to move leaves its old blocks behind, unused."""
    blocks, sizes = lists.blocks, list_sizes(lists)
    loose = new_lists(sizes, blocks.bits, blocks.lines, blocks.stride, SLACK)
    old, new = (each.blocks.codes.reshape(-1, blocks.stride * LINE) for each in (lists, loose))
    for source, target, count in zip(lists.spans >> 32, loose.spans >> 32, -(-sizes // LANES)):
        new[target : target + count] = old[source : source + count]
    places = {"spans": loose.spans | sizes, "room": loose.room, "used": loose.used}
    return _but(lists, blocks=loose.blocks, **places)


def writable(lists: Lists, rows: int) -> Lists:
    """Lists like those of a mapped file, which can be appended to."""
    blocks, used = lists.blocks, int(lists.used[0])
    size = max(_pool_blocks(used, blocks.stride), used * 5 // 2) + len(lists.room)
    pool = extended(blocks.codes, size * blocks.stride * LINE)
    if pool is None:
        return repacked(lists, np.arange(rows, dtype=np.int32))
    fields = {name: getattr(lists, name) for name in Lists.layout()}
    copies = {name: each.copy() for name, each in fields.items() if isinstance(each, np.ndarray)}
    return _but(lists, blocks=as_blocks(pool, blocks.bits, blocks.lines, blocks.stride), **copies)


def appended(lists: Lists, entries: Entries, first_row: int, count: int) -> Lists:
    """Append in place where the pool has room, and else to a larger copy."""
    blocks, size = lists.blocks, lists.blocks.stride * LINE
    if lists.used[0] * size == len(blocks.codes) < len(pool := with_spare(blocks.codes)):
        pool = pool[: len(pool) // size * size]
        lists = _but(lists, blocks=as_blocks(pool, blocks.bits, blocks.lines, blocks.stride))
    if kernels.append_entries.run(lists, entries, first_row, count, 0, len(lists.spans)):
        return lists
    extra = np.bincount(entries.cells[: count * entries.copies], minlength=len(lists.spans))
    lists = repacked(lists, np.arange(first_row, dtype=np.int32), extra, slack=0.1)
    kernels.append_entries.run(lists, entries, first_row, count, 0, len(lists.spans))
    return lists


def filled(
    entries: Entries, count: int, cells: int, width: int, lossy: bool, threads: int
) -> Lists:
    sizes = np.bincount(entries.cells, minlength=cells)
    lists = new_lists(sizes, entries.bits, *block_shape(width, entries.bits, lossy))

    def fill(low: int, high: int) -> None:
        kernels.append_entries.run(lists, entries, 0, count, low, high)

    run_shares(fill, cells, entries.codes.nbytes, threads)
    return lists
