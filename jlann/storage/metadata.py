"""The metadata's arrays in an index file, and back."""

import json
from collections.abc import Callable

import numpy as np

from jlann.engine.state.id_map import Names
from jlann.engine.state.metadata import Column, Table
from jlann.engine.state.values import MAX_FIELDS, MAX_ZONES, TIME, ZONED


def metadata_arrays(table: Table, rows: np.ndarray) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    fields = []
    for number, (name, column) in enumerate(table.keeping(rows).columns.items()):
        text, ends = column.texts.packed(np.arange(column.texts.count))
        parts = {"kinds": column.kinds, "bits": column.bits, "text": text, "ends": ends}
        arrays |= {f"metadata.{number}.{part}": array for part, array in parts.items()}
        fields.append({"name": name, "kinds": sorted(column.held), "zones": column.zones})
    if fields:  # in an array, since the header's size is limited
        arrays["metadata.fields"] = np.frombuffer(json.dumps(fields).encode(), np.uint8)
    return arrays


def read_metadata(array: Callable[..., np.ndarray], count: int) -> Table:
    """`array` returns the array of a name, once it is found to have a type and a shape."""
    fields, columns = json.loads(array("metadata.fields", "uint8", None).tobytes()), {}
    for number, field in enumerate(fields[:MAX_FIELDS]):
        name, held, zones = field["name"], frozenset(field["kinds"]), tuple(field["zones"])
        known = {*range(1, TIME + 1), *range(ZONED, ZONED + min(len(zones), MAX_ZONES))}
        if not (held <= known and all(isinstance(text, str) for text in (name, *zones))):
            raise ValueError("its list of fields has a value out of range")
        group = f"metadata.{number}"
        kinds, bits = (
            array(f"{group}.kinds", "uint8", count),
            array(f"{group}.bits", "int64", count),
        )
        texts = Names(array(f"{group}.text", "uint8", None), array(f"{group}.ends", "int64", None))
        columns[name] = Column(kinds, bits, texts, zones, frozenset(map(int, held)))
    return Table(columns)
