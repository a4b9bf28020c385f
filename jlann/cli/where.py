"""Turns `--where` into a condition, with each typed value as the kind that its field holds."""

import csv
import datetime as dt
import json
import math
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from jlann.engine.search.conditions import Fields

_COMPARISON = re.compile(r"([^<>=]*?)(<=|>=|!=|<>|==|[*^|]=|=|<|>)(.*)", re.DOTALL)
_NUMERAL = re.compile(r"[-+]?[$€£¥]?[-+]?(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?%?", re.IGNORECASE)
_ON_TEXT = {"^=": "$prefix", "*=": "$substring"}
_ORDERS = {"<": "$lt", "<=": "$lte", ">": "$gt", ">=": "$gte"}
_ITEMS = ("number", "boolean")  # what a list may hold, beside text
_EXAMPLES = """'price<50', 'kind=shoes' or '{"kind": {"$in": ["shoes", "hats"]}}'"""

where_option = click.option(
    "--where",
    multiple=True,
    metavar="TEST",
    help="Only items whose metadata meets this: 'price<50', 'kind=shoes', "
    "'kind|=shoes,hats' (any of), 'path^=docs/' (starts with), 'body*=E12' (has inside) or JSON. "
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


def _needs(field: str, families: Sequence[str], text: str) -> ValueError:
    examples = {name: example for name, (_, example) in _SPELLINGS.items()}
    wanted = " or ".join(
        f"a {name} such as {examples[name]}" for name in families if name != "text"
    )
    advice = "; put it in quotes to compare text" if "text" in families else ""
    return ValueError(f"--where: the field {field!r} needs {wanted}; got {text!r:.60}{advice}")


def _order(field: str, text: str, families: Sequence[str], to_remove: bool) -> list[Any]:
    """The values that an unquoted bound stands for. As text, "100" would be less than "50"."""
    values = _readings(text, families)
    if values or "text" not in families or "number" in families:
        return values
    if _NUMERAL.fullmatch(text):
        doubt = (
            f"the field {field!r} holds text and no numbers, and as text '100' comes before '50'; "
            f'if that order is meant, write "{text:.60}" with its quotes'
        )
        if to_remove:
            raise ValueError(f"nothing was removed, since {doubt}")
        warnings.warn(doubt, stacklevel=1)
    return [text]


def _equalities(field: str, texts: list[str], families: Sequence[str]) -> list[Any]:
    """Tests that the field is one of these, or is a list that holds one."""
    values, items = [], []
    for text in texts:
        readings = _readings(text, families) + ([text] if "text" in families else [])
        if not readings and "list" not in families:
            raise _needs(field, families, text)
        values += readings
        items += [] if readings and text[:1] == "[" else [text, *_readings(text, _ITEMS)]
    tests: list[Any] = [{"$in": values}] if values else []
    return tests + ([{"$contains_any": items}] if items and "list" in families else [])


def _comparison(typed: str, fields: "Fields", to_remove: bool) -> dict[str, Any]:
    match = _COMPARISON.fullmatch(typed)
    if not match or not match[1].strip():
        raise click.UsageError(f"--where {typed!r:.80} is not a test such as {_EXAMPLES}")
    field, sign, text = (part.strip() for part in match.groups())
    if sign[0] in "*^|" and (longer := match[1].lstrip() + sign[0]) in fields.families:
        field, sign = longer, "="
    held = fields.at(field)
    families, texts = held or ["text"], [text]  # the index warns of a field that no row has
    if sign == "|=":
        texts = [each.strip() for each in next(csv.reader([text], skipinitialspace=True))] or texts
    elif is_quoted := len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        texts = [text := text[1:-1]]
    if sign in _ON_TEXT:
        return {field: {_ON_TEXT[sign]: text}}
    if sign not in _ORDERS:
        tests = _equalities(field, texts, families)
    elif not held or (is_quoted and "text" in held):
        tests = [{_ORDERS[sign]: text}]
    elif not (tests := [{_ORDERS[sign]: each} for each in _order(field, text, held, to_remove)]):
        raise _needs(field, families, text)
    either = {field: tests[0]} if len(tests) == 1 else {"$or": [{field: test} for test in tests]}
    return {"$not": either} if sign in ("!=", "<>") else either


def _with_dates(part: Any, fields: "Fields", families: Sequence[str] = ()) -> Any:
    """JSON has no dates, so a string stands for one where its field holds dates and no text."""
    if isinstance(part, list):
        return [_with_dates(each, fields, families) for each in part]
    if isinstance(part, dict):
        held = fields.families
        return {
            key: _with_dates(value, fields, families if key[:1] == "$" else held.get(key, ()))
            for key, value in part.items()
        }
    if isinstance(part, str) and not {"text", "list", "dict"}.intersection(families):
        return next(iter(_readings(part, [each for each in families if each in _TIMES])), part)
    return part


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key repeats, and only its last value would count; use $and")
    return found


def _one(typed: str, fields: "Fields", to_remove: bool) -> Any:
    if not typed.lstrip().startswith("{"):
        return _comparison(typed, fields, to_remove)
    try:
        return _with_dates(json.loads(typed, object_pairs_hook=_without_repeats), fields)
    except (ValueError, RecursionError) as error:
        raise click.UsageError(f"--where {typed!r:.80} cannot be read as JSON: {error}") from None


def condition(index: Any, typed: Sequence[str], to_remove: bool = False) -> Any:
    """The condition that all of the typed tests make, or None if there are none."""
    if not typed:
        return None
    from jlann.engine.search.listing import fields_of

    fields = index._fields() if hasattr(index, "_fields") else fields_of(index._live.snapshot)
    parts = [_one(each, fields, to_remove) for each in typed]
    return parts[0] if len(parts) == 1 else {"$and": parts}
