"""Reads a table of queries and items, such as what each user has seen."""

import re
from collections.abc import Sequence
from typing import IO

from jlann.errors import FormatError
from jlann.readers import fields
from jlann.readers.binary import arrow_tables
from jlann.readers.columns import Column, plain_name
from jlann.readers.id_values import mended_in
from jlann.readers.reading import listed, shown
from jlann.readers.source import Text, open_source

_QUERY_NAME = re.compile(r"(query|user|customer)(_?id)?")
_ITEM_NAMES = re.compile(r"(item|product|movie|doc)(_?id)?|sku"), re.compile("id")


def _places(where: str, header: Sequence[str]) -> tuple[int, int]:
    """The columns named as query and item, or else the first two that are no row index."""
    keys = [plain_name(name) for name in header]
    free = [at for at, name in enumerate(header) if name or len(header) == 2]
    if len(free) < 2:
        found = listed(list(map(shown, header)))
        raise FormatError(f"{where}: pairs need two columns, the query and the item; found {found}")
    query = next((at for at in free if _QUERY_NAME.fullmatch(keys[at])), None)
    item = next((at for name in _ITEM_NAMES for at in free if name.fullmatch(keys[at])), None)
    if query is None:
        query = free[1] if item == free[0] and keys[item] != "id" else free[0]
    if item is None or item == query:
        item = next(at for at in free if at != query)
    return query, item


def _of_text(text: Text) -> tuple[list[str], list[str]]:
    first = next((line for line in text.peek() if line.strip()), "")
    unquoted = re.sub(r'"[^"]*"', "", first)
    delimiter = next((mark for mark in "\t;,|" if mark in unquoted), fields.SPACE)
    queries, items, places, width = [], [], (0, 1), 0
    for where, cells in fields.numbered_rows(text.name, text, delimiter):
        row = [field.strip(fields.BLANKS) for field in cells]
        if not width and row[0].lower().startswith("sep="):
            continue
        if not width:
            places, width = _places(where, fields.trimmed(row)), len(row)
        if len(row) <= max(places) or any(row[width:]):
            raise FormatError(
                f"{where}: {fields.other_width(len(row), 'the first line has', width)}"
            )
        if not (row[places[0]] and row[places[1]]):
            raise FormatError(f"{where}: the query or the item is empty")
        queries.append(row[places[0]])
        items.append(row[places[1]])
    return mended_in(text, queries), mended_in(text, items)


def _of_arrow(name: str, file: IO[bytes]) -> tuple[list[str], list[str]]:
    def side(at: int) -> list[str]:
        def pick(columns: list[Column]) -> Column:
            return columns[_places(name, [str(column.name) for column in columns])[at]]

        return list(map(str, arrow_tables.read_id_column(name, file, pick).tolist()))

    return side(0), side(1)


def read_pairs(path: str) -> dict[str, list[str]]:
    """Each query's items, all as text. A header stays in as a pair, which no query asks for."""
    with open_source(path) as source:
        if source.head.startswith(arrow_tables.MARKS):
            queries, items = _of_arrow(source.name, source.as_file())
        elif source.head.lstrip().startswith((b"[", b"{", b"\x93NUMPY")):
            raise FormatError(f"{source.name}: pairs must be delimited text, Parquet or Arrow")
        else:
            queries, items = _of_text(Text(source, None))
    by_query: dict[str, list[str]] = {}
    for query, item in zip(queries, items):
        by_query.setdefault(query, []).append(item)
    return by_query
