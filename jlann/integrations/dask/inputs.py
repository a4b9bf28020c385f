"""Cuts a Dask array or a list of files into pieces, one for each shard, without loading any."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from jlann.checks import Matrix
from jlann.errors import require
from jlann.integrations.dask.cluster import compute, task
from jlann.integrations.dask.distinct_ids import check_distinct, checked_ids
from jlann.readers.reading import ColumnNames
from jlann.readers.vectors import Reader

FILE_SHARD_ROWS = 4_000_000  # a longer file is split evenly


@dataclass(frozen=True)
class Piece:
    name: str  # of the input, for errors
    first: int  # the first row's number in that input
    count: int
    source: Any  # a delayed block, or a function that reads vectors, ids and metadata
    ids: Any = None  # a range, an array or a delayed one; None for the file's own


def load_piece(source: Any, ids: Any) -> tuple[Matrix, np.ndarray, dict[str, list[Any]]]:
    """Runs on a worker. Files are read inside the task, so that Dask never copies a mapped one."""
    vectors, own_ids, metadata = source() if callable(source) else (source, None, {})
    return vectors, checked_ids(own_ids if ids is None else ids), metadata


def _read_rows(
    read: Reader, path: str, start: int, stop: int, total: int
) -> tuple[Matrix, Any, Any]:
    vectors, ids, _, metadata = read.contents(path)
    if vectors.shape[0] != total:
        raise ValueError(f"{path} changed during the build, or differs between the workers")
    fields = {name: values[start:stop] for name, values in metadata.items()}
    return vectors[start:stop], None if ids is None else ids[start:stop], fields


class _Survey(NamedTuple):
    rows: int
    width: int
    has_ids: bool
    columns: ColumnNames | None


def _survey(*, read: Reader, path: str) -> _Survey:
    vectors, ids, columns, _ = read.contents(path)
    return _Survey(vectors.shape[0], vectors.shape[1], ids is not None, columns)


def _row_count(block: Matrix) -> int:
    return block.shape[0]


def _own_ids(source: Any) -> np.ndarray:
    return load_piece(source, None)[1]


def _paths(vectors: Any) -> list[str]:
    files = [vectors] if isinstance(vectors, str | os.PathLike) else vectors
    if isinstance(files, Iterable) and not hasattr(files, "shape"):
        files = list(files)
        if all(isinstance(file, str | os.PathLike) for file in files):
            if "-" in files:
                raise ValueError("shards are built from files, and not from standard input")
            return [os.path.abspath(file) for file in files]  # workers run in other folders
    raise TypeError(
        f"vectors must be a Dask array or a list of file paths; got {type(vectors).__name__} "
        "(dask.array.from_array wraps an array)"
    )


def _survey_all(paths: list[str], read: Reader, client: Any) -> list[tuple[str, Reader, _Survey]]:
    """The files that have rows, each with its reader. The first sets the columns of the rest."""
    for at, path in enumerate(paths):
        (first,) = compute(client, [task(_survey, read=read, path=path)], "Reading")
        if first.rows:
            alike = read.but(like=first.columns)
            rest = paths[at + 1 :]
            surveys = compute(client, [task(_survey, read=alike, path=p) for p in rest], "Reading")
            return [(path, read, first), *((p, alike, s) for p, s in zip(rest, surveys) if s.rows)]
    raise ValueError("there are no vectors to build shards from")


def _cut_files(
    paths: list[str], read: Reader, client: Any, needs_ids: bool
) -> tuple[list[Piece], _Survey]:
    """The files' pieces, and what the first file holds."""
    surveys = _survey_all(paths, read if needs_ids else read.but(ids="elsewhere"), client)
    first_path, _, first = surveys[0]
    pieces = []
    for path, read, (rows, width, has_ids, _) in surveys:
        if width != first.width:
            raise ValueError(f"{path} has width {width}, but {first_path} has width {first.width}")
        if needs_ids and has_ids != first.has_ids:
            having, lacking = (path, first_path) if has_ids else (first_path, path)
            raise ValueError(f"{having} has ids, but {lacking} has none")
        parts = max(1, -(-rows // FILE_SHARD_ROWS))
        for start, stop in pairwise(rows * part // parts for part in range(parts + 1)):
            source = partial(_read_rows, read, path, start, stop, rows)
            pieces.append(Piece(path, start, stop - start, source))
    return pieces, first


def _cut_array(array: Any, client: Any) -> list[Piece]:
    if array.ndim != 2:
        raise ValueError(f"vectors must be 2-D; got shape {array.shape}")
    blocks, counts = list(array.rechunk({1: -1}).to_delayed().ravel()), array.chunks[0]
    if np.isnan(counts).any():
        counts = compute(client, [task(_row_count, block) for block in blocks], "Counting rows")
    places = zip(accumulate(counts, initial=0), counts, blocks)
    return [Piece("vectors", int(first), int(count), block) for first, count, block in places]


def _cut_ids(ids: Any, counts: list[int]) -> list[Any]:
    is_lazy = isinstance(ids, require("dask.array", "dask").Array)
    if not is_lazy and not isinstance(ids, range):
        ids = checked_ids(ids)
    if is_lazy and (ids.ndim != 1 or np.isnan(ids.shape[0])):
        raise ValueError(f"ids must be 1-D, with known chunk sizes; got shape {ids.shape}")
    if len(ids) != sum(counts):
        raise ValueError(f"got {len(ids)} ids for {sum(counts)} vectors")
    if is_lazy:
        return list(ids.rechunk((tuple(counts),)).to_delayed())
    return [ids[start:stop] for start, stop in pairwise(accumulate(counts, initial=0))]


def cut(
    vectors: Any, ids: Any, read: Reader, client: Any
) -> tuple[list[Piece], ColumnNames | None]:
    """Pieces that are not empty and whose ids are distinct, and the columns they come from."""
    if isinstance(vectors, require("dask.array", "dask").Array):
        pieces, has_own_ids, columns = _cut_array(vectors, client), False, None
    else:
        pieces, first = _cut_files(_paths(vectors), read, client, ids is None)
        has_own_ids, columns = first.has_ids, first.columns
    pieces = [piece for piece in pieces if piece.count]
    if not pieces:
        raise ValueError("there are no vectors to build shards from")
    counts = [piece.count for piece in pieces]
    names = [
        f"rows {piece.first} to {piece.first + piece.count - 1} of {piece.name}" for piece in pieces
    ]
    if ids is None and has_own_ids:
        own_ids = [task(_own_ids, piece.source) for piece in pieces]
        check_distinct(own_ids, names, sum(counts), client)
        return pieces, columns
    groups = _cut_ids(range(sum(counts)) if ids is None else ids, counts)
    if not isinstance(groups[0], range):
        check_distinct(groups, names, sum(counts), client)
    return [replace(piece, ids=group) for piece, group in zip(pieces, groups)], columns
