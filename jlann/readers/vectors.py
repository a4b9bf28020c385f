"""Reads vectors from any supported file: tells its format, and calls that format's reader."""

import os
import warnings
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, Literal

import numpy as np

from jlann.errors import FormatError
from jlann.readers.binary import hdf5, numpy_files, parquet, raw_binary
from jlann.readers.fields import SPACE
from jlann.readers.reading import Options, Vectors
from jlann.readers.source import Source, Text, looks_binary, marked_encoding, open_source
from jlann.readers.text import json_lines, words
from jlann.readers.text.sniffing import guess_delimiter
from jlann.readers.text.tables import read_table

_OTHER_KINDS = {
    b"\xba\x16\x4f\x2f": "a fastText model; give its .vec file instead",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x80\x02": "a pickle, which is unsafe to load; save the vectors as .npy",
    b"\x80\x04\x95": "a pickle, which is unsafe to load; save the vectors as .npy",
    b"\x80\x05\x95": "a pickle, which is unsafe to load; save the vectors as .npy",
    b"\xfd7zXZ\0": "packed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it first",
    b"BZh91AY": "packed with bzip2; unpack it first",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file itself with git lfs pull",
}


def format_suffix(path: str | os.PathLike[str]) -> str:
    return PurePath(os.fspath(path).lower().removesuffix(".gz")).suffix


def _check(options: Options) -> None:
    if options.id_column is not False and not isinstance(options.id_column, str | None):
        raise TypeError(f"id_column must be a string or False, not {options.id_column!r}")
    if not all(isinstance(name, str) for name in options.columns or ()):
        raise TypeError(f"columns must be strings, not {options.columns!r}")


def _uses_only(name: str, options: Options, *used: str) -> None:
    for option in ("id_column", "columns", "array"):
        if option not in used and getattr(options, option) not in (None, False):
            flag = "--" + option.replace("_", "-")
            warnings.warn(f"{flag} does not apply to the format of {name}", stacklevel=2)


def _read_text(source: Source, suffix: str, options: Options) -> Vectors:
    _uses_only(source.name, options, "id_column", "columns")
    text = Text(source, options.encoding)
    if not text.block or (text.block.isspace() and len(text.block) >= len(source.head)):
        raise FormatError(f"{source.name} holds no vectors: it is empty")
    if suffix in (".jsonl", ".ndjson", ".json") or json_lines.is_json_lines(text):
        return json_lines.read_json_lines(text, options)
    delimiter = guess_delimiter(text, suffix)
    names_columns = isinstance(options.id_column, str) or options.columns is not None
    if delimiter in (SPACE, "\t") and not names_columns:
        file = words.recognise_words(text, options, suffix)
        # Tabs may stand for word2vec's spaces, but only its header says so.
        if file and (delimiter == SPACE or file.promised is not None):
            return words.read_word_text(text, file)
    return read_table(text, delimiter, options)


def _read(source: Source, options: Options) -> Vectors:
    name, head, suffix = source.name, source.head, format_suffix(source.name)
    if not head:
        raise FormatError(f"{name} holds no vectors: it is empty")
    if suffix in raw_binary.VECS_TYPES | raw_binary.BIN_TYPES:
        _uses_only(name, options)
        read = raw_binary.read_vecs if suffix in raw_binary.VECS_TYPES else raw_binary.read_bin
        return read(name, source.as_file(), suffix), None
    if head.startswith(numpy_files.NPY_MARK):
        _uses_only(name, options)
        return numpy_files.read_npy(name, source.as_file()), None
    if head.startswith(numpy_files.ZIP_MARKS):
        _uses_only(name, options, "id_column", "array")
        return numpy_files.read_npz(name, source.as_file(), options)
    if head.startswith(parquet.PARQUET_MARK + b"\x15"):
        _uses_only(name, options, "id_column", "columns")
        return parquet.read_parquet(name, source.as_file(), options)
    for mark, kind in _OTHER_KINDS.items():
        if head.startswith(mark):
            raise FormatError(f"{name} is {kind}")
    if head.startswith(hdf5.HDF5_MARK) or suffix in hdf5.SUFFIXES:
        _uses_only(name, options, "id_column", "array")
        return hdf5.read_hdf5(name, source.as_file(), options)
    if suffix in (".npy", ".npz", ".parquet"):
        raise FormatError(
            f"{name} is damaged, or is not a {suffix} file: it starts with {head[:8]!r}"
        )
    if words.is_word_binary(source, suffix):
        _uses_only(name, options)
        return words.read_word_binary(source, options)
    is_binary = b"\0" in head and looks_binary(head[:1024].replace(b"\0", b""))
    if is_binary and not (options.encoding or marked_encoding(head)):
        if suffix == ".jlann":
            raise FormatError(f"{name} is named as an index, where a file of vectors is due")
        raise FormatError(f"{name} is neither text nor a known binary format of vectors")
    return _read_text(source, suffix, options)


def read_vectors(
    path: str | os.PathLike[str],
    *,
    id_column: str | Literal[False] | None = None,
    columns: str | Sequence[str] | None = None,
    header: bool | None = None,
    array: str | None = None,
    encoding: str | None = None,
) -> tuple[Any, np.ndarray | None]:
    """Return a file's `(vectors, ids)`; `ids` is None where the file has none.

    `path` may be "-" for standard input. The vectors are a 2-D array, mapped read-only where the
    format allows it, or a SciPy CSR matrix. The ids are int64, or Python strings.

    Each option settles something that is otherwise guessed:

    - `id_column`: the name of the ids' column or array, or False for no ids.
    - `columns`: the vector's columns, as a list of names or as "a,b,c" or "first:last". A column
      also goes by its number, counted from "1".
    - `header`: whether text starts with a header.
    - `array`: the array to read in an `.npz` or HDF5 file.
    - `encoding`: the encoding of text that has no byte-order mark.

    A broken or ambiguous file raises `FormatError`, which names the file, the line and the cause.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}")
    options = Options(id_column, columns, header, array, encoding)
    _check(options)
    with open_source(path) as source:
        vectors, ids = _read(source, options)
    return vectors, None if id_column is False else ids
