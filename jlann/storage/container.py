"""The index file: named arrays and a JSON description, in a safetensors container.

docs/format.md describes it. This module knows the container, and nothing of what the arrays mean.
"""

import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from zlib_ng.zlib_ng import crc32, crc32_combine  # the same sums as zlib's, three times as fast

from jlann.checks import check_count
from jlann.engine.state.arrays.mapping import map_file
from jlann.engine.state.arrays.memory import allocate_with_spare
from jlann.errors import SALVAGE, FormatError, damaged
from jlann.storage.log import NO_COMMITS, Base
from jlann.threads import run_slices, thread_count

VERSION = 4
_MAGIC = b'{"__metadata__":{"format":"jlann",'
_CHECKSUMS = "checksums"
_COMMITS = "commits"  # the one array that changes in place; see log.py
_PIECES = "pieces"  # each array's checksum so far, at the end of each fine piece
_DTYPES = {"U8": "u1", "I8": "i1", "I32": "<i4", "U32": "<u4", "I64": "<i8"}
_DTYPES |= {"F16": "<f2", "F32": "<f4", "F64": "<f8"}
_DTYPE_NAMES = {np.dtype(dtype): name for name, dtype in _DTYPES.items()}
_LINE = 64
_CHUNK = 1 << 24
_FINE_PIECES, _LEAST_PIECE = 256, 1024  # of an array; and bytes
_LARGEST_HEADER = 10**8  # as in the safetensors library
_OF_BAD_VALUES = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError


class PickedRows(NamedTuple):
    """Some rows of an array, written without first being gathered."""

    array: np.ndarray
    rows: np.ndarray
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray  # each piece; its type must stay


def _shape_and_dtype(item: np.ndarray | PickedRows) -> tuple[tuple[int, ...], np.dtype]:
    if isinstance(item, PickedRows):
        return (len(item.rows), *item.array.shape[1:]), item.array.dtype
    return item.shape, item.dtype


def _raw(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _cuts(item: np.ndarray | PickedRows, is_fine: bool) -> range:
    """The first row of each piece of an array. Fine ones tell where in it any damage lies."""
    (count, *rest), dtype = _shape_and_dtype(item)
    row = max(math.prod(rest) * dtype.itemsize, 1)
    size = min(max(count * row // _FINE_PIECES, _LEAST_PIECE), _CHUNK) if is_fine else _CHUNK
    return range(0, count, max(size // row, 1))


def _pieces(item: np.ndarray | PickedRows, is_fine: bool = False) -> Iterator[np.ndarray]:
    for start in (cuts := _cuts(item, is_fine)):
        rows = slice(start, start + cuts.step)
        if isinstance(item, PickedRows):
            yield _raw(item.convert(item.array[item.rows[rows]]))
        else:
            yield _raw(item[rows])


def write_arrays(
    file: BinaryIO, description: dict[str, Any], arrays: dict[str, np.ndarray | PickedRows]
) -> Base:
    def size_of(item: np.ndarray | PickedRows) -> int:
        shape, dtype = _shape_and_dtype(item)
        return math.prod(shape) * dtype.itemsize

    arrays = {_COMMITS: np.frombuffer(NO_COMMITS, np.uint8), **arrays}
    arrays.pop(_PIECES, None)  # those of a file that they were read from
    pieces, done = np.zeros(sum(len(_cuts(each, True)) for each in arrays.values()), "<u4"), 0
    checksums = np.zeros(len(arrays) + 2, "<u4")
    # The container allows no gaps, so arrays go in the order that keeps each one aligned.
    items = sorted(arrays.items(), key=lambda item: -math.gcd(size_of(item[1]), _LINE))
    items.append((_PIECES, pieces.view(np.uint8)))  # which is full by the time that it is written
    metadata = {"format": "jlann", "version": str(VERSION), "index": json.dumps(description)}
    header: dict[str, Any] = {"__metadata__": metadata}
    at = 0
    for name, item in [*items, (_CHECKSUMS, checksums.view(np.uint8))]:
        shape, dtype = _shape_and_dtype(item)
        offsets = [at, at + size_of(item)]
        header[name] = {"dtype": _DTYPE_NAMES[dtype], "shape": shape, "data_offsets": offsets}
        at = offsets[1]
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-(8 + len(text)) % _LINE)
    if len(text) > _LARGEST_HEADER:
        raise ValueError(f"the index's header is limited to {_LARGEST_HEADER:,} bytes")
    start = len(text).to_bytes(8, "little") + text
    file.write(start)
    checksums[0] = crc32(start)
    for number, (name, item) in enumerate(items, 1):
        for piece in _pieces(item, is_fine=True):
            file.write(piece.data)
            checksums[number] = crc32(piece.data, int(checksums[number]))
            if name != _PIECES:
                pieces[done], done = checksums[number], done + 1
    file.write(checksums.tobytes())
    return Base(len(start) + at, checksums.tobytes(), len(start), True)


def _checksums(arrays: list[np.ndarray]) -> list[int]:
    """Of each array, on all cores."""
    pieces = [(number, piece) for number, array in enumerate(arrays) for piece in _pieces(array)]
    own, whole = [0] * len(pieces), [0] * len(arrays)

    def check(at: int, _: int) -> None:
        own[at] = crc32(pieces[at][1].data)

    shares = 1 + sum(array.nbytes for array in arrays) // _CHUNK
    run_slices(lambda: check, len(pieces), 1, min(thread_count(None), shares))
    for (number, piece), checksum in zip(pieces, own):
        whole[number] = crc32_combine(whole[number], checksum, len(piece))
    return whole


class IndexFile(NamedTuple):
    description: dict[str, Any]
    arrays: dict[str, np.ndarray]
    verify: Callable[[], None] | None  # checks every byte, if the file is mapped or unchecked
    base: Base


class _ArrayPlace(NamedTuple):
    name: str
    dtype: np.dtype
    shape: tuple[int, ...]
    start: int
    size: int


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Blame a file for whatever goes wrong while its values are taken in."""
    try:
        yield
    except FormatError:
        raise
    except KeyError as error:
        raise damaged(name, f"it lacks {error}") from None
    except _OF_BAD_VALUES as error:
        raise damaged(name, str(error)) from None


def _read_header(
    file: BinaryIO, name: str, size: int
) -> tuple[bytes, dict[str, Any], list[_ArrayPlace]]:
    start = file.read(8 + len(_MAGIC))
    if not _MAGIC.startswith(start[8:]) or len(start) <= 8:
        raise FormatError(f"{name} is not a jlann index" + ("" if size > 8 else ", or is cut off"))
    length = int.from_bytes(start[:8], "little")
    if length > _LARGEST_HEADER or length % _LINE != _LINE - 8:
        raise damaged(name, "its header has an impossible length")
    if 8 + length > size:
        raise FormatError(f"{name} is cut off inside its header")
    start += file.read(8 + length - len(start))
    try:
        header = json.loads(start[8:])
        metadata = header.pop("__metadata__")
        version = int(metadata["version"])
        if not 1 <= version <= VERSION:
            raise FormatError(
                f"{name} has format version {version}, and this jlann reads versions up to "
                f"{VERSION}: it needs a newer release, or is damaged"
            )
        slots, at = [], 0
        for key, item in header.items():
            dtype, shape = np.dtype(_DTYPES[item["dtype"]]), tuple(item["shape"])
            is_shape = 0 < len(shape) <= 3 and all(
                type(side) is int and side >= 0 for side in shape
            )
            if not is_shape or math.prod(max(side, 1) for side in shape) >= 2**56:
                raise ValueError(shape)
            slots.append(
                _ArrayPlace(key, dtype, shape, len(start) + at, math.prod(shape) * dtype.itemsize)
            )
            if item["data_offsets"] != [at, at + slots[-1].size] or at % dtype.itemsize:
                raise ValueError(key)
            at += slots[-1].size
        if slots[-1].name != _CHECKSUMS or slots[-1].size != 4 * len(slots):
            raise ValueError(_CHECKSUMS)
        if version >= 3 and (slots[0].name, slots[0].size) != (_COMMITS, len(NO_COMMITS)):
            raise ValueError(_COMMITS)
        description = json.loads(metadata["index"]) | {"version": version}
    except FormatError:
        raise
    except _OF_BAD_VALUES:
        raise damaged(name, "its header cannot be read") from None
    if len(start) + at > size or (len(start) + at < size and version < 3):  # which had no log
        problem = "is cut off" if size < len(start) + at else "is damaged"
        raise FormatError(f"{name} {problem}: it has {size:,} bytes, not {len(start) + at:,}")
    return start, description, slots


def read_arrays(
    file: BinaryIO, name: str, mapped: bool, is_bound: bool = False, verify: bool = True
) -> IndexFile:
    """Read every array, or map them. The log is left unread."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    header, description, (*slots, last) = _read_header(file, name, size)
    file.seek(last.start)
    checksums = file.read(last.size)
    expected = np.frombuffer(checksums, "<u4").tolist()
    if crc32(header) != expected.pop(0):
        raise damaged(name, "its header fails its checksum")
    commits_at = slots.pop(0).start if description["version"] >= 3 else None
    if commits_at and crc32(NO_COMMITS) != expected.pop(0):
        raise damaged(name, f"its array {_COMMITS!r} fails its checksum")
    base = Base(last.start + last.size, checksums, commits_at, description["version"] == VERSION)
    if "follows" in description:
        with blaming(name):
            length, checksum = (
                check_count("follows", each, 0, 2**62) for each in description["follows"]
            )
        base = base._replace(follows=(length, checksum % 2**32))
    arrays = {}
    mapping = map_file(file.fileno(), base.size, is_bound or size > base.size) if mapped else None
    for slot in slots:
        if mapping is None:
            array = allocate_with_spare(slot.shape, slot.dtype)
            file.seek(slot.start)
            for piece in _pieces(array):
                file.readinto(piece.data)  # type: ignore[attr-defined]
        else:
            array = np.frombuffer(mapping, slot.dtype, math.prod(slot.shape), slot.start)
        arrays[slot.name] = array.reshape(slot.shape)

    def check() -> None:
        for key, found, saved in zip(arrays, _checksums(list(arrays.values())), expected):
            if found != saved:
                advice = f"{SALVAGE}, and verify=False or --no-verify reads it as it is"
                raise damaged(name, f"its array {key!r} fails its checksum; {advice}")

    verify |= is_bound and not mapped  # whose arrays will change before a rewrite could check them
    if verify:
        check()
    return IndexFile(description, arrays, check if mapped or not verify else None, base)


def damaged_rows(contents: IndexFile) -> Iterator[tuple[str, int, int]]:
    """The array, the first row and the end of each piece that fails its checksum."""
    arrays = dict(contents.arrays)
    wholes = np.frombuffer(contents.base.checksums, "<u4")[-len(arrays) :].tolist()
    sums = iter(np.frombuffer(arrays.pop(_PIECES, b""), "<u4")[1:].tolist())  # past `commits`
    for (name, array), whole, found in zip(arrays.items(), wholes, _checksums([*arrays.values()])):
        cuts, before = _cuts(array, True), 0
        for start, piece in zip(cuts, _pieces(array, True)):
            after = next(sums, -1)  # a file from before version 4 has none
            if found != whole and crc32(piece.data, before) != after:
                yield name, start, start + cuts.step
            before = after
