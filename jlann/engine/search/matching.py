"""Finds the rows that meet a checked condition.

Within one kind of value, every test comes down to a range or a set of *keys*: numbers, or the
labels of texts. What is found is a mask, or, if it is little, sorted positions.
"""

import math
from typing import Any

import numpy as np

from jlann.engine.search.conditions import ON_LISTS, ON_TEXT, Condition, Test
from jlann.engine.state import values
from jlann.engine.state.metadata import FieldColumn, Table
from jlann.engine.state.runs import Run, reading
from jlann.engine.state.texts import encode
from jlann.engine.state.values import (
    DICT,
    FLOAT,
    INT,
    LIST,
    MISSING,
    NARROW,
    TEXT,
    UINT,
    Packed,
    family,
)

FEW = 32  # under one row in this many, positions are quicker than a mask
_FEW_KEYS = 8  # up to this many comparisons are quicker than a look-up
_SORTED_AFTER = 16  # uses of a run, which have by then cost about what sorting it does
_LEAST_SORTED = 1024  # values
_NONE = np.zeros(0, np.int32)


def keys_of(run: Run, kind: int) -> np.ndarray:
    if kind == FLOAT or kind in NARROW:
        return run.bits.view(np.float64)
    return run.bits.view(np.uint64) if kind == UINT else run.bits


def _meanings(operand: Packed, kind: int) -> list[Any]:
    """The exact numbers that an operand stands for, beside values of a kind."""
    if operand[0] in NARROW:  # as it is, and as it was typed
        found = [values.as_float(operand[1]), values.unpack(*operand)]
    else:
        found = [values.unpack(*operand) if operand[0] in (INT, UINT, FLOAT) else operand[1]]
    if kind in NARROW and abs(found[-1]) <= float(np.finfo(NARROW[kind]).max):
        return [float(NARROW[kind](found[-1])) or found[-1]]  # a tiny number does not become 0
    return found


def _limit(sign: str, operand: Packed, run: Run, kind: int) -> Any:
    """The last key that passes, or for `$gt` and `$gte` the first.

    It is exact, though NumPy would round an integer to compare it with a float.
    """
    is_lower, is_strict = sign in ("$gt", "$gte"), sign in ("$gt", "$lt")
    if kind == TEXT:
        after = b"\0" if is_lower == is_strict else b""
        return run.texts.place(encode(operand[2] or "") + after) - (not is_lower)
    number = (max if is_lower == is_strict else min)(_meanings(operand, kind))
    away = math.inf if is_lower else -math.inf
    if kind == FLOAT or kind in NARROW:
        key = float(number)
        if (key > number if is_lower else key < number) or (key == number and not is_strict):
            return key
        return None if key == away else math.nextafter(key, away)
    if math.isinf(number):
        return number
    if is_lower:
        return math.floor(number) + 1 if is_strict else math.ceil(number)
    return math.ceil(number) - 1 if is_strict else math.floor(number)


def _ends(kind: int) -> tuple[Any, Any]:
    if kind == FLOAT or kind in NARROW:
        return -math.inf, math.inf
    return (0, 2**64 - 1) if kind == UINT else (-(2**63), 2**63 - 1)


def limits(test: Test, run: Run, kind: int) -> tuple[Any, Any] | None:
    """The first and the last key in a range, unless it has none."""
    low, high = _ends(kind)
    for sign, operand in zip(test.signs, test.operands):
        if (limit := _limit(sign, operand, run, kind)) is None:
            return None
        low, high = (max(low, limit), high) if sign in ("$gt", "$gte") else (low, min(high, limit))
    return (low, high) if low <= high else None


def _ordering(run: Run, kind: int) -> tuple[np.ndarray, np.ndarray]:
    """One kind's keys in order, and their places."""
    places = np.flatnonzero(run.kinds == kind).astype(np.int32)
    places = places[np.argsort(keys_of(run, kind)[places])]
    return keys_of(run, kind)[places], places


def _between(run: Run, kind: int, span: slice, low: Any, high: Any) -> np.ndarray:
    if low > high:
        return _NONE
    keys, (least, most) = keys_of(run, kind)[span], _ends(kind)
    low, high = keys.dtype.type(low), keys.dtype.type(high)
    if len(keys) == len(run.rows) >= _LEAST_SORTED:
        run.uses += 1
        if run.uses > _SORTED_AFTER:
            ordered, places = run.derived(("ordering", kind), lambda: _ordering(run, kind))
            places = places[ordered.searchsorted(low) : ordered.searchsorted(high, "right")]
            if len(places) * FEW < len(keys):
                return np.sort(places)
    if low == high:
        found = keys == low
    elif low == least or high == most:
        found = keys <= high if low == least else keys >= low
    else:
        found = keys >= low
        found &= keys <= high
    return _of_kind(run, kind, span, found)


def _of_kind(run: Run, kind: int, span: slice, found: np.ndarray) -> np.ndarray:
    if len(run.counts) > 1:
        found &= run.kinds[span] == kind
    return found


def _labelled(run: Run, kind: int, span: slice, passes: np.ndarray) -> np.ndarray:
    """`passes` has a flag for each label."""
    return _of_kind(run, kind, span, passes.take(run.bits[span], mode="clip"))


def _among(run: Run, kind: int, span: slice, wanted: Any) -> np.ndarray:
    if len(wanted) < 2:
        return _between(run, kind, span, wanted[0], wanted[0]) if len(wanted) else _NONE
    keys = keys_of(run, kind)[span]
    wanted = np.asarray(wanted, keys.dtype)
    if len(wanted) <= _FEW_KEYS:
        found = keys == wanted[0]
        for key in wanted[1:]:
            found |= keys == key
    elif TEXT <= kind <= DICT:
        passes = np.zeros(len(run.texts), bool)
        passes[wanted] = True
        return _labelled(run, kind, span, passes)
    else:
        found = np.isin(keys, wanted)
    return _of_kind(run, kind, span, found)


def _equal_keys(run: Run, kind: int, operands: list[Packed]) -> list[Any]:
    if kind == TEXT:
        return run.texts.labels([encode(text or "") for _, _, text in operands])
    if kind in (LIST, DICT):
        labels = run.labels_by_value(kind)
        wanted = {values.hashable(values.unpack(*operand)) for operand in operands}
        return [label for each in wanted for label in labels.get(each, ())]
    numbers, (low, high) = [n for each in operands for n in _meanings(each, kind)], _ends(kind)
    exact = float if isinstance(low, float) else int
    return list({exact(each) for each in numbers if low <= each <= high and exact(each) == each})


def _lists_with(test: Test, run: Run, span: slice) -> np.ndarray:
    items = run.items()
    keys = {values.hashable(values.unpack(*operand)) for operand in test.operands}
    groups = [items.labels_with(key) for key in keys]
    if test.operator == "$contains_any" or len(groups) == 1:
        return _among(run, LIST, span, np.concatenate([_NONE, *groups]))
    passes = np.ones(len(run.texts), bool)
    for labels in groups:
        held, passes = passes[labels], np.zeros_like(passes)
        passes[labels] = held
        if not held.any():
            break
    return _labelled(run, LIST, span, passes)


def _kind_meets(test: Test, run: Run, kind: int, span: slice) -> np.ndarray:
    if test.operator in ON_LISTS:
        return _lists_with(test, run, span) if kind == LIST else _NONE
    alike = [each for each in test.operands if family(each[0]) == family(kind)]
    if test.operator == "$in":
        return _among(run, kind, span, _equal_keys(run, kind, alike)) if alike else _NONE
    if len(alike) < len(test.operands):
        return _NONE
    if test.operator in ON_TEXT:
        part = encode(alike[0][2] or "")
        if test.operator == "$substring":
            return _labelled(run, kind, span, run.texts.holding(part))
        # No UTF-8 has the byte 255, so this is past every text that starts with the part.
        return _between(run, kind, span, run.texts.place(part), run.texts.place(part + b"\xff") - 1)
    return _between(run, kind, span, *ends) if (ends := limits(test, run, kind)) else _NONE


def _as_mask(found: np.ndarray, count: int) -> np.ndarray:
    if found.dtype == bool:
        return found
    mask = np.zeros(count, bool)
    mask[found] = True
    return mask


def _either(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    if not len(first) or not len(second):
        return first if len(first) else second
    mask, other = (first, second) if first.dtype == bool else (second, first)
    mask = _as_mask(mask, count)
    if other.dtype == bool:
        mask |= other
    else:
        mask[other] = True
    return mask


def _both(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    if first.dtype == second.dtype == bool:
        return np.logical_and(first, second, out=first)
    few, other = (second, first) if first.dtype == bool else (first, second)
    return few[_as_mask(other, count)[few]]


def _run_meets(test: Test, run: Run, span: slice) -> np.ndarray:
    if test.operator == "$exists":
        return run.kinds[span] != MISSING
    found = _NONE
    for kind in run.counts.keys() - {MISSING}:
        found = _either(found, _kind_meets(test, run, kind, span), span.stop - span.start)
    return found


def _column_meets(
    test: Test, column: FieldColumn, path: str | None, start: int, stop: int
) -> np.ndarray:
    pieces = []
    for run in column.runs:
        span = slice(run.count_before(start), run.count_before(stop))
        if span.start < span.stop:
            run = run.with_sorted_texts() if path is None else run.inside(path)
            pieces.append((run, span, _run_meets(test, run, span)))
    if sum(len(found) for _, _, found in pieces) * FEW < stop - start:
        rows = _NONE
        for run, span, found in pieces:
            more = run.rows_at(span.start + (found.nonzero()[0] if found.dtype == bool else found))
            rows = np.sort(np.append(rows[~run.find(rows)[0]], more)) if len(rows) else more
        return rows - start if start else rows
    if len(pieces) == 1 and len(pieces[0][2]) == stop - start:
        return pieces[0][2]
    mask = np.zeros(stop - start, bool)
    for run, span, found in pieces:
        own = run.rows[span]
        where = slice(own.start - start, own.stop - start) if type(own) is range else own - start
        mask[where] = _as_mask(found, len(own))
    return mask


def _field_meets(test: Test, table: Table, start: int, stop: int) -> np.ndarray:
    found, count = _NONE, stop - start
    with reading(test.field):
        for number, (column, path) in enumerate(reversed(table.sources(test.field))):
            if number:  # a value here comes before those tried so far
                exists = _column_meets(Test(test.field, "$exists"), column, path, start, stop)
                found = _both(found, ~_as_mask(exists, count), count)
            found = _either(found, _column_meets(test, column, path, start, stop), count)
    return found


def rows_meeting(condition: Condition, table: Table, start: int, stop: int) -> np.ndarray:
    """Of the rows from `start` to `stop`: a mask, or else sorted positions among them."""
    if isinstance(condition, Test):
        return _field_meets(condition, table, start, stop)
    count = stop - start
    if not condition.parts:
        return np.ones(count, bool) if condition.operator == "$and" else _NONE
    found = rows_meeting(condition.parts[0], table, start, stop)
    if condition.operator == "$not":
        return ~_as_mask(found, count)
    join = _both if condition.operator == "$and" else _either
    for part in condition.parts[1:]:
        found = join(found, rows_meeting(part, table, start, stop), count)
    return found


def mask_meeting(condition: Condition, table: Table, start: int, stop: int) -> np.ndarray:
    return _as_mask(rows_meeting(condition, table, start, stop), stop - start)
