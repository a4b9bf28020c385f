"""Makes the neighbour graph of the rows in some lists, on all cores.

Until the end, rows go by their *places*: their order in the lists, where near rows lie together.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jlann.engine.state import lists
from jlann.engine.state.arrays.memory import allocate, give_back
from jlann.engine.state.snapshot import Parts, Snapshot
from jlann.engine.write.encoding import encode, new_entries
from jlann.kernels.codes.rabitq import ERROR
from jlann.kernels.encode.entries import LEAVES
from jlann.kernels.graph.leaves import LARGEST_LEAF, Sketches, new_leaf, pair_in_leaf, sketch_rows
from jlann.kernels.graph.linking import CHOICES, choose_links, join_rank, new_linker
from jlann.kernels.graph.nodes import DEGREE, UNUSED, Graph, as_graph, fill_nodes
from jlann.kernels.machine.jit import prepare
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.machine.selection import floats
from jlann.kernels.strategies.walk import search_graph
from jlann.kernels.vectors.rows import new_vector, padded
from jlann.kernels.vectors.space import Transformed
from jlann.threads import Worker, run_slices

_SLICE, _CHUNK = 2048, 2**14  # rows, for a kernel and for NumPy
_SURE = 12  # of a row's own choices, which no link back to another may displace


class _Pass(NamedTuple):
    beam: int  # see `Linker`
    pool: int  # the nearest rows, among which each chooses


class _Entries(NamedTuple):
    rows: np.ndarray
    cells: np.ndarray
    places: np.ndarray  # in the pool


_PASSES = _Pass(0, DEGREE), _Pass(24, 64)


def _best_entries(parts: Parts, count: int, present: np.ndarray) -> _Entries:
    """The most exact entry of each row that is present, in the order of the lists."""
    blocks, none = parts.lists.blocks, np.iinfo(np.int64).max
    rows, cells, places = lists.locate(parts.lists)
    errors = blocks.rows.reshape(-1, blocks.stride, LANES)[:, blocks.lines + ERROR]
    least = np.full(count + 1, none)  # the last is for blanks and later rows
    for start in range(0, len(rows), _CHUNK):
        some, owners = places[start : start + _CHUNK], rows[start : start + _CHUNK].view(np.uint32)
        # Errors are positive, so their bits order as they do.
        keys = errors[some >> 4, some & 15].astype(np.int64) << 32 | start + np.arange(len(some))
        np.minimum.at(least, np.minimum(owners, count), keys)
    least = least[present]
    best = np.sort(least[least < none] & (2**32 - 1))
    return _Entries(rows[best], cells[best], places[best])


def _with_nodes(parts: Parts, links: np.ndarray, entries: _Entries, threads: int) -> Graph:
    graph, model = as_graph(allocate((len(links), LANES), np.float32), links), parts.model

    def fill(start: int, stop: int) -> None:
        some = (each[start:stop] for each in entries)
        fill_nodes(graph, parts.lists.blocks, model.centroids, *some, floats(model.space.width))

    run_slices(lambda: fill, len(entries.rows), _SLICE, threads)
    return graph


def _cells_of(parts: Parts, rows: np.ndarray, threads: int) -> np.ndarray:
    """Each row joins several cells, each chosen to make up for the others, as for a spill."""
    model, cells = parts.model, np.empty(len(rows) * LEAVES, np.int32)
    entries = new_entries(len(rows), model.space.width, 0, 0, picks=rows, leaves=cells)
    encode(
        model.space,
        model.centroids,
        parts.store.rows,
        len(rows),
        entries,
        threads,
        "Grouping",
        by_regions=True,
    )
    return cells


def _leaves(cells: np.ndarray) -> list[np.ndarray]:
    narrow = cells.astype(np.min_scalar_type(cells.max()))  # which NumPy sorts in linear time
    members, stops = narrow.argsort(kind="stable").astype(np.int32), np.bincount(cells).cumsum()
    return [
        leaf
        for whole in np.split(members, stops[:-1])
        for leaf in np.array_split(whole, len(whole) // LARGEST_LEAF + 1)
    ]


def _sketches(parts: Parts, rows: np.ndarray, threads: int) -> Sketches:
    width, source, space = padded(parts.dim, 32), parts.store.rows, parts.model.space
    levels, factors = allocate((len(rows), width), np.int8), allocate((len(rows), 2), np.float32)

    def sketch(start: int, stop: int) -> None:
        out = Sketches(width=width, levels=levels[start:stop], factors=factors[start:stop])
        sketch_rows(space, source, rows[start:stop], new_vector(source), Transformed(), out)

    run_slices(lambda: sketch, len(rows), _SLICE, threads)
    return Sketches(width=width, levels=levels, factors=factors)


def _pair(leaves: list[np.ndarray], sketches: Sketches, links: np.ndarray, threads: int) -> None:
    def new_worker() -> Worker:
        room = new_leaf(sketches, LEAVES)
        return lambda start, _: pair_in_leaf(room, leaves[start], links)

    links[:] = UNUSED
    run_slices(new_worker, len(leaves), 1, threads, "Pairing")


def _relink(
    sketches: Sketches, links: np.ndarray, chosen: np.ndarray, how: _Pass, threads: int
) -> None:
    """Let each row choose afresh. Its links are then its choices, and rows that chose it."""

    def new_worker() -> Worker:
        return partial(choose_links.run, new_linker(sketches, links, chosen, *how))

    run_slices(new_worker, len(links), _SLICE, threads, "Linking", tapers=True)
    links[:, :_SURE], links[:, _SURE:] = chosen[:, :_SURE], UNUSED
    for rank in range(CHOICES):
        join_rank(chosen, rank, True, links)
        if rank + _SURE < CHOICES:
            join_rank(chosen, rank + _SURE, False, links)


def _links(parts: Parts, rows: np.ndarray, leaves: list[np.ndarray], threads: int) -> np.ndarray:
    """Between places. It empties `leaves`, to make room."""
    links, sketches = allocate((len(rows), DEGREE), np.int32), _sketches(parts, rows, threads)
    _pair(leaves, sketches, links, threads)
    leaves.clear()
    give_back()
    chosen = allocate((len(rows), CHOICES), np.int32)
    for how in _PASSES:
        _relink(sketches, links, chosen, how, threads)
    return links


def make_graph(
    snapshot: Snapshot, threads: int, cells: np.ndarray | None = None, frees: bool = False
) -> Graph:
    """Of the rows that are present, which are numbered afresh if it `frees` the others.

    A build has chosen each row's `cells` while encoding it, which spares a second search for them.
    Each large array is made only once those before it are freed, since a job adds to the index.
    """
    prepare(fill_nodes, sketch_rows, pair_in_leaf, choose_links, join_rank, search_graph)
    parts, present = snapshot.parts, snapshot.present()
    entries = _best_entries(parts, snapshot.rows, present)
    rows = entries.rows
    leaves = _leaves(_cells_of(parts, rows, threads) if cells is None else cells[rows].ravel())
    by_place = _links(parts, rows, leaves, threads)
    rows = snapshot.renumbering(present)[rows] if frees else rows
    links = allocate((snapshot.count if frees else snapshot.rows, DEGREE), np.int32)
    links[:], row_at = UNUSED, np.append(rows, np.int32(UNUSED))
    for start in range(0, len(rows), _CHUNK):
        links[rows[start : start + _CHUNK]] = row_at[by_place[start : start + _CHUNK]]
    del by_place
    return _with_nodes(parts, links, entries._replace(rows=rows), threads)
