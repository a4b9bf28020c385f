"""Parses delimited text. It takes only plain records, and leaves any other to its caller."""

import numpy as np

from jlann.kernels.machine.jit import Kernel, inline
from jlann.kernels.machine.structs import F32, U8

# What a field holds. readers/text/records.py spells a record's layout with the same letters.
NUMBER, LIST, ID = b"nli"

TAB, NEWLINE, RETURN, SPACE, QUOTE, PLUS, COMMA, MINUS, POINT, ZERO = b'\t\n\r "+,-.0'
SQUARE, ROUND, CURLY, SQUARE_END, ROUND_END, CURLY_END, SMALL_E = b"[({])}e"
POWERS = np.array([float(10**exponent) for exponent in range(71)])
LARGEST = float(np.finfo(np.float32).max)
FAILED = -1


@inline
def _byte(text: U8, at: int) -> int:
    return np.int64(text[np.uint64(at)])


@inline
def _digit(text: U8, at: int) -> int:
    """The digit at `at`, or more than 9 if there is none."""
    return (_byte(text, at) - ZERO) & 255


@inline
def _four_digits(text: U8, at: int) -> int:
    """The value of the four digits at `at`, or FAILED. They are summed side by side in one word."""
    if at + 4 > len(text):
        return FAILED
    word = _byte(text, at) | _byte(text, at + 1) << 8
    word |= _byte(text, at + 2) << 16 | _byte(text, at + 3) << 24
    word ^= 0x30303030
    if (word | (word + 0x06060606)) & 0xF0F0F0F0:
        return FAILED
    pairs = (word * 10 + (word >> 8)) & 0x00FF00FF
    return (pairs * 100 + (pairs >> 16)) & 0xFFFF


@inline
def _past_blanks(text: U8, at: int, tabs: bool, newlines: bool) -> int:
    byte = _byte(text, at)
    while byte <= SPACE and at + 1 < len(text):
        if not (byte in (SPACE, RETURN) or (tabs & (byte == TAB)) | (newlines & (byte == NEWLINE))):
            break
        at += 1
        byte = _byte(text, at)
    return at


@inline
def _number(text: U8, at: int, point: int) -> tuple[float, int]:
    """Return the number at `at` and where it ends; FAILED unless it surely rounds as float()'s."""
    byte = _byte(text, at)
    sign = 1.0 - 2.0 * (byte == MINUS)
    at += (byte == MINUS) | (byte == PLUS)
    start, mantissa, exponent = at, 0, 0
    while _digit(text, at) <= 9:
        if mantissa < 10**17:
            mantissa = mantissa * 10 + _digit(text, at)
        else:
            exponent += 1
        at += 1
    if _byte(text, at) == point:
        start, at = start + 1, at + 1
        while mantissa < 10**14 and _four_digits(text, at) != FAILED:
            mantissa = mantissa * 10_000 + _four_digits(text, at)
            exponent, at = exponent - 4, at + 4
        while _digit(text, at) <= 9:
            if mantissa < 10**17:
                mantissa = mantissa * 10 + _digit(text, at)
                exponent -= 1
            at += 1
    sure = at > start
    if _byte(text, at) | 32 == SMALL_E:
        byte = _byte(text, at + 1)
        at += 1 + ((byte == MINUS) | (byte == PLUS))
        start, power = at, 0
        while _digit(text, at) <= 9 and at < start + 4:
            power = power * 10 + _digit(text, at)
            at += 1
        sure &= at > start
        exponent += -power if byte == MINUS else power
    if exponent < 0:
        value = mantissa / POWERS[-exponent] if exponent > -len(POWERS) else 0.0
    else:
        value = mantissa * POWERS[min(exponent, len(POWERS) - 1)]
    if mantissa > 2**53 or abs(exponent) > 22:
        # A few roundings crept in, which matters only next to a tie between two float32s.
        near = min(value, LARGEST)
        sure &= np.float32(near * (1 - 1e-15)) == np.float32(near * (1 + 1e-15))
    return sign * value, at if sure & (value <= LARGEST) else FAILED


@inline
def _list(text: U8, at: int, delimiter: int, quoted: bool, row: F32) -> int:
    tabs, commas = quoted or delimiter != TAB, quoted or delimiter != COMMA
    opener = _byte(text, at)
    closer = ROUND_END if opener == ROUND else opener + 2
    bracketed = opener in (SQUARE, ROUND, CURLY)
    at = _past_blanks(text, at + bracketed, tabs, quoted)
    for place in range(len(row)):
        value, end = _number(text, at, POINT)
        if end == FAILED:
            return FAILED
        row[place] = value
        at = _past_blanks(text, end, tabs, quoted)
        if place + 1 < len(row):
            if commas and _byte(text, at) == COMMA:
                at = _past_blanks(text, at + 1, tabs, quoted)
            elif at == end:
                return FAILED
    if not bracketed:
        return at
    return at + 1 if _byte(text, at) == closer else FAILED


@inline
def _text_end(text: U8, at: int, delimiter: int, quoted: bool, is_id: bool) -> int:
    one_line = is_id or delimiter == TAB
    while at + 1 < len(text):
        byte = _byte(text, at)
        if quoted:
            if byte == QUOTE and _byte(text, at + 1) != QUOTE:
                break
            if (byte == NEWLINE and one_line) or (byte == QUOTE and is_id):
                return FAILED
            at += byte == QUOTE
        elif byte == RETURN and is_id and _byte(text, at + 1) != NEWLINE:
            return FAILED
        elif byte in (delimiter, NEWLINE, RETURN) or (byte == TAB and delimiter == SPACE):
            break
        elif byte == QUOTE and is_id and delimiter != SPACE:
            return FAILED
        at += 1
    return at


@Kernel
def parse_records(
    text: U8,
    at: int,
    delimiter: int,
    point: int,
    roles: U8,
    dim: int,
    rows: F32,
    ids: U8,
) -> tuple[int, int, int]:
    """Fill `rows`, and `ids` with an id a line, from the records that start at `at`.

    `text` ends in a newline. A space as `delimiter` stands for any run of blanks, and has no
    quoting. Returns where the first record left over starts, and the rows and id bytes filled.
    """
    tabs = delimiter != TAB
    count = id_bytes = 0
    while (count + 1) * dim <= len(rows) and at < len(text):
        row = rows[count * dim : (count + 1) * dim]
        here, place, id_start, id_end = at, 0, 0, 0
        for field in range(len(roles)):
            role, start = roles[field], here
            here = _past_blanks(text, here, tabs, False)
            quoted = delimiter != SPACE and _byte(text, here) == QUOTE
            here += quoted
            if role == NUMBER:
                value, here = _number(text, here, point)
                if here != FAILED:
                    row[place] = value
                place += 1
            elif role == LIST:
                here = _list(text, here, delimiter, quoted, row)
            else:
                start = here if quoted or delimiter == SPACE else start
                here = _text_end(text, start, delimiter, quoted, role == ID)
                if role == ID:
                    id_start, id_end = start, here
                if here == start and (role == ID or delimiter == SPACE):
                    here = FAILED
            if here == FAILED or (quoted and _byte(text, here) != QUOTE):
                return at, count, id_bytes
            end = here + quoted
            here = _past_blanks(text, end, tabs, False)
            byte = _byte(text, here)
            if field + 1 == len(roles):
                break
            if byte == delimiter:
                here += 1
            elif delimiter != SPACE or here == end:
                return at, count, id_bytes
        while _byte(text, here) in (delimiter, RETURN):
            here += 1
        if _byte(text, here) != NEWLINE:
            return at, count, id_bytes
        if id_end > id_start:
            for source in range(id_start, id_end):
                ids[id_bytes] = text[source]
                id_bytes += 1
            ids[id_bytes] = NEWLINE
            id_bytes += 1
        at, count = here + 1, count + 1
    return at, count, id_bytes
