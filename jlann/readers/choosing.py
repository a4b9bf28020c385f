"""The one place that chooses a table's vector, id and metadata columns, for every format."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jlann.checks import MAX_DENSE_DIM
from jlann.errors import FormatError
from jlann.readers.columns import (
    ID_NAME,
    MAYBE_VECTOR_NAME,
    TEXT_NAME,
    VECTOR_NAME,
    Column,
    find,
    find_all,
    names_of,
    search,
)
from jlann.readers.fields import is_missing, is_number, list_length, value_of
from jlann.readers.id_values import a_repeat
from jlann.readers.reading import ColumnNames, Contents, Options, listed, shown, too_wide

_CLASS_NAME = re.compile(r"(.*_)?(label|class|target|cluster)")
_HINTS_AT_VECTOR = re.compile(rf"{MAYBE_VECTOR_NAME.pattern}|(.*_)?(embedding|vector)s?_.*")
_INTEGER = re.compile(r"\s*[-+]?[0-9]+\s*")
_PADDED = re.compile(r"\s*0[0-9]+\s*")
_NAME_THE_IDS = "name the ids' column with --id-column, or give --no-id-column"


class Choice(NamedTuple):
    id: Column | None
    vector: list[Column]  # a column for each dimension, or one column of lists
    metadata: list[Column]
    dim: int
    names: ColumnNames
    must_be_distinct: bool  # the ids were guessed, and a repeat shows the guess to be wrong

    @property
    def is_list(self) -> bool:
        return self.vector[0].kind == "list"

    def contents(
        self, name: str, vectors: np.ndarray, ids: np.ndarray | None, metadata: Sequence[list]
    ) -> Contents:
        """Wrap up what was read from the chosen columns."""
        if self.must_be_distinct and ids is not None and (id_ := a_repeat(ids)) is not None:
            raise FormatError(
                f"{name}: column {self.id} looks like the ids, but {shown(id_)} repeats in it; "
                + _NAME_THE_IDS
            )
        keys = [column.name or str(column) for column in self.metadata]
        return Contents(vectors, ids, self.names, dict(zip(keys, metadata)))


def _common_family(columns: Sequence[Column]) -> str | None:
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
        if likely and len(numbers) > 1 and (_common_family(numbers) or longest < len(numbers)):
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
        raise _not_vectors(where, likely[0])
    return likely


def _not_vectors(where: str, column: Column) -> FormatError:
    filled = sorted(filter(str.strip, column.fields), key=lambda field: list_length(field) > 0)
    example = shown(filled[0]) if filled else "no values"
    return FormatError(
        f"{where}: column {column} should be the vector, but holds {example}, not a list of "
        "numbers; if the vector is elsewhere, name it with --columns"
    )


def _guess_vector(where: str, columns: list[Column]) -> list[Column]:
    free = [c for c in columns if not (c.is_index or c.is_named_id or c.is_nested)]
    numbers = [column for column in free if column.kind == "number"]
    if lists := _guess_lists(where, columns, numbers):
        return lists
    # In "id,n_tokens,ada", the vector is more likely the column that cannot be read.
    is_lone_amount = len(numbers) == 1 and numbers[0].is_amount
    if not numbers or (is_lone_amount and len(free) > 1 and len(columns) > 2):
        raise FormatError(
            f"{where}: found no vectors in columns {names_of(columns)}; --columns names them"
        )
    numbers = [column for column in numbers if not _spells_ids(column, numbers)] or numbers
    # A dimension that starts with gaps or typos must fail on them, not vanish.
    family, kept = _common_family(numbers), set(numbers)
    first, last = numbers[0].position, numbers[-1].position
    vector = [
        column
        for column in free
        if column in kept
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
                f"{where}: any of columns {names_of(likely)} could hold the ids; {_NAME_THE_IDS}"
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


def _check_names(where: str, vector: list[Column]) -> None:
    family = _common_family(vector)
    for column in vector:
        is_class = _CLASS_NAME.fullmatch(column.key) and column.is_whole
        if is_class or (family and not column.family):
            raise FormatError(
                f"{where}: column {column} holds numbers but is not named like a dimension; "
                "name the vector's columns with --columns FIRST:LAST, or this one with --id-column"
            )


def _check_for_ids(where: str, vector: list[Column], has_ids: bool, lenient: bool) -> None:
    """Refuse, or point out, a dimension that looks like ids."""
    family, rows = _common_family(vector), len(vector[0].fields)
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


def _named_vector(where: str, columns: list[Column], options: Options) -> list[Column]:
    vector = find_all(where, columns, options.columns or [])
    if not vector or len(set(vector)) < len(vector):
        raise FormatError(f"{where}: --columns must name at least one column, and none twice")
    if len(vector) > 1 and any(column.kind == "list" for column in vector):
        raise FormatError(f"{where}: --columns takes columns of numbers, or one column of lists")
    by_name = {column.name: column for column in vector}
    if options.like and ":" in str(options.columns) and set(options.like.vector) == set(by_name):
        return [by_name[name] for name in options.like.vector]  # a range states no order
    return vector


def _differs(where: str, difference: str, fix: str) -> FormatError:
    return FormatError(f"{where}: the earlier vectors {difference}; if that is meant, {fix}")


def _earlier_vector(
    where: str, columns: list[Column], like: ColumnNames, required: bool
) -> list[Column]:
    """The columns that earlier vectors came from, in the same order."""
    by_name = {(column.name or "").casefold(): column for column in columns}
    by_name |= {column.name or "": column for column in columns}
    found = [by_name.get(name) or by_name.get(name.casefold()) for name in like.vector]
    vector = [column for column in found if column]
    fix = "name this file's with --columns"
    known = {*like.unused, like.id, *(column.name for column in vector)}
    if lacking := [shown(name) for name, column in zip(like.vector, found) if not column]:
        # A table that is merely narrower is refused later, with both widths.
        is_narrower = vector and all(column.name in known for column in columns)
        if is_narrower:
            return vector
        if required:
            raise _differs(where, f"came from {listed(lacking)}, which this file lacks", fix)
        return []
    family = _common_family(vector)
    extra = [c for c in columns if family and c.family == family and c.name not in known]
    if extra:
        raise _differs(where, f"had no {names_of(extra)}", fix)
    return vector


def _known_id(
    where: str, columns: list[Column], options: Options, like: ColumnNames | None
) -> Column | None:
    """The id column that the options name, or that earlier vectors had."""
    if isinstance(options.id_column, str):
        is_elsewhere = options.ids == "elsewhere" and not search(columns, options.id_column)
        return None if is_elsewhere else find(where, columns, options.id_column)
    if options.id_column is False or not like or not like.id:
        return None
    found = [column for column in search(columns, like.id) if column.name]
    if not found and options.is_strict and options.ids != "elsewhere":
        difference = f"had their ids in {shown(like.id)}, which this file lacks"
        raise _differs(where, difference, _NAME_THE_IDS)
    return found[0] if found else None


def _width(where: str, vector: list[Column]) -> int:
    first = vector[0]
    if len(vector) == 1 and first.kind not in ("number", "list"):
        raise _not_vectors(where, first)
    lengths = filter(None, map(list_length, first.fields))
    dim = next(lengths, 0) if first.kind == "list" else len(vector)
    if dim == 0:
        raise _not_vectors(where, first)
    if dim > MAX_DENSE_DIM:
        raise FormatError(f"{where}: {too_wide(dim)}")
    return dim


def _metadata(
    where: str, columns: list[Column], unused: list[Column], names: str | Sequence[str] | None
) -> list[Column]:
    if names == "all":
        return [column for column in unused if column.has_own_name]
    return find_all(where, columns, names or [])


def choose(where: str, columns: list[Column], options: Options, *, lenient: bool = False) -> Choice:
    """Follow the options, then the earlier vectors' names, and guess what both leave open.

    `lenient` warns of a dimension that looks like ids, where otherwise it is refused.
    """
    has_header = columns[0].name is not None
    like = options.like if has_header and options.like and options.like.vector else None
    id_column = _known_id(where, columns, options, like)
    vector: list[Column] = []
    if options.columns is not None:
        vector = _named_vector(where, columns, options)
    elif like:
        vector = _earlier_vector(where, columns, like, required=options.is_strict)
    is_guessed = not vector
    if is_guessed:
        spoken_for = {id_column, *_metadata(where, columns, [], options.metadata)}
        vector = _guess_vector(where, [column for column in columns if column not in spoken_for])
    if id_column in vector:
        raise FormatError(f"{where}: column {id_column} cannot be both the id and a dimension")
    used = set(vector)
    rest = [column for column in columns if column not in used]

    guesses_id = id_column is None and options.id_column is None
    if guesses_id and options.ids != "elsewhere":
        candidates = [column for column in rest if vector[0].is_nested or not column.is_nested]
        lacked_ids = like is not None and like.id is None and options.is_strict
        if like and lacked_ids:
            candidates = [c for c in candidates if c.name not in like.unused]
        id_column = guess_id(where, candidates)
        if lacked_ids and id_column and id_column.has_own_name:
            if id_column.is_named_id:
                raise _differs(where, f"had no ids, but this file has {id_column}", _NAME_THE_IDS)
            id_column = None
    unused = [column for column in rest if column is not id_column]
    metadata = _metadata(where, columns, unused, options.metadata)

    if is_guessed and vector[0].kind != "list":
        _check_names(where, vector)
        if options.id_column is None:
            _check_for_ids(where, vector, id_column is not None, lenient)
        left = [c for c in unused if not (c.is_index or c.is_named_id or c in metadata)]
        left = [column for column in left if column.name or column.kind != "other"]
        if left and options.id_column is not False and options.ids != "elsewhere":
            message = f"{where}: left out {names_of(left)}, as not a column of numbers"
            warnings.warn(f"{message}; --columns names the dimensions", stacklevel=2)

    is_guess = guesses_id and id_column is not None and id_column.key not in ("id", "ids")
    names = _column_names(id_column, vector, unused, options.ids == "elsewhere")
    must_be_distinct = is_guess and options.ids == "distinct"
    return Choice(id_column, vector, metadata, _width(where, vector), names, must_be_distinct)


def _column_names(
    id_column: Column | None, vector: list[Column], unused: list[Column], ids_elsewhere: bool
) -> ColumnNames:
    several = f"{len(vector):,} columns, {vector[0]} to {vector[-1]}"
    ids = f"ids from column {id_column}" if id_column else "no ids"
    summary = f"vectors from {several if len(vector) > 1 else f'column {vector[0]}'}"
    id_name = None
    if id_column or ids_elsewhere:
        id_name = id_column.name if id_column and id_column.has_own_name else ""
    names = [column.name or "" for column in vector]
    return ColumnNames(
        vector=names if all(names) and len(set(names)) == len(names) else [],
        id=id_name,
        unused=[column.name for column in unused if column.name is not None],
        summary=summary if ids_elsewhere else f"{summary}, and {ids}",
        ids_count_rows=bool(id_column and not id_column.has_own_name and id_column.counts_rows),
    )
