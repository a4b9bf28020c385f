"""Reads files of ids: a list, an array, or one column of a table."""

import codecs
import os

import numpy as np

from jlann.readers.binary import arrow_tables
from jlann.readers.binary.numpy_files import NPY_MARK, map_npy
from jlann.readers.columns import ID_NAME, is_id_name
from jlann.readers.field_values import with_typed_metadata
from jlann.readers.id_values import from_array, mended_in, typed
from jlann.readers.reading import ColumnNames, Contents, Options, format_suffix, only_ids
from jlann.readers.source import Source, Text, open_source
from jlann.readers.text import json_tables
from jlann.readers.text.plain_tables import read_plain_head
from jlann.readers.text.tables import read_table

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def _is_table(lines: list[str], suffix: str, count: int | None, options: Options) -> bool:
    """Whether the lines are a table under a header, and not an id each."""
    if not lines or len(lines) == count:
        return False
    named = {options.id_column, options.like and options.like.id} - {""}
    delimiter = next((mark for mark in "\t;,|" if mark in lines[0]), ",")
    header = [name.strip(' "') for name in lines[0].split(delimiter)]
    is_named = any(is_id_name(name) or name in named for name in header)
    has_suffix = suffix in _DELIMITERS
    if has_suffix and options.metadata and set(lines[-1]).intersection("\t;,|"):
        return True
    if count is not None:  # and the lines are not one for each vector
        return is_named or (has_suffix and len(header) > 1)
    if len(header) == 1:  # "name" may well be the first of a list of words
        is_named = bool(ID_NAME.fullmatch(header[0].lower())) or header[0] in named
    return is_named and has_suffix


def _read(source: Source, options: Options, count: int | None) -> Contents:
    if source.head.startswith(NPY_MARK):
        return only_ids(from_array(source.name, map_npy(source.name, source.as_file())))
    if source.head.startswith(arrow_tables.MARKS):
        return arrow_tables.read_arrow(source.name, source.as_file(), options)
    suffix = format_suffix(source.name)
    start = source.head.removeprefix(codecs.BOM_UTF8).lstrip()
    if suffix in json_tables.SUFFIXES and start.startswith((b"[", b"{")):
        return json_tables.read_json_document(source, options)
    text = Text(source, options.encoding)
    text.load_all()
    lines = list(text.peek())
    ids = [line for line in lines if line.strip(" \t")]
    if _is_table(ids, suffix, count, options):
        return read_table(text, *read_plain_head(text, options), options)
    if ids and suffix in _DELIMITERS and all(_DELIMITERS[suffix] in line for line in ids):
        doubt = "each whole line is read as an id; if this is a table, give it a header"
        text.warn(doubt, lines.index(ids[0]) + 1)
    return only_ids(typed(mended_in(text, ids)))


def read_id_file(path: str | os.PathLike[str], options: Options, count: int | None) -> Contents:
    """Read a 1-D `.npy` array, text with an id on each line that is not empty, JSON, or a table.

    `count` is how many ids are due, which tells a header from an id. A table gives metadata too.
    """
    with open_source(path) as source:
        contents = _read(source, options._replace(holds="ids"), count)
    if contents.ids is None:  # a table with no rows
        return only_ids(np.empty(0, np.int64))
    return with_typed_metadata(source.name, contents, options)


def read_ids(
    path: str | os.PathLike[str],
    encoding: str | None = None,
    *,
    count: int | None = None,
    column: str | None = None,
    usual_column: str | None = None,
) -> np.ndarray:
    """A table's ids are in `column`, or else in `usual_column`, or else where they seem to be."""
    options = Options(column, encoding=encoding, like=ColumnNames([], usual_column or "", []))
    return np.asarray(read_id_file(path, options, count).ids)
