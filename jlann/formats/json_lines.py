"""JSON Lines: on each line an object, or a bare list of numbers."""

import json
import math
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from jlann.formats import cells, ids, records
from jlann.formats.cells import CellError
from jlann.formats.columns import Choice, Column, Kind, choose, kind_of
from jlann.formats.reading import Options, Rows, Vectors, shown
from jlann.formats.records import LIST, FastParser, Layout
from jlann.formats.sniffing import FEWEST_RECORDS, SAMPLE_CELLS, SAMPLE_RECORDS
from jlann.formats.source import Peek, Text

_STARTS = re.compile(rb'\s*(\{\s*"|\[\s*[-0-9.eE+]+\s*[],])')
_DOCUMENT = re.compile(r"\s*(\[\s*[\[{]|[\[{]\s*$)")
_BARE = "vector"  # the key that a bare list is filed under
_CUT_OUT = "\0"  # stands in for a list that the kernel reads
_decode = json.JSONDecoder().decode

Line = tuple[int, str]


def is_json_lines(text: Text) -> bool:
    line = next(_filled(text.peek()), (0, ""))[1].rstrip()
    return bool(_STARTS.match(text.block)) and (line.endswith(("]", "}")) or "{" in line[:1])


def _filled(lines: Text | Peek) -> Iterator[Line]:
    return ((lines.line, line) for line in lines if line and not line.isspace())


def _load(line: str) -> dict[str, Any]:
    if _DOCUMENT.match(line):
        raise CellError(
            "this starts one JSON document, and JSON Lines needs a whole record on each line, "
            'as from to_json(orient="records", lines=True)'
        )
    try:
        record = _decode(line.removeprefix("\ufeff"))
    except json.JSONDecodeError as error:
        raise CellError(
            f"this is not one whole JSON value: {error.msg.lower()} (character {error.colno})"
        ) from None
    except (RecursionError, ValueError) as error:
        raise CellError(f"this JSON cannot be read: {error}") from None
    if not isinstance(record, dict | list):
        raise CellError(f"expected an object or a list, not {shown(line)}")
    return record if isinstance(record, dict) else {_BARE: record}


def _column(position: int, name: str, values: list[Any]) -> Column:
    texts = ["" if value is None else str(value) for value in values if type(value) is not list]
    lists = [value for value in values if type(value) is list and value]
    numeric = [value for value in lists if cells.is_number(str(value[0]))]
    kind: Kind = kind_of(texts)
    if 2 * len(lists) >= len(values):
        kind = "list" if numeric else "empty"
        texts = [f"[{'0 ' * len(value)}]" for value in numeric[:1]]
    elif any(isinstance(value, dict | bool) for value in values):
        kind = "empty"
    elif kind == "number" and all(isinstance(value, str) and value.isdigit() for value in values):
        kind = "text"
    return Column(position, name, kind, texts)


def _choose(text: Text, options: Options) -> tuple[Choice, set[str]]:
    first: list[dict[str, Any]] = []
    size = start = 0
    for number, line in islice(_filled(text.peek()), SAMPLE_RECORDS):
        try:
            first.append(_load(line))
        except CellError as error:
            raise text.error(str(error), number) from None
        size, start = size + len(line) // 20, start or number
        if size > SAMPLE_CELLS and len(first) >= FEWEST_RECORDS:
            break
    names = dict.fromkeys(name for record in first for name in record)
    if not names:
        raise text.error("found no vectors here or below", start or 1)
    columns = [
        _column(position, name, [record.get(name) for record in first])
        for position, name in enumerate(names)
    ]
    return choose(f"{text.name}, line {start}", columns, options), set(names)


def _field(record: dict[str, Any], name: str) -> Any:
    if name not in record:  # keys may differ in case or padding from line to line
        same = [key for key in record if key.strip().casefold() == name.strip().casefold()]
        name = same[0] if len(same) == 1 else name
    if record.get(name) is None:
        raise CellError(f"{shown(name)} is {'null' if name in record else 'missing'}")
    return record[name]


def _number(value: Any) -> float:
    if isinstance(value, int | float):
        return cells.check_range(value, value)
    if isinstance(value, str) and "," not in value:
        return cells.number(value)
    raise CellError(f"{shown(json.dumps(value))} is not a number")


class _Reader:
    def __init__(self, text: Text, choice: Choice, known: set[str], guessed: bool) -> None:
        self._text, self._is_list = text, choice.is_list
        self._names = [str(column.name) for column in choice.vector]
        self._id_name = choice.id.name if choice.id else None
        self._known = known if guessed and not choice.is_list else None
        self.dim = len(self._names)
        self.ids: list[str | int] = []
        self._fast = None
        if choice.is_list:
            self.dim = next(filter(None, map(cells.list_length, choice.vector[0].cells)))
            self._opening = re.compile(re.escape(json.dumps(self._names[0])) + r"\s*:\s*\[|^\[")
            if len(text.block) >= records.KERNEL_FROM_BYTES:
                self._fast = FastParser(Layout("\t", LIST, self.dim))

    def _id(self, record: dict[str, Any]) -> list[str | int]:
        if self._id_name is None:
            return []
        id_ = _field(record, self._id_name)
        if type(id_) is float and id_.is_integer() and abs(id_) < 2**53:
            id_ = int(id_)
        if type(id_) not in (str, int) or id_ == "":
            raise CellError(f"the id {shown(json.dumps(id_))} is not a whole number or a name")
        return [id_]

    def _vector(self, record: dict[str, Any]) -> Any:
        if self._is_list:
            values = _field(record, self._names[0])
            values = cells.number_list(values) if isinstance(values, str) else values
            if not isinstance(values, list):
                raise CellError(f"{shown(self._names[0])} is not a list")
            if len(values) != self.dim:
                raise CellError(f"a list of {len(values)} values, where the first has {self.dim}")
        else:
            if self._known is not None and len(record) > self.dim + bool(self._id_name):
                for name in record.keys() - self._known:
                    if type(record[name]) in (int, float):
                        raise CellError(f"{shown(name)} is a number that the first lines lack")
            values = list(map(record.get, self._names))
        with suppress(TypeError, OverflowError):
            row = array("f", values)
            if math.isfinite(sum(row)):
                return row
        if not self._is_list:
            values = [_field(record, name) for name in self._names]
        return list(map(_number, values))

    def _read_plain(self, lines: list[Line], fast: FastParser) -> np.ndarray | None:
        """Hand the lists to the kernel, and only what surrounds them to the JSON parser."""
        lists, found = [], []
        try:
            for _, line in lines:
                opening = self._opening.search(line)
                if not opening:
                    return None
                start, end = opening.end() - 1, line.find("]", opening.end()) + 1
                rest = f'{line[:start]}"\\u0000"{line[end:]}'
                record = _load(rest if start else f'{{"{_BARE}":{rest}}}')
                if record.get(self._names[0]) != _CUT_OUT:
                    return None
                lists.append(line[start:end])
                found += self._id(record)
        except CellError:
            return None
        block = "\n".join([*lists, ""]).encode(errors="replace")
        rows = fast.parse(block, 0)[1]
        if len(rows) < len(lines) or block.count(b",") != len(lines) * (self.dim - 1):
            return None
        self.ids += found
        return rows

    def read(self, lines: list[Line]) -> Any:
        if self._fast and (plain := self._read_plain(lines, self._fast)) is not None:
            return plain
        rows = []
        for number, line in lines:
            try:
                record = _load(line)
                rows.append(self._vector(record))
                self.ids += self._id(record)
            except CellError as error:
                raise self._text.error(str(error), number) from None
        return rows


def read_json_lines(text: Text, options: Options) -> Vectors:
    choice, known = _choose(text, options)
    reader = _Reader(text, choice, known, guessed=options.columns is None)
    lines, batch = _filled(text), min(max(1, records.BATCH_VALUES // reader.dim), 1024)
    with Rows(reader.dim) as rows:
        while some := list(islice(lines, batch)):
            rows.append(reader.read(some))
        vectors = rows.finish()
    if choice.id is None:
        return vectors, None
    names = ids.mended_in(text, list(map(str, reader.ids)))
    # JSON marks its strings, so "7" stays one.
    return vectors, ids.strings(names) if str in map(type, reader.ids) else ids.typed(names)
