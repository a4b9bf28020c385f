"""Parquet tables, through pyarrow."""

from typing import IO, Any

import numpy as np

from jlann.errors import FormatError, require
from jlann.progress import report
from jlann.readers import id_values as ids
from jlann.readers.columns import Choice, Column, Kind, choose
from jlann.readers.reading import BLOCK_BYTES, Options, Rows, Vectors, blaming

PARQUET_MARK = b"PAR1"
SAMPLE_ROWS = 32


def _is_numeric(type_: Any) -> bool:
    from pyarrow import types

    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    return any(test(type_) for test in tests)


def _plain(values: Any) -> Any:
    """Unwrap tensor, UUID and categorical columns."""
    values = getattr(values, "storage", values) if "uuid" not in str(values.type) else values
    return values.dictionary_decode() if hasattr(values, "dictionary_decode") else values


def _column(position: int, name: str, values: Any, is_index: bool) -> Column:
    from pyarrow import types

    type_, kind = values.type, "empty"
    if types.is_list(type_) or types.is_large_list(type_) or types.is_fixed_size_list(type_):
        listed: Kind = "list" if _is_numeric(type_.value_type) else "empty"
        return Column(position, name, listed, [str(row) for row in values[:1].to_pylist()])
    if not types.is_nested(type_):
        kind = "number" if _is_numeric(type_) else "text"
    if types.is_boolean(type_):
        values = values.cast("int8")
    cells = [] if kind == "empty" else ["" if v is None else str(v) for v in values.to_pylist()]
    return Column(position, name, kind, cells, is_index)  # type: ignore[arg-type]


def _range_index(file: Any) -> tuple[str, range] | None:
    """pandas keeps an index of evenly spaced integers in its metadata, and writes no column."""
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["kind"] == "range":
            values = range(index["start"], index["stop"], index["step"])
            is_default = index["name"] is None and values == range(len(values))
            if not is_default and len(values) == file.metadata.num_rows:
                return str(index["name"] or "index"), values
    return None


def _check_filled(name: str, column: Column, values: Any, first_row: int, dim: int = 1) -> None:
    if values.null_count:
        row = first_row + values.is_null().index(True).as_py() // dim
        raise FormatError(f"{name}, row {row}: column {column} has a missing value")


def _vectors(name: str, batch: Any, choice: Choice, dim: int, first_row: int) -> np.ndarray:
    arrays = []
    for column in choice.vector:
        values = _plain(batch.column(column.name))
        _check_filled(name, column, values, first_row)
        if choice.is_list:
            lengths = values.value_lengths().to_numpy()
            for row in np.flatnonzero(lengths != dim)[:1]:
                raise FormatError(
                    f"{name}, row {first_row + row}: a list of {lengths[row]} values, "
                    f"where the first has {dim}"
                )
            values = values.flatten()
            _check_filled(name, column, values, first_row, dim)
        if not _is_numeric(values.type):
            raise FormatError(f"{name}: column {column} holds {values.type}, not numbers")
        with np.errstate(over="ignore"):
            arrays.append(values.to_numpy(zero_copy_only=False).astype(np.float32, copy=False))
    rows = arrays[0].reshape(-1, dim) if choice.is_list else np.stack(arrays).T
    for row in np.flatnonzero(~np.isfinite(rows).all(axis=1))[:1]:
        cause = "a value is NaN, infinite or too large for float32"
        raise FormatError(f"{name}, row {first_row + row}: {cause}")
    return rows


def _ids(name: str, batch: Any, column: Column, first_row: int) -> np.ndarray:
    values = _plain(batch.column(column.name))
    _check_filled(name, column, values, first_row)
    if _is_numeric(values.type) and "decimal" not in str(values.type):
        return values.to_numpy(zero_copy_only=False)
    return np.array([v if isinstance(v, bytes) else str(v) for v in values.to_pylist()], object)


def _read(name: str, file: Any, options: Options) -> Vectors:
    first = next(file.iter_batches(SAMPLE_ROWS, use_threads=False), None)
    if first is None or not first.num_rows:
        raise FormatError(f"{name} holds no vectors: the table has no rows")
    marked = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    columns = [
        _column(position, field, _plain(first.column(position)), field in marked)
        for position, field in enumerate(first.schema.names)
    ]
    if counted := _range_index(file):
        cells = list(map(str, counted[1][:SAMPLE_ROWS]))
        columns.append(Column(len(columns), counted[0], "number", cells, True))
    choice = choose(name, columns, options)
    dim = len(choice.vector)
    if choice.is_list:
        dim = len(_plain(first.column(choice.vector[0].position))[0].as_py() or ())
        if dim == 0:
            raise FormatError(f"{name}, row 0: the list in column {choice.vector[0]} is empty")
    stored_id = choice.id if choice.id and choice.id.position < first.num_columns else None
    wanted = [column.name for column in (*choice.vector, stored_id) if column]
    batch_rows = max(BLOCK_BYTES // dim, 1 if choice.is_list else 1024)
    found = []
    with Rows(dim) as rows:
        for batch in file.iter_batches(batch_rows, columns=wanted, use_threads=False):
            if stored_id:
                found.append(_ids(name, batch, stored_id, rows.count))
            rows.append(_vectors(name, batch, choice, dim, rows.count))
            report("reading", rows.count, file.metadata.num_rows)
        if rows.count != file.metadata.num_rows:
            raise FormatError(f"{name} is damaged: it promises {file.metadata.num_rows:,} rows")
        if counted and choice.id and not stored_id:
            found.append(np.array(counted[1]))
        return rows.finish(), ids.from_array(name, np.concatenate(found)) if found else None


def read_parquet(name: str, file: IO[bytes], options: Options) -> Vectors:
    parquet = require("pyarrow.parquet", "parquet")
    with blaming(name, "a Parquet file"):
        return _read(name, parquet.ParquetFile(file, buffer_size=1 << 16), options)
