"""CSV, TSV and other delimited text, with a column for each dimension or one column of lists."""

import re
import warnings

import numpy as np

from jlann.readers import fields as cells
from jlann.readers import id_values as ids
from jlann.readers.columns import Choice, Column, choose, kind_of
from jlann.readers.fields import BLANKS, SPACE, CellError
from jlann.readers.reading import Options, Vectors
from jlann.readers.source import Text
from jlann.readers.text.records import ID, LIST, NUMBER, SKIP, Layout, Record, read_records
from jlann.readers.text.sniffing import Head, read_head

_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*")


def _decimal_mark(text: Text, head: Head, choice: Choice, delimiter: str) -> str | None:
    values = [cell for column in choice.vector for cell in column.cells]
    commas = [cell for cell in values if "," in cell and cells.is_number(cell)]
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
        dim = next(filter(None, map(cells.list_length, choice.vector[0].cells)))
        return Layout(delimiter, "".join(roles), dim)
    point = _decimal_mark(text, head, choice, delimiter)
    places = [column.position for column in choice.vector]
    order = None if places == sorted(places) else np.argsort(np.argsort(places))
    return Layout(delimiter, "".join(roles), len(places), point, order)


class _Parser:
    def __init__(self, text: Text, head: Head, choice: Choice, layout: Layout) -> None:
        self._text, self._names, self._choice, self._layout = text, head.names, choice, layout

    def __call__(self, line: str) -> Record | None:
        row = cells.split(line, self._layout.delimiter, self._text)
        filled = cells.trimmed(row)
        if not filled:
            return None
        try:
            return self._record(row, len(filled))
        except CellError:
            # Where the first column holds text, "#tag" may start a record.
            is_comment = cells.is_comment(line) and (
                len(filled) == 1 or self._layout.roles[0] == NUMBER
            )
            # Files that were joined end to end repeat their header.
            if is_comment or [cell.strip(BLANKS + "\ufeff") for cell in filled] == self._names:
                return None
            raise

    def _record(self, row: list[str], filled: int) -> Record:
        layout, choice = self._layout, self._choice
        if not filled <= len(layout.roles) <= len(row):
            count = len(row) if len(row) < len(layout.roles) else filled
            others = "the header has" if self._names else "the other lines have"
            fields = "1 field" if count == 1 else f"{count} fields"
            raise CellError(f"{fields}, where {others} {len(layout.roles)}")
        values: list[float] = []
        for column in choice.vector:
            cell = row[column.position]
            try:
                if column.kind == "list":
                    values = cells.number_list(cell)
                else:
                    values.append(cells.number(cell))
                    layout.check_point(cell)
            except CellError as error:
                raise CellError(f"in column {column}, {error}") from None
        if len(values) != layout.dim:
            raise CellError(f"a list of {len(values)} values, where the first has {layout.dim}")
        if choice.id and not row[choice.id.position]:
            raise CellError(f"the id in column {choice.id} is empty")
        return values, row[choice.id.position] if choice.id else None


def read_table(text: Text, delimiter: str, options: Options) -> Vectors:
    head = read_head(text, delimiter, options.header)
    columns = [
        Column(place, head.names[place] if head.names else None, kind_of(first), first)
        for place, first in enumerate(zip(*head.rows))
    ]
    choice = choose(f"{text.name}, line {head.line}", columns, options, lenient=delimiter == SPACE)
    layout = _layout(text, head, choice, delimiter)
    text.skip_to(head.first_data_line)
    vectors, found = read_records(text, layout, _Parser(text, head, choice, layout))
    if not len(vectors):
        raise text.error("found no vectors here or below", head.first_data_line)
    if choice.id is None:
        return vectors, None
    # Spaces around an id are part of it, unless the file pads its numbers too.
    if any(cell != cell.strip(BLANKS) for cell in choice.vector[-1].cells):
        found = [id_.strip(BLANKS) for id_ in found]
    if found[-1].casefold() in ("total", "totals", "grand total", "sum"):
        message = f"the last row, {found[-1]!r}, is read as a vector; delete it if it holds sums"
        warnings.warn(f"{text.name}: {message}", stacklevel=2)
    return vectors, ids.typed(ids.mended_in(text, found))
