"""What the frameworks' stores share: a document's text and metadata as the fields of an item."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jlann.index import Index
from jlann.index import open as open_index

OURS = "jlann:"  # starts the name of every field that is not one of the caller's keys
TEXT = "jlann:text"
_REST = "jlann:rest"  # a dict of the values that a field would drop or refuse
_ESCAPE = "jlann:key:"  # goes before a key that would be taken for an operator, or for one of ours

Path = str | os.PathLike[str]


def _suits_a_field(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return not math.isnan(value)
    return -(2**63) <= value < 2**64 if isinstance(value, int) else value is not None


def field_of(key: str) -> str:
    return _ESCAPE + key if key.startswith(("$", OURS)) else key


def as_fields(row: int, metadata: Any) -> dict[str, Any]:
    if not isinstance(metadata, Mapping | None):
        raise TypeError(f"row {row} of metadatas must be a dict; got {type(metadata).__name__}")
    record: dict[str, Any] = {}
    for key, value in (metadata or {}).items():
        if not isinstance(key, str):
            raise TypeError(f"a key of metadata must be a string; got {key!r:.60} in row {row}")
        if _suits_a_field(value):
            record[field_of(key)] = value
        else:
            record.setdefault(_REST, {})[key] = value
    return record


def as_metadata(record: dict[str, Any]) -> dict[str, Any]:
    own = (name for name in record if name.startswith(_ESCAPE) or not name.startswith(OURS))
    return {name.removeprefix(_ESCAPE): record[name] for name in own} | record.get(_REST, {})


def new_index(path: Path | None, options: dict[str, Any], **defaults: Any) -> Index:
    """In memory, or bound to a file. The defaults give way to the settings of one that exists."""
    if path is not None and os.path.exists(path):
        return open_index(path, **options)
    settings = {"metric": "cosine", **defaults, **options}
    return Index(**settings) if path is None else open_index(path, **settings)


def holding(index: Index, field: str) -> Index:
    """The index, unless its items lack the field that marks a store's own."""
    snapshot = index._live.snapshot
    if snapshot and snapshot.count and field not in snapshot.table.columns:
        raise ValueError("this index holds no documents of this store; open it with jlann.load")
    return index


def latest(index: Index) -> Index:
    """The index as it is now, so that a hit's document is there whatever others do meanwhile."""
    if index._live.journal:
        index.refresh()
    return index.snapshot()


def hits(found: Any) -> tuple[list[str], list[float]]:
    """One query's ids and distances, without padding."""
    columns = found.columns()
    return columns["id"].tolist(), columns["distance"].tolist()


def similarity(metric: str, distance: float) -> float:
    """The cosine, the inner product, or 1 / (1 + d) for a Euclidean distance d."""
    return {"cosine": 1 - distance, "ip": -distance}.get(metric, 1 / (1 + abs(distance)))
