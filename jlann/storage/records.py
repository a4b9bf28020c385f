"""What a frame of the log holds: records of changes, by id, since a saved index renumbers its rows.

To add a kind of record, make it here, and give `Replay` in replay.py a method of the same name.
"""

import io
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jlann import checks
from jlann.engine.state.metadata import Values
from jlann.engine.state.snapshot import Parts, Snapshot
from jlann.engine.state.state import State
from jlann.engine.write.changes import Addition, Change, Removal
from jlann.storage.arrays import calibration_arrays
from jlann.storage.container import write_arrays

SPARSE_ITEM = np.dtype([("column", "<i4"), ("value", "<f4")])
_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"))
_DECODER = json.JSONDecoder()
_SIZE = 8  # bytes


class Record(NamedTuple):
    text: bytes  # JSON: its kind, the size of its data, and its facts
    data: bytes

    @property
    def size(self) -> int:
        return len(self.text) + 1 + len(self.data)


def record(kind: str, *facts: Any, data: bytes = b"") -> Record:
    return Record(_ENCODER.encode([kind, len(data), *facts]).encode("utf-8", "surrogatepass"), data)


def packed(records: list[Record]) -> bytes:
    text = b"[%b]" % b",".join(each.text for each in records)
    return b"".join([len(text).to_bytes(_SIZE, "little"), text, *(each.data for each in records)])


def unpacked(content: bytes) -> Iterator[tuple[str, bytes, list[Any]]]:
    """Yield each record's kind, data and facts."""
    at = _SIZE + int.from_bytes(content[:_SIZE], "little")
    records, _ = _DECODER.raw_decode(content[_SIZE:at].decode("utf-8", "surrogatepass"))
    for kind, size, *facts in records:
        yield kind, content[at : at + size], facts
        at += size


def row_dtype(parts: Parts) -> np.dtype:
    """Dense rows are recorded as the store holds them, or else as the floats that were encoded."""
    return parts.store.values.dtype if parts.settings.store else np.dtype(np.float32)


def _fields(fields: dict[str, Values], count: int) -> dict[str, Any]:
    return {
        name: [
            None if len(places) == count else places.tolist(),
            kinds.tolist(),
            bits.tolist(),
            texts,
        ]
        for name, (places, kinds, bits, texts) in fields.items()
    }


def _addition(addition: Addition, parts: Parts) -> Record:
    sparse, sizes, pieces = parts.model.sparse, [], []
    for first, chunk in checks.chunks(addition.matrix, sparse):
        dtype = np.float16 if parts.settings.store == "float16" else np.float32
        rows = checks.as_floats(chunk, "vectors", first, dtype)
        if sparse:
            items = np.empty(rows.nnz, SPARSE_ITEM)
            items["column"], items["value"] = rows.indices, rows.data
            sizes += np.diff(rows.indptr).tolist()
            pieces.append(items.tobytes())
        else:
            # If they do not fit a store of bytes, that is widened, and the file is rewritten.
            with np.errstate(invalid="ignore"):
                pieces.append(rows.astype(row_dtype(parts), copy=False).tobytes())
    fields = _fields(addition.fields, len(addition.ids))
    return record("add", addition.ids.tolist(), fields, sizes, data=b"".join(pieces))


def of_change(change: Change, before: Snapshot) -> Record:
    if isinstance(change, Addition):
        return _addition(change, before.parts)
    ids = before.ids_of(change.rows).tolist()
    if isinstance(change, Removal):
        return record("remove", ids)
    return record("update", ids, _fields(change.fields, len(ids)))


def of_the_rest(before: State, after: State) -> Iterator[Record]:
    """Records of what has changed beside the rows."""
    if after.notes is not before.notes:
        yield record("notes", after.notes)
    if not (before.snapshot and after.snapshot):
        return
    if after.snapshot.upkeep != before.snapshot.upkeep:
        yield record("wear", *after.snapshot.upkeep)
    old, new = before.snapshot.parts, after.snapshot.parts
    if new.calibration is not old.calibration or new.queries is not old.queries:
        state = {"queries": 0 if new.queries is None else new.queries.shape[0]}
        write_arrays(file := io.BytesIO(), {"state": state}, {**calibration_arrays(new)})
        yield record("calibration", data=file.getvalue())
