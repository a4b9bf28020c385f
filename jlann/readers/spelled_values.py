"""Metadata as text, for a Parquet column whose values have no one type. It loses nothing."""

import datetime as dt
import json
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

MARK = {b"jlann": b"spelled"}  # the Arrow metadata of such a column


def spell(value: Any) -> str | None:
    """JSON, or for a date or a time ISO 8601 with any zone's name in brackets."""
    if isinstance(value, dt.date | dt.time):
        zone = getattr(getattr(value, "tzinfo", None), "key", None)
        return value.isoformat() + (f"[{zone}]" if zone else "")
    return None if value is None else json.dumps(value)


def unspell(text: str | None) -> Any:
    if text is None:
        return None
    with suppress(ValueError):
        return json.loads(text)
    text, _, zone = text.removesuffix("]").partition("[")
    if "T" not in text:
        return dt.time.fromisoformat(text) if ":" in text else dt.date.fromisoformat(text)
    moment = dt.datetime.fromisoformat(text)
    with suppress(LookupError, OSError):  # the same moment, where the zone is unknown
        return moment.astimezone(ZoneInfo(zone)) if zone else moment
    return moment
