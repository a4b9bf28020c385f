"""Guesses which of a table's columns are the vector and the ids, and doubts its own guesses."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

from jlann.errors import FormatError
from jlann.readers.columns import (
    ID_NAME,
    MAYBE_VECTOR_NAME,
    TEXT_NAME,
    VECTOR_NAME,
    Column,
    names_of,
)
from jlann.readers.fields import is_missing, is_number, list_length, value_of
from jlann.readers.reading import shown

_CLASS_NAME = re.compile(r"(.*_)?(label|class|target|cluster)")
_HINTS_AT_VECTOR = re.compile(rf"{MAYBE_VECTOR_NAME.pattern}|(.*_)?(embedding|vector)s?_.*")
_COORDINATE_NAME = re.compile(r"[a-z]|lat|latitude|lon|long|lng|longitude")
_INTEGER = re.compile(r"\s*[-+]?[0-9]+\s*")
_PADDED = re.compile(r"\s*0[0-9]+\s*")
NAME_THE_IDS = "name the ids' column with --id-column, or give --no-id-column"


def common_family(columns: Sequence[Column]) -> str | None:
    """The numbered family of names, such as d0, d1, d2, that most of the columns belong to."""
    family, count = Counter(column.family for column in columns).most_common(1)[0]
    return family if count >= 2 and 2 * count > len(columns) else None


def _spells_ids(column: Column, among: Sequence[Column]) -> bool:
    """Whether a column of mostly whole numbers holds what no dimension would: `007`, or a word."""
    if column.family or not column.is_whole or not column.is_distinct:
        return False
    if any(map(_PADDED.fullmatch, column.fields)):
        others = (field for other in among if other is not column for field in other.fields)
        return not any(map(_PADDED.fullmatch, others))
    words = [field for field in column.fields if not is_number(field) and not is_missing(field)]
    return bool(words) and column is among[0] and not any(c.is_whole for c in among[1:])


def _guess_lists(where: str, columns: list[Column], numbers: list[Column]) -> list[Column]:
    """The one column that holds whole vectors, if any does or is named as if it did."""
    lists = [column for column in columns if column.kind == "list"]
    named = [c for c in columns if VECTOR_NAME.fullmatch(c.key) and c.kind != "number"]
    likely = (
        [column for column in named if column.kind == "list"]
        or [column for column in named if not column.is_nested or not lists]
        or [c for c in lists if MAYBE_VECTOR_NAME.fullmatch(c.key) and not c.is_nested]
    )
    if not likely:
        likely = [column for column in lists if not column.is_nested or len(numbers) < 2]
        longest = max((list_length(field) for c in likely for field in c.fields), default=0)
        if likely and len(numbers) > 1 and (common_family(numbers) or longest < len(numbers)):
            raise FormatError(
                f"{where}: the vector could be the lists in {names_of(likely)}, "
                f"or the numbers in {names_of(numbers)}; say which with --columns"
            )
    if not likely and all(column.is_whole and not column.family for column in numbers):
        # Beside nothing but counts, even "features" or "embedding_v2" must be the vector.
        likely = [c for c in columns if _HINTS_AT_VECTOR.fullmatch(c.key) and c.kind != "number"]
    likely = [column for column in likely if not column.is_nested] or likely
    if len(likely) > 1:
        raise FormatError(
            f"{where}: columns {names_of(likely)} hold lists; pick one with --columns"
        )
    if likely and likely[0].kind != "list":
        raise not_vectors(where, likely[0])
    return likely


def not_vectors(where: str, column: Column) -> FormatError:
    filled = sorted(filter(str.strip, column.fields), key=lambda field: list_length(field) > 0)
    example = shown(filled[0]) if filled else "no values"
    return FormatError(
        f"{where}: column {column} should be the vector, but holds {example}, not a list of "
        "numbers; if the vector is elsewhere, name it with --columns"
    )


def _describe_rows(numbers: list[Column], columns: list[Column]) -> bool:
    """Whether a few numbers are facts about their rows, such as a page, and not dimensions."""
    names = _COORDINATE_NAME, MAYBE_VECTOR_NAME
    if len(numbers) > 8 or common_family(numbers):
        return False
    if any(name.fullmatch(column.key) for column in numbers for name in names):
        return False
    # In "id,n_tokens,ada", the vector is more likely the column that cannot be read.
    others = [c for c in columns if not (c.is_index or c in numbers)]
    has_more_than_ids = len(others) > 1 or not all(column.is_named_id for column in others)
    lone = numbers[0] if len(numbers) == 1 and numbers[0].name else None
    if lone and not lone.family and has_more_than_ids and len(columns) > 2:
        return True
    are_counts = all(column.is_whole or column.is_amount for column in numbers)
    return any(c.is_prose and (are_counts or c.is_named_prose) for c in columns)


def guess_vector(where: str, columns: list[Column], kept: Collection[Column]) -> list[Column]:
    """The vector among the columns that are not `kept` for another use."""
    whole_table, columns = columns, [column for column in columns if column not in kept]
    free = [c for c in columns if not (c.is_index or c.is_named_id or c.is_nested)]
    numbers = [column for column in free if column.kind == "number"]
    if lists := _guess_lists(where, columns, numbers):
        return lists
    if not numbers or _describe_rows(numbers, whole_table):
        prose = [column for column in whole_table if column.is_prose][-1:]
        embed = "".join(f", and build --embed {column} makes them from text" for column in prose)
        raise FormatError(
            f"{where}: found no vectors in columns {names_of(columns)}; --columns names them{embed}"
        )
    numbers = [column for column in numbers if not _spells_ids(column, numbers)] or numbers
    # A dimension that starts with gaps or typos must fail on them, not vanish.
    family, taken = common_family(numbers), set(numbers)
    first, last = numbers[0].position, numbers[-1].position
    vector = [
        column
        for column in free
        if column in taken
        or (family and column.family == family)
        or (first < column.position < last and all(map(is_missing, column.fields)) and not family)
    ]
    if family and all(column.family == family for column in vector):
        # Tools that sort names put d10 before d2.
        vector.sort(key=lambda column: [int(n) for n in re.findall(r"\d{1,18}", column.key)])
    return vector


def guess_id(where: str, columns: Sequence[Column]) -> Column | None:
    """Take the column with the best claim to be the ids, and refuse a tie."""
    columns = [c for c in columns if c.kind in ("text", "number") or c.key == "id"]
    varied = [column for column in columns if column.is_mostly_distinct]
    indexes = [column for column in varied if column.is_index]
    for candidates in (
        [column for column in columns if column.key in ("id", "ids")],
        [column for column in indexes if column.has_own_name],
        [column for column in varied if ID_NAME.fullmatch(column.key)],
        [column for column in indexes if column.kind == "text"],
        [column for column in varied if column.is_named_id],
        [column for column in indexes if column.is_distinct and not column.counts_rows],
        # These repeat, so they will be refused. That beats passing over them in silence.
        [c for c in columns if ID_NAME.fullmatch(c.key) or TEXT_NAME.fullmatch(c.key)],
        [
            column
            for column in varied
            if column.could_be_ids and not column.is_index and (column.is_distinct or not indexes)
        ],
        sorted((c for c in indexes if c.is_distinct), key=lambda c: c.fields[0] == "0")[:1],
    ):
        likely = [column for column in candidates if column.is_distinct] or candidates
        likely = [column for column in likely if not column.is_nested] or likely
        if len(likely) > 1:
            raise FormatError(
                f"{where}: any of columns {names_of(likely)} could hold the ids; {NAME_THE_IDS}"
            )
        if likely:
            return likely[0]
    return None


def _rises(column: Column) -> bool:
    values = [value_of(field) for field in column.fields if is_number(field)]
    return all(low < high for low, high in pairwise(values))


def _leads_like_ids(vector: Sequence[Column]) -> bool:
    """Whether the first of many columns of whole numbers is unlike the last."""
    first, last = vector[0], vector[-1]
    if len(first.key) > 2 and all(len(column.key) == 1 for column in vector[1:]):
        return True
    if len(first.fields) >= 3 and _rises(first) and (first.counts_rows or not _rises(last)):
        return True
    return len(first.fields) >= 20 and not last.is_distinct


def check_names(where: str, vector: list[Column]) -> None:
    family = common_family(vector)
    for column in vector:
        is_class = _CLASS_NAME.fullmatch(column.key) and column.is_whole
        if is_class or (family and not column.family):
            raise FormatError(
                f"{where}: column {column} holds numbers but is not named like a dimension; "
                "name the vector's columns with --columns FIRST:LAST, or this one with --id-column"
            )


def check_for_ids(where: str, vector: list[Column], has_ids: bool, lenient: bool) -> None:
    """Refuse, or point out, a dimension that looks like ids."""
    family, rows = common_family(vector), len(vector[0].fields)
    if len(vector) < 2 or rows < (3 if has_ids else 2):
        return
    whole = [column for column in vector if column.is_whole]
    stands_out = len(whole) <= max(1, len(vector) // 10)
    for column in whole:
        if not column.is_distinct or (family and column.family == family):
            continue
        if not (stands_out or (column is vector[0] and _leads_like_ids(vector))):
            continue
        doubt = f"{where}: column {column} holds distinct whole numbers, as ids do"
        fix = f"give --id-column {column} if they are ids, or --no-id-column if not"
        typed_as_integers = all(map(_INTEGER.fullmatch, column.fields))
        if stands_out and typed_as_integers and rows >= 3 and not (lenient or has_ids):
            raise FormatError(f"{doubt}; {fix}")
        fix = "--columns names the dimensions" if has_ids else fix
        warnings.warn(f"{doubt}, but is read as a dimension; {fix}", stacklevel=2)
        return
