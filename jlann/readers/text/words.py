"""Word vectors: word2vec text and binary, GloVe, and fastText's `.vec`."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jlann.errors import FormatError
from jlann.readers import fields, id_values, reading
from jlann.readers.columns import is_id_name
from jlann.readers.fields import SPACE, FieldError, is_number
from jlann.readers.reading import Contents, Options, RowCollector
from jlann.readers.source import Source, Text, decoded, is_utf8, looks_binary
from jlann.readers.text.records import ID, NUMBER, Layout, TextRecord, read_records
from jlann.readers.text.sniffing import (
    Sampled,
    is_component,
    is_title,
    pass_titles,
    sample,
    trailing_numbers,
)

TOKEN_LIMIT = 1 << 12
_BINARY_HEADER = re.compile(rb"([0-9]{1,18}) ([0-9]{1,18})[ \r]*\n")
_TOKEN = re.compile(rb"[^\0\n]+")
_COUNT = re.compile(r"[0-9]{1,18}")
_WAS_QUOTED = re.compile(r'".*( |"").*"').fullmatch
_RECORD_END = re.compile(rb"\n[^\n ]*(?: |\Z)|\n*\Z")  # a newline, and then a token or nothing


class WordFile(NamedTuple):
    dim: int
    promised: int | None  # vectors, by the header
    header_line: int
    first_data_line: int
    titles: Sequence[Sampled] = ()  # where no header's count shows that they are not rows


def _header(records: list[Sampled], options: Options, suffix: str) -> Sampled | None:
    """Find word2vec's `count dim` line, and tell it from a row of a two-column matrix."""
    first = next((record for record in records if not is_title(record.fields)), None)
    if options.header is False or not first or len(first.fields) != 2:
        return None
    if not all(map(_COUNT.fullmatch, first.fields)):
        return None
    below = [record.fields for record in records if record.line > first.line]
    is_matrix = 2 * sum(len(row) == trailing_numbers(row) == 2 for row in below) >= len(below)
    return first if options.header or suffix == ".vec" or not is_matrix else None


def _guess_dim(rows: list[list[str]]) -> int:
    counts = Counter(trailing_numbers(row[1:]) for row in rows)
    likely = [dim for dim, count in counts.items() if count == max(counts.values())]
    dim = min(likely)
    too_long = any(len(row) > dim + 1 and is_component(row[-dim - 1]) for row in rows)
    return max(likely) if dim == 0 or (too_long and likely[0] != dim) else dim


def _is_table_header(record: Sampled, rows: list[list[str]], dim: int) -> bool:
    """Whether a line names the columns below it, as R and pandas do when they split at spaces."""
    names, widths = record.fields, set(map(len, rows))
    if fields.is_comment(names[0]) or not widths <= {len(names), len(names) + 1}:
        return False
    are_quoted = all(name.startswith('"') for name in names)
    return are_quoted or (widths == {len(names)} and len(names) > dim + 1 and is_id_name(names[0]))


def recognise_words(text: Text, options: Options, suffix: str) -> WordFile | None:
    """Tell word vectors by their header, or by the tokens that start their lines."""
    records = sample(text, SPACE)
    if header := _header(records, options, suffix):
        count, dim = map(int, header.fields)
        return WordFile(dim, count, header.line, header.line + 1)
    data = [record for record in records if is_number(record.fields[-1]) and len(record.fields) > 1]
    data = [record for record in data if record.fields[0] != "#"] or data
    if not data or options.header or not records[0].fields[0]:
        return None
    dim = _guess_dim([record.fields for record in data])
    rows = [record.fields for record in data if len(record.fields) > dim]
    numbers = [row[0] for row in rows if is_number(row[0]) or row[0].lower() in fields.MISSING]
    has_tokens = 2 * len(numbers) <= len(rows) or (
        len(numbers) < len(rows) and not any("." in number for number in numbers)
    )
    if not has_tokens and (suffix != ".vec" or not all(map(str.isdigit, numbers))):
        return None
    first = data[0].fields
    is_numbered = dim > 1 and first[-dim:] == list(map(str, range(dim)))
    if is_numbered and (len(first) == dim or is_id_name(first[0])):
        return None  # a header of pandas, such as "id 0 1 2"
    above = records[: records.index(data[0])]
    if above and _is_table_header(above[-1], rows, dim):
        return None
    start = next(
        record
        for record in records
        if not is_title(record.fields)
        or trailing_numbers(record.fields[1:]) >= dim
        or record.text.endswith(" " * max(dim, 2))  # a token whose values are missing
    )
    return WordFile(dim, None, 0, start.line, records[: records.index(start)])


def _miscounted(found: int, dim: int) -> str:
    return f"{found} values follow the token, where {dim} are due"


def _parse(line: str, layout: Layout) -> TextRecord | None:
    dim, row = layout.dim, fields.split(line, SPACE, iter(()))
    if not row:
        return None
    if len(row) < dim or (len(row) == dim and not line.startswith(("  ", "\t "))):
        raise FieldError(_miscounted(len(row) - 1, dim))
    values = [fields.number(field) for field in row[-dim:]]
    for field in row[-dim:]:
        layout.check_point(field)
    if len(row) > dim + 1 and is_component(row[-dim - 1]):
        raise FieldError(_miscounted(trailing_numbers(row[1:]), dim))
    end = len(line)
    for field in reversed(row[-dim:]):
        end = line.rindex(field, 0, end)
    return values, line[:end].strip(" \t\r") or line[: end - 1]  # a token may be a blank itself


def _check_header(where: str, count: int, dim: int, least_bytes: int, size: int | None) -> None:
    if not 0 < dim <= 1 << 24:
        raise FormatError(f"{where}: the header gives vectors of {dim:,} values")
    if size is not None and count * least_bytes > size:
        raise FormatError(
            f"{where}: the header promises {count:,} vectors of {dim:,} values, "
            f"more than the file's {size:,} bytes can hold"
        )


def read_word_text(text: Text, file: WordFile) -> Contents:
    where = f"{text.name}, line {file.header_line}"
    if file.promised is not None:
        _check_header(where, file.promised, file.dim, 2 * file.dim + 1, text.size)
    pass_titles(text, file.titles, has_header=False)
    text.skip_to(file.first_data_line)
    first = next(iter(sample(text, SPACE, 1)), None)
    if first is None and file.promised:
        raise FormatError(
            f"{where}: the header promises {file.promised:,} vectors, and none follow"
        )
    if first is None:
        return Contents(np.empty((0, file.dim), np.float32), id_values.strings([]))
    if len(first.fields) < file.dim:
        raise text.error(_miscounted(len(first.fields) - 1, file.dim), first.line)
    layout = Layout(SPACE, ID + NUMBER * file.dim, file.dim, point=None)
    vectors, tokens = read_records(text, layout, lambda line: _parse(line, layout))
    if file.promised not in (None, len(vectors)):
        raise FormatError(
            f"{where}: the header promises {file.promised:,} vectors, "
            f"but there are {len(vectors):,}"
        )
    if file.promised is None:  # R quotes every name, and pandas those with a space or a quote
        are_quoted = all(token.startswith('"') for token in tokens)
        tokens = [fields.unquoted(t) if are_quoted or _WAS_QUOTED(t) else t for t in tokens]
    return Contents(vectors, id_values.strings(id_values.mended_in(text, tokens, noun="token")))


def is_word_binary(source: Source, suffix: str) -> bool:
    header = _BINARY_HEADER.match(source.head)
    if not header:
        return False
    body = source.head[header.end() :]
    first = decoded(body.partition(b"\n")[0]).split()
    dim = int(header[2])
    if trailing_numbers(first[:-1] if len(first) <= dim else first) >= min(max(dim, 1), 8):
        return False
    return suffix == ".bin" or looks_binary(body)


def _token_end(block: bytes, at: int, vector_bytes: int, has_newlines: bool) -> int:
    """Find the space before a vector. Where newlines end the records, a token may hold spaces."""
    end = block.find(b" ", at, at + TOKEN_LIMIT)
    while has_newlines and end >= 0 and not _RECORD_END.match(block, end + 1 + vector_bytes):
        end = block.find(b" ", end + 1, at + TOKEN_LIMIT)
    return end


def read_word_binary(source: Source, options: Options) -> Contents:
    header = _BINARY_HEADER.match(source.head)
    assert header
    count, dim = map(int, header.groups())
    size = 4 * dim
    _check_header(source.name, count, dim, size + 1, source.size)
    source.read(header.end())
    reach = 2 * TOKEN_LIMIT + size + 3  # a record and the next token
    block, at, ended = b"", 0, False
    tokens: list[bytes] = []
    has_newlines = False  # the C tool ends each record with one, and gensim does not
    with RowCollector(dim, "<f4") as rows:
        while not ended:
            more = source.read(max(reading.BLOCK_BYTES, reach))
            block, at, ended, vectors = block[at:] + more, 0, not more, []
            if not tokens:
                has_newlines = _has_newlines(block, size, count)
            while len(tokens) < count and (ended or at + reach <= len(block)):
                end = _token_end(block, at, size, has_newlines)
                token = block[at:end].lstrip(b"\n")
                if end < 0 or end + size >= len(block) or not _TOKEN.fullmatch(token):
                    raise FormatError(
                        f"{source.name} is cut off or damaged at word {len(tokens) + 1:,} "
                        f"of the {count:,} that its header promises"
                    )
                tokens.append(token)
                vectors.append(block[end + 1 : end + 1 + size])
                at = end + 1 + size
            rows.append(np.frombuffer(b"".join(vectors), "<f4"))
            if len(tokens) == count and block[at:].strip():
                raise FormatError(f"{source.name} holds more than its header's {count:,} words")
        names = _decode_tokens(source.name, tokens, options.encoding)
        return Contents(rows.finish(), id_values.strings(names))


def _has_newlines(block: bytes, size: int, count: int) -> bool:
    at = 0
    for _ in range(min(count, 3)):
        end = _token_end(block, at, size, True)
        if end < 0 or not _TOKEN.fullmatch(block, at, end):
            return False
        at = end + size + 2
        if at >= len(block):
            return at == len(block)
    return True


def _decode_tokens(name: str, tokens: list[bytes], encoding: str | None) -> list[str]:
    if encoding is None or is_utf8(encoding):
        return id_values.mended(
            list(map(decoded, tokens)), name, is_utf8=bool(encoding), noun="token"
        )
    try:
        return [token.decode(encoding) for token in tokens]
    except UnicodeError as error:
        raise FormatError(f"{name}: a token is not {encoding} text: {error}") from None
