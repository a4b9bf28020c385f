"""Decides which of a table's columns hold the vector, and which the id."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse, pairwise
from typing import Literal, NamedTuple

from jlann.errors import FormatError
from jlann.readers.fields import BLANKS, is_missing, is_number, list_length, value_of
from jlann.readers.reading import Options, listed, shown

Kind = Literal["number", "list", "text", "empty"]

# Matched against a name in lower case with its words joined by "_".
_ID_NAME = re.compile(r"(.*_)?(ids?|uid|uuid|guid)|id_\D.*|(user|item|doc|movie|row|product)id")
_TEXT_NAME = re.compile(r"name|title|word|token|sku")
_MAYBE_ID_NAME = re.compile(r"(.*_)?(key|name|title|label|index|idx|no|nr|num|number|code)|row")
_INDEX_NAME = re.compile(r"index|level_\d+|unnamed_\d+(_\d+)?|index_level_\d+")
_CLASS_NAME = re.compile(r"(.*_)?(label|class|target|cluster)")
VECTOR_NAME = re.compile(r"(.*_)?(embedding|vector|vec|emb|feature|value)s?")
_INTEGER = re.compile(r"\s*[-+]?[0-9]+\s*")
_PADDED = re.compile(r"\s*0[0-9]+\s*")


def plain_name(name: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_id_name(name: str) -> bool:
    patterns = _ID_NAME, _TEXT_NAME, _MAYBE_ID_NAME, _INDEX_NAME
    return any(pattern.fullmatch(plain_name(name)) for pattern in patterns)


def kind_of(cells: Sequence[str]) -> Kind:
    """Judge a column by most of its cells, so that one bad cell is an error and not a new kind."""
    others = list(filterfalse(is_number, cells))
    numbers = len(cells) - len(others)
    others = [cell for cell in others if not is_missing(cell)]
    lists = sum(list_length(cell) > 0 for cell in others)
    if lists and 2 * lists >= numbers + len(others):
        return "list"
    if numbers and numbers >= len(others):
        return "number"
    return "text" if any(cell.strip(BLANKS) for cell in cells) else "empty"


@dataclass
class Column:
    position: int
    name: str | None  # None in a table with no header
    kind: Kind
    cells: Sequence[str]  # its first values, as text
    is_marked_index: bool = False

    def __post_init__(self) -> None:
        if self.key == "id" or _TEXT_NAME.fullmatch(self.key):
            is_bare_list = self.kind == "list" and not self.cells[0].startswith("[")
            self.kind = "text" if is_bare_list else self.kind  # an id such as "12 34"

    def __str__(self) -> str:
        return shown(self.name) if self.name else str(self.position + 1)

    @cached_property
    def key(self) -> str:
        return plain_name(self.name or "")

    @cached_property
    def family(self) -> str | None:
        """What is left of a name like `dim_7` without its number."""
        stem, count = re.subn(r"\d+", "#", self.key)
        return stem if count else None

    @cached_property
    def is_whole(self) -> bool:
        numbers = filter(is_number, self.cells)
        return self.kind == "number" and all(value_of(cell).is_integer() for cell in numbers)

    @property
    def is_distinct(self) -> bool:
        return len(set(self.cells)) == len(self.cells)

    @property
    def could_be_ids(self) -> bool:
        return self.kind == "text" or (self.is_whole and self.is_distinct)

    @cached_property
    def is_index(self) -> bool:
        """Whether this is the row index that pandas or R writes beside a table."""
        if self.is_marked_index or _INDEX_NAME.fullmatch(self.key):
            return self.is_marked_index or self.kind == "text" or self.is_whole
        return self.name == "" and self.kind != "empty" and self.could_be_ids

    @property
    def counts_rows(self) -> bool:
        return [cell.strip() for cell in self.cells] == list(map(str, range(len(self.cells))))

    @cached_property
    def is_named_id(self) -> bool:
        if _ID_NAME.fullmatch(self.key) or _TEXT_NAME.fullmatch(self.key):
            return self.kind != "list"
        return bool(_MAYBE_ID_NAME.fullmatch(self.key)) and self.could_be_ids and not self.is_index


class Choice(NamedTuple):
    id: Column | None
    vector: list[Column]  # a column for each dimension, or one column of lists

    @property
    def is_list(self) -> bool:
        return self.vector[0].kind == "list"


def _names(columns: Sequence[Column]) -> str:
    return listed([str(column) for column in columns])


def _search(columns: Sequence[Column], name: str) -> list[Column]:
    folded = name.strip().casefold()
    return (
        [column for column in columns if column.name == name]
        or [column for column in columns if column.name and column.name.casefold() == folded]
        or [column for column in columns if str(column.position + 1) == folded]
    )


def _find(where: str, columns: Sequence[Column], name: str) -> Column:
    found = _search(columns, name)
    if len(found) != 1:
        count = f"{len(found)} columns are named" if found else "there is no column"
        raise FormatError(f"{where}: {count} {name!r}; the columns are {_names(columns)}")
    return found[0]


def _named_columns(
    where: str, columns: Sequence[Column], names: str | Sequence[str]
) -> list[Column]:
    if isinstance(names, str):
        names = [names] if _search(columns, names) else names.split(",")
    exact = {column.name: column for column in columns}
    chosen: list[Column] = []
    for name in names:
        first, colon, last = name.partition(":")
        if len(exact) == len(columns) and name in exact:
            chosen.append(exact[name])
        elif colon and not _search(columns, name):
            start = _find(where, columns, first).position if first else 0
            stop = _find(where, columns, last).position if last else columns[-1].position
            chosen += [column for column in columns if start <= column.position <= stop]
        else:
            chosen.append(_find(where, columns, name))
    if not chosen or len({column.position for column in chosen}) < len(chosen):
        raise FormatError(f"{where}: --columns must name at least one column, and none twice")
    if len(chosen) > 1 and any(column.kind == "list" for column in chosen):
        raise FormatError(f"{where}: --columns takes columns of numbers, or one column of lists")
    return chosen


def _common_family(columns: Sequence[Column]) -> str | None:
    """The numbered family of names, such as d0, d1, d2, that most of the columns belong to."""
    family, count = Counter(column.family for column in columns).most_common(1)[0]
    return family if count >= 2 and 2 * count > len(columns) else None


def _spells_ids(column: Column, among: Sequence[Column]) -> bool:
    """Whether a column of mostly whole numbers holds what no dimension would: `007`, or a word."""
    if column.family or not column.is_whole or not column.is_distinct:
        return False
    if any(map(_PADDED.fullmatch, column.cells)):
        return not any(
            _PADDED.fullmatch(cell) for c in among if c is not column for cell in c.cells
        )
    words = [cell for cell in column.cells if not is_number(cell) and not is_missing(cell)]
    return bool(words) and column is among[0] and not any(c.is_whole for c in among[1:])


def _guess_vector(where: str, columns: Sequence[Column]) -> list[Column]:
    lists = [column for column in columns if column.kind == "list"]
    if len(lists) > 1:
        named = [column for column in lists if VECTOR_NAME.fullmatch(column.key)]
        if len(named) != 1:
            raise FormatError(
                f"{where}: columns {_names(lists)} hold lists; pick one with --columns"
            )
        return named
    free = [column for column in columns if not (column.is_index or column.is_named_id)]
    numbers = [column for column in free if column.kind == "number"]
    if lists and (VECTOR_NAME.fullmatch(lists[0].key) or len(numbers) < 2):
        return lists
    if lists:
        if _common_family(numbers) or max(map(list_length, lists[0].cells)) < len(numbers):
            raise FormatError(
                f"{where}: the vector could be the lists in column {lists[0]}, "
                f"or the numbers in {_names(numbers)}; say which with --columns"
            )
        return lists
    if not numbers:
        raise FormatError(f"{where}: found no vectors in columns {_names(columns)}")
    numbers = [column for column in numbers if not _spells_ids(column, numbers)] or numbers
    # A dimension that starts with gaps or typos must fail on them, not vanish.
    family, kept = _common_family(numbers), {column.position for column in numbers}
    first, last = numbers[0].position, numbers[-1].position
    vector = [
        column
        for column in free
        if column.position in kept
        or (family and column.family == family)
        or (first < column.position < last and all(map(is_missing, column.cells)) and not family)
    ]
    if family and all(column.family == family for column in vector):
        # Tools that sort names put d10 before d2.
        vector.sort(key=lambda column: [int(n) for n in re.findall(r"\d{1,18}", column.key)])
    return vector


def _guess_id(where: str, columns: Sequence[Column]) -> Column | None:
    indexes = [column for column in columns if column.is_index]
    others = [column for column in columns if column.could_be_ids and not column.is_index]
    for candidates in (
        [column for column in columns if column.key in ("id", "ids")],
        [column for column in indexes if column.key and not _INDEX_NAME.fullmatch(column.key)],
        [column for column in columns if column.is_named_id and _ID_NAME.fullmatch(column.key)],
        [column for column in indexes if not column.counts_rows],
        [column for column in columns if column.is_named_id],
        [column for column in others if column.is_distinct or not indexes],
        indexes[:1],
    ):
        likely = [column for column in candidates if column.is_distinct] or candidates
        if len(likely) > 1:
            raise FormatError(
                f"{where}: any of columns {_names(likely)} could hold the ids; "
                "pick one with --id-column, or give --no-id-column"
            )
        if likely:
            return likely[0]
    return None


def _rises(column: Column) -> bool:
    values = [value_of(cell) for cell in column.cells if is_number(cell)]
    return all(low < high for low, high in pairwise(values))


def _leads_like_ids(vector: Sequence[Column]) -> bool:
    """Whether the first of many columns of whole numbers is unlike the last."""
    first, last = vector[0], vector[-1]
    if len(first.key) > 2 and all(len(column.key) == 1 for column in vector[1:]):
        return True
    if len(first.cells) >= 3 and _rises(first) and (first.counts_rows or not _rises(last)):
        return True
    return len(first.cells) >= 20 and not last.is_distinct


def _check_dimensions(where: str, choice: Choice, may_hold_ids: bool, lenient: bool) -> None:
    """Refuse, or point out, a column of numbers that does not look like a dimension."""
    vector, rows = choice.vector, len(choice.vector[0].cells)
    family = _common_family(vector)
    for column in vector:
        if (family and not column.family) or (
            _CLASS_NAME.fullmatch(column.key) and column.is_whole
        ):
            raise FormatError(
                f"{where}: column {column} holds numbers but is not named like a dimension; "
                "name the vector's columns with --columns FIRST:LAST, or this one with --id-column"
            )
    if not may_hold_ids or len(vector) < 2 or rows < (3 if choice.id else 2):
        return
    whole = [column for column in vector if column.is_whole]
    for column in whole:
        if not column.is_distinct or (family and column.family == family):
            continue
        stands_out = len(whole) <= max(1, len(vector) // 10)
        if not (stands_out or (column is vector[0] and _leads_like_ids(vector))):
            continue
        doubt = f"{where}: column {column} holds distinct whole numbers, as ids do"
        fix = f"give --id-column {column} if they are ids, or --no-id-column if not"
        typed_as_integers = all(map(_INTEGER.fullmatch, column.cells))
        if stands_out and typed_as_integers and rows >= 3 and not (lenient or choice.id):
            raise FormatError(f"{doubt}; {fix}")
        fix = "--columns names the dimensions" if choice.id else fix
        warnings.warn(f"{doubt}, but is read as a dimension; {fix}", stacklevel=2)
        return


def choose(
    where: str, columns: Sequence[Column], options: Options, *, lenient: bool = False
) -> Choice:
    """Follow the options, and guess what they leave open. `lenient` warns of ids, not refuses."""
    id_column = None
    if isinstance(options.id_column, str):
        id_column = _find(where, columns, options.id_column)
    if options.columns is not None:
        vector = _named_columns(where, columns, options.columns)
        if id_column in vector:
            raise FormatError(f"{where}: column {id_column} cannot be both the id and a dimension")
    else:
        vector = _guess_vector(where, [column for column in columns if column is not id_column])
    used = {column.position for column in vector}
    rest = [c for c in columns if c.position not in used and c.kind != "list"]
    if options.id_column is None:
        id_column = _guess_id(where, [c for c in rest if c.kind != "empty" or c.key == "id"])
    choice = Choice(id_column, vector)
    if options.columns is None and not choice.is_list:
        _check_dimensions(where, choice, options.id_column is None, lenient)
        left = [c for c in rest if c is not id_column and not (c.is_index or c.is_named_id)]
        left = [column for column in left if column.name or column.kind != "empty"]
        if left and options.id_column is not False:
            message = f"{where}: left out {_names(left)}, as not a column of numbers"
            warnings.warn(f"{message}; --columns names the dimensions", stacklevel=2)
    return choice
