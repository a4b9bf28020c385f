"""Finds the records in JSON: in a long document, and inside the replies of services."""

import base64
import binascii
import codecs
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jlann.errors import FormatError
from jlann.readers import reading
from jlann.readers.columns import is_id_name, is_vector_name
from jlann.readers.fields import SPARK_KEYS, FieldError, spark_vector
from jlann.readers.reading import shown
from jlann.readers.source import Source, is_utf8, marked_encoding

JsonRecord = dict[str, Any]

BARE = "vector"  # the key that a bare list is filed under
VALUE_LIMIT = 1 << 28  # characters in one value; the items of an outer array count singly
DEPTH_LIMIT = 32

# An array of records, or a first line that leaves its value open or is the only one.
_DOCUMENT = re.compile(
    r'\s*(\[\s*[\[{\]]|[\[{][ \t\r]*\n|\{\s*"[^\n]*([,:\[{][ \t\r]*\n|\Z|\n\s*\Z))'
)
_ARRAY_OF_RECORDS = re.compile(r"\[\s*[\[{\]]")
_BLANKS = re.compile(r"[ \t\r\n\ufeff\x1a]*")
_decoder = json.JSONDecoder()


class NestedKey(str):
    """The path to a value inside an object, as opposed to a key that merely has a dot in it."""


def _fault(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"this is not one whole JSON value: {error.msg.lower()} (character {error.colno})"
    return f"this JSON cannot be read: {error}"


def load_line(line: str) -> Any:
    try:
        return _decoder.decode(line.removeprefix("\ufeff"))
    except (RecursionError, ValueError) as error:
        raise FieldError(_fault(error)) from None


def is_document(head: bytes, encoding: str | None) -> bool:
    """Whether this starts JSON that cannot be taken a line at a time."""
    text = head.decode(_encoding(head, encoding), "replace").removeprefix("\ufeff")
    return bool(_DOCUMENT.match(text))


def _encoding(head: bytes, named: str | None) -> str:
    encoding = marked_encoding(head) or named or "utf-8"
    return "utf-8" if is_utf8(encoding) else encoding


class Document:
    """Yields each JSON value with its line. An array of records is never held all at once."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self._source = source
        self._decode = codecs.getincrementaldecoder(_encoding(source.head, encoding))().decode
        self._text, self._at, self._line, self._ended = "", 0, 1, False

    def _error(self, cause: str, at: int = 0) -> FormatError:
        line = self._line + self._text.count("\n", self._at, at)
        return FormatError(f"{self._source.name}, line {line}: {cause}")

    def _read_more(self) -> None:
        held = len(self._text) - self._at
        if held > VALUE_LIMIT:
            raise self._error(f"a JSON value is over {VALUE_LIMIT >> 20} MiB; save JSON Lines")
        data = self._source.read(max(reading.BLOCK_BYTES, held))
        self._ended = not data
        try:
            self._text, self._at = self._text[self._at :] + self._decode(data, self._ended), 0
        except UnicodeError as error:
            cause = f"from here on, {error}; name the encoding with --encoding"
            raise self._error(cause) from None

    def _move_to(self, at: int) -> None:
        self._line += self._text.count("\n", self._at, at)
        self._at = at

    def _next_mark(self) -> str:
        """Pass any blanks, and give the next character without passing it; "" at the end."""
        while True:
            self._move_to(_BLANKS.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._ended or self._at + 1024 < len(self._text):
                return self._text[self._at : self._at + 1]
            self._read_more()

    def _value(self) -> tuple[int, Any]:
        self._next_mark()
        while True:
            try:
                value, end = _decoder.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                is_cut = error.pos + 16 > len(self._text) or "Unterminated" in error.msg
                if self._ended or not is_cut:
                    raise self._error(f"this is not JSON: {error.msg.lower()}", error.pos) from None
                self._read_more()
            except (RecursionError, ValueError) as error:
                raise self._error(_fault(error)) from None
            else:
                line = self._line
                self._move_to(end)
                return line, value

    def _items(self) -> Iterator[tuple[int, Any]]:
        self._at += 1
        mark = self._next_mark()
        while mark != "]":
            yield self._value()
            mark = self._next_mark()
            if mark not in (",", "]"):
                raise self._error("expected ',' or ']'" if mark else "the JSON array is cut off")
            self._at += mark == ","
        self._at += 1

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        while self._next_mark():
            if _ARRAY_OF_RECORDS.match(self._text, self._at):
                yield from self._items()
            else:
                yield self._value()


def _check_depth(depth: int) -> None:
    if depth > DEPTH_LIMIT:
        raise FieldError(f"this JSON is nested more than {DEPTH_LIMIT} deep")


def _is_spark_vector(value: JsonRecord) -> bool:
    return {"type", "values"} <= value.keys() <= SPARK_KEYS and value["type"] in (0, 1)


def _flattened(record: JsonRecord, depth: int) -> JsonRecord:
    """Name what lies inside objects by its path, as in "_source.embedding"."""
    _check_depth(depth)
    flat: JsonRecord = {}
    for key, value in record.items():
        if type(value) is dict and _is_spark_vector(value):
            flat[key] = spark_vector(value)
        elif type(value) is dict and value:
            flat |= {NestedKey(f"{key}.{k}"): v for k, v in _flattened(value, depth + 1).items()}
        else:
            flat[key] = value
    return flat


def is_numbers(value: Any) -> bool:
    return type(value) is list and any(type(item) in (int, float) for item in value[:8])


def _is_openai(item: Any) -> bool:
    return type(item) is dict and item.get("object") == "embedding"


def _from_openai(item: JsonRecord) -> JsonRecord:
    """Only here is base64 read, since only OpenAI says what it holds: little-endian float32."""
    vector = item.get("embedding")
    if isinstance(vector, str):
        try:
            vector = np.frombuffer(base64.b64decode(vector, validate=True), "<f4").tolist()
        except (binascii.Error, ValueError):
            raise FieldError(f"{shown(vector)} is not float32 in base64") from None
    others = {key: value for key, value in item.items() if key not in ("object", "index")}
    return others | {"embedding": vector}


def _rows_in(record: JsonRecord, key: str, depth: int) -> list[JsonRecord]:
    """The records that the list under `key` holds; none if it holds no vectors."""
    items = record[key]
    if any(map(is_numbers, items[:8])) and any(map(is_vector_name, key.split("."))):
        # Lists as long as the matrix, such as Chroma's "ids", are its other columns.
        columns = {k: v for k, v in record.items() if type(v) is list and len(v) == len(items)}
        if type(ids := record.get("ids")) is list and len(ids) != len(items):
            raise FieldError(f"there are {len(ids):,} ids for {len(items):,} vectors")
        return [dict(zip(columns, row)) for row in zip(*columns.values())]
    if any(is_numbers(value) for name, value in record.items() if type(name) is str):
        return []
    if type(items[0]) is not dict:
        return []
    if all(_is_openai(item) and type(item.get("index")) is int for item in items):
        items = sorted(items, key=lambda item: item["index"])
        for due, item in enumerate(items, items[0]["index"]):
            if item["index"] != due:
                raise FieldError(f"the reply has index {item['index']} where {due} is due")
    rows = records_in(items, depth + 1)
    is_pandas_table = key == "data" and "schema.fields" in record
    return rows if is_pandas_table or any(map(is_numbers, rows[0].values())) else []


def _inherited(record: JsonRecord, count: int) -> JsonRecord:
    """What a record hands down to the `count` rows inside it. A reply's statistics stay behind."""
    if "custom_id" in record:  # OpenAI's batch output, whose "id" is only that of the request
        return {"custom_id": record["custom_id"]}
    shared = {key: value for key, value in record.items() if type(value) is not list}
    if count > 1 and "id" in shared:
        shared["parent_id"] = shared.pop("id")
    return shared if any(is_id_name(key) for key in shared if type(key) is str) else {}


def _from_split(value: JsonRecord) -> list[JsonRecord]:
    """The records of pandas's orient="split"."""
    names, rows = list(map(str, value["columns"])), value["data"]
    if not all(type(row) is list and len(row) == len(names) for row in rows):
        raise FieldError(f"each row of 'data' needs {len(names)} values, as 'columns' has")
    index = value.get("index")
    if type(index) is not list or len(index) != len(rows):
        return [dict(zip(names, row)) for row in rows]
    return [{"index": label, **dict(zip(names, row))} for label, row in zip(index, rows)]


def _is_empty_table(record: JsonRecord) -> bool:
    """Whether this is what pandas, OpenAI or Elasticsearch writes for no rows at all."""
    is_table = "columns" in record or "schema.fields" in record or record.get("object") == "list"
    return record.get("data" if is_table else "hits.hits") == []


def records_in(value: Any, depth: int = 0) -> list[JsonRecord]:
    """One flat record for each vector in a JSON value."""
    _check_depth(depth)
    if type(value) is list:
        if value and type(value[0]) in (list, dict):
            return [record for item in value for record in records_in(item, depth + 1)]
        return [{BARE: value}]
    if type(value) is not dict:
        raise FieldError(f"expected an object or a list, not {shown(json.dumps(value))}")
    if type(value.get("columns")) is type(value.get("data")) is list and value["data"]:
        return _from_split(value)
    record = _flattened(_from_openai(value) if _is_openai(value) else value, depth)
    if depth == 0 and _is_empty_table(record) and not any(map(is_numbers, record.values())):
        return []
    lists = [key for key, items in record.items() if type(items) is list and items]
    batches = {key: rows for key in lists if (rows := _rows_in(record, key, depth))}
    if len(batches) > 1:
        raise FieldError(f"each of {reading.listed(list(map(shown, batches)))} holds vectors")
    for rows in batches.values():
        shared = _inherited(record, len(rows))
        return [shared | row for row in rows]
    return [record]
