"""Reads files of ids: a list, an array, or one column of a table."""

import codecs
import os
from collections.abc import Callable
from functools import partial

import numpy as np

from jlann.errors import FormatError
from jlann.readers import fields
from jlann.readers.binary import arrow_tables
from jlann.readers.binary.numpy_files import NPY_MARK, map_npy
from jlann.readers.choosing import guess_id
from jlann.readers.columns import ID_NAME, Column, find, is_id_name, kind_of, names_of, search
from jlann.readers.id_values import from_array, mended_in, typed
from jlann.readers.reading import SAMPLE_ROWS, format_suffix
from jlann.readers.source import Text, open_source
from jlann.readers.text import json_tables

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def _pick(name: str, wanted: str | None, usual: str | None, columns: list[Column]) -> Column:
    if wanted is not None:
        return find(name, columns, wanted)
    found = search(columns, usual) if usual else []
    column = next(iter(found), None) or (columns[0] if len(columns) == 1 else None)
    if column := column or guess_id(name, columns):
        return column
    raise FormatError(f"{name}: name the ids among {names_of(columns)} with --id-column")


def _delimiter(lines: list[str], suffix: str, count: int | None, named: list[str]) -> str | None:
    """The delimiter if the lines are a table under a header, and None if each is an id."""
    if not lines or len(lines) == count:
        return None
    delimiter = next((mark for mark in "\t;,|" if mark in lines[0]), ",")
    header = [name.strip(' "') for name in lines[0].split(delimiter)]
    is_named = any(is_id_name(name) or name in named for name in header)
    is_table = suffix in _DELIMITERS
    if count is not None:  # and the lines are not one for each vector
        return delimiter if is_named or (is_table and len(header) > 1) else None
    if len(header) == 1:  # "name" may well be the first of a list of words
        is_named = bool(ID_NAME.fullmatch(header[0].lower())) or header[0] in named
    return delimiter if is_named and is_table else None


def _column_of(
    name: str, lines: list[str], delimiter: str, pick: Callable[[list[Column]], Column]
) -> list[str]:
    found = fields.numbered_rows(name, lines, delimiter)
    _, header = next(found, ("", []))
    rows = dict(found)
    for where, row in rows.items():
        if len(row) != len(header):
            raise FormatError(
                f"{where}: {fields.other_width(len(row), 'the header has', len(header))}"
            )
    if not rows:
        return []
    columns = [
        Column(place, header[place].strip(), kind_of(values[:SAMPLE_ROWS]), values)
        for place, values in enumerate(zip(*rows.values()))
    ]
    column = pick(columns)
    for where, id_ in zip(rows, column.fields):
        if not id_:
            raise FormatError(f"{where}: the id in column {column} is empty")
    return list(column.fields)


def read_ids(
    path: str | os.PathLike[str],
    encoding: str | None = None,
    *,
    count: int | None = None,
    column: str | None = None,
    usual_column: str | None = None,
) -> np.ndarray:
    """Read a 1-D `.npy` array, text with an id on each line that is not empty, JSON, or a table.

    `count` is how many ids are due, which tells a header from an id. A table's ids are in `column`,
    or else in `usual_column` if it has one, or else in the column that looks like ids.
    """
    with open_source(path) as source:
        pick = partial(_pick, source.name, column, usual_column)
        if source.head.startswith(NPY_MARK):
            return from_array(source.name, map_npy(source.name, source.as_file()))
        if source.head.startswith(arrow_tables.MARKS):
            return arrow_tables.read_id_column(source.name, source.as_file(), pick)
        suffix = format_suffix(source.name)
        start = source.head.removeprefix(codecs.BOM_UTF8).lstrip()
        if suffix in json_tables.SUFFIXES and start.startswith((b"[", b"{")):
            return json_tables.read_id_column(source, encoding, pick)
        text = Text(source, encoding)
        lines = list(text)
        ids = [line for line in lines if line.strip(" \t")]
        named = [name for name in (column, usual_column) if name]
        if delimiter := _delimiter(ids, suffix, count, named):
            ids = _column_of(source.name, lines, delimiter, pick)
        elif ids and suffix in _DELIMITERS and all(_DELIMITERS[suffix] in line for line in ids):
            doubt = "each whole line is read as an id; if this is a table, give it a header"
            text.warn(doubt, lines.index(ids[0]) + 1)
        return typed(mended_in(text, ids))
