"""Settles what kind of value a column of metadata holds, and reads its cells as that kind."""

import datetime as dt
import json
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jlann.readers import fields
from jlann.readers.reading import Contents, Options, and_more, shown

_INTEGER = re.compile(r"[-+]?[0-9]+")
_ZERO_LED = re.compile(r"-?0[0-9][0-9.,]*")
_CODE = re.compile(rf"{_ZERO_LED.pattern}|\+[0-9]+|-?[0-9]{{19,}}")  # lost if read as a number
# A spreadsheet's error, a dash for nothing, or a number with a unit or a thousands separator.
_MEANT_AS_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[-–—]+|[^\w\s]{0,2} ?[0-9][0-9,.' \xa0]*[^\w\s]{0,2}")


class Cells(list[str]):
    """A column of delimited text, which gives its values no type. `point` is its decimal mark."""

    def __init__(self, cells: Iterable[str], point: str) -> None:
        super().__init__(cells)
        self.point = point


def _number(text: str, point: str) -> int | float:
    other_mark = "." if point == "," else ","
    if not fields.is_number(text) or other_mark in text or _CODE.fullmatch(text):
        raise ValueError
    return int(text) if _INTEGER.fullmatch(text) else fields.value_of(text)


def _json(text: str, kind: type) -> Any:
    if not isinstance(value := json.loads(text), kind):
        raise ValueError
    return value


def _moment(text: str, is_zoned: bool) -> dt.date:
    moment = dt.datetime.fromisoformat(text)
    if (moment.tzinfo is not None) != is_zoned:
        raise ValueError
    return moment.date() if len(text) <= len("2024-05-31") else moment


# By the names that `Index.info` gives the kinds of a field's values.
_READERS: dict[str, Callable[[str, str], Any]] = {
    "number": _number,
    "boolean": lambda text, _: bool(["false", "true", "0", "1"].index(text.lower()) % 2),
    "list": lambda text, _: _json(text, list),
    "dict": lambda text, _: _json(text, dict),
    "date": lambda text, _: _moment(text, False),
    "date with a time zone": lambda text, _: _moment(text, True),
    "time of day": lambda text, _: dt.time.fromisoformat(text),
}


def _read_as(kinds: Sequence[str], values: list[Any], point: str) -> tuple[list[Any], list[int]]:
    """Read text as the first kind that fits it. Also give the rows that stay text, as strays."""

    def read(text: str) -> Any:
        if fields.is_missing(text):
            return None
        for kind in kinds:
            try:
                return _READERS[kind](text.strip(fields.BLANKS), point)
            except (ValueError, RecursionError):
                pass
        return text

    found = [read(value) if isinstance(value, str) else value for value in values]
    if any(type(new) is float and isinstance(old, str) for old, new in zip(values, found)):
        found = [float(value) if type(value) is int else value for value in found]
    return found, [row for row, value in enumerate(found) if isinstance(value, str)]


def _guess_kind(cells: Cells) -> str:
    given = [cell.strip(fields.BLANKS) for cell in cells if not fields.is_missing(cell)]
    if not given:
        return "text"
    if all(cell.lower() in ("true", "false") for cell in given):
        return "boolean"
    if all(cell.startswith("[") for cell in given):
        return "text" if _read_as(["list"], given, cells.point)[1] else "list"
    if 2 * sum(bool(_MEANT_AS_NUMBER.match(cell)) for cell in given) < len(given):
        return "text"
    values, rows = _read_as(["number"], given, cells.point)
    strays, numbers = [given[row] for row in rows], len(given) - len(rows)
    code = _ZERO_LED if float in map(type, values) else _CODE
    if not numbers or any(map(code.fullmatch, strays)):
        return "text"
    words = sum(not _MEANT_AS_NUMBER.fullmatch(stray) for stray in strays)
    return "number" if 2 * words <= numbers else "text"


def _as_text(value: Any) -> Any:
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, float):  # pandas makes floats of whole numbers that have gaps
        return None if value != value else repr(value).removesuffix(".0")
    return json.dumps(value) if isinstance(value, int) else value


def typed_values(values: list[Any], held: Sequence[str] = ()) -> tuple[list[Any], list[int]]:
    """A column as the kinds that its field `held` before, or else as its own; and its strays."""
    is_untyped = isinstance(values, Cells)
    if isinstance(values, Cells) and not held:
        held = [_guess_kind(values)]
    elif not is_untyped and (not held or ("text" in held and len(held) > 1)):
        return values, []
    if kinds := [kind for kind in _READERS if kind in held]:
        return _read_as(kinds, values, getattr(values, "point", "."))
    if is_untyped:
        return [None if cell in ("", fields.NULL) else cell for cell in values], []
    return list(map(_as_text, values)), []


def joined(columns: list[list[Any]]) -> list[Any]:
    """The parts of a column. Cells stay untyped, so that all of them are judged together."""
    points = {getattr(column, "point", None) for column in columns}
    if len(points) == 1 and (point := points.pop()):
        return Cells((cell for column in columns for cell in column), point)
    return [value for column in columns for value in typed_values(column)[0]]


def with_typed_metadata(where: str, contents: Contents, options: Options) -> Contents:
    metadata, as_text = {}, {name.casefold() for name in options.texts}
    for name, column in contents.metadata.items():
        held = ["text"] if name.casefold() in as_text else options.kinds.get(name, [])
        metadata[name], strays = typed_values(column, held)
        if strays:
            row, kind = strays[0], next((kind for kind in held if kind != "text"), "number")
            place = f"row {row}" if contents.ids is None else f"id {shown(contents.ids[row])}"
            cell = shown(column[row]) + and_more(strays)
            warnings.warn(
                f"{where}, {place}: in column {shown(name)}, {cell} is not a {kind}; "
                f"it is kept as text, which no comparison with a {kind} finds",
                stacklevel=2,
            )
    return contents._replace(metadata=metadata)
