"""Gathers what `build` and `add` write: vectors, with ids and fields from up to two more files."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

from jlann.cli.common import Reader

if TYPE_CHECKING:
    from jlann.readers.reading import Contents


def counted(number: int) -> str:
    return "1 vector" if number == 1 else f"{number:,} vectors"


def _lacking(names: list[str], found: "Contents") -> list[str]:
    """The names that another file must supply. A range or a number goes to the first that can."""
    keys = {key.casefold() for key in found.metadata}
    return [
        name
        for name in names
        if name.strip().casefold() not in keys and not (keys and (":" in name or name.isdigit()))
    ]


def _in_order_of(ids: Any, table: "Contents", path: str) -> "Contents":
    """A row of the table for each id."""
    from jlann.readers.id_values import a_repeat

    assert table.ids is not None and table.names is not None
    if (repeat := a_repeat(table.ids)) is not None:
        raise ValueError(f"{path} has more than one row for the id {repeat!r:.60}")
    row_of = {str(id_): row for row, id_ in enumerate(table.ids.tolist())}
    try:
        rows = [row_of[str(id_)] for id_ in ids.tolist()]
    except KeyError as error:
        raise ValueError(f"{path} has no row for the id {error} in {table.names.id!r}") from None
    fields = {name: [values[row] for row in rows] for name, values in table.metadata.items()}
    return table._replace(vectors=table.vectors[rows], ids=ids, metadata=fields)


class Inputs(NamedTuple):
    read: Reader
    paths: tuple[str, ...]
    ids_path: str | None
    fields_path: str | None

    @property
    def label(self) -> str:
        return self.paths[0] if len(self.paths) == 1 else f"{self.paths[0]} to {self.paths[-1]}"

    @property
    def _metadata(self) -> list[str]:
        names = self.read.options.metadata or []
        return names.split(",") if isinstance(names, str) else list(names)

    @property
    def _names(self) -> list[str]:
        """All the columns that are asked for, in any of the files."""
        return [*self._metadata, *self.read.options.texts]

    def _reader_beside(self, lacking: list[str], **changes: Any) -> Reader:
        """For a table beside the vectors, which is asked for the names that they lack."""
        options = self.read.options
        metadata = options.metadata or ("all" if self.fields_path else None)
        if metadata not in (None, "all"):
            metadata = [name for name in lacking if name in self._metadata]
        texts = [name for name in options.texts if name in lacking]
        unset = {"columns": None, "header": None, "array": None}
        return self.read.but(**unset | changes, metadata=metadata, texts=texts)

    def _id_file(self, lacking: list[str], count: int | None, may_lack: bool) -> "Contents":
        from jlann.readers.id_files import read_id_file

        read = self._reader_beside(
            lacking, optional=lacking if may_lack else self.read.options.optional
        )
        if self.fields_path is not None:
            read = read.but(metadata=None, texts=())
        options = read.options._replace(id_column=read.options.id_column or None)
        return read_id_file(str(self.ids_path), options, count)

    def _fields_table(self, lacking: list[str], ids: Any, may_lack: bool) -> "Contents":
        """Its rows go with the vectors by id if both have ids, and otherwise in order."""
        from jlann.readers.columns import ID_NAME, plain_name

        path, optional = str(self.fields_path), lacking if may_lack else self.read.options.optional
        read = self._reader_beside(lacking, holds="fields", like=None, optional=optional)
        table = read.but(ids="repeating" if ids is not None else read.options.ids).contents(path)
        if ids is None or table.ids is None or table.names is None:
            return table
        is_named = read.options.id_column or ID_NAME.fullmatch(plain_name(table.names.id or ""))
        shares_ids = not set(map(str, ids.tolist())).isdisjoint(map(str, table.ids.tolist()))
        if is_named or (table.names.id and shares_ids):
            return _in_order_of(ids, table, path)
        return read.but(id_column=False).contents(path)

    def _beside(self, lacking: list[str], ids: Any, count: int | None) -> "Contents":
        """Without a `count`, the vectors are yet to be read, and may supply some of the names."""
        from jlann.readers.reading import Contents

        fields: dict[str, Any] = {}
        for path in filter(None, (self.ids_path, self.fields_path)):
            if path is self.ids_path:
                table, noun = self._id_file(lacking, count, count is None), "ids"
            else:
                table, noun = self._fields_table(lacking, ids, count is None), "rows"
            if count not in (None, len(table.vectors)):
                held = f"{self.label} holds {counted(count or 0)}"
                raise ValueError(f"{path} holds {len(table.vectors):,} {noun}, but {held}")
            ids, fields = ids if table.ids is None else table.ids, fields | dict(table.metadata)
        return Contents(None, ids, None, fields)

    def for_shards(self) -> tuple[Any, Any, Reader]:
        """The ids and fields of the files beside the vectors, and a reader for the vectors."""
        if self.ids_path is None and self.fields_path is None:
            return None, None, self.read
        beside = self._beside(self._names, None, None)
        supplied = set(self._names) - set(_lacking(self._names, beside)) | {"all"}
        return beside.ids, beside.metadata, self.read.but(optional=supplied)

    def contents(self) -> "Contents":
        if self.ids_path is None and self.fields_path is None:
            return self.read.contents(*self.paths)
        read = self.read.but(optional=self._names)
        if self.ids_path is not None or read.options.id_column:
            read = read.but(ids="elsewhere")
        own = read.contents(*self.paths)
        lacking = _lacking(self._names, own)
        beside = self._beside(lacking, own.ids, own.vectors.shape[0])
        whole = own._replace(ids=beside.ids, metadata={**beside.metadata, **own.metadata})
        files = f"{self.label} or {self.fields_path or self.ids_path}"
        for name in _lacking(lacking, whole) if own.vectors.shape[0] else ():
            if name in self.read.options.optional:
                continue
            if name != "all":
                raise ValueError(f"there is no column {name!r:.60} in {files}")
            if not whole.metadata:
                warnings.warn(f"--metadata found no columns to keep in {files}", stacklevel=1)
        return whole
