"""Guesses a text table's delimiter, header and width from its first records."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from jlann.checks import MAX_DENSE_DIM
from jlann.readers import fields
from jlann.readers.columns import is_id_name, is_vector_name, kind_of, plain_name
from jlann.readers.fields import SPACE, FieldError, is_comment, is_missing, is_number, list_length
from jlann.readers.id_values import western
from jlann.readers.reading import (
    FEWEST_ROWS,
    SAMPLE_ROWS,
    and_more,
    is_sample_full,
    shown,
    too_wide,
)
from jlann.readers.source import Text

_HEADER_OR_VECTOR = "this could be a header of numbers, or a vector"
_CUT_LIST = re.compile(r"\s*\[\s*[-+]?[0-9.][-+0-9.eE]*")
_PLAIN_NAME = re.compile(r"[\w.]*")
_RUN_OF_NUMBERS = re.compile(rb'[-+0-9.eE,;|\t "]{64,}')

# What psql draws around its rows.
is_rule = re.compile(r"[ |+:]*---[-+|: ]*").fullmatch
row_count = re.compile(r"\(([0-9]{1,18}) rows?\)\s*").fullmatch

# Tells a vector's value from a number in prose: "0.2371", but not the "2.0" of "web 2.0".
is_component = re.compile(
    r"-[0-9]*[.,][0-9]+|0?[.,][0-9]+|[0-9]+[.,][0-9]{3,}|-?[0-9.]+e[-+][0-9]+"
).fullmatch


class Sampled(NamedTuple):
    line: int
    last_line: int
    fields: list[str]  # without the empty ones at the end
    width: int  # with them
    text: str  # its first line


class Head(NamedTuple):
    names: list[str] | None
    rows: list[list[str]]  # the first records of data, all of the table's width
    line: int  # of the header, or else of the first record
    first_data_line: int
    header: Sampled | None = None
    title_lines: Sequence[int] = ()  # those that no warning has named
    first_text: str = ""  # the first record of data, as it is written


def check_width(text: Text) -> None:
    """Refuse a row of too many values before any time goes into guessing about it."""
    for number, line in enumerate(text.block.split(b"\n", FEWEST_ROWS)[:FEWEST_ROWS], 1):
        for run in _RUN_OF_NUMBERS.findall(line) if len(line) > 2 * MAX_DENSE_DIM else ():
            has_decimal_commas = b"." not in run and (b";" in run or b"\t" in run)
            gaps = b';|\t"' if has_decimal_commas else b';|\t",'
            count = len(run.translate(bytes.maketrans(gaps, b" " * len(gaps))).split())
            if count > MAX_DENSE_DIM + 2:  # which leaves room for an index and an id
                raise text.error(too_wide(count), number)


def sample(text: Text, delimiter: str, most: int = SAMPLE_ROWS) -> list[Sampled]:
    """The first records that are not empty; fewer, the wider they are."""
    records: list[Sampled] = []
    lines, size = text.peek(), 0
    for line in lines:
        start = lines.line
        try:
            row = fields.split(line, delimiter, lines)
        except FieldError:
            break
        if (kept := fields.trimmed(row)) and not is_rule(line) and not row_count(line):
            records.append(Sampled(start, lines.line, kept, len(row), line))
            size += max(len(row), len(line) // 20)
        if len(records) >= most or is_sample_full(len(records), size):
            break
    if delimiter == SPACE and len(records) > 1 and records[0].width + 1 == records[1].width:
        first = records[0]  # pandas leaves only a space for the name of its index
        if first.text == " ".join(["", *first.fields]) and not records[1].text.startswith(" "):
            records[0] = first._replace(fields=["", *first.fields], width=first.width + 1)
    return records


def trailing_numbers(row: list[str]) -> int:
    return sum(1 for _ in takewhile(is_number, reversed(row)))


def _values_found(record: Sampled, delimiter: str) -> int:
    if delimiter == SPACE:  # in "100, 0.5" the comma is no decimal mark
        return trailing_numbers(["" if field.endswith(",") else field for field in record.fields])
    if record.width == 1:
        is_list = delimiter == "\t" and record.fields[0].lstrip().startswith(("[", "(", "{"))
        return list_length(record.fields[0]) if is_list else 0
    others = [field for field in record.fields if not is_number(field)]
    numbers, longest = len(record.fields) - len(others), max(map(list_length, others), default=0)
    # Cutting "0,5 0,25" at its commas leaves a false list between two false numbers.
    # So does cutting "7;0.5|1.5|2.5" at its bars.
    is_cut = delimiter == "," or (delimiter != "\t" and numbers >= longest)
    return max(numbers, longest) if is_cut else numbers + longest


def _is_under_header(records: list[Sampled]) -> bool:
    is_even = len({record.width for record in records}) == 1 < records[0].width
    return is_even and all(map(_PLAIN_NAME.fullmatch, records[0].fields))


def declared_delimiter(text: Text) -> str | None:
    """That of Excel's `sep=;` line, which is then passed."""
    declared = re.fullmatch(r'"?sep=([\t,;|])"?[,;\s]*', next(text.peek(), ""), re.I)
    if declared:
        next(text)
    return declared and declared[1]


def guess_delimiter(text: Text, suffix: str) -> str:
    """Pick the delimiter that lays bare the most numbers."""
    if declared := declared_delimiter(text):
        return declared
    found, headed = {}, []
    # On a tie the comma comes late, since it may be a decimal mark.
    for delimiter in ("\t", ";", "|", *((",", SPACE) if suffix == ".csv" else (SPACE, ","))):
        if delimiter in ("\t", SPACE) or delimiter.encode() in text.block:
            records = sample(text, delimiter, 30)
            values = sum(_values_found(record, delimiter) for record in records[-5:])  # past titles
            found[delimiter] = values
            if values and delimiter in ";|," and _is_under_header(records):
                headed.append(delimiter)
    best = max(found, key=found.__getitem__)
    if best in ";|" and headed and best not in headed:  # as in "7,1|2|3" under "id,vector"
        return headed[0]
    return best if found[best] else ","


def _is_value(field: str) -> bool:
    return bool(is_number(field) or list_length(field))


def is_title(row: list[str]) -> bool:
    """Whether a line that does not fit the table is a remark, and not a damaged record."""
    filled = [field for field in row if field.strip()]
    if is_comment(filled[0]):
        return True
    values = sum(_is_value(field) or is_missing(field) for field in filled)
    return 2 * values < len(filled) and not any(map(is_component, filled))


def _holds_values(record: Sampled) -> bool:
    """Whether it has more than the one count or year that a title often does."""
    values = [field.strip() for field in record.fields if _is_value(field)]
    return len(values) > 1 or not all(map(str.isdigit, values))


def _names_the_rows(record: Sampled) -> bool:
    """Whether it is a header in all but its shape: "embedding", or "word x y" above tokens."""
    first, *others = record.fields
    return is_id_name(first) if others else is_vector_name(first) and " " not in first.strip()


def pass_titles(text: Text, above: Sequence[Sampled], *, has_header: bool) -> list[int]:
    """Return the lines of the titles above a table, and warn if one could be a damaged row."""

    def is_only_comment(record: Sampled) -> bool:
        """A line such as "#tag,," may also be a row whose values are missing."""
        is_padded = record.width > len(record.fields) and record.fields[0][:2] not in ("#", "# ")
        return bool(is_comment(record.fields[0])) and (has_header or not is_padded)

    titles = [record for record in above if not is_only_comment(record)]
    doubtful = [
        title
        for title in titles
        if _holds_values(title) or not (has_header or _names_the_rows(title))
    ]
    if doubtful:
        which = shown(western(doubtful[0].text)) + and_more(doubtful)
        fix = "if it is a row, mend it, and if not, start it with '# '"
        text.warn(f"left out {which} as a title; {fix}", doubtful[0].line)
    return [title.line for title in titles if title not in doubtful]


def _guess_aloud(text: Text, record: Sampled, is_header: bool) -> bool:
    reading = "header, unless with --no-header" if is_header else "vector, unless with --header"
    text.warn(f"{_HEADER_OR_VECTOR}; it is read as a {reading}", record.line)
    return is_header


def _is_numbered_header(
    text: Text, record: Sampled, below: list[Sampled], numeric: list[int], delimiter: str
) -> bool:
    """Tell pandas's default header, 0,1,2,..., from a vector."""
    row = [field.strip() for field in record.fields]
    places = [place for place, field in enumerate(row) if is_number(field)]
    numbers, words = [row[place] for place in places], [f for f in row if not is_number(f)]
    if not numbers or not all(number.isdigit() for number in numbers):
        return False
    if any(list_length(word) or (word and is_missing(word)) for word in words):
        return False
    if "id" in map(plain_name, words):
        return True
    start = int(numbers[0] == "1")
    if numbers != [str(number) for number in range(start, start + len(numbers))]:
        return False
    if not row[0] and (start == 0 or len(numbers) > 1):
        return True
    if not below:
        is_doubtful = start == 0 and 1 < len(numbers) == len(row) < 8
        return _guess_aloud(text, record, False) if is_doubtful else len(numbers) >= 8
    has_named_numbers = set(numeric) - set(places) and 2 * len(numbers) >= len(numeric)
    if any(map(is_id_name, words)) or (has_named_numbers and start == 0 and all(words)):
        return True
    if start == 1 and len(numbers) < 8:
        return False
    rows = [other.fields for other in below if other.fields != record.fields]
    values = [r[place] for r in rows for place in places if place < len(r)]
    values = [value for value in values if not is_missing(value)]
    fractions = sum(not value.strip().lstrip("-").isdigit() for value in values)
    is_header = 10 * fractions >= 9 * len(values)
    if delimiter == SPACE and not fractions:
        return False  # np.savetxt of whole numbers
    if len(numbers) < 3:
        return _guess_aloud(text, record, is_header)
    if not is_header:
        raise text.error(
            f"{_HEADER_OR_VECTOR}; say which with --header or --no-header", record.line
        )
    return True


def _pick_header(above: list[Sampled], numeric: list[int], width: int) -> Sampled | None:
    def names_columns(record: Sampled) -> bool:
        row = record.fields
        if len(row) == width - 1:  # R's header, unless it is a row that was cut short
            if record.width < width and any(map(_is_value, row)):
                return False
            row = ["", *row]
        names = sum(not (is_missing(row[p]) or _is_value(row[p])) for p in numeric if p < len(row))
        due = len(numeric) - (0 in numeric and not row[0].strip())  # an index needs no name
        return len(record.fields) >= max(width - 1, min(width, 2)) and 2 * names > due

    candidates = [record for record in above if names_columns(record)]
    # The first, so that a row of bad values below it is an error; but a title may hold commas.
    while len(candidates) > 1:
        first, second = candidates[:2]
        if not (
            is_comment(first.fields[0])
            or second.line > first.last_line + 1
            or len(first.fields) != len(second.fields) == width
            or (any(map(is_id_name, second.fields)) and not any(map(is_id_name, first.fields)))
        ):
            break
        candidates.pop(0)
    return candidates[0] if candidates else None


def _is_short_header(record: Sampled) -> bool:
    """Whether a line narrower than the table is still a header, so that its rows are at fault."""
    row = record.fields
    if len(row) < 2 or is_comment(row[0]) or any(map(_is_value, row)):
        return False
    if any(map(is_missing, row[1:])):
        return False
    return any(map(is_id_name, row)) or not any(" " in field for field in row)


def _names(header: Sampled, rows: list[list[str]], width: int) -> list[str]:
    names = [western(name).strip(fields.BLANKS + "\ufeff") for name in header.fields]
    if names[0] == "#" and len(names) > width:  # np.savetxt writes its header as a comment
        del names[0]
    names[0] = names[0].removeprefix("# ")
    if len(names) == header.width == width - 1:
        # R leaves its row names without a heading.
        firsts = [row[0] for row in rows if len(row) == width]
        are_names = all(not is_number(field) or field.strip().isdigit() for field in firsts)
        if are_names and len(set(firsts)) == len(firsts):
            names.insert(0, "")
    if len(names) < width <= header.width:
        names += [""] * (width - len(names))
    return names


def _find_data(text: Text, records: list[Sampled]) -> tuple[int, int, list[int]]:
    """Return the first record with values, the table's width, and the columns that hold them."""
    valued = [record for record in records if any(map(_is_value, record.fields))]
    if not valued:
        line = records[0].line if records else text.line + 1
        raise text.error("found no numbers here or below; is this a file of vectors?", line)
    valued = [record for record in valued if record.fields[0][:2] not in ("#", "# ")] or valued
    width = Counter(len(record.fields) for record in valued).most_common(1)[0][0]
    typical = [record.fields for record in valued if len(record.fields) == width][-FEWEST_ROWS:]
    numeric = [p for p, column in enumerate(zip(*typical)) if kind_of(column) in ("number", "list")]
    for at, record in enumerate(records):
        row = record.fields
        if len(row) >= width and not (is_comment(row[0]) and (len(row) > width or 0 in numeric)):
            values = sum(_is_value(row[place]) for place in numeric)
            if values and 2 * values >= len(numeric):
                return at, width, numeric
    return records.index(valued[0]), width, numeric


def fitting(records: list[Sampled], width: int) -> list[list[str]]:
    return [
        record.fields + [""] * (width - len(record.fields))
        for record in records
        if len(record.fields) <= width <= record.width
    ]


def _head_without_header(text: Text, records: list[Sampled], first: int, width: int) -> Head:
    def is_remark(at: int) -> bool:
        record, below = records[at], records[at + 1]
        if is_comment(record.fields[0]) and not any(map(is_missing, record.fields[1:])):
            return True
        # "a,,," right above "b,1,2,3" is a row whose values are missing.
        is_padded = record.width == below.width > 1 or record.text.endswith(" " * max(width - 1, 2))
        lacks_values = is_padded and below.line == record.last_line + 1
        return is_title(record.fields) and len(record.fields) != width and not lacks_values

    titles = next((at for at in range(first) if not is_remark(at)), first)
    start = records[titles - 1].last_line + 1 if titles else text.line + 1
    pass_titles(text, records[:titles], has_header=False)
    records = records[titles:]
    for record in records:  # The last column may be one of text with gaps.
        is_longer = len(record.fields) > width and record.width == records[0].width
        if is_longer and not _is_value(record.fields[-1]) and not is_comment(record.fields[0]):
            width = len(record.fields)
    return Head(None, fitting(records, width), records[0].line, start, first_text=records[0].text)


def _is_lone_header(records: list[Sampled]) -> bool:
    """Whether all that there is, past any comments, is one line of names."""
    records = [record for record in records if not is_comment(record.text)] or records[-1:]
    if len(records) != 1:
        return False
    names = [name.strip(' "#') for name in re.split(r"[,;|\t]", records[0].text)]
    if any(map(_is_value, names)) or all(map(is_missing, names)):
        return False
    if len(names) == 1:
        return names[0].startswith("id ") or (is_vector_name(names[0]) and " " not in names[0])
    return any(map(is_id_name, names)) or all(map(_PLAIN_NAME.fullmatch, names))


def read_head(text: Text, delimiter: str, header: bool | None) -> Head:
    """Find the header and the first records, past any titles above them."""
    records = sample(text, delimiter)
    if header is not False and _is_lone_header(records):
        return Head([], [], records[-1].line, records[-1].last_line + 1, records[-1])
    if records and delimiter == "," and any(map(_CUT_LIST.fullmatch, records[-1].fields)):
        raise text.error("a list with commas needs quotes around it", records[-1].line)
    first, width, numeric = _find_data(text, records)
    named = None if header is False else _pick_header(records[:first], numeric, width)
    # A header that repeats a name may be the upper of pandas's two levels.
    is_upper = named is not None and 2 * len(set(named.fields)) <= len(named.fields)
    if (named is None and header is None) or is_upper:
        if _is_numbered_header(text, records[first], records[first + 1 :], numeric, delimiter):
            named = records[first]
        elif (
            named is None and first and delimiter != SPACE and _is_short_header(records[first - 1])
        ):
            named = records[first - 1]
    elif named is None and header:
        named = records[first]
    if named is None:
        return _head_without_header(text, records, first, width)
    titles = pass_titles(text, records[: records.index(named)], has_header=True)
    records = records[records.index(named) + 1 :]
    if not records:
        return Head([], [], named.line, named.last_line + 1, named)
    return head_under(text, named, records, width, titles)


def head_under(
    text: Text, named: Sampled, records: list[Sampled], width: int, titles: Sequence[int]
) -> Head:
    names = _names(named, [record.fields for record in records], width)
    if not (rows := fitting(records, len(names))):
        cause = fields.other_width(len(records[0].fields), "the header has", len(names))
        raise text.error(cause, records[0].line)
    return Head(names, rows, named.line, named.last_line + 1, named, titles, records[0].text)
