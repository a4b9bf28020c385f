"""JSON Lines: on each line an object, or a bare list of numbers."""

import json
import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np

from jlann.readers import fields as cells
from jlann.readers import id_values as ids
from jlann.readers.columns import Choice, Column, Kind, choose, kind_of
from jlann.readers.fields import CellError
from jlann.readers.reading import Options, Rows, Vectors, shown
from jlann.readers.source import Text
from jlann.readers.text import records
from jlann.readers.text.records import LIST, FastParser, Layout
from jlann.readers.text.sniffing import FEWEST_RECORDS, SAMPLE_CELLS, SAMPLE_RECORDS

_STARTS = re.compile(rb'\s*(\{\s*"|\[\s*[-0-9.eE+]+\s*[],])')
_DOCUMENT = re.compile(r"\s*(\[\s*[\[{]|[\[{]\s*$)")
_BARE = "vector"  # the key that a bare list is filed under
_CUT_OUT = "\0"  # stands in for a list that the kernel reads
_decode = json.JSONDecoder().decode


def is_json_lines(text: Text) -> bool:
    line = next(_first_lines(text), (0, ""))[1].rstrip()
    return bool(_STARTS.match(text.block)) and (line.endswith(("]", "}")) or "{" in line[:1])


def _first_lines(text: Text) -> Iterator[tuple[int, str]]:
    lines = text.peek()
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
    for number, line in islice(_first_lines(text), SAMPLE_RECORDS):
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

    def _vector(self, record: dict[str, Any]) -> list[float]:
        if self._is_list:
            values = _field(record, self._names[0])
            values = cells.number_list(values) if isinstance(values, str) else values
            if not isinstance(values, list):
                raise CellError(f"{shown(self._names[0])} is not a list")
            if len(values) != self.dim:
                raise CellError(f"a list of {len(values)} values, where the first has {self.dim}")
        else:
            for name in record.keys() - self._known if self._known else ():
                if type(record[name]) in (int, float):
                    raise CellError(f"{shown(name)} is a number that the first lines lack")
            values = [_field(record, name) for name in self._names]
        return list(map(_number, values))

    def _plain_lists(self, lines: list[str], fast: FastParser) -> tuple[Any, list[Any]]:
        """Hand the lists to the kernel, and only what surrounds them to the JSON parser."""
        lists, rests = [], []
        for line in lines:
            opening = self._opening.search(line)
            start = opening.end() - 1 if opening else 0
            end = line.find("]", start) + 1
            lists.append(line[start:end])
            rest = f'{line[:start]}"\\u0000"{line[end:]}'
            rests.append(rest if start else f'{{"{_BARE}":{rest}}}')
        loaded = _decode(f"[{','.join(rests)}]")
        block = "\n".join([*lists, ""]).encode()
        is_cut_out = set(map(itemgetter(self._names[0]), loaded)) == {_CUT_OUT}
        if not is_cut_out or block.count(b",") != len(lines) * (self.dim - 1):
            raise ValueError
        parts, at = [], 0
        while at < len(block):
            at, rows, _ = fast.parse(block, at)
            if not len(rows):
                raise ValueError
            parts.append(rows.copy())
        return np.concatenate(parts), loaded

    def _plain_values(self, lines: list[str]) -> tuple[Any, list[Any]]:
        loaded = _decode(f"[{','.join(lines)}]")
        values = list(map(itemgetter(*self._names), loaded))
        if self._is_list or self.dim > 1:
            if set(map(len, values)) != {self.dim}:
                raise ValueError
            values = list(chain.from_iterable(values))
        rows = np.frombuffer(array("f", values), np.float32).reshape(-1, self.dim)
        has_new_keys = self._known is not None and not self._known.issuperset(chain(*loaded))
        if has_new_keys or not np.isfinite(rows).all():
            raise ValueError
        return rows, loaded

    def _read_plain(self, lines: list[str]) -> np.ndarray | None:
        """Read all the lines at once, or none if any is out of the ordinary."""
        try:
            fast = self._fast
            rows, loaded = self._plain_lists(lines, fast) if fast else self._plain_values(lines)
            found = [] if self._id_name is None else list(map(itemgetter(self._id_name), loaded))
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
            return None
        if len(loaded) != len(lines) or not set(map(type, found)) <= {str, int} or "" in found:
            return None
        self.ids += found
        return rows

    def read_block(self) -> Any:
        first_line, lines = self._text.line + 1, self._text.rest_of_block()
        if (plain := self._read_plain(list(filter(str.strip, lines)))) is not None:
            return plain
        rows = []
        for number, line in enumerate(lines, first_line):
            try:
                if line.strip():
                    record = _load(line.rstrip())
                    rows.append(self._vector(record))
                    self.ids += self._id(record)
            except CellError as error:
                raise self._text.error(str(error), number) from None
        return rows


def read_json_lines(text: Text, options: Options) -> Vectors:
    choice, known = _choose(text, options)
    reader = _Reader(text, choice, known, guessed=options.columns is None)
    with Rows(reader.dim) as rows:
        while text.refill():
            rows.append(reader.read_block())
        vectors = rows.finish()
    if choice.id is None:
        return vectors, None
    names = ids.mended_in(text, list(map(str, reader.ids)))
    # JSON marks its strings, so "7" stays one.
    return vectors, ids.strings(names) if str in map(type, reader.ids) else ids.typed(names)
