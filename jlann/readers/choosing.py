"""The one place that chooses a table's vector, id and metadata columns, for every format."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jlann.checks import MAX_DENSE_DIM
from jlann.errors import FormatError
from jlann.readers.columns import ID_NAME, Column, find, find_all, is_vector_name, names_of, search
from jlann.readers.fields import list_length
from jlann.readers.guessing import (
    NAME_THE_IDS,
    check_for_ids,
    check_names,
    common_family,
    guess_id,
    guess_vector,
    not_vectors,
)
from jlann.readers.id_values import a_repeat
from jlann.readers.reading import ColumnNames, Contents, Options, listed, shown, too_wide


class ColumnRoles(NamedTuple):
    id: Column | None
    vector: list[Column]  # a column for each dimension, or one column of lists, or none
    metadata: list[Column]
    dim: int
    names: ColumnNames
    must_be_distinct: bool  # the ids were guessed, and a repeat shows the guess to be wrong

    @property
    def is_list(self) -> bool:
        return bool(self.vector) and self.vector[0].kind == "list"

    def contents(
        self, name: str, vectors: np.ndarray, ids: np.ndarray | None, metadata: Sequence[list]
    ) -> Contents:
        """Wrap up what was read from the chosen columns."""
        if self.must_be_distinct and ids is not None and (id_ := a_repeat(ids)) is not None:
            raise FormatError(
                f"{name}: column {self.id} looks like the ids, but {shown(id_)} repeats in it; "
                + NAME_THE_IDS
            )
        keys = [column.name or str(column) for column in self.metadata]
        return Contents(vectors, ids, self.names, dict(zip(keys, metadata)))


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
    family = common_family(vector)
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
        raise _differs(where, difference, NAME_THE_IDS)
    return found[0] if found else None


def _width(where: str, vector: list[Column]) -> int:
    first = vector[0]
    if len(vector) == 1 and first.kind not in ("number", "list"):
        raise not_vectors(where, first)
    lengths = filter(None, map(list_length, first.fields))
    dim = next(lengths, 0) if first.kind == "list" else len(vector)
    if dim == 0:
        raise not_vectors(where, first)
    if dim > MAX_DENSE_DIM:
        raise FormatError(f"{where}: {too_wide(dim)}")
    return dim


def _metadata(
    where: str, columns: list[Column], unused: list[Column], options: Options
) -> list[Column]:
    if options.metadata == "all":
        named = [column for column in unused if column.has_own_name]
    else:
        named = find_all(where, columns, options.metadata or [], options.optional)
    return list(dict.fromkeys(named + find_all(where, columns, options.texts, options.optional)))


def _without_texts(
    where: str, candidates: list[Column], columns: list[Column], options: Options
) -> list[Column]:
    """Text that is there to be searched is not guessed to be the ids."""
    texts = find_all(where, columns, options.texts, options.optional)
    return [c for c in candidates if c not in texts or ID_NAME.fullmatch(c.key)]


def _id_without_vectors(where: str, columns: list[Column], options: Options) -> Column | None:
    if options.id_column is not None:
        return find(where, columns, options.id_column) if options.id_column else None
    like = options.like
    if like and like.id and (usual := search(columns, like.id)):
        return usual[0]
    if options.holds == "fields":
        if like and like.id != "":  # the earlier table had no ids, or this one lacks them
            return _known_id(where, columns, options, like)
        outer = [column for column in columns if not column.is_nested]
        return guess_id(where, _without_texts(where, outer, columns, options))
    own = [column for column in columns if not column.is_marked_index or column.has_own_name]
    if column := own[0] if len(own) == 1 else guess_id(where, columns):
        return column
    raise FormatError(f"{where}: name the ids among {names_of(columns)} with --id-column")


def _without_vectors(where: str, columns: list[Column], options: Options) -> ColumnRoles:
    id_column = _id_without_vectors(where, columns, options)
    unused = [
        column
        for column in columns
        if column is not id_column and not (column.kind == "list" and is_vector_name(column.key))
    ]
    is_guess = options.id_column is None and id_column is not None and id_column.key != "id"
    must_be_distinct = is_guess and options.holds == "fields" and options.ids == "distinct"
    names, metadata = (
        _column_names(id_column, [], unused),
        _metadata(where, columns, unused, options),
    )
    return ColumnRoles(id_column, [], metadata, 0, names, must_be_distinct)


def choose(
    where: str, columns: list[Column], options: Options, *, lenient: bool = False
) -> ColumnRoles:
    """Follow the options, then the earlier vectors' names, and guess what both leave open.

    `lenient` warns of a dimension that looks like ids, where otherwise it is refused.
    """
    if options.holds != "vectors":
        return _without_vectors(where, columns, options)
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
        kept = {*filter(None, [id_column]), *_metadata(where, columns, [], options)}
        vector = guess_vector(where, columns, kept)
    if id_column in vector:
        raise FormatError(f"{where}: column {id_column} cannot be both the id and a dimension")
    used = set(vector)
    rest = [column for column in columns if column not in used]

    guesses_id = id_column is None and options.id_column is None
    if guesses_id and options.ids != "elsewhere":
        candidates = [column for column in rest if vector[0].is_nested or not column.is_nested]
        candidates = _without_texts(where, candidates, columns, options)
        lacked_ids = like is not None and like.id is None and options.is_strict
        if like and lacked_ids:
            candidates = [c for c in candidates if c.name not in like.unused]
        id_column = guess_id(where, candidates)
        if lacked_ids and id_column and id_column.has_own_name:
            if id_column.is_named_id:
                raise _differs(where, f"had no ids, but this file has {id_column}", NAME_THE_IDS)
            id_column = None
    unused = [column for column in rest if column is not id_column]
    metadata = _metadata(where, columns, unused, options)

    if is_guessed and vector[0].kind != "list":
        check_names(where, vector)
        if options.id_column is None:
            check_for_ids(where, vector, id_column is not None, lenient)
        left = [c for c in unused if not (c.is_index or c.is_named_id or c in metadata)]
        left = [column for column in left if column.name or column.kind != "other"]
        if left and options.id_column is not False and options.ids != "elsewhere":
            message = f"{where}: left out {names_of(left)}, as not a column of numbers"
            warnings.warn(f"{message}; --columns names the dimensions", stacklevel=2)

    is_guess = guesses_id and id_column is not None and id_column.key not in ("id", "ids")
    names = _column_names(id_column, vector, unused, options.ids == "elsewhere")
    must_be_distinct = is_guess and options.ids == "distinct"
    return ColumnRoles(id_column, vector, metadata, _width(where, vector), names, must_be_distinct)


def _column_names(
    id_column: Column | None,
    vector: list[Column],
    unused: list[Column],
    ids_elsewhere: bool = False,
) -> ColumnNames:
    taken = [f"vectors from column {column}" for column in vector[:1]]
    if len(vector) > 1:
        taken = [f"vectors from {len(vector):,} columns, {vector[0]} to {vector[-1]}"]
    if not ids_elsewhere:
        taken.append(f"ids from column {id_column}" if id_column else "no ids")
    id_name = None
    if id_column or ids_elsewhere:
        id_name = id_column.name if id_column and id_column.has_own_name else ""
    names = [column.name or "" for column in vector]
    return ColumnNames(
        vector=names if all(names) and len(set(names)) == len(names) else [],
        id=id_name,
        unused=[column.name for column in unused if column.name is not None],
        summary=", and ".join(taken),
        ids_count_rows=bool(id_column and not id_column.has_own_name and id_column.counts_rows),
    )
