"""A snapshot as the arrays of an index file, and back.

Whatever a kernel would trust is checked on the way in, since checksums only catch accidents.
"""

import json
import math
from dataclasses import asdict, replace
from typing import Any, BinaryIO

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.recall.calibration import SAMPLE_SIZE
from jlann.engine.state import graphs, lists
from jlann.engine.state.attributes import read_notes
from jlann.engine.state.id_map import Ids, Names, hashes_of
from jlann.engine.state.metadata.table import Table
from jlann.engine.state.model import FlatAxes, Model, is_lossy, new_space, suits_summaries
from jlann.engine.state.settings import BITS, CODED_BITS, MAX_CELLS, Settings, check_settings
from jlann.engine.state.snapshot import DEPTHS, EFFORTS, Calibration, Parts, Snapshot, Upkeep, Walks
from jlann.engine.state.state import State
from jlann.engine.state.stores import (
    BitStore,
    CodedStore,
    DenseStore,
    SparseStore,
    Store,
    empty_store,
)
from jlann.engine.write.flat_axes import MOST_AXES
from jlann.engine.write.jobs import fit_to_save
from jlann.engine.write.rounding import MOST_ANCHORS
from jlann.errors import FormatError
from jlann.kernels.codes.centroids import Centroids
from jlann.kernels.encode.lists import Lists
from jlann.kernels.graph.nodes import DEGREE, Graph, as_graph
from jlann.kernels.machine.fast_scan import LINE
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.vectors.coded import record_words
from jlann.kernels.vectors.rotation import ROUNDS
from jlann.kernels.vectors.rows import padded
from jlann.projection import KINDS, SUBSPACE_KINDS, Projection
from jlann.storage.container import IndexFile, PickedRows, blaming, write_arrays
from jlann.storage.log import Base
from jlann.storage.metadata import metadata_arrays, read_metadata
from jlann.storage.migration import measured_afresh, migrate_description
from jlann.storage.words import read_words, word_arrays

_UPKEEP_KEYS = ("crowding", "drift", "long_lift", "upset", "added", "changed")  # in the file


def _within(group: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {f"{group}.{name}": array for name, array in arrays.items()}


def model_arrays(parts: Parts) -> dict[str, np.ndarray]:
    """What the index learnt, as opposed to what it keeps for each vector."""
    model, centroids = parts.model, parts.model.centroids
    arrays = _within("projection", model.projection._arrays)
    arrays |= {"mean": model.space.mean, "mix": model.space.mix, "biases": model.biases}
    if len(centroids.floats):
        arrays["centres.floats"] = centroids.floats
    else:
        codes = centroids.blocks.codes[
            : padded(centroids.count) // LANES * centroids.blocks.stride * LINE
        ]
        arrays |= _within(
            "centres", {"levels": centroids.levels, "steps": centroids.steps, "blocks": codes}
        )
    if len(stretches := model.space.stretches):
        axes, means = model.space.flat_axes, model.space.flat_means
        arrays |= _within("flat", {"axes": axes, "means": means, "stretches": stretches})
    return arrays | calibration_arrays(parts)


def calibration_arrays(parts: Parts) -> dict[str, np.ndarray]:
    arrays = {"misses": parts.calibration.misses} if parts.calibration else {}
    if parts.calibration and parts.calibration.walks:
        arrays["walks"] = np.stack(parts.calibration.walks)
    if parts.queries is not None:
        count = parts.queries.shape[0]
        sample = empty_store(parts.dim, parts.model.sparse).appended(
            0, parts.queries, np.float32, 1
        )
        arrays |= _within("queries", sample.arrays(count))
    return arrays


def _row_codes_name(model: Model) -> str:
    return "points" if model.bits == 32 else "fine"


def _row_arrays(snapshot: Snapshot) -> dict[str, Any]:
    parts, present = snapshot.parts, snapshot.present()
    renumbered = snapshot.renumbering(present)
    packed = lists.repacked(parts.lists, renumbered)
    cells = {"blocks": lists.used_pool(packed), "sizes": lists.list_sizes(packed)}
    cells |= {"homes": packed.primaries, "radii": packed.radii, "lifts": packed.norm_terms}
    arrays = _within("cells", cells)
    if len(packed.summaries.codes):
        arrays |= _within(
            "summaries", {"blocks": packed.summaries.codes, "sizes": lists.covered_sizes(packed)}
        )
    if parts.graph:
        linked = present[present < parts.graph.count]
        arrays["graph.nodes"] = PickedRows(graphs.nodes_of(parts.graph), linked)
        links = parts.graph.links.reshape(-1, DEGREE)
        arrays["graph.links"] = PickedRows(links, linked, graphs.renumbering(parts.graph, linked))
    arrays["keys"] = labels = parts.ids.labels[present]
    if parts.ids.names:
        arrays["keys"] = np.arange(len(labels), dtype=np.int64)
        text, ends = parts.ids.names.packed(labels)
        arrays |= _within("names", {"text": text, "ends": ends, "hashes": hashes_of(text, ends)})
    arrays |= metadata_arrays(snapshot.table, present) | word_arrays(snapshot)
    if parts.model.row_code_words:
        arrays[_row_codes_name(parts.model)] = PickedRows(parts.row_codes, present)
    if parts.settings.store and isinstance(parts.store, DenseStore):
        arrays |= _within("originals", parts.store.arrays(0))
        arrays["originals.values"] = PickedRows(parts.store.values, present)
    elif parts.settings.store:
        arrays |= _within("originals", parts.store.keeping(present).arrays(len(present)))
    return arrays


def write_index(file: BinaryIO, index: State, follows: tuple[int, ...] = ()) -> Base:
    """`follows` is the length and checksum of a log whose later frames the file will take over."""
    snapshot = index.snapshot
    about = {"settings": asdict(index.settings), "notes": index.notes, "edited": index.is_edited}
    about |= {"follows": follows} if follows else {}
    if snapshot is None:
        return write_arrays(file, about | {"state": None}, {})
    if index.verify:
        index.verify()  # or damage would get fresh checksums
    snapshot = fit_to_save(snapshot)
    parts, model = snapshot.parts, snapshot.parts.model
    state = {
        "count": snapshot.count,
        "dim": parts.dim,
        "sparse": model.sparse,
        "next_id": snapshot.next_id,
        "kind": model.projection.kind,
        "n_components": model.projection.n_components,
        "bits": model.bits,
        "cells": model.centroids.count,
        "copies": model.copies,
        "scale": model.space.scale,
        "fitted": model.fitted,
        "residual": model.residual,
        "norm_spread": model.norm_spread,
        "postings": model.by_postings,
        "store_recall": getattr(parts.store, "recall", None),
        "queries": 0 if parts.queries is None else parts.queries.shape[0],
        "wear": dict(zip(_UPKEEP_KEYS, snapshot.upkeep)),
    }
    arrays = model_arrays(parts) | _row_arrays(snapshot)
    _refuse_unreadable(index.settings, state, arrays)
    return write_arrays(file, about | {"state": state}, arrays)


def _refuse_unreadable(settings: Settings, state: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Put what is about to be written to every test of a reader."""
    alike = {
        name: item.array[: len(item.rows)] if isinstance(item, PickedRows) else item
        for name, item in arrays.items()
    }
    description = {"state": json.loads(json.dumps(state))}
    try:
        with blaming("it"):
            _read_snapshot(
                IndexFile(description, alike, lambda: None, Base(0, b"", 0, True)), settings
            )
    except FormatError as error:
        raise FormatError(f"the index was not written, since a reader would say: {error}") from None


class _Reader:
    """Hands out a file's numbers and arrays, once they are found to be what is expected."""

    def __init__(self, contents: IndexFile) -> None:
        self.state, self.arrays = contents.description["state"], contents.arrays

    def count(self, name: str, least: int, most: int) -> int:
        return checks.check_count(name, self.state[name], least, most)

    def shape(self) -> tuple[int, bool]:
        sparse = self.state["sparse"] is True
        most = checks.MAX_SPARSE_DIM if sparse else checks.MAX_DENSE_DIM
        return self.count("dim", 1, most), sparse

    def size(self, name: str) -> float:
        return _check_size(name, self.state[name])

    def array(self, name: str, dtypes: str, *shape: int | None) -> np.ndarray:
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(b in (a, None) for a, b in zip(array.shape, shape))
        if not fits or array.dtype.name not in dtypes.split():
            raise ValueError(f"its array {name!r} has the wrong shape or type")
        return array

    def bounded(self, name: str, dtype: str, length: int, most: Any) -> np.ndarray:
        array = self.array(name, dtype, length)
        if not ((array >= 0) & (array <= most)).all():
            raise ValueError(f"its array {name!r} has a value out of range")
        return array


def _check_size(name: str, value: Any) -> Any:
    if not 0 <= checks.check_number(name, value) < math.inf:
        raise ValueError(f"{name} is out of range")
    return value


def _read_projection(read: _Reader, dim: int, seed: int) -> Projection:
    kind = checks.check_choice("kind", read.state["kind"], (*KINDS, *SUBSPACE_KINDS))
    size = read.count("n_components", 1, checks.MAX_DENSE_DIM)
    if kind == "sparse":
        arrays = {"key": read.bounded("projection.key", "int64", 1, 2**62)}
    elif kind == "hadamard":
        kept = read.bounded("projection.kept", "int32", size if size < dim else 0, dim - 1)
        signs = read.array("projection.signs", "float32", ROUNDS, max(dim, size))
        arrays = {"signs": signs, "kept": kept}
    else:
        arrays = {"matrix": read.array("projection.matrix", "float32", dim, size)}
    return Projection._restore(dim, size, kind, seed, arrays)


def _read_centroids(read: _Reader, width: int) -> Centroids:
    count = read.count("cells", 1, MAX_CELLS)
    if "centres.floats" in read.arrays:
        return Centroids(count=count, floats=read.array("centres.floats", "float32", count * width))
    lines, stride = lists.block_shape(width, 1, lossy=False)
    pool = read.array("centres.blocks", "uint8", padded(count) // LANES * stride * LINE)
    return Centroids(
        count=count,
        levels=read.array("centres.levels", "int8", count * width),
        steps=read.array("centres.steps", "float32", count),
        blocks=lists.as_blocks(pool, 1, lines, stride),
    )


def _read_flat_axes(read: _Reader, size: int) -> FlatAxes:
    if "flat.stretches" not in read.arrays:
        return FlatAxes()
    count = min(len(read.array("flat.stretches", "float32", None)), MOST_AXES)
    sizes = {"axes": count * size, "means": count, "stretches": count}
    return FlatAxes(*(read.array(f"flat.{name}", "float32", sizes[name]) for name in sizes))


def _read_model(read: _Reader, settings: Settings) -> Model:
    dim, sparse = read.shape()
    projection = _read_projection(read, dim, settings.seed)
    width = padded(projection.n_components, 32)
    mean = read.array("mean", "float32", LANES if sparse else padded(dim))
    mix = read.array("mix", "float32", ROUNDS * width if read.arrays["mix"].size else 0)
    flat = FlatAxes() if sparse else _read_flat_axes(read, len(mean))
    space = new_space(settings.metric, projection, read.size("scale"), mean, mix, flat)
    centroids = _read_centroids(read, width)
    biases = read.array("biases", "float32", padded(centroids.count))
    if not np.isfinite(biases).all():
        raise ValueError("its array 'biases' has a value out of range")
    bits = checks.check_choice("bits", read.state["bits"], BITS)
    copies = read.count("copies", int(not settings.store), 2)
    has_fine_codes = bits == 1 and "fine" in read.arrays
    by_postings = sparse and read.state.get("postings") is True
    spread = read.size("norm_spread") if "norm_spread" in read.state else 0.0
    fit = read.count("fitted", 1, checks.MAX_COUNT), by_postings, read.size("residual"), spread
    return Model(projection, space, centroids, biases, sparse, bits, copies, has_fine_codes, *fit)


def _read_lists(read: _Reader, model: Model, count: int) -> Lists:
    cells = model.centroids.count
    sizes = read.bounded("cells.sizes", "int64", cells, checks.MAX_COUNT)
    covered = np.zeros_like(sizes)
    if suits_summaries(model.projection, model.bits) and "summaries.sizes" in read.arrays:
        covered = read.bounded("summaries.sizes", "int64", cells, sizes)
    if not 0 <= sizes.sum() - model.copies * count <= covered.sum():  # the rest are blanks
        raise ValueError("its cells do not hold every vector")
    room = -(-sizes // LANES)
    lines, stride = lists.block_shape(
        model.space.width, model.code_bits, is_lossy(model.projection)
    )
    pool = read.array("cells.blocks", "uint8", int(room.sum()) * stride * LINE)
    inverted = lists.as_lists(
        lists.as_blocks(pool, model.code_bits, lines, stride),
        room,
        sizes,
        primaries=read.bounded("cells.homes", "int64", cells, sizes),
        radii=read.array("cells.radii", "float32", cells),
        norm_terms=read.array("cells.lifts", "float32", cells),
    )
    if not covered.any():
        return inverted
    summaries = read.array("summaries.blocks", "uint8", lists.summary_bytes(lines, covered))
    return lists.with_summaries(inverted, covered, summaries)


def _read_graph(read: _Reader, parts: Parts, count: int) -> Graph | None:
    """The walk checks each link, and each node's cell, as it reads them."""
    if "graph.nodes" not in read.arrays:
        return None
    nodes = read.array("graph.nodes", "float32", None, LANES)
    if len(nodes) > count or not (graphs.suits_graph(parts.model) and parts.settings.store):
        raise ValueError("its graph does not fit its vectors")
    has_gaps = int(lists.covered_sizes(parts.lists).sum()) > parts.model.copies * len(nodes)
    return as_graph(nodes, read.array("graph.links", "int32", len(nodes), DEGREE), has_gaps)


def _read_coded_store(read: _Reader, dim: int, count: int, bits: int) -> CodedStore:
    width, recall = padded(dim, 32), read.state["store_recall"]
    values = read.array("originals.values", "float32", count, record_words(width, bits))
    anchors = read.array("originals.anchors", "float32", None, width)
    checks.check_count("the number of anchors", len(anchors), 1, MOST_ANCHORS)
    signs = read.array("originals.signs", "float32", ROUNDS, dim)
    return CodedStore(values, anchors, signs, None if recall is None else read.size("store_recall"))


def _read_store(read: _Reader, group: str, count: int, dtype: str) -> Store:
    dim, sparse = read.shape()
    if dtype == "hamming":
        if sparse or dim % 8:
            raise ValueError("its rows are not whole bytes")
        return BitStore(read.array(f"{group}.values", "uint8", count, dim // 8))
    if dtype in CODED_BITS:
        if sparse:
            raise ValueError("its store cannot hold sparse rows")
        return _read_coded_store(read, dim, count, CODED_BITS[dtype])
    if not sparse:
        return DenseStore(read.array(f"{group}.values", f"uint8 int8 {dtype}", count, dim))
    values = read.array(f"{group}.values", "float32", None)
    columns = read.array(f"{group}.columns", "int32", len(values))
    starts = read.array(f"{group}.starts", "int64", count + 1)
    if starts[0] != 0 or starts[-1] != len(values):
        raise ValueError(f"its array '{group}.starts' has a value out of range")
    return SparseStore(dim, values, columns, starts)


def _read_walks(read: _Reader) -> Walks | None:
    if "walks" not in read.arrays:
        return None
    walks = read.array("walks", "float64", len(Walks._fields), len(DEPTHS), len(EFFORTS))
    if not ((walks >= 0) & (walks < np.inf)).all() or walks[0].max() > 1:
        raise ValueError("its array 'walks' has a value out of range")
    return Walks(*walks)


def read_calibration(contents: IndexFile, model: Model) -> tuple[Calibration | None, Matrix | None]:
    read, calibration, queries = _Reader(contents), None, None
    read.state = read.state | {"dim": model.projection.dim, "sparse": model.sparse}  # for a log's
    if sample_size := read.count("queries", 0, SAMPLE_SIZE):
        queries = _read_store(read, "queries", sample_size, "float32").take(np.arange(sample_size))
    if "misses" in read.arrays:
        misses = read.array("misses", "float64", len(DEPTHS), len(EFFORTS))
        if not ((misses >= 0) & (misses <= 1)).all():
            raise ValueError("its array 'misses' has a value out of range")
        calibration = Calibration(misses, queries is not None, _read_walks(read))
    return calibration, queries


def read_items(contents: IndexFile, settings: Settings) -> tuple[Store, Ids, Table, int, int]:
    """What the caller stored, with the count and the next id. All else is made from these."""
    read = _Reader(contents)
    store, count = empty_store(*read.shape()), read.count("count", 0, checks.MAX_COUNT)
    if settings.store:
        form = "hamming" if settings.metric == "hamming" else settings.store
        store = _read_store(read, "originals", count, form)
    names = None
    if "names.text" in read.arrays:
        text = read.array("names.text", "uint8", None)
        ends = read.array("names.ends", "int64", count)
        is_hashed = "names.hashes" in read.arrays
        names = Names(text, ends, read.array("names.hashes", "int64", count) if is_hashed else None)
    ids = Ids(read.array("keys", "int64", count), np.zeros(count, np.int32), names)
    table = read_metadata(read.array, count) if "metadata.fields" in read.arrays else Table()
    return store, ids, table, count, read.count("next_id", 0, 2**63)


def _read_snapshot(contents: IndexFile, settings: Settings) -> Snapshot:
    read = _Reader(contents)
    store, ids, table, count, next_id = read_items(contents, settings)
    model, row_codes = _read_model(read, settings), np.zeros((count, 0), np.float32)
    if model.row_code_words:
        row_codes = read.array(_row_codes_name(model), "float32", count, model.row_code_words)
    inverted = _read_lists(read, model, count)
    parts = Parts(
        settings, model, inverted, store, row_codes, ids, *read_calibration(contents, model)
    )
    parts = replace(parts, graph=_read_graph(read, parts, count))
    upkeep = Upkeep(*(_check_size(key, read.state["wear"][key]) for key in _UPKEEP_KEYS))
    snapshot = Snapshot(parts, count, 0, next_id, upkeep, table)
    if settings.text:
        snapshot.words = read_words(read.array, snapshot, is_mapped=contents.verify is not None)
    return snapshot


def read_index(contents: IndexFile, name: str) -> State:
    """The index as it was saved, without the writes that followed."""
    about = contents.description
    with blaming(name):
        settings = check_settings(**about["settings"])
        migrate_description(about, contents.arrays)
        snapshot = None if about["state"] is None else _read_snapshot(contents, settings)
        notes = read_notes(about.get("notes", {}))
    if snapshot and snapshot.count and settings.store and about["state"].get("outdated") is True:
        snapshot = measured_afresh(snapshot)
    return State(settings, snapshot, notes, contents.verify, is_edited=bool(about.get("edited")))
