"""Reads the records of a text file once their layout is known.

A kernel takes the plain records of a large file. Python takes the rest, and words every error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jlann.readers.fields import CellError
from jlann.readers.reading import Rows
from jlann.readers.source import Text, decoded

KERNEL_FROM_BYTES = 1 << 18  # below this, loading Numba takes longer than it saves
BATCH_VALUES = 1 << 18
NUMBER, LIST, ID, SKIP = "nlis"

Record = tuple[list[float], str | None]


@dataclass
class Layout:
    delimiter: str
    roles: str  # a letter for each field
    dim: int
    point: str | None = "."  # None until a number shows which decimal mark the file uses
    order: np.ndarray | None = None  # which number of a record each dimension is, if not the next

    def check_point(self, cell: str) -> None:
        mark = "," if "," in cell else "." if "." in cell else self.point
        if self.point not in (None, mark):
            kind = "comma" if self.point == "," else "point"
            raise CellError(f"{cell.strip()[:40]!r} lacks the decimal {kind} of the other numbers")
        self.point = mark


class FastParser:
    """The kernel and its buffers."""

    def __init__(self, layout: Layout) -> None:
        from jlann.kernels.parsing import parse_records

        self._parse, self._layout = parse_records, layout
        self._roles = np.frombuffer(layout.roles.encode(), np.uint8)
        self._rows = np.empty((max(1, BATCH_VALUES // layout.dim), layout.dim), np.float32)
        self._ids = np.empty(0, np.uint8)

    def parse(self, block: bytes, at: int) -> tuple[int, np.ndarray, list[str]]:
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


def read_records(
    text: Text, layout: Layout, parse: Callable[[str], Record | None]
) -> tuple[np.ndarray, list[str]]:
    """Read to the end. `parse` reads one record from its first line, or gives None to skip it."""
    fast = FastParser(layout) if len(text.block) >= KERNEL_FROM_BYTES else None
    ids: list[str] = []
    with Rows(layout.dim) as rows:
        while text.refill():
            if fast:
                start = text.at
                text.at, plain_rows, plain_ids = fast.parse(text.block, start)
                if len(plain_rows):
                    passed = np.frombuffer(text.block, np.uint8)[start : text.at]
                    text.line += int(np.count_nonzero(passed == ord("\n")))
                    rows.append(plain_rows)
                    ids += plain_ids
                    continue
            line = next(text)
            first_line = text.line
            try:
                record = parse(line)
            except CellError as error:
                raise text.error(str(error), first_line) from None
            if record:
                rows.append(record[0])
                if record[1] is not None:
                    ids.append(record[1])
        return rows.finish(), ids
