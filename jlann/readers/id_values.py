"""Turns the ids that a file spells into an array."""

import codecs
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from jlann.errors import FormatError
from jlann.readers.reading import shown
from jlann.readers.source import Text

_STRAY = re.compile("[\udc80-\udcff]")
# Bytes that Windows-1252 lacks, or a run of accents that no Western word has.
_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}")
_PLAIN_INTEGER = re.compile(r"0|[1-9][0-9]{0,18}")
_WHOLE_FLOAT = re.compile(r"[0-9]{1,15}\.0{3,}|[0-9]\.([0-9]{6,})e\+(0[0-9]|1[0-4])")


def as_integer(text: str) -> int | None:
    """The integer id that `text` spells, unless that would change it, as it would `007`."""
    return int(text) if _PLAIN_INTEGER.fullmatch(text) and int(text) < 2**63 else None


def strings(ids: Sequence[str]) -> np.ndarray:
    return np.array(ids, object)


def typed(ids: Sequence[str]) -> np.ndarray:
    """Return int64 ids if every one is a plain integer, and otherwise the strings as they are."""
    if all(map(_PLAIN_INTEGER.fullmatch, ids)):
        numbers = list(map(int, ids))
        if max(numbers, default=0) < 2**63:
            return np.array(numbers, np.int64)
    if all(map(_is_whole_float, ids)):
        return np.array(list(map(float, ids))).astype(np.int64)
    return strings(ids)


def _is_whole_float(text: str) -> bool:
    """Whether this is an integer as np.savetxt writes one, with none of its digits lost."""
    match = _WHOLE_FLOAT.fullmatch(text)
    if match is None or (match[1] and len(match[1]) < int(match[2])):
        return False
    return float(text).is_integer()


def a_repeat(ids: np.ndarray) -> int | str | None:
    if ids.dtype != object:
        ordered = np.sort(ids)
        return next(iter(ordered[1:][ordered[1:] == ordered[:-1]][:1].tolist()), None)
    if len(set(ids)) == len(ids):
        return None
    return Counter(ids).most_common(1)[0][0]


def from_array(name: str, ids: np.ndarray) -> np.ndarray:
    """Check the ids of a binary file, where they have a type of their own."""
    if ids.ndim != 1:
        raise FormatError(f"{name}: ids need one dimension, not shape {ids.shape}")
    if ids.dtype.kind == "f" and np.all((np.abs(ids) < 2**53) & (ids == np.rint(ids))):
        ids = ids.astype(np.int64)
    if ids.dtype.kind in "iu":
        fits = ids.size == 0 or (ids.min() >= 0 and int(ids.max()) < 2**63)
        return np.array(ids, np.int64) if fits else strings([str(id_) for id_ in ids.tolist()])
    items = ids.tolist()
    if items and all(isinstance(id_, Decimal) for id_ in items):
        are_whole = all(id_ == id_.to_integral_value() for id_ in items)
        return typed([str(int(id_)) if are_whole else f"{id_:f}" for id_ in items])
    if not all(isinstance(id_, str | bytes) for id_ in items):
        raise FormatError(f"{name}: ids must be whole numbers or strings, not {ids.dtype}")
    return strings(
        [i if isinstance(i, str) else i.decode(errors="backslashreplace") for i in items]
    )


def _raw(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def western(text: str) -> str:
    """Read `text` again as Windows-1252, if it was not UTF-8."""
    return _raw(text).decode("cp1252", "replace") if _STRAY.search(text) else text


def _is_cut(token: bytes) -> bool:
    try:
        codecs.utf_8_decode(token, "strict", False)
    except UnicodeDecodeError:
        return False
    # Alone at the end, a byte from 0xDF up is far more often the é of "café" than a stump.
    return token[-1] < 0xDF


def mended(ids: list[str], where: str, *, is_utf8: bool = False, noun: str = "id") -> list[str]:
    """Settle the ids that are not UTF-8, with one warning: a code page, or broken characters."""
    joined = "".join(ids)
    if joined.isascii() or not _STRAY.search(joined):
        return ids
    broken = {row: _raw(id_) for row, id_ in enumerate(ids) if _STRAY.search(id_)}
    strays = len(_STRAY.findall(joined))
    sound = len(joined) - len(joined.encode("ascii", "ignore")) - strays  # characters past ASCII
    cut = noun == "token" and all(map(_is_cut, broken.values()))
    if is_utf8 or cut or sound >= strays:
        # Escapes, not U+FFFD, so that tokens which differ only in their stumps stay apart.
        encoding, outcome = "utf-8", "cut or broken UTF-8, whose stray bytes are kept as escapes"
    elif any(map(_NOT_WESTERN.search, broken.values())):
        raise FormatError(
            f"{where}: the text is neither UTF-8 nor Windows-1252; "
            "name its encoding with --encoding, such as cp1251 or gbk"
        )
    else:
        encoding = "cp1252"
        outcome = "text that is not UTF-8, read as Windows-1252 (--encoding names another)"
    for row, raw in broken.items():
        ids[row] = raw.decode(encoding, "backslashreplace")
    count = f"1 {noun} holds" if len(broken) == 1 else f"{len(broken):,} {noun}s hold"
    first = shown(ids[next(iter(broken))])
    warnings.warn(f"{where}: {count} {outcome}; the first is {first}", stacklevel=2)
    return ids


def mended_in(text: Text, ids: list[str], *, noun: str = "id") -> list[str]:
    if not text.foreign_line:
        return ids
    where = f"{text.name}, line {text.foreign_line}"
    return mended(ids, where, is_utf8=text.encoding is not None, noun=noun)
