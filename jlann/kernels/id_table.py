"""A hash table from ids to rows, which grows while other threads read it.

Slots are only ever filled. A removed or replaced row stays in its slot, and look-ups pass over it.
"""

import numpy as np

from jlann.kernels.machine.jit import Kernel
from jlann.kernels.machine.structs import I32, I64, Struct
from jlann.kernels.vectors.project import scramble


class IdTable(Struct):
    labels: I64
    removals: I32
    slots: I32  # row + 1, or 0; a power of two of them, never all full


@Kernel
def insert_rows(table: IdTable, start: int, stop: int) -> None:
    slots, mask = table.slots, len(table.slots) - 1
    for row in range(start, stop):
        at = np.int64(scramble(table.labels[row]) >> np.uint64(1)) & mask
        while slots[at]:
            at = (at + 1) & mask
        slots[at] = row + 1


@Kernel
def find_rows(table: IdTable, rows: int, removed: int, wanted: I64, found: I32) -> int:
    """Write each id's row, or -1, and return how many were found."""
    slots, mask, count = table.slots, len(table.slots) - 1, 0
    for item in range(len(wanted)):
        label = wanted[item]
        if (
            0 <= label < rows
            and table.labels[label] == label
            and not 0 < table.removals[label] <= removed
        ):
            found[item] = label  # default ids are row numbers, until rows are freed
            count += 1
            continue
        at = np.int64(scramble(label) >> np.uint64(1)) & mask
        found[item] = -1
        while slots[at]:
            row = slots[at] - 1
            if row < rows and table.labels[row] == label and not 0 < table.removals[row] <= removed:
                found[item] = row
                count += 1
                break
            at = (at + 1) & mask
    return count
