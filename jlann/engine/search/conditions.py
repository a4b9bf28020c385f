"""Conditions on metadata: checking a `where`, and finding the rows that meet it."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jlann.engine.state import values
from jlann.engine.state.metadata import Column, Table
from jlann.engine.state.values import DICT, FLOAT, INT, LIST, MAX_NESTING, TEXT, UINT, family
from jlann.errors import FormatError

MAX_TESTS = 10_000  # in one condition; the items of an `$in` count as one
_ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_OPERATORS = ("$eq", "$ne", *_ORDERS, "$in", "$nin", "$contains", "$exists", "$not")
_FEW_ITEMS = 4  # comparisons; up to this many are quicker than NumPy's look-up

Reader = Callable[[str], tuple[np.ndarray, np.ndarray]]  # a field's kinds and bits


class Test(NamedTuple):
    """`$in`, `$contains`, `$exists` or an order. No missing value meets one."""

    field: str
    operator: str
    operands: tuple[values.Packed, ...]


class Junction(NamedTuple):
    """`$and`, `$or`, or `$not` of one part."""

    operator: str
    parts: tuple["Test | Junction", ...]


Condition = Test | Junction


def _operand(field: str, name: str, value: Any) -> values.Packed:
    try:
        packed = values.pack(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"the value that {name} compares {field!r} with {error}") from None
    if packed[0] == values.MISSING:
        raise ValueError(f'{field!r} is compared with {value!r}; use {{"$exists": False}} for that')
    if name in _ORDERS and packed[0] in (LIST, DICT):
        raise TypeError(f"{name} cannot order {field!r} by a {family(packed[0])}")
    return packed


def _test(field: str, name: Any, value: Any, depth: int) -> Condition:
    if name not in _OPERATORS:
        raise ValueError(f"unknown operator {name!r:.60} on {field!r}; use {', '.join(_OPERATORS)}")
    if name == "$not":
        return Junction("$not", (_of_field(field, value, depth + 1),))
    if name == "$exists":
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"$exists on {field!r} must be True or False; got {value!r:.60}")
        test = Test(field, name, ())
        return test if value else Junction("$not", (test,))
    items = [value]
    if name in ("$in", "$nin"):
        if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
            raise TypeError(f"{name} on {field!r} needs a list of values; got {value!r:.60}")
        items = value.to_pylist() if hasattr(value, "to_pylist") else list(value)
    operands = tuple(_operand(field, name, item) for item in items)
    test = Test(field, name if name in (*_ORDERS, "$contains") else "$in", operands)
    return Junction("$not", (test,)) if name in ("$ne", "$nin") else test


def _check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise ValueError(f"a condition's nesting is limited to {MAX_NESTING} levels")


def _of_field(field: str, value: Any, depth: int) -> Condition:
    _check_depth(depth)
    if isinstance(value, Mapping) and any(str(key).startswith("$") for key in value):
        return Junction("$and", tuple(_test(field, *item, depth) for item in value.items()))
    return _test(field, "$eq", value, depth)


def check_condition(where: Any) -> Condition:
    budget = MAX_TESTS

    def check(where: Any, depth: int) -> Condition:
        nonlocal budget
        _check_depth(depth)
        if not isinstance(where, Mapping):
            example = '{"kind": "shoes"}'
            raise TypeError(f"where must be a dict such as {example}; got {where!r:.60}")
        if (budget := budget - max(len(where), 1)) < 0:
            raise ValueError(f"a condition is limited to {MAX_TESTS:,} tests; $in takes any number")
        parts = []
        for key, value in where.items():
            if not isinstance(key, str):
                raise TypeError(f"a field's name must be a string; where has {key!r:.60}")
            if not key.startswith("$"):
                parts.append(_of_field(key, value, depth))
            elif key == "$not":
                parts.append(Junction(key, (check(value, depth + 1),)))
            elif key not in ("$and", "$or"):
                raise ValueError(
                    f"unknown operator {key!r:.60}; join conditions by $and, $or, $not"
                )
            elif isinstance(value, list | tuple):
                parts.append(Junction(key, tuple(check(part, depth + 1) for part in value)))
            else:
                raise TypeError(f"{key} needs a list of conditions; got {value!r:.60}")
        return Junction("$and", tuple(parts))

    return check(where, 1)


def tests_in(condition: Condition) -> Iterator[Test]:
    if isinstance(condition, Test):
        yield condition
    else:
        for part in condition.parts:
            yield from tests_in(part)


def families_in(table: Table) -> dict[str, list[str]]:
    return {name: sorted(set(map(family, each.held))) for name, each in table.columns.items()}


def check_fields(condition: Condition, families: Mapping[str, list[str]]) -> list[str]:
    """Refuse comparisons that no value could meet. Returns a warning for each unknown field."""
    warnings = {}
    for test in tests_in(condition):
        if not (held := families.get(test.field)):
            known = ", ".join(map(repr, list(families)[:20])) or "none"
            warnings[test.field] = f"no row has the field {test.field!r}; the fields are: {known}"
            continue
        is_listed = test.operator == "$contains"
        for kind in [LIST] if is_listed else {operand[0] for operand in test.operands}:
            if family(kind) not in held:
                use = (
                    "$contains needs a list"
                    if is_listed
                    else f"it is compared with a {family(kind)}"
                )
                advice = "; $contains looks inside a list" if "list" in held else ""
                kinds = " or ".join(held)
                raise TypeError(f"the field {test.field!r} holds a {kinds}, but {use}{advice}")
    return list(warnings.values())


def _is_among(array: np.ndarray, items: list[Any]) -> np.ndarray:
    if not 0 < len(items) <= _FEW_ITEMS:
        return np.isin(array, np.array(items, array.dtype))
    found = array == items[0]
    for item in items[1:]:
        found |= array == item
    return found


def _test_numbers(name: str, kind: int, bits: np.ndarray, numbers: list[Any]) -> np.ndarray:
    """Exactly, though NumPy would round an integer to compare it with a float."""
    if kind == FLOAT:
        array = bits.view(np.float64)
        if name == "$in":
            return _is_among(array, [float(each) for each in numbers if float(each) == each])
        bound = float(numbers[0])
        if bound != numbers[0]:  # so it lies between two floats
            is_up = name in ("$gte", "$lt")
            if (bound > numbers[0]) != is_up:
                bound = math.nextafter(bound, math.inf if is_up else -math.inf)
        return _ORDERS[name](array, bound)
    array = bits.view(np.uint64) if kind == UINT else bits
    low, high = (0, 2**64 - 1) if kind == UINT else (-(2**63), 2**63 - 1)
    if name == "$in":
        whole = [int(each) for each in numbers if low <= each <= high and int(each) == each]
        return _is_among(array, list(map(array.dtype.type, whole)))
    if not low <= numbers[0] <= high:
        return np.full(len(array), _ORDERS[name](low, numbers[0]))
    rounded = math.ceil(numbers[0]) if name in ("$gte", "$lt") else math.floor(numbers[0])
    return _ORDERS[name](array, array.dtype.type(rounded))


def _is_same(first: Any, second: Any) -> bool:
    """As `==`, except that True is not 1, at any depth."""
    if first != second:
        return False
    if isinstance(first, dict):
        return all(_is_same(item, second[key]) for key, item in first.items())
    if isinstance(first, list):
        return all(map(_is_same, first, second))
    return isinstance(first, bool) == isinstance(second, bool)


def _test_texts(
    test: Test, column: Column, kind: int, bits: np.ndarray, is_kind: np.ndarray
) -> Any:
    """Each distinct text is tested once."""
    if test.operator == "$in" and kind == TEXT:
        wanted = np.array([text for each, _, text in test.operands if each == TEXT], object)
        return _is_among(bits, column.texts.labels(wanted).tolist())
    used, places = np.unique(bits[is_kind], return_inverse=True)
    operands = [values.unpack(*operand) for operand in test.operands]
    try:
        items = [values.unpack(kind, 0, text) for text in column.texts.strings(used)]
        if test.operator == "$contains":
            meets = [any(_is_same(each, operands[0]) for each in item) for item in items]
        elif test.operator == "$in":
            meets = [any(_is_same(item, each) for each in operands) for item in items]
        else:
            meets = [_ORDERS[test.operator](item, operands[0]) for item in items]
    except (ValueError, TypeError, RecursionError):
        raise FormatError(f"the index file is damaged: {test.field!r} cannot be read") from None
    found = np.zeros(len(bits), bool)
    found[is_kind] = np.array(meets, bool)[places]
    return found


def _meets(test: Test, column: Column, kinds: np.ndarray, bits: np.ndarray) -> np.ndarray:
    if test.operator == "$exists":
        return kinds != values.MISSING
    found = None
    for kind in column.held:
        alike = [each for each in test.operands if family(each[0]) == family(kind)]
        if not (kind == LIST if test.operator == "$contains" else alike):
            continue
        some = kinds == kind
        if kind in (TEXT, LIST, DICT):
            some &= _test_texts(test, column, kind, bits, some)
        elif kind in (INT, UINT, FLOAT):
            some &= _test_numbers(test.operator, kind, bits, [values.unpack(*a) for a in alike])
        else:
            some &= _test_numbers(test.operator, INT, bits, [each[1] for each in alike])
        found = some if found is None else found | some
    return np.zeros(len(kinds), bool) if found is None else found


def _evaluate(condition: Condition, table: Table, read: Reader, count: int) -> np.ndarray:
    if isinstance(condition, Test):
        if condition.field not in table.columns:
            return np.zeros(count, bool)
        found = _meets(condition, table.columns[condition.field], *read(condition.field))
        return found if len(found) == count else np.pad(found, (0, count - len(found)))
    if not condition.parts:
        return np.full(count, condition.operator == "$and")
    found = _evaluate(condition.parts[0], table, read, count)
    join = np.logical_and if condition.operator == "$and" else np.logical_or
    for part in condition.parts[1:]:
        join(found, _evaluate(part, table, read, count), out=found)
    return np.logical_not(found, out=found) if condition.operator == "$not" else found


def rows_meeting(condition: Condition, table: Table, start: int, stop: int) -> np.ndarray:
    """For each row from `start` to `stop`, whether it meets the condition."""

    def directly(name: str) -> tuple[np.ndarray, np.ndarray]:
        return table.columns[name].kinds[start:stop], table.columns[name].bits[start:stop]

    try:
        found = _evaluate(condition, table, directly, stop - start)
        if table.is_current:
            return found
    except FormatError:  # a value that was half written can look like damage
        if table.is_current:
            raise
    rows = np.arange(start, stop)
    return _evaluate(condition, table, lambda name: table.read(name, rows), stop - start)
