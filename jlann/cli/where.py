"""Turns `--where` into a condition, with each typed value as the kind that its field holds."""

import datetime as dt
import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import click

Fields = Mapping[str, list[str]]  # as in `Index.info`

_COMPARISON = re.compile(r"([^<>=]*?)(<=|>=|!=|<>|==|=|<|>)(.*)", re.DOTALL)
_ORDERS = {"<": "$lt", "<=": "$lte", ">": "$gt", ">=": "$gte"}
_EXAMPLES = """'price<50', 'kind=shoes' or '{"kind": {"$in": ["shoes", "hats"]}}'"""

where_option = click.option(
    "--where",
    multiple=True,
    metavar="TEST",
    help="Only items whose metadata meets this: 'price<50', 'kind=shoes' or JSON. "
    "Repeat it to require several.",
)


def _number(text: str) -> int | float:
    with suppress(ValueError):
        if -(2**63) <= (whole := int(text)) < 2**64:
            return whole
    if math.isnan(number := float(text)):
        raise ValueError
    return number


def _moment(text: str, is_zoned: bool) -> dt.datetime:
    moment = dt.datetime.fromisoformat(text)
    if (moment.tzinfo is not None) != is_zoned:
        raise ValueError
    return moment


def _json(text: str, kind: type) -> Any:
    if not isinstance(value := json.loads(text), kind):
        raise ValueError
    return value


# For each family of values: how to read one, and an example.
_TIMES: dict[str, tuple[Callable[[str], Any], str]] = {
    "date": (lambda text: _moment(text, False), "2024-05-31 or 2024-05-31T09:30"),
    "date with a time zone": (lambda text: _moment(text, True), "2024-05-31T09:30+02:00"),
    "time of day": (dt.time.fromisoformat, "09:30"),
}
_SPELLINGS: dict[str, tuple[Callable[[str], Any], str]] = _TIMES | {
    "number": (_number, "49.5"),
    "boolean": (lambda text: bool(["false", "true"].index(text.lower())), "true or false"),
    "list": (lambda text: _json(text, list), "[1, 2]"),
    "dict": (lambda text: _json(text, dict), '{"a": 1}'),
}


def _readings(text: str, families: Sequence[str]) -> list[Any]:
    """What the text could mean in each of the families, other than itself."""
    found = []
    for family in filter(_SPELLINGS.__contains__, families):
        with suppress(ValueError, RecursionError):
            found.append(_SPELLINGS[family][0](text))
    return found


def _comparison(typed: str, fields: Fields) -> dict[str, Any]:
    match = _COMPARISON.fullmatch(typed)
    if not match or not match[1].strip():
        raise click.UsageError(f"--where {typed!r:.80} is not a test such as {_EXAMPLES}")
    field, sign, text = (part.strip() for part in match.groups())
    families = fields.get(field) or ["text"]  # the index warns of a field that no row has
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    values = _readings(text, families)
    # Beside numbers, "100 or so" must not count as less than 50.
    if "text" in families and not (values and sign in _ORDERS):
        values.append(text)
    tests = [{_ORDERS.get(sign, "$eq"): value} for value in values]
    if "list" in families and sign not in _ORDERS:
        tests += [{"$contains": item} for item in (text, *_readings(text, ("number", "boolean")))]
    if not tests:
        wanted = " or ".join(f"a {family} such as {_SPELLINGS[family][1]}" for family in families)
        raise ValueError(f"--where: the field {field!r} needs {wanted}; got {text!r:.60}")
    either = {"$or": [{field: test} for test in tests]}
    return {"$not": either} if sign in ("!=", "<>") else either


def _with_dates(part: Any, fields: Fields, families: Sequence[str] = ()) -> Any:
    """JSON has no dates, so a string stands for one where its field holds dates and no text."""
    if isinstance(part, list):
        return [_with_dates(each, fields, families) for each in part]
    if isinstance(part, dict):
        return {
            key: _with_dates(value, fields, families if key[:1] == "$" else fields.get(key, ()))
            for key, value in part.items()
        }
    if isinstance(part, str) and not {"text", "list", "dict"}.intersection(families):
        return next(iter(_readings(part, [each for each in families if each in _TIMES])), part)
    return part


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key repeats, and only its last value would count; use $and")
    return found


def _one(typed: str, fields: Fields) -> Any:
    if not typed.lstrip().startswith("{"):
        return _comparison(typed, fields)
    try:
        return _with_dates(json.loads(typed, object_pairs_hook=_without_repeats), fields)
    except (ValueError, RecursionError) as error:
        raise click.UsageError(f"--where {typed!r:.80} cannot be read as JSON: {error}") from None


def condition(index: Any, typed: Sequence[str]) -> Any:
    """The condition that all of the typed tests make, or None if there are none."""
    if not typed:
        return None
    fields = index.info().get("fields", {})
    parts = [_one(each, fields) for each in typed]
    return parts[0] if len(parts) == 1 else {"$and": parts}
