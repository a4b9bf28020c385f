"""Haystack's filters as conditions.

Haystack compares text that spells a date as that date. So each document's dates are also kept as
numbers, in a dict of their own.
"""

import datetime as dt
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from haystack.errors import FilterError

from jlann.engine.search.conditions import Fields
from jlann.engine.state.values import MAX_NESTING
from jlann.integrations.documents import TEXT, field_of

ID, MOMENTS = "jlann:id", "jlann:moments"
_ORDERS = {">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_DAY = re.compile(r"\d{4}-\d\d-\d\d($|[Tt ])")
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


def _moment(value: Any) -> int | None:
    """Microseconds since 1970. A date with no time zone is taken to be in UTC."""
    text = value.isoformat() if isinstance(value, dt.date) else value
    if isinstance(text, str) and _DAY.match(text):
        with suppress(ValueError):
            moment = dt.datetime.fromisoformat(text)
            since = moment.replace(tzinfo=moment.tzinfo or dt.UTC) - _EPOCH
            return since // dt.timedelta(microseconds=1)
    return None


def moments_in(meta: Mapping[str, Any], depth: int = 0) -> Iterator[tuple[str, int]]:
    """Each with its dotted path."""
    for key, value in meta.items():
        if isinstance(value, dict) and depth < MAX_NESTING:
            yield from ((f"{key}.{path}", at) for path, at in moments_in(value, depth + 1))
        elif (moment := _moment(value)) is not None:
            yield key, moment


def _comparison(name: str, sign: Any, value: Any, fields: Fields) -> dict[str, Any]:
    if name in ("blob", "embedding", "sparse_embedding", "score", "meta"):
        raise FilterError(f"jlann filters by id, content and the keys of meta; got {name!r}")
    key = name.removeprefix("meta.")
    field = {"id": ID, "content": TEXT}.get(name) or field_of(key)
    dated = f"{MOMENTS}.{key}" if field not in (ID, TEXT) else ""
    if sign in _ORDERS:
        if value is None:
            return {"$or": []}
        if (moment := _moment(value)) is None and isinstance(value, str):
            raise FilterError(f"{sign} compares text only if it is an ISO date; got {value!r:.60}")
        if moment is not None and fields.at(field) and not fields.at(dated):
            raise FilterError(f"{name!r} is compared with a date, but holds none")
        return (
            {field: {_ORDERS[sign]: value}} if moment is None else {dated: {_ORDERS[sign]: moment}}
        )
    if sign not in ("==", "!=", "in", "not in"):
        raise FilterError(f"unknown operator {sign!r:.60} on {name!r}")
    if sign.endswith("in") and not isinstance(value, list):
        raise FilterError(f"{sign!r} on {name!r} needs a list; got {value!r:.60}")
    by_field: dict[str, list[Any]] = {}
    tests: list[Any] = []
    for each in value if sign.endswith("in") else [value]:
        if each is None:
            tests.append({field: {"$exists": False}})
        elif (moment := _moment(each)) is not None and fields.at(dated):
            by_field.setdefault(dated, []).append(moment)
        else:
            by_field.setdefault(field, []).append(each)
    either = {"$or": tests + [{where: {"$in": values}} for where, values in by_field.items()]}
    return either if sign in ("==", "in") else {"$not": either}


def as_condition(filters: Any, fields: Fields, depth: int = 0) -> dict[str, Any]:
    if not isinstance(filters, Mapping) or depth > MAX_NESTING:
        raise FilterError(f"a filter must be a dict, nested at most {MAX_NESTING} deep")
    for key in ("operator", "value" if "field" in filters else "conditions"):
        if key not in filters:
            raise FilterError(f"the filter {filters!r:.200} lacks {key!r}")
    operator = filters["operator"]
    if "field" in filters:
        return _comparison(str(filters["field"]), str(operator), filters["value"], fields)
    if operator not in ("AND", "OR", "NOT"):
        raise FilterError(f"unknown operator {operator!r:.60}; join conditions by AND, OR or NOT")
    parts = [as_condition(part, fields, depth + 1) for part in filters["conditions"]]
    joined = {"$or" if operator == "OR" else "$and": parts}
    return {"$not": joined} if operator == "NOT" else joined
