"""Guesses a text table's delimiter, header and width from its first records."""

import re
import warnings
from collections import Counter
from itertools import takewhile
from typing import NamedTuple

from jlann.errors import FormatError
from jlann.readers import fields as cells
from jlann.readers.columns import is_id_name, kind_of, plain_name
from jlann.readers.fields import SPACE, CellError, is_comment, is_missing, is_number, list_length
from jlann.readers.id_values import western
from jlann.readers.source import Text

SAMPLE_RECORDS = 200
SAMPLE_CELLS = 10_000
FEWEST_RECORDS = 12
_CUT_LIST = re.compile(r"\s*\[\s*[-+]?[0-9.][-+0-9.eE]*")

# Tells a vector's value from a number in prose: "0.2371", but not the "2.0" of "web 2.0".
is_component = re.compile(
    r"-[0-9]*[.,][0-9]+|0?[.,][0-9]+|[0-9]+[.,][0-9]{3,}|-?[0-9.]+e[-+][0-9]+"
).fullmatch


class Sampled(NamedTuple):
    line: int
    last_line: int
    cells: list[str]  # without the empty ones at the end
    width: int  # with them


class Head(NamedTuple):
    names: list[str] | None
    rows: list[list[str]]  # the first records of data, all of the table's width
    line: int  # of the header, or else of the first record
    first_data_line: int


def sample(text: Text, delimiter: str, most: int = SAMPLE_RECORDS) -> list[Sampled]:
    """The first records that are not empty; fewer, the wider they are."""
    records: list[Sampled] = []
    lines, size = text.peek(), 0
    for line in lines:
        start = lines.line
        try:
            row = cells.split(line, delimiter, lines)
        except CellError:
            break
        if kept := cells.trimmed(row):
            records.append(Sampled(start, lines.line, kept, len(row)))
            size += max(len(row), len(line) // 20)
        if len(records) >= most or (size > SAMPLE_CELLS and len(records) >= FEWEST_RECORDS):
            break
    return records


def trailing_numbers(row: list[str]) -> int:
    return sum(1 for _ in takewhile(is_number, reversed(row)))


def _values_found(record: Sampled, delimiter: str) -> int:
    if delimiter == SPACE:
        return trailing_numbers(record.cells)
    if record.width == 1:
        is_list = delimiter == "\t" and record.cells[0].startswith(("[", "(", "{"))
        return list_length(record.cells[0]) if is_list else 0
    others = [cell for cell in record.cells if not is_number(cell)]
    numbers, longest = len(record.cells) - len(others), max(map(list_length, others), default=0)
    # Cutting "0,5 0,25" at its commas leaves a false list between two false numbers.
    return max(numbers, longest) if delimiter == "," else numbers + longest


def guess_delimiter(text: Text, suffix: str) -> str:
    """Pick the delimiter that lays bare the most numbers. Excel's `sep=;` line settles it."""
    if declared := re.fullmatch(r'"?sep=([\t,;|])"?[,;\s]*', next(text.peek(), ""), re.I):
        next(text)
        return declared[1]
    found = {}
    # On a tie the comma comes late, since it may be a decimal mark.
    for delimiter in ("\t", ";", "|", *((",", SPACE) if suffix == ".csv" else (SPACE, ","))):
        if delimiter in ("\t", SPACE) or delimiter.encode() in text.block:
            last = sample(text, delimiter, 30)[-5:]  # past any titles
            found[delimiter] = sum(_values_found(record, delimiter) for record in last)
    best = max(found, key=found.__getitem__)
    return best if found[best] else ","


def _is_value(cell: str) -> bool:
    return bool(is_number(cell) or list_length(cell))


def is_title(row: list[str]) -> bool:
    """Whether a line that does not fit the table is a remark, and not a damaged record."""
    filled = [cell for cell in row if cell.strip()]
    if is_comment(filled[0]):
        return True
    return 2 * sum(map(_is_value, filled)) < len(filled) and not any(map(is_component, filled))


def _is_numbered_header(
    text: Text, record: Sampled, below: list[Sampled], numeric: list[int]
) -> bool:
    """Tell pandas's default header, 0,1,2,..., from a vector."""
    row = [cell.strip() for cell in record.cells]
    places = [place for place, cell in enumerate(row) if is_number(cell)]
    numbers, words = [row[place] for place in places], [c for c in row if not is_number(c)]
    if not numbers or not all(number.isdigit() for number in numbers):
        return False
    if "id" in map(plain_name, words):
        return True
    start = int(numbers[0] == "1")
    if numbers != [str(number) for number in range(start, start + len(numbers))] or not below:
        return False
    if any(not word or is_id_name(word) for word in words) or set(numeric) - set(places):
        return True
    if start == 1 and len(numbers) < 8:
        return False
    values = [r.cells[place] for r in below for place in places if place < len(r.cells)]
    fractional = 10 * sum("." in value or "," in value for value in values) >= 9 * len(values)
    doubt = f"{text.name}, line {record.line}: this could be a header of numbers, or a vector"
    if len(numbers) >= 3 and not fractional:
        raise FormatError(f"{doubt}; say which with --header or --no-header")
    if len(numbers) < 3 and fractional:
        warnings.warn(f"{doubt}; it is read as a header, unless with --no-header", stacklevel=2)
    return fractional


def _pick_header(above: list[Sampled], numeric: list[int], width: int) -> Sampled | None:
    def names_columns(record: Sampled) -> bool:
        row = record.cells
        row = ["", *row] if len(row) == width - 1 else row
        names = sum(not (is_missing(row[p]) or _is_value(row[p])) for p in numeric if p < len(row))
        return len(record.cells) >= max(width - 1, min(width, 2)) and 2 * names > len(numeric)

    candidates = [record for record in above if names_columns(record)]
    # The first, so that a row of bad values below it is an error; but a title may hold commas.
    while len(candidates) > 1:
        first, second = candidates[:2]
        if not (
            is_comment(first.cells[0])
            or second.line > first.last_line + 1
            or len(first.cells) != len(second.cells) == width
            or (any(map(is_id_name, second.cells)) and not any(map(is_id_name, first.cells)))
        ):
            break
        candidates.pop(0)
    return candidates[0] if candidates else None


def _is_short_header(record: Sampled) -> bool:
    """Whether a line narrower than the table is still a header, so that its rows are at fault."""
    row = record.cells
    if len(row) < 2 or is_comment(row[0]) or any(map(_is_value, row)):
        return False
    return any(map(is_id_name, row)) or not any(" " in cell for cell in row)


def _names(header: Sampled, rows: list[list[str]], width: int) -> list[str]:
    names = [western(name).strip(cells.BLANKS + "\ufeff") for name in header.cells]
    if names[0] == "#" and len(names) > width:  # np.savetxt writes its header as a comment
        del names[0]
    names[0] = names[0].removeprefix("# ")
    if len(names) == header.width == width - 1:
        # R leaves its row names without a heading.
        firsts = [row[0] for row in rows if len(row) == width]
        are_names = all(not is_number(cell) or cell.strip().isdigit() for cell in firsts)
        if are_names and len(set(firsts)) == len(firsts):
            names.insert(0, "")
    if len(names) < width <= header.width:
        names += [""] * (width - len(names))
    return names


def _find_data(text: Text, records: list[Sampled]) -> tuple[int, int, list[int]]:
    """Return the first record with values, the table's width, and the columns that hold them."""
    valued = [record for record in records if any(map(_is_value, record.cells))]
    if not valued:
        line = records[0].line if records else text.line + 1
        raise text.error("found no numbers here or below; is this a file of vectors?", line)
    valued = [record for record in valued if record.cells[0][:2] not in ("#", "# ")] or valued
    width = Counter(len(record.cells) for record in valued).most_common(1)[0][0]
    typical = [record.cells for record in valued if len(record.cells) == width][-FEWEST_RECORDS:]
    numeric = [p for p, column in enumerate(zip(*typical)) if kind_of(column) in ("number", "list")]
    for at, record in enumerate(records):
        row = record.cells
        if len(row) >= width and not (is_comment(row[0]) and (len(row) > width or 0 in numeric)):
            values = sum(_is_value(row[place]) for place in numeric)
            if values and 2 * values >= len(numeric):
                return at, width, numeric
    return records.index(valued[0]), width, numeric


def _fitting(records: list[Sampled], width: int) -> list[list[str]]:
    return [
        record.cells + [""] * (width - len(record.cells))
        for record in records
        if len(record.cells) <= width <= record.width
    ]


def _head_without_header(records: list[Sampled], first: int, width: int) -> Head:
    def is_remark(row: list[str]) -> bool:
        return is_title(row) and (len(row) != width or bool(is_comment(row[0])))

    records = records[
        next((at for at in range(first) if not is_remark(records[at].cells)), first) :
    ]
    for record in records:  # The last column may be one of text with gaps.
        is_longer = len(record.cells) > width and record.width == records[0].width
        if is_longer and not _is_value(record.cells[-1]) and not is_comment(record.cells[0]):
            width = len(record.cells)
    return Head(None, _fitting(records, width), records[0].line, records[0].line)


def read_head(text: Text, delimiter: str, header: bool | None) -> Head:
    """Find the header and the first records, past any titles above them."""
    records = sample(text, delimiter)
    if records and delimiter == "," and any(map(_CUT_LIST.fullmatch, records[-1].cells)):
        raise text.error("a list with commas needs quotes around it", records[-1].line)
    first, width, numeric = _find_data(text, records)
    named = None if header is False else _pick_header(records[:first], numeric, width)
    if named is None and header is None and delimiter != SPACE:
        if _is_numbered_header(text, records[first], records[first + 1 :], numeric):
            named = records[first]
        elif first and _is_short_header(records[first - 1]):
            named = records[first - 1]
    elif named is None and header:
        named = records[first]
    if named is None:
        return _head_without_header(records, first, width)
    records = records[records.index(named) + 1 :]
    if not records:
        raise text.error("no vectors follow the header", named.line)
    names = _names(named, [record.cells for record in records], width)
    if not (rows := _fitting(records, len(names))):
        cause = f"{len(records[0].cells)} fields, where the header has {len(names)}"
        raise text.error(cause, records[0].line)
    return Head(names, rows, named.line, named.last_line + 1)
