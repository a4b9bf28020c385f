"""Parquet, Feather and Arrow tables, through PyArrow."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from decimal import Decimal
from itertools import chain
from typing import IO, Any, NamedTuple

import numpy as np

from jlann.errors import FormatError, require
from jlann.progress import report
from jlann.readers import fields, id_values, spelled_values
from jlann.readers.choosing import ColumnRoles, choose
from jlann.readers.columns import Column, Kind, is_vector_name, kind_of
from jlann.readers.reading import (
    BLOCK_BYTES,
    SAMPLE_FIELDS,
    SAMPLE_ROWS,
    Contents,
    Options,
    RowCollector,
    blaming,
    no_rows,
)
from jlann.readers.text import records

PARQUET_MARK = b"PAR1\x15"
ARROW_FILE_MARK = b"ARROW1\0\0"  # which is also Feather's, since its version 2
ARROW_STREAM_MARK = b"\xff\xff\xff\xff"
MARKS = PARQUET_MARK, ARROW_FILE_MARK, ARROW_STREAM_MARK
# Raised for a date past the year 9999, an unknown time zone, or text that is not UTF-8.
_NO_PYTHON_VALUE = OverflowError, ValueError, LookupError


class _Stored(NamedTuple):
    schema: Any
    rows: int | None  # where the file states it
    batches: Callable[[int, list[str] | None], Iterator[Any]]  # given a size and columns to aim at


def _open(file: IO[bytes]) -> _Stored:
    file.seek(0)
    head = file.read(8)
    file.seek(0)
    if head.startswith(PARQUET_MARK):
        parquet = require("pyarrow.parquet", "parquet").ParquetFile(
            file, buffer_size=1 << 16, page_checksum_verification=True
        )
        return _Stored(
            parquet.schema_arrow,
            parquet.metadata.num_rows,
            lambda size, names: parquet.iter_batches(size, columns=names, use_threads=False),
        )
    ipc = require("pyarrow.ipc", "parquet")
    open_ipc = ipc.open_file if head == ARROW_FILE_MARK else ipc.open_stream

    def batches(size: int, _: list[str] | None) -> Iterator[Any]:
        file.seek(0)
        reader = open_ipc(file)
        is_file = head == ARROW_FILE_MARK
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            batch.validate()
            for values in batch.columns:  # Arrow's own loops trust the offsets
                values.validate(full=not _is(values, "temporal"))
            yield from (batch.slice(start, size) for start in range(0, len(batch), size))

    return _Stored(open_ipc(file).schema, None, batches)


def _is(values: Any, *kinds: str) -> bool:
    """Whether an array's type passes any of PyArrow's tests, of which old releases lack some."""
    from pyarrow import types

    return any(getattr(types, f"is_{kind}", lambda _: False)(values.type) for kind in kinds)


def _is_numeric(values: Any) -> bool:
    return _is(values, "integer", "floating", "decimal", "boolean")


def _is_list(values: Any) -> bool:
    return _is(values, "list", "large_list", "fixed_size_list", "list_view", "large_list_view")


def _is_spark_vectors(values: Any) -> bool:
    return _is(values, "struct") and {inner.name for inner in values.type} == fields.SPARK_KEYS


def _periods(schema: Any) -> set[str]:
    """The columns of pandas's periods, which are stored as counts from 1970."""
    return {field.name for field in schema if "pandas.period" in f"{field.type} {field.metadata}"}


def _arrays(names: list[str], columns: list[Any]) -> Iterator[tuple[str, Any]]:
    """Unwrap tensors and categories, and name what lies in a struct by its path."""
    for name, values in zip(names, columns):
        if not re.search("uuid|bool8", str(values.type)):
            values = getattr(values, "storage", values)
        if _is(values, "struct") and not _is_spark_vectors(values):
            yield from _arrays([f"{name}.{inner.name}" for inner in values.type], values.flatten())
        elif _is(values, "dictionary"):
            words = (
                values.dictionary
            )  # PyArrow cannot take from the string views that Polars writes
            words = words.cast("large_string") if _is(words, "string_view") else words
            yield name, words.take(values.indices)
        else:
            yield name, values


def _lengths(lists: Any) -> np.ndarray:
    return lists.value_lengths().fill_null(0).to_numpy()


def _unbatched(values: Any) -> Any:
    """A model that is given one text at a time returns [[1, 2, 3]] for each."""
    is_nested = _is_list(values) and _is_list(values.values)
    return values.flatten() if is_nested and (_lengths(values) == 1).all() else values


def _lists_as_text(name: str, texts: list[str]) -> bool:
    """Unless it is named as a vector, a string such as "12 34" is more likely a code."""
    return is_vector_name(name) or any(text.startswith(("[", "(", "{")) for text in texts)


def _column(position: int, name: str, values: Any, **facts: bool) -> Column:
    kind: Kind = "other"
    if _is_spark_vectors(values):
        first: Any = next(filter(None, values.to_pylist()), {})
        dim = first.get("size") or len(first.get("values") or ())
        return Column(position, name, "list", [f"[{'0 ' * min(dim, 1 << 20)}]"], **facts)
    if _is_list(values := _unbatched(values)):
        kind = "list" if _is_numeric(values.values) else "other"
        lengths = _lengths(values)
        dim = lengths[np.argmax(lengths > 0)]
        text = f"[{'0 ' * dim}]" if kind == "list" else str(values.type)
        return Column(position, name, kind, [text], **facts)
    values = values.cast("int8") if _is(values, "boolean") else values
    try:
        texts = ["" if value is None else str(value) for value in values.to_pylist()]
    except _NO_PYTHON_VALUE:  # which is an error only if the column is used
        is_text = _is(values, "string", "large_string")
        texts = list(map(str, values.cast("large_binary").to_pylist())) if is_text else [""]
        return Column(position, name, "text" if is_text else "other", texts, **facts)
    if _is_numeric(values):
        kind = "number"
    elif not _is(values, "nested", "null"):
        kind = "list" if kind_of(texts) == "list" and _lists_as_text(name, texts) else "text"
    return Column(position, name, kind, texts, **facts)


def _range_index(stored: _Stored) -> tuple[str, range] | None:
    """pandas keeps an index of evenly spaced integers in its metadata, and writes no column."""
    for index in (stored.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["kind"] == "range":
            values = range(index["start"], index["stop"], index["step"])
            if index["name"] is not None or values != range(len(values)):
                count = stored.rows or sum(map(len, stored.batches(BLOCK_BYTES, None)))
                return (str(index["name"] or "index"), values) if len(values) == count else None
    return None


def _columns(stored: _Stored, first: Any) -> list[Column]:
    marked = (stored.schema.pandas_metadata or {}).get("index_columns", [])
    outer = set(first.schema.names)
    columns = [
        _column(position, name, values, is_marked_index=name in marked, is_nested=name not in outer)
        for position, (name, values) in enumerate(_arrays(first.schema.names, first.columns))
    ]
    periods = _periods(stored.schema)
    return [replace(c, kind="other") if c.name in periods else c for c in columns]


class _Batch:
    """Some rows of a table, whose faults are named by their rows in the whole."""

    def __init__(self, name: str, batch: Any, first_row: int) -> None:
        self._name, self._first_row, self._count = name, first_row, len(batch)
        self.arrays = dict(_arrays(batch.schema.names, batch.columns))

    def _error(self, row: int, cause: object) -> FormatError:
        return FormatError(f"{self._name}, row {self._first_row + row}: {cause}")

    def _filled(self, column: Column, values: Any, dim: int = 1) -> Any:
        if values.null_count:
            row = values.is_null().index(True).as_py() // dim
            raise self._error(row, f"column {column} has a missing value")
        return values

    def _numbers(self, column: Column, values: Any, dim: int = 1) -> np.ndarray:
        if not _is_numeric(self._filled(column, values, dim)):
            raise FormatError(f"{self._name}: column {column} holds {values.type}, not numbers")
        with np.errstate(over="ignore"):
            return values.to_numpy(zero_copy_only=False).astype(np.float32, copy=False)

    def _parsed(self, texts: list[str], dim: int) -> np.ndarray:
        if sum(map(len, texts)) >= records.KERNEL_FROM_BYTES:
            rows = records.FastParser(records.Layout("\t", records.LIST, dim)).parse_all(texts)
            if rows is not None:
                return rows
        rows = np.empty((len(texts), dim), np.float32)
        for row, text in enumerate(texts):
            try:
                values = fields.number_list(text)
                fields.check_length(len(values), dim)
            except fields.FieldError as error:
                raise self._error(row, error) from None
            rows[row] = values
        return rows

    def _from_spark(self, column: Column, vectors: Any) -> Any:
        import pyarrow

        parts = dict(zip((inner.name for inner in vectors.type), vectors.flatten()))
        if set(parts["type"].to_pylist()) == {1}:
            return parts["values"]
        rows = []
        for row, vector in enumerate(vectors.to_pylist()):
            try:
                rows.append(fields.spark_vector(vector))
            except fields.FieldError as error:
                raise self._error(row, f"in column {column}, {error}") from None
        return pyarrow.array(rows, pyarrow.list_(pyarrow.float64()))

    def _listed(self, column: Column, values: Any) -> list[Any]:
        import pyarrow

        if getattr(values.type, "unit", None) == "ns" and not _is(values, "duration"):
            is_time = _is(values, "time")
            kind = pyarrow.time64("us") if is_time else pyarrow.timestamp("us", values.type.tz)
            values = values.cast(kind, safe=False)
        with suppress(*_NO_PYTHON_VALUE):
            return values.to_pylist()
        for row, value in enumerate(values):
            try:
                value.as_py()
            except _NO_PYTHON_VALUE as error:
                cause = f"column {column} holds a {values.type} that cannot be kept: {error}"
                raise self._error(row, cause) from None
        return values.to_pylist()

    def _lists(self, column: Column, dim: int) -> np.ndarray:
        values = self._filled(column, _unbatched(self.arrays[str(column.name)]))
        if _is_spark_vectors(values):
            values = self._from_spark(column, values)
        if not _is_list(values):
            return self._parsed(self._listed(column, values), dim)
        lengths = _lengths(values)
        for row in np.flatnonzero(lengths != dim)[:1].tolist():
            raise self._error(row, fields.other_length(lengths[row], dim))
        return self._numbers(column, values.flatten(), dim).reshape(-1, dim)

    def vectors(self, choice: ColumnRoles) -> np.ndarray:
        if not choice.vector:
            return np.empty((self._count, 0), np.float32)
        if choice.is_list:
            rows = self._lists(choice.vector[0], choice.dim)
        else:
            rows = np.stack([self._numbers(c, self.arrays[str(c.name)]) for c in choice.vector]).T
        for row in np.flatnonzero(~np.isfinite(rows).all(axis=1))[:1].tolist():
            raise self._error(row, "a value is NaN, infinite or too large for float32")
        return rows

    def values(self, column: Column) -> list[Any]:
        """Metadata, with each number as its writer saw it: a float32 of 4.7 is 4.7."""
        values = self.arrays[str(column.name)]
        if _is(values, "float16", "float32"):
            digits = values.to_numpy(zero_copy_only=False).astype(str).tolist()
            return [None if text == "nan" else float(text) for text in digits]
        items = self._listed(column, values)
        if not _is(values, "decimal", "map"):
            return items
        kind: Any = dict if _is(values, "map") else float if values.type.scale > 0 else int
        return [None if item is None else kind(item) for item in items]

    def ids(self, column: Column) -> np.ndarray:
        values = self._filled(column, self.arrays[str(column.name)])
        if _is(values, "integer", "floating", "boolean"):
            return values.to_numpy(zero_copy_only=False)
        ids = self._listed(column, values)
        return np.array([i if isinstance(i, bytes | Decimal) else str(i) for i in ids], object)


def _read(name: str, stored: _Stored, options: Options) -> Contents:
    # Few rows of a wide table, since each value of the sample becomes a string.
    size = max(32, min(SAMPLE_ROWS, SAMPLE_FIELDS // max(1, len(stored.schema))))
    first = next(filter(len, stored.batches(size, None)), None)
    if first is None:
        return no_rows()
    columns = _columns(stored, first)
    if len({column.name for column in columns}) < len(columns):
        raise FormatError(f"{name}: two columns have the same name")
    index = None
    if counted := _range_index(stored):
        index = Column(len(columns), counted[0], "number", list(map(str, counted[1][:size])), True)
    choice = choose(name, [*columns, index] if index else columns, options)
    if index in (*choice.vector, *choice.metadata):
        raise FormatError(f"{name}: {index} is the table's index, which can only be the ids")
    stored_id = None if choice.id is index else choice.id
    wanted = [str(c.name) for c in chain(choice.vector, choice.metadata, filter(None, [stored_id]))]
    for period in _periods(stored.schema).intersection(wanted):
        raise FormatError(
            f"{name}: column {period!r} holds periods, which a field or an id cannot; "
            "save them as dates with to_timestamp(), or as text"
        )
    size = max(BLOCK_BYTES // (choice.dim or 64), 1 if choice.is_list else 1024)
    found = [np.array(counted[1])] if counted and choice.id is index else []
    metadata: list[list[Any]] = [[] for _ in choice.metadata]
    spelled = {field.name for field in stored.schema if field.metadata == spelled_values.MARK}
    with RowCollector(choice.dim) as rows:
        for part in stored.batches(size, list(dict.fromkeys(wanted))):
            batch = _Batch(name, part, rows.count)
            if stored_id:
                found.append(batch.ids(stored_id))
            rows.append(batch.vectors(choice))
            for column, values in zip(choice.metadata, metadata):
                more = batch.values(column)
                values += map(spelled_values.unspell, more) if column.name in spelled else more
            if stored.rows:
                report("reading", rows.count, stored.rows)
        if stored.rows not in (None, rows.count):
            raise FormatError(f"{name} is damaged: it promises {stored.rows:,} rows")
        ids = id_values.from_array(name, np.concatenate(found)) if found else None
        return choice.contents(name, rows.finish(), ids, metadata)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    with blaming(name, "a Parquet or Arrow file"):
        try:
            yield
        except MemoryError as error:  # Arrow allocates whatever size a damaged file states
            raise FormatError(f"{name} is damaged, or too large for memory: {error}") from error


def read_arrow(name: str, file: IO[bytes], options: Options) -> Contents:
    with _blaming(name):
        return _read(name, _open(file), options)


def read_id_column(name: str, file: IO[bytes], pick: Callable[[list[Column]], Column]) -> Any:
    """Read only the ids of a table, from the column that `pick` chooses."""
    with _blaming(name):
        stored = _open(file)
        first = next(filter(len, stored.batches(SAMPLE_ROWS, None)), None)
        if first is None:
            return np.empty(0, np.int64)
        column, found, count = pick(_columns(stored, first)), [], 0
        for part in stored.batches(BLOCK_BYTES, [str(column.name)]):
            found.append(_Batch(name, part, count).ids(column))
            count += len(part)
        return id_values.from_array(name, np.concatenate(found))
