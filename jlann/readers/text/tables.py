"""CSV, TSV and other delimited text, with a column for each dimension or one column of lists."""

import re
import warnings
from operator import methodcaller

import numpy as np

from jlann.errors import FormatError
from jlann.readers import fields, id_values
from jlann.readers.choosing import ColumnRoles, choose
from jlann.readers.columns import Column, kind_of
from jlann.readers.field_values import Cells
from jlann.readers.fields import BLANKS, SPACE, FieldError
from jlann.readers.reading import Contents, Options, no_rows, shown
from jlann.readers.source import Text, decoded
from jlann.readers.text.records import ID, LIST, NUMBER, SKIP, Layout, TextRecord, read_records
from jlann.readers.text.sniffing import Head, is_component, is_rule, row_count

_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*")


def _decimal_mark(text: Text, head: Head, choice: ColumnRoles, delimiter: str) -> str | None:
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


def _layout(text: Text, head: Head, choice: ColumnRoles, delimiter: str) -> Layout:
    roles = [SKIP] * len(head.rows[0])
    for column in choice.vector:
        roles[column.position] = LIST if choice.is_list else NUMBER
    if choice.id:
        roles[choice.id.position] = ID
    if choice.is_list or not choice.vector:
        return Layout(delimiter, "".join(roles), choice.dim)
    point = _decimal_mark(text, head, choice, delimiter)
    places = [column.position for column in choice.vector]
    order = None if places == sorted(places) else np.argsort(np.argsort(places))
    return Layout(delimiter, "".join(roles), len(places), point, order)


def _stripped(row: list[str]) -> list[str]:
    return [field.strip(BLANKS + "\ufeff") for field in row]


class _Parser:
    """Accounts for every line below the header: as a row, or as one of the few kinds it skips."""

    def __init__(self, text: Text, head: Head, choice: ColumnRoles, layout: Layout) -> None:
        self._text, self._choice, self._layout = text, choice, layout
        self._has_header = head.names is not None
        self._header = _stripped(head.header.fields) if head.header else None
        self._is_whole = bool(choice.vector) and all(column.is_whole for column in choice.vector)
        self.metadata: list[list[str]] = [[] for _ in choice.metadata]
        self.promised: int | None = None  # rows, by psql's footers
        self.empty_lines: list[int] = []  # those that could be rows of missing values
        self.blank_lines: list[int] = []  # the same, but more likely only there for the eye

    def __call__(self, line: str) -> TextRecord | None:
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
            if self._is_whole or 0 < self._layout.dim < 3:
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

    def _record(self, row: list[str], filled: int) -> TextRecord:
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


def _check_lines(text: Text, parser: _Parser, count: int) -> None:
    if parser.promised not in (None, count):
        raise text.error(f"the footer counts {parser.promised:,} rows, but there are {count:,}")
    empty = parser.empty_lines
    if empty and text.line - empty[0] >= len(empty):
        raise text.error("every value of this row is missing; fill it or delete it", empty[0])
    if parser.promised is None:  # files often end in such lines, so this is no error
        text.warn_of_empty(sorted(empty + parser.blank_lines))


def _is_padded(head: Head, choice: ColumnRoles, columns: list[Column], delimiter: str) -> bool:
    """Spaces around a value are part of it, unless the file pads its numbers or names too."""
    numbers = [column for column in columns if column.kind == "number" and column is not choice.id]
    cells = [field for column in (*choice.vector[-1:], *numbers[-1:]) for field in column.fields]
    if any(field != field.strip(BLANKS) for field in cells):
        return True
    lines = [head.first_text, head.header.text] if head.header else [head.first_text]
    outside_quotes = (re.sub(r'"[^"]*"', '""', line).split(delimiter)[1:] for line in lines)
    return any(row and all(field.startswith(" ") for field in row) for row in outside_quotes)


def _cells(text: Text, cells: list[str], point: str | None, delimiter: str) -> Cells:
    """Where the vector does not show the decimal mark, only semicolons make it a comma."""
    if point is None and delimiter == ";":
        marks = "".join(filter(fields.is_number, cells))
        point = "," if marks.count(",") > marks.count(".") else "."
    return Cells(id_values.mended_in(text, cells, noun="value"), point or ".")


def _check_id_column(where: str, column: Column | None) -> None:
    """In "a:0.5,1.5,2.5", the first dimension must not vanish into the id."""
    if column and column.name is None and column.kind == "text":
        ends = [re.split(r"[ \t:;|=]", field.strip()) for field in column.fields]
        if len(ends) > 1 and all(len(end) > 1 and is_component(end[-1]) for end in ends):
            raise FormatError(
                f"{where}: the id {shown(column.fields[0])} seems to end in a value of its vector; "
                f"set it apart with a tab, or give --id-column {column} if it is whole"
            )


def _ids(text: Text, found: list[str], choice: ColumnRoles) -> np.ndarray:
    for null in {fields.NULL, ""}.intersection(found):
        row = found.index(null)
        raise FormatError(f"{text.name}, row {row}: the id in column {choice.id} is null")
    if (choice.vector or choice.metadata) and found[-1].casefold() in (
        "total",
        "totals",
        "grand total",
        "sum",
    ):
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


def read_table(text: Text, delimiter: str, head: Head, options: Options) -> Contents:
    if not head.rows:
        return _read_no_rows(text, head)
    names, rows, where = head.names, head.rows, f"{text.name}, line {head.line}"
    if delimiter == SPACE:
        names = names and list(map(fields.unquoted, names))
        rows = [list(map(fields.unquoted, row)) for row in rows]
    columns = [
        Column(place, names[place] if names else None, kind_of(first), first)
        for place, first in enumerate(zip(*rows))
    ]
    choice = choose(where, columns, options, lenient=delimiter == SPACE)
    if options.id_column is None and choice.dim > 1 and not choice.is_list:
        _check_id_column(where, choice.id)
    choice = choice._replace(names=choice.names._replace(title_lines=head.title_lines))
    layout = _layout(text, head, choice, delimiter)
    parser = _Parser(text, head, choice, layout)
    # The kernel would take a repeated header of numbers for a row.
    is_numbered = any(fields.is_number(column.name or "") for column in choice.vector[:1])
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
    if delimiter == SPACE or _is_padded(head, choice, columns, delimiter):
        bare = fields.unquoted if delimiter == SPACE else methodcaller("strip", BLANKS)
        for cells in (found, *parser.metadata):
            cells[:] = map(bare, cells)
    point = None if choice.is_list or not choice.vector else layout.point
    metadata = [_cells(text, cells, point, delimiter) for cells in parser.metadata]
    ids = _ids(text, found, choice) if choice.id else None
    return choice.contents(text.name, vectors, ids, metadata)
