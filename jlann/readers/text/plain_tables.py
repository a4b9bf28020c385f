"""Finds the delimiter and header of a table of texts or ids, which has no numbers to go by."""

import re
from collections import Counter
from itertools import islice

from jlann.readers.columns import is_id_name
from jlann.readers.reading import Options
from jlann.readers.source import Text
from jlann.readers.text.sniffing import Head, declared_delimiter, fitting, head_under, sample

_DELIMITERS = "\t;|,"


def _names_columns(line: str, options: Options) -> bool:
    names = [name.strip(' "') for name in re.split(f"[{_DELIMITERS}]", line)]
    wanted = {*options.texts, options.id_column}
    is_known = any(name in wanted or is_id_name(name) for name in names)
    return len(names) > 1 and (is_known or all(map(str.isidentifier, names)))


def _guess_delimiter(text: Text, options: Options) -> str:
    """The one that cuts the most records to one width."""

    def evenness(delimiter: str) -> tuple[int, int]:
        widths = Counter(record.width for record in sample(text, delimiter) if record.width > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    first, *below = list(islice(filter(str.strip, text.peek()), 5)) or [""]
    if options.header is not False and not set(first).intersection(_DELIMITERS):
        is_title = first not in options.texts and any(_names_columns(b, options) for b in below)
        if not is_title:
            return "\t"  # a lone column, whose text may hold commas
    return max(_DELIMITERS, key=evenness)


def read_plain_head(text: Text, options: Options) -> tuple[str, Head]:
    delimiter = declared_delimiter(text) or _guess_delimiter(text, options)
    records, start = sample(text, delimiter), text.line + 1
    if not records:
        return delimiter, Head([], [], start, start)
    if options.header is False:
        return delimiter, Head(None, fitting(records, records[0].width), start, start)
    width = Counter(len(record.fields) for record in records[::-1]).most_common(1)[0][0]
    due = max(min(2, records[-1].width), width - (delimiter == "\t"))  # R names no row names
    wide = [at for at, record in enumerate(records) if len(record.fields) >= due] or [0]
    first, second = (records[at].text for at in (wide * 2)[:2])
    is_title = " " in first and not _names_columns(first, options)
    at = wide[is_title and _names_columns(second, options)]
    header, below = records[at], records[at + 1 :]
    if not below:
        return delimiter, Head([], [], header.line, header.last_line + 1, header)
    return delimiter, head_under(text, header, below, width, [r.line for r in records[:at]])
