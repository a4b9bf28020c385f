"""A table's columns, and what their names and first values say about them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse
from typing import Literal

from jlann.errors import FormatError
from jlann.readers.fields import BLANKS, is_missing, is_number, list_length, value_of
from jlann.readers.reading import listed, shown

Kind = Literal["number", "list", "text", "other"]  # "other" is empty, or of no use in a vector

# Each is matched against a `plain_name`.
ID_NAME = re.compile(r"(.*_)?(ids?|uid|uuid|guid|sku)|id_\D.*|(user|item|doc|movie|row|product)id")
TEXT_NAME = re.compile(r"name|title|word|token")
VECTOR_NAME = re.compile(r"(.*_)?(embedding|vector|vec|emb)s?(_(json|str|base64|b64|bytes))?")
MAYBE_VECTOR_NAME = re.compile(rf"{VECTOR_NAME.pattern}|(.*_)?(feature|value)s?")
_MAYBE_ID_NAME = re.compile(r"(.*_)?(key|name|title|label|index|idx|no|nr|num|number|code)|row")
_INDEX_NAME = re.compile(r"index|level_\d+|unnamed_\d+(_\d+)?|index_level_\d+|null_dask_index")
_AMOUNT_NAME = re.compile(r"(n|num)_.*|(.*_)?(count|tokens|duration|length|size|year|price|score)")
_PROSE_NAME = re.compile(r"(.*_)?(text|content|body|chunk|passage|sentence|abstract|document)s?")
_CODES = re.compile(r"[0-9|; ]*")


def plain_name(name: str) -> str:
    """A name in lower case, with its words joined by "_"."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_id_name(name: str) -> bool:
    patterns = ID_NAME, TEXT_NAME, _MAYBE_ID_NAME, _INDEX_NAME
    return any(pattern.fullmatch(plain_name(name)) for pattern in patterns)


def is_vector_name(name: str) -> bool:
    return bool(VECTOR_NAME.fullmatch(plain_name(name)))


def kind_of(fields: Sequence[str]) -> Kind:
    """Judge a column by most of its fields, so that a bad one is an error and not a new kind."""
    others = list(filterfalse(is_number, fields))
    numbers = len(fields) - len(others)
    others = [field for field in others if not is_missing(field)]
    lists = sum(list_length(field) > 0 for field in others)
    if lists and 2 * lists >= numbers + len(others):
        return "list"
    if numbers and numbers >= len(others):
        return "number"
    return "text" if any(field.strip(BLANKS) for field in fields) else "other"


@dataclass(eq=False)
class Column:
    position: int
    name: str | None  # None in a table with no header
    kind: Kind
    fields: Sequence[str]  # its first values, as text
    is_marked_index: bool = False
    is_nested: bool = False  # inside an object, and named by a path such as "meta.price"

    def __post_init__(self) -> None:
        if self.kind == "list" and (self.key == "id" or TEXT_NAME.fullmatch(self.key)):
            self.kind = "list" if self.fields[0].startswith("[") else "text"  # such as "12 34"
        if self.kind == "list" and self.name and not MAYBE_VECTOR_NAME.search(self.key):
            cells = "".join(self.fields)
            if _CODES.fullmatch(cells) and ("|" in cells or ";" in cells):
                self.kind = "text"  # categories, such as "3|17"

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
        numbers = filter(is_number, self.fields)
        return self.kind == "number" and all(value_of(field).is_integer() for field in numbers)

    @property
    def is_distinct(self) -> bool:
        return len(set(self.fields)) == len(self.fields)

    @property
    def is_mostly_distinct(self) -> bool:
        """Whether its repeats look like slips, and not like the values of a category."""
        return 2 * len(set(self.fields)) > len(self.fields)

    @property
    def could_be_ids(self) -> bool:
        return self.kind == "text" or (self.is_whole and self.is_distinct and not self.is_amount)

    @property
    def is_amount(self) -> bool:
        return bool(_AMOUNT_NAME.fullmatch(self.key))

    @property
    def is_named_prose(self) -> bool:
        return self.kind == "text" and bool(_PROSE_NAME.fullmatch(self.key))

    @property
    def is_prose(self) -> bool:
        """Whether it holds sentences, as a table of texts does."""
        if self.kind != "text" or self.is_named_id or self.is_index:
            return False
        sentences = sum(len(field.split()) > 2 or len(field) > 80 for field in self.fields)
        return self.is_named_prose or 2 * sentences > len(self.fields)

    @property
    def has_own_name(self) -> bool:
        """False for what pandas makes up, such as "Unnamed: 0"."""
        return bool(self.key) and not _INDEX_NAME.fullmatch(self.key)

    @cached_property
    def is_index(self) -> bool:
        """Whether this is the row index that pandas or R writes beside a table."""
        if self.is_marked_index or self.name is None or self.has_own_name:
            return self.is_marked_index
        if not self.key and not (self.position == 0 or self.is_distinct or self.kind == "text"):
            return False
        return self.kind == "text" or self.is_whole

    @property
    def counts_rows(self) -> bool:
        """Whether it goes up by one in each row, from wherever a slice of the table began."""
        if not self.is_whole or not all(map(is_number, self.fields)):
            return False
        return len({value_of(field) - row for row, field in enumerate(self.fields)}) == 1

    @cached_property
    def is_named_id(self) -> bool:
        if ID_NAME.fullmatch(self.key) or TEXT_NAME.fullmatch(self.key):
            return self.kind != "list"
        return bool(_MAYBE_ID_NAME.fullmatch(self.key)) and self.could_be_ids and not self.is_index


def names_of(columns: Sequence[Column]) -> str:
    return listed([str(column) for column in columns])


def search(columns: Sequence[Column], name: str) -> list[Column]:
    """The columns with this name; failing that, in another case; failing that, this number."""
    folded = name.strip().casefold()
    return (
        [column for column in columns if column.name == name]
        or [column for column in columns if column.name and column.name.casefold() == folded]
        or [column for column in columns if str(column.position + 1) == folded]
    )


def find(where: str, columns: Sequence[Column], name: str) -> Column:
    found = search(columns, name)
    if len(found) != 1:
        count = f"{len(found)} columns are named" if found else "there is no column"
        raise FormatError(f"{where}: {count} {name!r}; the columns are {names_of(columns)}")
    return found[0]


def find_all(
    where: str,
    columns: Sequence[Column],
    names: str | Sequence[str],
    optional: Collection[str] = (),
) -> list[Column]:
    """Find a list of names, or "a,b,c". Any of them may be a range, "first:last"."""
    if isinstance(names, str):
        names = [names] if search(columns, names) else names.split(",")
    exact = {column.name: column for column in columns}
    found: list[Column] = []
    for name in names:
        first, colon, last = name.partition(":")
        if name in optional and not (search(columns, name) or search(columns, first)):
            continue
        if len(exact) == len(columns) and name in exact:
            found.append(exact[name])
        elif colon and not search(columns, name):
            start = find(where, columns, first).position if first else 0
            stop = find(where, columns, last).position if last else columns[-1].position
            found += [column for column in columns if start <= column.position <= stop]
        else:
            found.append(find(where, columns, name))
    return found
