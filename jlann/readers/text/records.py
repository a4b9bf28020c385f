"""Reads the records of a text file once their layout is known.

A kernel takes the plain records of a large file. Python takes the rest, and words every error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jlann.readers.fields import FieldError
from jlann.readers.reading import RowCollector, shown
from jlann.readers.source import Text, decoded

KERNEL_FROM_BYTES = 1 << 18  # below this, loading Numba takes longer than it saves
BATCH_VALUES = 1 << 18
NUMBER, LIST, ID, SKIP = "nlis"

TextRecord = tuple[list[float], str | None]


@dataclass
class Layout:
    delimiter: str
    roles: str  # a letter for each field
    dim: int
    point: str | None = "."  # None until a number shows which decimal mark the file uses
    order: np.ndarray | None = None  # which number of a record each dimension is, if not the next

    def check_point(self, field: str) -> None:
        mark = "," if "," in field else "." if "." in field else self.point
        if self.point not in (None, mark):
            kind = "comma" if self.point == "," else "point"
            raise FieldError(
                f"{shown(field.strip())} lacks the decimal {kind} of the other numbers"
            )
        self.point = mark


class FastParser:
    """The kernel and its buffers."""

    def __init__(self, layout: Layout) -> None:
        from jlann.kernels.parsing import parse_records

        self._parse, self._layout = parse_records, layout
        self._roles = np.frombuffer(layout.roles.encode(), np.uint8)
        self._rows = np.empty((max(1, BATCH_VALUES // layout.dim), layout.dim), np.float32)
        self._ids = np.empty(0, np.uint8)

    def parse(self, block: bytes | memoryview, at: int) -> tuple[int, np.ndarray, list[str]]:
        """Return where the run of plain records at `at` ends, and their rows and ids."""
        if len(self._ids) < len(block):
            self._ids = np.empty(2 * len(block), np.uint8)
        layout, text = self._layout, np.frombuffer(block, np.uint8)
        marks = ord(layout.delimiter), ord(layout.point or "\0")
        end, count, id_bytes = self._parse(
            text, at, *marks, self._roles, layout.dim, self._rows, self._ids
        )
        rows = self._rows[:count] if layout.order is None else self._rows[:count, layout.order]
        return end, rows, decoded(self._ids[:id_bytes].tobytes()).split("\n")[:-1]

    def parse_all(self, lines: list[str]) -> np.ndarray | None:
        """A row for each of the lines, or None unless all are plain records."""
        block = "\n".join([*lines, ""]).encode(errors="replace")
        parts, at = [], 0
        while at < len(block):
            at, rows, _ = self.parse(block, at)
            if not len(rows):
                return None
            parts.append(rows.copy())
        return np.concatenate(parts) if sum(map(len, parts)) == len(lines) > 0 else None


def read_records(
    text: Text,
    layout: Layout,
    parse: Callable[[str], TextRecord | None],
    *,
    stop_at: bytes = b"",
    on_plain: Callable[[bytes], None] | None = None,
) -> tuple[np.ndarray, list[str]]:
    """Read to the end. `parse` reads one record from its first line, or gives None to skip it.

    The kernel leaves any line that holds `stop_at` to `parse`, and shows `on_plain` what it took.
    """
    fast = FastParser(layout) if layout.dim and len(text.block) >= KERNEL_FROM_BYTES else None
    ids: list[str] = []
    with RowCollector(layout.dim) as rows:
        while text.refill():
            if fast:
                start, block = text.at, text.block
                stop = block.find(stop_at, start) if stop_at else -1
                end = len(block) if stop < 0 else block.rfind(b"\n", 0, stop) + 1
                text.at, plain_rows, plain_ids = fast.parse(memoryview(block)[:end], start)
                if len(plain_rows):
                    passed = np.frombuffer(block, np.uint8)[start : text.at]
                    text.line += int(np.count_nonzero(passed == ord("\n")))
                    rows.append(plain_rows)
                    ids += plain_ids
                    if on_plain:
                        on_plain(block[start : text.at])
                    continue
            line = next(text)
            first_line = text.line
            try:
                record = parse(line)
            except FieldError as error:
                raise text.error(str(error), first_line) from None
            if record:
                rows.append([record[0]])
                if record[1] is not None:
                    ids.append(record[1])
        return rows.finish(), ids
