"""CSV, TSV and other delimited text, with a column for each dimension or one column of lists."""

import json
import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from jlann.errors import FormatError
from jlann.readers import fields, id_values
from jlann.readers.choosing import Choice, choose
from jlann.readers.columns import Column, kind_of
from jlann.readers.fields import BLANKS, SPACE, FieldError
from jlann.readers.reading import Contents, Options, no_rows
from jlann.readers.source import Text, decoded
from jlann.readers.text.records import ID, LIST, NUMBER, SKIP, Layout, Record, read_records
from jlann.readers.text.sniffing import Head, is_rule, read_head, row_count

_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*")
_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,17})")
_CODE = re.compile(r"\+.*|-?0[0-9].*|-?[0-9]{19,}")  # which a number would not give back as typed


def _decimal_mark(text: Text, head: Head, choice: Choice, delimiter: str) -> str | None:
    values = [field for column in choice.vector for field in column.fields]
    commas = [field for field in values if "," in field and fields.is_number(field)]
    points = "".join(values).count(".")
    if commas and not points and delimiter != ";" and all(map(_THOUSANDS.fullmatch, commas)):
        raise text.error(
            f"the comma in numbers such as {commas[0]!r} could mark decimals or thousands; "
            "save the file with decimal points and no thousands separator",
            head.first_data_line,
        )
    if commas and len(choice.vector) == 1 and delimiter != ";":
        raise text.error(
            f"{commas[0]!r} could be one number or two; write lists in brackets, and decimals "
            "with a point",
            head.first_data_line,
        )
    if len(commas) > points:
        return ","
    return "." if points or delimiter == "," else None


def _layout(text: Text, head: Head, choice: Choice, delimiter: str) -> Layout:
    roles = [SKIP] * len(head.rows[0])
    for column in choice.vector:
        roles[column.position] = LIST if choice.is_list else NUMBER
    if choice.id:
        roles[choice.id.position] = ID
    if choice.is_list:
        return Layout(delimiter, "".join(roles), choice.dim)
    point = _decimal_mark(text, head, choice, delimiter)
    places = [column.position for column in choice.vector]
    order = None if places == sorted(places) else np.argsort(np.argsort(places))
    return Layout(delimiter, "".join(roles), len(places), point, order)


def _stripped(row: list[str]) -> list[str]:
    return [field.strip(BLANKS + "\ufeff") for field in row]


class _Parser:
    """Accounts for every line below the header: as a row, or as one of the few kinds it skips."""

    def __init__(self, text: Text, head: Head, choice: Choice, layout: Layout) -> None:
        self._text, self._choice, self._layout = text, choice, layout
        self._has_header = head.names is not None
        self._header = _stripped(head.header.fields) if head.header else None
        self._is_whole = all(column.is_whole for column in choice.vector)
        self.metadata: list[list[str]] = [[] for _ in choice.metadata]
        self.promised: int | None = None  # rows, by psql's footers
        self.empty_lines: list[int] = []  # those that could be rows of missing values
        self.blank_lines: list[int] = []  # the same, but more likely only there for the eye

    def __call__(self, line: str) -> Record | None:
        row = fields.split(line, self._layout.delimiter, self._text)
        filled = fields.trimmed(row)
        if not filled:
            if self._could_be_row(line, row):
                is_blank = not (self._has_header or line.strip()) and len(self._layout.roles) == 1
                (self.blank_lines if is_blank else self.empty_lines).append(self._text.line)
            return None
        is_header = len(filled) == len(self._header or ()) and _stripped(filled) == self._header
        try:
            record = self._record(row, len(filled))
        except FieldError:
            if footer := row_count(line):
                self.promised = (self.promised or 0) + int(footer[1])
            # Where the first column holds text, "#tag" may start a record.
            starts_with_value = self._layout.roles[0] in (NUMBER, LIST)
            is_comment = fields.is_comment(line) and (len(row) == 1 or starts_with_value)
            # Files that were joined end to end repeat their header.
            if footer or is_comment or is_header or is_rule(line):
                return None
            raise
        if is_header:
            if self._is_whole or self._layout.dim < 3:
                reading = "a vector" if self._is_whole else "a header"
                doubt = f"this repeats the header, and is read as {reading}"
                self._text.warn(doubt, self._text.line)
            if not self._is_whole:
                return None
        self._keep_metadata(row)
        return record

    def _could_be_row(self, line: str, row: list[str]) -> bool:
        """Whether to skip this empty line might shift the numbers of the rows below it."""
        width = len(self._layout.roles)
        if self._choice.id:
            return False
        return len(row) >= width or (self._layout.delimiter == SPACE and line == " " * (width - 1))

    def _keep_metadata(self, row: list[str]) -> None:
        for column, values in zip(self._choice.metadata, self.metadata):
            values.append(row[column.position])

    def keep_plain_metadata(self, records: bytes) -> None:
        lines = (line.rstrip("\r") for line in decoded(records).split("\n")[:-1])
        for line in lines:
            self._keep_metadata(fields.split(line, self._layout.delimiter, lines))

    def _record(self, row: list[str], filled: int) -> Record:
        layout, choice = self._layout, self._choice
        if not filled <= len(layout.roles) <= len(row):
            count = len(row) if len(row) < len(layout.roles) else filled
            others = "the header has" if self._has_header else "the other lines have"
            raise FieldError(fields.other_width(count, others, len(layout.roles)))
        values: list[float] = []
        for column in choice.vector:
            field = row[column.position]
            try:
                if column.kind == "list":
                    values = fields.number_list(field)
                else:
                    values.append(fields.number(field))
                    layout.check_point(field)
            except FieldError as error:
                raise FieldError(f"in column {column}, {error}") from None
        fields.check_length(len(values), layout.dim)
        if choice.id and not row[choice.id.position]:
            raise FieldError(f"the id in column {choice.id} is empty")
        return values, row[choice.id.position] if choice.id else None


def _json_list(text: str) -> list[Any]:
    if not isinstance(value := json.loads(text), list):
        raise ValueError
    return value


def typed_values(texts: list[str], point: str | None) -> list[Any]:
    """A column as ints, floats, booleans or lists if all of it is such, and otherwise as text."""
    bare = [text.strip(BLANKS) for text in texts]
    given = [text for text in bare if not fields.is_missing(text)]
    convert: Any = None
    if all(map(_INTEGER.fullmatch, given)):
        convert = int
    elif all(fields.is_number(t) and not _CODE.fullmatch(t) for t in given):
        other_mark = "." if point == "," else ","
        convert = None if other_mark in "".join(given) else fields.value_of
    elif all(text.lower() in ("true", "false") for text in given):
        convert = lambda text: text.lower() == "true"  # noqa: E731
    elif all(text.startswith("[") for text in given):
        convert = _json_list
    if given and convert:
        with suppress(ValueError, RecursionError):
            return [None if fields.is_missing(text) else convert(text) for text in bare]
    return [None if text in ("", fields.NULL) else id_values.western(text) for text in texts]


def _check_lines(text: Text, parser: _Parser, count: int) -> None:
    if parser.promised not in (None, count):
        raise text.error(f"the footer counts {parser.promised:,} rows, but there are {count:,}")
    empty = parser.empty_lines
    if empty and text.line - empty[0] >= len(empty):
        raise text.error("every value of this row is missing; fill it or delete it", empty[0])
    if parser.promised is None:  # files often end in such lines, so this is no error
        text.warn_of_empty(sorted(empty + parser.blank_lines))


def _ids(text: Text, found: list[str], choice: Choice, columns: list[Column]) -> np.ndarray:
    # Spaces around an id are part of it, unless the file pads its numbers too.
    numbers = [column for column in columns if column.kind == "number" and column is not choice.id]
    padded = (field for column in (choice.vector[-1], *numbers[-1:]) for field in column.fields)
    if any(field != field.strip(BLANKS) for field in padded):
        found = [id_.strip(BLANKS) for id_ in found]
    for null in {fields.NULL, ""}.intersection(found):
        row = found.index(null)
        raise FormatError(f"{text.name}, row {row}: the id in column {choice.id} is null")
    if found[-1].casefold() in ("total", "totals", "grand total", "sum"):
        message = f"the last row, {found[-1]!r}, is read as a vector; delete it if it holds sums"
        warnings.warn(f"{text.name}: {message}", stacklevel=2)
    return id_values.typed(id_values.mended_in(text, found))


def _read_no_rows(text: Text, head: Head) -> Contents:
    """The sample stops at a broken quote, so what follows a lone header is looked at too."""
    text.skip_to(head.first_data_line)
    is_blank = True
    for line in map(str.strip, text):
        if line and not (is_rule(line) or line == "(0 rows)"):
            raise text.error("this is not a row of vectors, and the header has no other")
        is_blank &= not line
    if is_blank and head.header and head.header.width == 1:
        text.warn_of_empty(range(head.first_data_line, text.line + 1))
    return no_rows()


def read_table(text: Text, delimiter: str, options: Options) -> Contents:
    head = read_head(text, delimiter, options.header)
    if not head.rows:
        return _read_no_rows(text, head)
    columns = [
        Column(place, head.names[place] if head.names else None, kind_of(first), first)
        for place, first in enumerate(zip(*head.rows))
    ]
    choice = choose(f"{text.name}, line {head.line}", columns, options, lenient=delimiter == SPACE)
    choice = choice._replace(names=choice.names._replace(title_lines=head.title_lines))
    layout = _layout(text, head, choice, delimiter)
    parser = _Parser(text, head, choice, layout)
    # The kernel would take a repeated header of numbers for a row.
    is_numbered = fields.is_number(choice.vector[0].name or "")
    header = head.header.text.strip(BLANKS + delimiter) if head.header and is_numbered else ""
    text.skip_to(head.first_data_line)
    vectors, found = read_records(
        text,
        layout,
        parser,
        stop_at=header.encode(errors="replace"),
        on_plain=parser.keep_plain_metadata if choice.metadata else None,
    )
    if not len(vectors):
        raise text.error("found no vectors here or below", head.first_data_line)
    _check_lines(text, parser, len(vectors))
    metadata = [typed_values(values, layout.point) for values in parser.metadata]
    ids = _ids(text, found, choice, columns) if choice.id else None
    return choice.contents(text.name, vectors, ids, metadata)
