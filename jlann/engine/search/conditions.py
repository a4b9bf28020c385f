"""Conditions on metadata: checking a `where`, by itself and against the fields that it names."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jlann.engine.state import values
from jlann.engine.state.metadata import Table
from jlann.engine.state.runs import reading
from jlann.engine.state.values import DICT, LIST, MAX_NESTING, MISSING, TEXT, Packed, family

MAX_TESTS = 10_000  # in one condition; the items of an `$in` count as one
ON_LISTS = ("$contains_any", "$contains_all")
ON_TEXT = ("$prefix", "$substring")
_ORDERS = ("$gt", "$gte", "$lt", "$lte")
_OF_SEVERAL = ("$in", "$nin", *ON_LISTS)
_OPERATORS = ("$eq", "$ne", *_ORDERS, "$contains", *_OF_SEVERAL, *ON_TEXT, "$exists", "$not")
_SAME_AS = {"$eq": "$in", "$ne": "$in", "$nin": "$in", "$contains": "$contains_any"}


class Test(NamedTuple):
    """`$in`, `$range`, `$exists`, or one on lists or text. No missing value meets one."""

    field: str
    operator: str
    operands: tuple[Packed, ...] = ()
    signs: tuple[str, ...] = ()  # as the caller wrote it; in a range, one for each operand


class Junction(NamedTuple):
    """`$and`, `$or`, or `$not` of one part."""

    operator: str
    parts: tuple["Test | Junction", ...]


Condition = Test | Junction
Drained = dict[int, tuple[Any, list[Any]]]  # each collection and its items: an iterator reads once


def _dollar_keys(operand: Packed) -> list[str]:
    """The keys, at any depth of a list or dict, that look like operators."""
    keys: list[str] = []
    left = [values.unpack(*operand)] if operand[0] != TEXT and '"$' in (operand[2] or "") else []
    while left:
        if isinstance(part := left.pop(), dict):
            keys += [key for key in part if key.startswith("$")]
            left += part.values()
        elif isinstance(part, list):
            left += part
    return keys


def _misplaced(field: str, key: str) -> str:
    return (
        f"{key!r:.60} lies inside the value that {field!r} is compared with, where it is no "
        f"operator; to test a part of a dict, name its path, as in '{field}.key'"
    )


def _operand(field: str, name: str, value: Any) -> Packed:
    try:
        packed = values.pack(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"the value that {name} compares {field!r} with {error}") from None
    if packed[0] == MISSING:
        raise ValueError(f'{field!r} is compared with {value!r}; use {{"$exists": False}} for that')
    if name in _ORDERS and packed[0] in (LIST, DICT):
        raise TypeError(f"{name} cannot order {field!r} by a {family(packed[0])}")
    if name in ON_TEXT and packed[0] != TEXT:
        raise TypeError(f"{name} on {field!r} needs text; got {value!r:.60}")
    if packed[0] in (LIST, DICT) and name != "$eq":  # which may mean just such a dict
        for key in filter(_OPERATORS.__contains__, _dollar_keys(packed)):
            raise ValueError(_misplaced(field, key))
    return packed


def _listed(collection: Any) -> list[Any]:
    return collection.to_pylist() if hasattr(collection, "to_pylist") else list(collection)


def _test(field: str, name: Any, value: Any, depth: int, drained: Drained) -> Condition:
    if name not in _OPERATORS:
        raise ValueError(f"unknown operator {name!r:.60} on {field!r}; use {', '.join(_OPERATORS)}")
    if name == "$not":
        return Junction("$not", (_of_field(field, value, depth + 1, drained),))
    if name == "$exists":
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"$exists on {field!r} must be True or False; got {value!r:.60}")
        return Test(field, name) if value else Junction("$not", (Test(field, name),))
    items = [value]
    if name in _OF_SEVERAL:
        if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
            raise TypeError(f"{name} on {field!r} needs a list of values; got {value!r:.60}")
        if id(value) not in drained:
            drained[id(value)] = value, _listed(value)
        items = drained[id(value)][1]
    operands = tuple([_operand(field, name, item) for item in items])
    test = Test(field, "$range" if name in _ORDERS else _SAME_AS.get(name, name), operands, (name,))
    return Junction("$not", (test,)) if name in ("$ne", "$nin") else test


def _check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise ValueError(f"a condition's nesting is limited to {MAX_NESTING} levels")


def _all_of(parts: list[Condition]) -> Condition:
    """With the ends of a field's range in one test, so that its rows are found at once."""
    if len(parts) == 1:
        return parts[0]
    ranges: dict[str, Test] = {}
    others = []
    for part in parts:
        if not (isinstance(part, Test) and part.operator == "$range"):
            others.append(part)
        elif (old := ranges.get(part.field)) is None:
            ranges[part.field] = part
        else:
            operands, signs = old.operands + part.operands, old.signs + part.signs
            ranges[part.field] = Test(part.field, "$range", operands, signs)
    parts = [*others, *ranges.values()]
    return parts[0] if len(parts) == 1 else Junction("$and", tuple(parts))


def _of_field(field: str, value: Any, depth: int, drained: Drained) -> Condition:
    _check_depth(depth)
    if isinstance(value, dict | Mapping) and any(str(key).startswith("$") for key in value):
        return _all_of([_test(field, *item, depth, drained) for item in value.items()])
    return Test(field, "$in", (_operand(field, "equality", value),), ("$eq",))


def check_condition(where: Any) -> Condition:
    budget = MAX_TESTS
    drained: Drained = {}

    def check(where: Any, depth: int) -> Condition:
        nonlocal budget
        _check_depth(depth)
        if not isinstance(where, dict | Mapping):
            example = '{"kind": "shoes"}'
            raise TypeError(f"where must be a dict such as {example}; got {where!r:.60}")
        if (budget := budget - max(len(where), 1)) < 0:
            raise ValueError(f"a condition is limited to {MAX_TESTS:,} tests; $in takes any number")
        parts = []
        for key, value in where.items():
            if not isinstance(key, str):
                raise TypeError(f"a field's name must be a string; where has {key!r:.60}")
            if not key.startswith("$"):
                parts.append(_of_field(key, value, depth, drained))
            elif key == "$not":
                parts.append(Junction(key, (check(value, depth + 1),)))
            elif key not in ("$and", "$or"):
                raise ValueError(
                    f"unknown operator {key!r:.60}; join conditions by $and, $or, $not"
                )
            elif isinstance(value, list | tuple):
                inner = [check(part, depth + 1) for part in value]
                parts.append(_all_of(inner) if key == "$and" else Junction(key, tuple(inner)))
            else:
                raise TypeError(f"{key} needs a list of conditions; got {value!r:.60}")
        return _all_of(parts)

    return check(where, 1)


def tests_in(condition: Condition) -> Iterator[Test]:
    if isinstance(condition, Test):
        yield condition
    else:
        for part in condition.parts:
            yield from tests_in(part)


class Fields(NamedTuple):
    """The families of value that an index holds. Its tables are read only for what lies deeper."""

    families: Mapping[str, list[str]]
    tables: Callable[[], Iterable[Table]] = tuple

    def _deeper(self, name: str) -> Iterator[Any]:
        for table in self.tables():
            for column, path in table.sources(name):
                yield from (run if path is None else run.inside(path) for run in column.runs)

    def at(self, name: str) -> list[str]:
        """Of a field or a path."""
        held = self.families.get(name, [])
        if "." not in name or not any(
            "dict" in self.families.get(head, ()) for head, _ in values.splits(name)
        ):
            return held
        with reading(name):
            kinds = {kind for run in self._deeper(name) for kind in run.counts} - {MISSING}
        return sorted(set(map(family, kinds)))

    def of_items(self, name: str) -> list[str]:
        """Of the items in its lists."""
        with reading(name):
            runs = [run.with_sorted_texts() for run in self._deeper(name) if LIST in run.counts]
            return sorted({each for run in runs for each in run.items().families})


class Complaint(NamedTuple):
    text: str
    is_grave: bool  # a test can meet nothing, so its opposite meets everything


def unknown_field(name: str, known: Iterable[str]) -> Complaint:
    names = ", ".join(map(repr, list(known)[:20])) or "none"
    return Complaint(f"no row has the field {name!r:.200}; the fields are: {names}", True)


def _is_numeric(operand: Packed) -> bool:
    """Whether it is a number, or text that spells one."""
    return (operand[2] or "0").strip().lstrip("+-").replace(".", "", 1).isdecimal()


def _check_lists(test: Test, held: list[str], fields: Fields) -> Iterator[Complaint]:
    name, sign = test.field, test.signs[0]
    if "list" not in held:
        advice = "; $substring looks inside text" if "text" in held else ""
        kinds = " or ".join(held)
        raise TypeError(f"the field {name!r} holds a {kinds}, but {sign} needs a list{advice}")
    inner, given = fields.of_items(name), {family(each[0]) for each in test.operands}
    unmet = given.difference(inner)
    if unmet and inner and (unmet == given or sign == "$contains_all"):
        advice = "; $contains_any and $contains_all take several" if "list" in unmet else ""
        holds = f"the lists in {name!r} hold a {' or '.join(inner)}"
        yield Complaint(f"{holds}, but {sign} looks for a {min(unmet)}{advice}", True)


def _check_values(test: Test, held: list[str], tried: set[str]) -> Iterator[Complaint]:
    """`tried` has every family that some test in the condition would look at in this field."""
    name, given = test.field, {family(each[0]) for each in test.operands}
    lists = f"the field {name!r} holds lists, which {test.signs[0]} takes whole"
    advice = "; $contains and $contains_any look inside a list"
    if unmet := given.difference(held):
        if test.signs == ("$in",) and "list" in held and unmet == given:
            yield Complaint(f"{lists}, so it can match nothing{advice}", True)
            return
        use = f"it is compared with a {min(unmet)}{advice if 'list' in held else ''}"
        raise TypeError(f"the field {name!r} holds a {' or '.join(held)}, but {use}")
    if len(held) != 2 or not given or tried.issuperset(held):
        return
    if "list" in held and "list" not in tried and test.operator == "$in":
        yield Complaint(f"{lists}, so those cannot match{advice}", False)
    elif (
        held == ["number", "text"]
        and test.operator not in ON_TEXT
        and any(map(_is_numeric, test.operands))
    ):
        left = "text" if given == {"number"} else "numbers"
        both = f"the field {name!r} holds both numbers and text, which are never compared"
        yield Complaint(f"{both}, so {test.signs[0]} passes over its {left}", False)


def check_fields(condition: Condition, fields: Fields) -> list[Complaint]:
    """Refuse comparisons that no value could meet, and complain of what looks like a mistake."""
    tests, complaints = list(tests_in(condition)), []
    tried: dict[str, set[str]] = {test.field: set() for test in tests}
    for test in tests:
        kinds = [LIST] if test.operator in ON_LISTS else {each[0] for each in test.operands}
        tried[test.field].update(map(family, kinds))
    for test in tests:
        if not (held := fields.at(test.field)):
            complaints.append(unknown_field(test.field, fields.families))
        elif test.operator in ON_LISTS:
            complaints += _check_lists(test, held, fields)
        elif test.operands:
            complaints += _check_values(test, held, tried[test.field])
        if "dict" in tried[test.field] or "list" in tried[test.field]:
            keys = [key for operand in test.operands for key in _dollar_keys(operand)]
            complaints += [Complaint(_misplaced(test.field, key), False) for key in keys[:1]]
    return list(dict.fromkeys(complaints))
