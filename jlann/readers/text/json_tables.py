"""Reads JSON as a table: JSON Lines, an array of records, or a service's reply."""

import json
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np

from jlann.errors import FormatError
from jlann.readers import fields, id_values
from jlann.readers.choosing import ColumnRoles, choose
from jlann.readers.columns import Column, kind_of
from jlann.readers.fields import FieldError
from jlann.readers.reading import (
    Contents,
    Options,
    RowCollector,
    is_sample_full,
    no_rows,
    only_ids,
    shown,
)
from jlann.readers.source import Source, Text
from jlann.readers.text import records
from jlann.readers.text.json_objects import keyed_records
from jlann.readers.text.json_records import (
    BARE,
    Document,
    JsonRecord,
    NestedKey,
    load_line,
    records_in,
)
from jlann.readers.text.records import LIST, FastParser, Layout

SUFFIXES = ".jsonl", ".ndjson", ".json"
_STARTS = re.compile(rb'\s*(\{\s*"|\[\s*[-0-9.eE+]+\s*[],])')
_CUT_OUT = "\0"  # stands in for a list that the kernel reads

Numbered = tuple[int, JsonRecord]  # a record, after the line that its JSON value starts on


def is_json_lines(text: Text) -> bool:
    line = next(filter(str.strip, text.peek()), "").rstrip()
    return bool(_STARTS.match(text.block)) and (line.endswith(("]", "}")) or "{" in line[:1])


def _records(
    name: str, values: Iterable[tuple[int, Any]], loaded: bool = False
) -> Iterator[Numbered]:
    """The records in numbered lines, or in numbered JSON values if these are `loaded` already."""
    for line, value in values:
        try:
            if loaded or value.strip():
                found = records_in(value if loaded else load_line(value.rstrip()))
                yield from ((line, record) for record in found)
        except FieldError as error:
            raise FormatError(f"{name}, line {line}: {error}") from None


def _sample(found: Iterator[Numbered]) -> list[Numbered]:
    first, size = [], 0
    for line, record in found:
        first.append((line, record))
        size += sum(len(value) if type(value) is list else 1 for value in record.values())
        if is_sample_full(len(first), size):
            break
    return first


def _column(position: int, name: str, values: list[Any]) -> Column:
    lists = [value for value in values if type(value) is list and value]
    texts = ["" if value is None else str(value) for value in values if type(value) is not list]
    kind = kind_of(texts)
    if lists and 2 * len(lists) >= sum(value is not None for value in values):
        numeric = [value for value in lists if fields.is_number(str(value[0]))]
        kind = "list" if numeric else "other"
        texts = [f"[{'0 ' * len(numeric[0])}]" if numeric else json.dumps(lists[0])]
    elif any(isinstance(value, dict | bool) for value in values):
        kind = "other"
    elif kind == "number" and all(isinstance(value, str) and value.isdigit() for value in values):
        kind = "text"
    return Column(position, str(name), kind, texts, is_nested=isinstance(name, NestedKey))


def _columns(name: str, first: list[Numbered]) -> list[Column]:
    keys = dict.fromkeys(key for _, record in first for key in record)
    if not keys:
        raise FormatError(f"{name}, line {first[0][0]}: found no vectors")
    return [
        _column(position, key, [record.get(key) for _, record in first])
        for position, key in enumerate(keys)
    ]


def _field(record: JsonRecord, name: str) -> Any:
    if record.get(name) is None:
        failure = record.get("error.message") or record.get("response.body.error.message")
        cause = f"{shown(name)} is {'null' if name in record else 'missing'}"
        raise FieldError(f"{cause}; the request failed with {shown(failure)}" if failure else cause)
    return record[name]


def _id(value: Any) -> str | int:
    if type(value) is float and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if type(value) not in (str, int) or value == "":
        raise FieldError(f"the id {shown(json.dumps(value))} is not a whole number or a name")
    return value


def _as_array(ids: list[str | int], text: Text | None = None) -> np.ndarray:
    names = list(map(str, ids))
    names = id_values.mended_in(text, names) if text else names
    # JSON marks its strings, so "7" stays one.
    return id_values.strings(names) if str in map(type, ids) else id_values.typed(names)


def _number(value: Any) -> float:
    if isinstance(value, int | float):
        return fields.check_range(value, value)
    if isinstance(value, str) and "," not in value:
        return fields.number(value)
    raise FieldError(f"{shown(json.dumps(value))} is not a number")


def _floats(values: list[Any]) -> np.ndarray | None:
    """The values as float32, or None unless all are plain finite numbers."""
    try:
        row = np.frombuffer(array("f", values), np.float32)
    except (TypeError, OverflowError):
        return None
    return row if np.isfinite(row).all() else None


class _Table:
    """Gathers the chosen columns of records."""

    def __init__(self, name: str, first: list[Numbered], options: Options) -> None:
        columns = _columns(name, first)
        self.is_bare = [column.name for column in columns] == [BARE]
        if self.is_bare:
            options = options._replace(like=None)  # bare lists have no names to compare
        self._name = name
        self.choice: ColumnRoles = choose(f"{name}, line {first[0][0]}", columns, options)
        self._keys = [str(column.name) for column in self.choice.vector]
        self._id_key = self.choice.id.name if self.choice.id else None
        is_open = options.columns is None and self.choice.vector and not self.choice.is_list
        self._known = {column.name for column in columns} if is_open else None
        self._ids: list[str | int] = []
        self._metadata: list[list[Any]] = [[] for _ in self.choice.metadata]
        # For "all" to leave nothing out, it must take the keys that the first records lack.
        self._first_keys = {c.name for c in columns} if options.metadata == "all" else None
        self._late: dict[str, dict[int, Any]] = {}

    def _keep_late(self, record: JsonRecord, row: int) -> None:
        if self._first_keys is not None and not self._first_keys.issuperset(record):
            for key, value in record.items():
                if key not in self._first_keys:
                    self._late.setdefault(str(key), {})[row] = value

    def _vector(self, record: JsonRecord) -> Any:
        if self.choice.is_list:
            values = _field(record, self._keys[0])
            values = fields.number_list(values) if isinstance(values, str) else values
            if not isinstance(values, list):
                raise FieldError(f"{shown(self._keys[0])} is not a list")
            fields.check_length(len(values), self.choice.dim)
        else:
            for key in record.keys() - self._known if self._known else ():
                if type(record[key]) in (int, float) and not isinstance(key, NestedKey):
                    raise FieldError(f"{shown(key)} is a number that the first lines lack")
            values = [_field(record, key) for key in self._keys]
        row = _floats(values) if values else None
        return list(map(_number, values)) if row is None else row

    def take(self, found: Iterable[Numbered], rows: RowCollector) -> None:
        last_line = 0
        for line, record in found:
            try:
                rows.append([self._vector(record)])
                if self._id_key is not None:
                    self._ids.append(_id(_field(record, self._id_key)))
            except FieldError as error:
                id_ = record.get(self._id_key or "")
                place = f"line {line}" + (f", id {shown(id_)}" if line == last_line and id_ else "")
                raise FormatError(f"{self._name}, {place}: {error}") from None
            last_line = line
            for column, values in zip(self.choice.metadata, self._metadata):
                values.append(record.get(str(column.name)))
            self._keep_late(record, rows.count - 1)

    def _plain_lists(self, lines: list[str], fast: FastParser) -> tuple[Any, list[Any]]:
        """Hand the lists to the kernel, and only what surrounds them to the JSON parser."""
        find_opening = re.compile(re.escape(json.dumps(self._keys[0])) + r"\s*:\s*\[|^\[").search
        lists, rests = [], []
        for line in lines:
            opening = find_opening(line)
            start = opening.end() - 1 if opening else 0
            end = line.find("]", start) + 1
            lists.append(line[start:end])
            rest = f'{line[:start]}"\\u0000"{line[end:]}'
            rests.append(rest if start else f'{{"{BARE}":{rest}}}')
        loaded = json.loads(f"[{','.join(rests)}]")
        is_cut_out = set(map(itemgetter(self._keys[0]), loaded)) == {_CUT_OUT}
        has_commas = "".join(lists).count(",") == len(lines) * (self.choice.dim - 1)
        return fast.parse_all(lists) if is_cut_out and has_commas else None, loaded

    def _plain_values(self, lines: list[str]) -> tuple[Any, list[Any]]:
        loaded = json.loads(f"[{','.join(lines)}]")
        values = list(map(itemgetter(*self._keys), loaded))
        if self.choice.is_list or self.choice.dim > 1:
            if set(map(len, values)) != {self.choice.dim}:
                raise ValueError
            values = list(chain.from_iterable(values))
        has_new_keys = self._known is not None and not self._known.issuperset(chain(*loaded))
        return None if has_new_keys else _floats(values), loaded

    def take_plain(self, lines: list[str], fast: FastParser | None, rows: RowCollector) -> bool:
        """Take all the lines at once, or none if any is more than one flat record."""
        try:
            block, loaded = self._plain_lists(lines, fast) if fast else self._plain_values(lines)
            ids = [] if self._id_key is None else list(map(itemgetter(self._id_key), loaded))
            metadata = [[row[c.name] for row in loaded] for c in self.choice.metadata]
        except (ValueError, TypeError, LookupError, RecursionError):
            return False
        are_ids = set(map(type, ids)) <= {str, int} and "" not in ids
        has_late_keys = self._first_keys and not self._first_keys.issuperset(chain(*loaded))
        if block is None or len(loaded) != len(lines) or not are_ids or has_late_keys:
            return False
        rows.append(block)
        self._ids += ids
        for values, more in zip(self._metadata, metadata):
            values += more
        return True

    def contents(self, vectors: np.ndarray, text: Text | None = None) -> Contents:
        ids = None if self._id_key is None else _as_array(self._ids, text)
        contents = self.choice.contents(self._name, vectors, ids, self._metadata)
        late = {
            key: list(map(by_row.get, range(len(vectors)))) for key, by_row in self._late.items()
        }
        return contents._replace(metadata={**contents.metadata, **late})


def read_json_lines(text: Text, options: Options) -> Contents:
    while not (first := _sample(_records(text.name, enumerate(text.peek(), text.line + 1)))):
        text.rest_of_block()
        if not text.refill():
            return no_rows()
    table, blank_lines = _Table(text.name, first, options), []
    is_large = table.choice.is_list and len(text.block) >= records.KERNEL_FROM_BYTES
    fast = FastParser(Layout("\t", LIST, table.choice.dim)) if is_large else None
    with RowCollector(table.choice.dim) as rows:
        while text.refill():
            first_line, lines = text.line + 1, text.rest_of_block()
            filled = list(filter(str.strip, lines))
            if table.is_bare and len(filled) < len(lines):
                blank_lines += [n for n, line in enumerate(lines, first_line) if not line.strip()]
            if not table.take_plain(filled, fast, rows):
                table.take(_records(text.name, enumerate(lines, first_line)), rows)
        text.warn_of_empty(blank_lines)
        return table.contents(rows.finish(), text)


def _bare_ids(name: str, found: Iterable[Numbered]) -> np.ndarray:
    ids: list[str | int] = []
    for line, record in found:
        try:
            value = _field(record, BARE)
            ids += map(_id, value if type(value) is list else [value])
        except FieldError as error:
            raise FormatError(f"{name}, line {line}: {error}") from None
    return _as_array(ids)


def _document_records(source: Source, options: Options) -> Iterator[Numbered]:
    """Only a file's one value may go from ids to vectors. Among others, it would be a record."""
    values = iter(Document(source, options.encoding))
    first = list(islice(values, 2))
    if len(first) == 1 and options.holds == "vectors":
        line, value = first[0]
        if (rows := keyed_records(value, options.columns)) is not None:
            first = [(line, row) for row in rows]
    return _records(source.name, chain(first, values), loaded=True)


def read_json_document(source: Source, options: Options) -> Contents:
    found = _document_records(source, options)
    if not (first := _sample(found)):
        return no_rows()
    if options.holds == "ids" and list(first[0][1]) == [BARE]:
        return only_ids(_bare_ids(source.name, chain(first, found)))
    table = _Table(source.name, first, options)
    with RowCollector(table.choice.dim) as rows:
        table.take(chain(first, found), rows)
        return table.contents(rows.finish())
