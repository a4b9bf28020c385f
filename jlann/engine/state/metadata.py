"""The rows' metadata, by column.

New rows go past those that any snapshot counts. An update writes in place, so that it costs the
same in any size of index; but first it links the old values to the end of an *undo log*. A table
holds the end of the log as it was, so its readers can undo whatever came later.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jlann.engine.state import values
from jlann.engine.state.id_map import Names
from jlann.engine.state.memory import with_room
from jlann.engine.state.values import DICT, MAX_FIELDS, MAX_ZONES, MISSING, TEXT, ZONED
from jlann.errors import FormatError

_SPARE_TEXTS = 1024  # past twice the rows, at which those that updates left unused are dropped


class Values(NamedTuple):
    """One field's checked values, for some of the rows of a write."""

    places: np.ndarray  # among those rows
    kinds: np.ndarray
    bits: np.ndarray
    texts: list[str]  # for the kinds that have a text or a zone, in order


@dataclass(frozen=True, eq=False)
class Column:
    """Rows past the end of the arrays are missing."""

    kinds: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint8))
    bits: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    texts: Names = field(default_factory=lambda: Names.of([]))
    zones: tuple[str, ...] = ()
    held: frozenset[int] = frozenset()  # every kind that a row has, and perhaps some that one had
    version: object = field(default_factory=object)  # a new one whenever an old row's value changes


class _Undo:
    def __init__(self, *old: Any) -> None:
        self.old = old  # a field, its rows in order, and their kinds and bits
        self.later: _Undo | None = None


def has_text(kinds: np.ndarray) -> np.ndarray:
    return (kinds >= TEXT) & (kinds <= DICT)


@dataclass(frozen=True, eq=False)
class Table:
    columns: dict[str, Column] = field(default_factory=dict)
    log: _Undo = field(default_factory=_Undo)

    @property
    def is_current(self) -> bool:
        """If this is true after a column's arrays were read directly, they were read rightly."""
        return self.log.later is None

    def read(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Copies of some rows' kinds and bits."""
        column = self.columns[name]
        kinds, bits = np.zeros(len(rows), np.uint8), np.zeros(len(rows), np.int64)
        is_held = rows < len(column.kinds)
        kinds[is_held], bits[is_held] = column.kinds[rows[is_held]], column.bits[rows[is_held]]
        undos, undo = [], self.log.later
        while undo:
            undos += [undo.old[1:]] if undo.old[0] == name else []
            undo = undo.later
        for changed, old_kinds, old_bits in reversed(undos):
            places = np.minimum(changed.searchsorted(rows), len(changed) - 1)
            hits = changed[places] == rows
            kinds[hits], bits[hits] = old_kinds[places[hits]], old_bits[places[hits]]
        return kinds, bits

    def records(self, rows: np.ndarray, names: list[str]) -> list[dict[str, Any]]:
        records: list[dict[str, Any]] = [{} for _ in rows]
        for name in names:
            column, (kinds, bits) = self.columns[name], self.read(name, rows)
            texts = column.texts.strings(np.where(has_text(kinds), bits, -1))
            try:
                for record, kind, each, text in zip(records, kinds.tolist(), bits.tolist(), texts):
                    if kind != MISSING:
                        extra = column.zones[kind - ZONED] if kind >= ZONED else text
                        record[name] = values.unpack(kind, each, extra)
            except (LookupError, ValueError, TypeError, OverflowError, RecursionError):
                raise FormatError(f"the index file is damaged: {name!r} cannot be read") from None
        return records

    def keeping(self, rows: np.ndarray) -> "Table":
        """A table of its own, with only these rows and what they use."""
        columns = {name: self._kept(name, rows) for name in self.columns}
        return Table({name: column for name, column in columns.items() if column.held})

    def _kept(self, name: str, rows: np.ndarray) -> Column:
        column, (kinds, bits) = self.columns[name], self.read(name, rows)
        used, bits[has_text(kinds)] = np.unique(bits[has_text(kinds)], return_inverse=True)
        return Column(kinds, bits, Names(*column.texts.packed(used)), column.zones, _held(kinds))

    def written(self, fields: dict[str, Values], rows: np.ndarray, used: int) -> "Table":
        """Set values of `rows`. These are all among the `used` rows, and distinct; or all new."""
        if (count := len(self.columns.keys() | fields.keys())) > MAX_FIELDS:
            raise ValueError(f"an index is limited to {MAX_FIELDS:,} fields; got {count:,}")
        columns, log = dict(self.columns), self.log
        for name, given in fields.items():
            if name not in columns and not given.kinds.any():
                continue
            column, kinds, bits = _numbered(name, columns.get(name) or Column(), given)
            targets = rows[given.places]
            filled, needed = min(used, len(column.kinds)), int(targets.max()) + 1
            needed = max(needed, filled)
            all_kinds, all_bits = (
                with_room(a, filled, needed) for a in (column.kinds, column.bits)
            )
            if len(all_kinds) != len(all_bits):  # a forked child may have had to copy just one
                all_kinds, all_bits = all_kinds[: len(all_bits)], all_bits[: len(all_kinds)]
            version = column.version
            if targets[0] < used:
                changed, version = np.sort(targets), object()
                log.later = _Undo(name, changed, all_kinds[changed], all_bits[changed])
                log = log.later
            all_kinds[targets], all_bits[targets] = kinds, bits
            held = column.held | _held(kinds)
            columns[name] = Column(all_kinds, all_bits, column.texts, column.zones, held, version)
        table = Table(columns, log)
        most = 2 * max(used, int(rows.max()) + 1) + _SPARE_TEXTS
        if any(columns[name].texts.count > most for name in fields.keys() & columns.keys()):
            return table.keeping(np.arange(max(used, int(rows.max()) + 1)))
        return table


def _held(kinds: np.ndarray) -> frozenset[int]:
    distinct = kinds.tolist() if len(kinds) < 64 else np.flatnonzero(np.bincount(kinds)).tolist()
    return frozenset(distinct) - {MISSING}


def _numbered(name: str, column: Column, given: Values) -> tuple[Column, np.ndarray, np.ndarray]:
    """The given kinds and bits, with their texts and zones as the column numbers them."""
    kinds, bits = given.kinds, given.bits
    if not given.texts:
        return column, kinds, bits
    places = np.flatnonzero(has_text(kinds) | (kinds == ZONED))
    texts, is_zone = np.array(given.texts, object), kinds[places] == ZONED
    if is_zone.any():
        zones = tuple(dict.fromkeys([*column.zones, *texts[is_zone]]))
        if len(zones) > MAX_ZONES:
            raise ValueError(f"the field {name!r} is limited to {MAX_ZONES} time zones")
        kinds[places[is_zone]] = [ZONED + zones.index(zone) for zone in texts[is_zone]]
        column, places, texts = replace(column, zones=zones), places[~is_zone], texts[~is_zone]
    column.texts.learn(texts)
    bits[places] = column.texts.labels(texts)
    return column, kinds, bits
