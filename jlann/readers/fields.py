"""Splits a line of text into fields, and reads a field as a number or a list of numbers."""

import math
import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

from jlann.checks import MAX_DENSE_DIM
from jlann.errors import FormatError
from jlann.readers.reading import shown
from jlann.readers.source import LINE_LIMIT

SPACE = " "  # as a delimiter: any run of blanks; fields keep their quotes, as a word may have some
BLANKS = " \t\r\n\xa0"
NULL = "\\N"  # as PostgreSQL's COPY and MySQL write it
MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "inf", "-inf", "infinity", "?"}
MISSING |= {"<na>", NULL.lower(), '""'}  # the last is pandas's, in a table of one column

_FLOAT32_OVERFLOW = 2.0**128 - 2.0**103
_NUMBER = re.compile(
    r"[ \t\r\xa0]*[-+−]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+−]?[0-9]+)?[ \t\r\xa0]*"
)
_CLOSING_QUOTE = re.compile(r'([^"]*(?:""[^"]*)*)"(?!")')
_LIST_GAP = re.compile(r"[ \t\r\n]*,[ \t\r\n]*|[ \t\r\n]+")
_WORD = re.compile(r'"(?:[^"\\]|""|\\.)+"(?![^ \t\r])|[^ \t\r]+')
_QUOTED = re.compile(r'"((?:[^"\\]|""|\\.)*)"')
_NUMPY_SCALAR = re.compile(r"np\.[a-z]+[0-9]+\(([^()]*)\)")
_PRINTED_ARRAY = re.compile(r"(?:array|tensor)\((\[.*\])(?:,\s*\w+=[^,\[\]]*)*\)", re.DOTALL)
SPARK_KEYS = {"type", "size", "indices", "values"}
_BRACKETS = ("[]", "()", "{}")

is_number = _NUMBER.fullmatch  # with either decimal mark
is_comment = re.compile(r"#(?!N/A|[A-Z/0]+[!?])").match  # not a spreadsheet's #N/A or #DIV/0!


class FieldError(Exception):
    """A fault whose file and line only the caller knows."""


@cache
def _opening_quote(delimiter: str) -> re.Pattern[str]:
    return re.compile(r'[ \r]*"' if delimiter == "\t" else r'[ \r\t]*"')


def _quoted_field(line: str, at: int, more: Iterator[str]) -> tuple[str, str, int]:
    """Read to a closing quote, and return the field, the line with that quote and where it ends."""
    parts, size = [], 0
    while not (closing := _CLOSING_QUOTE.match(line, at)):
        parts.append(line[at:])
        size += len(line) + 1
        following = next(more, None)
        if following is None or size > LINE_LIMIT:
            raise FieldError("a quote opens here and is never closed")
        line, at = following, 0
    return "\n".join([*parts, closing[1]]).replace('""', '"'), line, closing.end()


def split(line: str, delimiter: str, more: Iterator[str]) -> list[str]:
    """Split a record as RFC 4180 says, taking further lines from `more` while a quote is open."""
    # Not the csv module: long lists need its field limit raised, which is a global setting.
    if delimiter == SPACE and '"' in line:
        return _WORD.findall(line)
    if delimiter == SPACE:
        return list(filter(None, line.replace("\t", " ").replace("\r", " ").split(" ")))
    if '"' not in line:
        return line.split(delimiter)
    fields, at = [], 0
    while at <= len(line):
        quote = _opening_quote(delimiter).match(line, at)
        if quote and (closing := _CLOSING_QUOTE.match(line, quote.end())):
            is_quoted = not line[closing.end() : _field_end(line, closing.end(), delimiter)].strip()
        else:  # Tab-separated files often have no quoting, and a token may be a lone quote.
            is_quoted = not (delimiter == "\t" and line.find("\t", at) >= 0)
        if quote and is_quoted:
            field, line, at = _quoted_field(line, quote.end(), more)
            end = _field_end(line, at, delimiter)
            if line[at:end].strip():
                raise FieldError("a quote opens here, and text follows the one that closes it")
        else:
            end = _field_end(line, at, delimiter)
            field = line[at:end]
        fields.append(field)
        at = end + 1
    return fields


def unquoted(word: str) -> str:
    """A field that was split at spaces, without the quotes that R or pandas put around it."""
    quoted = _QUOTED.fullmatch(word)
    return re.sub(r'["\\]"', '"', quoted[1]) if quoted else word


def numbered_rows(
    name: str, lines: Iterable[str], delimiter: str
) -> Iterator[tuple[str, list[str]]]:
    """Each record that is not empty, after its file and line as a message gives them."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        where = f"{name}, line {number}"
        try:
            row = split(line, delimiter, (more for _, more in numbered))
        except FieldError as error:
            raise FormatError(f"{where}: {error}") from None
        if trimmed(row):
            yield where, row


def other_width(count: int, others: str, width: int) -> str:
    return f"{count} field{'s' * (count != 1)}, where {others} {width}"


def _field_end(line: str, at: int, delimiter: str) -> int:
    end = line.find(delimiter, at)
    return len(line) if end < 0 else end


def trimmed(fields: list[str]) -> list[str]:
    """Drop the empty fields that a spreadsheet pads a row with."""
    end = len(fields)
    while end and not fields[end - 1].strip(BLANKS):
        end -= 1
    return fields[:end]


def is_missing(field: str) -> bool:
    return field.strip(BLANKS).lower() in MISSING


def value_of(field: str) -> float:
    """The value of a field that `is_number` accepts."""
    return float(field.replace(",", ".").replace("−", "-"))


def check_range(value: float, spelling: object) -> float:
    if not abs(value) < _FLOAT32_OVERFLOW:
        is_finite = isinstance(spelling, str) or abs(value) < math.inf
        cause = "too large for float32" if is_finite else "not a finite number"
        raise FieldError(f"{shown(spelling)} is {cause}")
    return value


def number(field: str) -> float:
    if is_number(field):
        return check_range(value_of(field), field)
    if not field.strip(BLANKS):
        raise FieldError("a value is missing")
    raise FieldError(f"{shown(field)} is not a {'finite ' if is_missing(field) else ''}number")


def _list_items(field: str) -> tuple[list[str], bool]:
    field = field.strip(BLANKS)
    if "np." in field:  # how NumPy 2 prints list(array)
        field = _NUMPY_SCALAR.sub(r"\1", field)
    if printed := _PRINTED_ARRAY.fullmatch(field):
        field = printed[1]
    if field.startswith("[[") and field.count("[") == 2:  # a batch of one
        field = field[1:-1]
    bracketed = field[:1] + field[-1:] in _BRACKETS
    field = field[1:-1].strip(BLANKS) if bracketed else field
    gap = next((mark for mark in "|;" if mark in field), None)
    return field.split(gap) if gap else _LIST_GAP.split(field), bracketed


def list_length(field: str) -> int:
    """How many values a field such as `[1, 2]`, `1 2` or `1|2` lists; 0 if it is no such list."""
    if not field.lstrip(BLANKS).startswith((*"[({+-−.0123456789", "array(", "tensor(")):
        return 0
    items, bracketed = _list_items(field)
    first = items[:8]
    if bracketed:
        values = sum(bool(is_number(item)) or item.lower() == "nan" for item in first)
        return len(items) if 2 * values >= len(first) else 0
    return len(items) if len(items) > 1 and all(map(is_number, first)) else 0


def other_length(length: int, dim: int) -> FieldError:
    return FieldError(f"a list of {length} values, where the first has {dim}")


def check_length(length: int, dim: int) -> None:
    if length != dim:
        raise other_length(length, dim)


def spark_vector(vector: dict[str, Any]) -> Any:
    """The values of a Spark vector, which is sparse if its type is 0."""
    size: Any = vector.get("size")
    places: Any = vector.get("indices")
    values = vector["values"]
    if vector["type"] != 0:
        return values
    if type(size) is int and size > MAX_DENSE_DIM:
        raise FieldError(f"a sparse vector of {size:,} values; save it with scipy.sparse.save_npz")
    is_sound = type(size) is int and type(places) is type(values) is list
    if not is_sound or not all(type(at) is int and 0 <= at < size for at in places):
        raise FieldError("a sparse vector's indices do not fit its size")
    if not len(set(places)) == len(places) == len(values):
        raise FieldError("a sparse vector needs one value for each of its indices")
    by_place = dict(zip(places, values))
    return [by_place.get(place, 0.0) for place in range(size)]


def number_list(field: str) -> list[float]:
    items, _ = _list_items(field)
    if "..." in items:
        raise FieldError("the list was shortened with '...' as it was saved; save it with tolist()")
    return [number(item) for item in items]
