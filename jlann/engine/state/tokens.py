"""From a text to its words, and from a word to the 64-bit *key* that stands for it in postings.

A key is a hash, so there is no vocabulary to share between snapshots, or to decode on opening.
"""

import re
import unicodedata
from collections.abc import Callable
from functools import cache
from hashlib import blake2b
from itertools import chain, groupby
from typing import Any

from jlann import checks
from jlann.errors import require

MAX_TEXT_LENGTH = 1_000_000  # characters, in one item's indexed fields together
MAX_QUERY_LENGTH = 65_536
MAX_QUERY_WORDS = 1024
_REMEMBERED = 2**16  # words whose keys are kept
_LONGEST_WORD = 64  # characters; a longer one is no word of any language, and is not stemmed
_MOST_MARKS = 30  # in a row, as in Unicode's stream-safe text; sorting more takes quadratic time

_ASCII = bytes(ord(c.lower() if c.isalnum() else " ") for c in map(chr, range(128))) + b" " * 128
# Thai and Lao, Myanmar, Khmer, the ideographic repeat marks, kana, and Han.
_UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u31f0-\u31ff"
    "\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
)
_UNSPACED_RUN = re.compile(f"([{_UNSPACED}]+)")
_GLYPH_CHOICES = re.compile("[\ufe00-\ufe0f\U000e0100-\U000e01ef]")


@cache
def _patterns() -> tuple[re.Pattern[str], re.Pattern[str]]:
    """For a word, and for too many marks. To `re`, accents and Indic vowels are no letters."""
    marks = ""
    for is_mark, run in groupby(
        map(chr, chain(range(0x300, 0x3400), range(0xA000, 0x20000))),
        lambda c: unicodedata.category(c) in ("Mn", "Mc"),
    ):
        if is_mark:
            found = list(run)
            marks += f"{found[0]}-{found[-1]}"
    any_mark = f"[{marks}\uff9e\uff9f]"  # those two become marks under NFKC
    word = rf"[^\W_]++(?:(?=[^\0-\u02ff])[{marks}]++[^\W_]*+)*+"
    return re.compile(word), re.compile(
        rf"(?=[^\0-\u02ff])({any_mark}{{{_MOST_MARKS}}}){any_mark}+"
    )


def split_words(text: str) -> list[str]:
    """Runs of letters and digits with their marks; in scripts without spaces, each pair."""
    if text.isascii():
        return text.encode().translate(_ASCII).decode().split()
    word, too_many_marks = _patterns()
    text = too_many_marks.sub(r"\1", _GLYPH_CHOICES.sub("", text))
    # Folding can undo the normal form, as it does for "ǰ".
    text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    runs = word.findall(text)
    if not _UNSPACED_RUN.search(text):
        return runs
    words = []
    for run in runs:
        for number, part in enumerate(_UNSPACED_RUN.split(run)):
            if number % 2 and len(part) > 2:
                words += [part[at : at + 2] for at in range(len(part) - 1)]
            elif part:
                words.append(part)
    return words


def text_of(value: Any) -> str:
    """What is indexed of a metadata value: a string, a whole number, also in a list or a dict."""
    if isinstance(value, list | dict):
        return " ".join(map(text_of, value.values() if isinstance(value, dict) else value))
    return str(value) if type(value) in (str, int) else ""


def check_language(language: Any) -> None:
    checks.check_choice("language", language, tuple(require("Stemmer", "stemming").algorithms()))


class _Keys(dict[str, int]):
    def __init__(self, language: str | None) -> None:
        self.language = language
        if language:
            check_language(language)
            self.new_stemmer = require("Stemmer", "stemming").Stemmer

    def __missing__(self, word: str) -> int:
        stem = word
        if self.language and len(word) <= _LONGEST_WORD:
            stem = self.new_stemmer(self.language, 0).stemWord(word)  # threads may not share one
        key = int.from_bytes(blake2b(stem.encode(), digest_size=8).digest(), "little", signed=True)
        if len(self) >= _REMEMBERED:
            self.clear()
        if len(word) <= _LONGEST_WORD:
            self[word] = key
        return key


@cache
def key_function(language: str | None) -> Callable[[str], int]:
    """From a word to its key, which under a language is its stem's."""
    return _Keys(language).__getitem__
