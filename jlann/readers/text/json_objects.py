"""Finds the records in a JSON object whose keys are ids, such as {"cat": [0.5, 1.5]}."""

from collections.abc import Sequence
from typing import Any

from jlann.readers.columns import ID_NAME, MAYBE_VECTOR_NAME, is_vector_name, plain_name
from jlann.readers.id_values import as_integer
from jlann.readers.text.json_records import BARE, JsonRecord, is_numbers


def _ids(keys: Sequence[str]) -> Sequence[Any]:
    """JSON's keys cannot be numbers, so integers there were most likely numbers once."""
    numbers = list(map(as_integer, keys))
    return keys if None in numbers else numbers


def _holds_vectors(value: Any) -> bool:
    """Whether this goes from ids to vectors, and is no record with several lists."""
    if type(value) is not dict or not any(map(is_numbers, value.values())):
        return False
    if not all(item is None or item == [] or is_numbers(item) for item in value.values()):
        return False
    if len(value) > 8:
        return True
    named = [key for key in value if len(key) < 2 or MAYBE_VECTOR_NAME.fullmatch(plain_name(key))]
    if len(value) == 1:
        return not named and "data" not in value
    are_alike = len({len(item or ()) for item in value.values()}) == 1
    return not all(map(is_vector_name, value)) and (
        are_alike or max(map(len, named), default=0) < 2
    )


def _is_by_column(value: JsonRecord) -> bool:
    """Whether this is {"id": [...], "x": [...], "y": [...]}."""
    if not all(type(item) is list for item in value.values()):
        return False
    ids = [item for key, item in value.items() if ID_NAME.fullmatch(plain_name(key))]
    are_ids = bool(ids and ids[0]) and set(map(type, ids[0])) in ({int}, {str})
    return are_ids and len(ids) < len(value) and len(set(map(len, value.values()))) == 1


def _from_llama_index(store: JsonRecord) -> list[JsonRecord]:
    vectors, fields = store["embedding_dict"], store.get("metadata_dict", {})
    rows = [{"id": key, "embedding": vector} for key, vector in vectors.items()]
    for row in rows if type(fields) is dict else ():
        if type(own := fields.get(row["id"])) is dict:
            row |= {key: item for key, item in own.items() if key not in row}
    return rows


def _from_columns(value: JsonRecord, keys: Sequence[str]) -> list[JsonRecord]:
    """pandas writes {column: {index: value}} unless it is told otherwise."""
    columns = {name: item for name, item in value.items() if type(item) is dict and keys[0] in item}
    return [
        {"index": id_} | {name: column.get(key) for name, column in columns.items()}
        for key, id_ in zip(keys, _ids(keys))
    ]


def keyed_records(value: Any, named: str | Sequence[str] | None) -> list[JsonRecord] | None:
    """A record for each id, or None if the value is another shape. `named` is from --columns."""
    if type(value) is not dict or not value:
        return None
    if type(value.get("embedding_dict")) is dict:
        return _from_llama_index(value)
    if _is_by_column(value):
        return [dict(zip(value, row)) for row in zip(*value.values())]
    keys, items = list(value), list(value.values())
    if _holds_vectors(value):
        rows = [{"id": id_, BARE: item} for id_, item in zip(_ids(keys), items)]
        return None if named else rows
    if len(items) > 1 and all(type(item) is dict for item in items):
        shared = [key for key, item in items[0].items() if is_numbers(item) and key in items[1]]
        if shared and is_numbers(items[1][shared[0]]) and not any(map(is_vector_name, keys[:2])):
            return [{"index": id_} | item for id_, item in zip(_ids(keys), items)]
    is_record = any(
        is_numbers(item) or (ID_NAME.fullmatch(plain_name(key)) and type(item) is not dict)
        for key, item in value.items()
    )
    column = next(filter(_holds_vectors, items), None)
    if column is None or is_record or "." in str(named):
        return None
    return _from_columns(value, list(column))
