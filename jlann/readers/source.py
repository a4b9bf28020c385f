"""Opens a file or standard input, unpacks gzip, and serves text as blocks of whole lines."""

import codecs
import gzip
import io
import os
import re
import stat
import sys
import tempfile
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO

from jlann.errors import FormatError
from jlann.progress import report
from jlann.readers import reading

HEAD_BYTES = 1 << 16
LINE_LIMIT = 1 << 26
FIRST_LINES = 32  # the first block holds at least these, for readers to guess a layout from

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


class Source:
    """The bytes of an input, with a look at the first of them even where it cannot seek."""

    def __init__(self, name: str, file: IO[bytes], closing: ExitStack) -> None:
        self.name, self._file, self._closing = name, file, closing
        self._stream: IO[bytes] | gzip.GzipFile = file
        self._unread = b""
        self._file_size = _regular_size(file)
        self.size = self._file_size  # of the content, where that is known before reading it
        self.head = self._unread = self.read(HEAD_BYTES)
        if self.head.startswith(b"\x1f\x8b\x08") and not self._is_bare_binary():
            self._stream = gzip.GzipFile(fileobj=_Rejoined(self.head, file))
            self.size, self._unread = None, b""
            self.head = self._unread = self.read(HEAD_BYTES)

    def _is_bare_binary(self) -> bool:
        # These start with a count, which may spell gzip's mark by chance.
        return self.name.lower().endswith(("vecs", ".fbin", "8bin"))

    def read(self, size: int) -> bytes:
        """Return `size` bytes, or fewer only at the end."""
        data, self._unread = self._unread[:size], self._unread[size:]
        try:
            data += self._stream.read(size - len(data))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise FormatError(f"{self.name} is a cut-off or damaged gzip file: {error}") from error
        if self._file_size and self._file_size > reading.BLOCK_BYTES and size > HEAD_BYTES:
            report("reading", self._file.tell(), self._file_size)
        return data

    def as_file(self) -> IO[bytes]:
        """The content as a file that can be mapped: a scratch copy, if it is piped or gzipped."""
        file = self._file
        if self.size is None:
            file = self._closing.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            while block := self.read(reading.BLOCK_BYTES):
                file.write(block)
        file.seek(0)
        return file


class _Rejoined(io.RawIOBase):
    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def read(self, size: int = -1) -> bytes:
        return self._head.read(size) or self._rest.read(size)


def _regular_size(file: IO[bytes]) -> int | None:
    try:
        facts = os.fstat(file.fileno())
        return facts.st_size if stat.S_ISREG(facts.st_mode) and file.tell() == 0 else None
    except OSError:
        return None


@contextmanager
def open_source(path: str | os.PathLike[str]) -> Iterator[Source]:
    """Open `path`; the string "-" is standard input."""
    with ExitStack() as closing:
        if path != "-":
            yield Source(os.fsdecode(path), closing.enter_context(open(path, "rb")), closing)
        elif sys.stdin is None:
            raise ValueError("standard input is closed")
        else:
            yield Source("standard input", sys.stdin.buffer, closing)


def looks_binary(data: bytes) -> bool:
    return _CONTROL.search(data) is not None


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark gives away, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 4 and not looks_binary(
            head[low::2].replace(b"\0", b"")
        ):
            return encoding
    return None


def is_utf8(encoding: str) -> bool:
    try:
        "".encode(encoding)  # unlike a lookup, this refuses codecs such as "zlib"
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    return codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")


def decoded(data: bytes) -> str:
    """Decode UTF-8, keeping any other byte as a surrogate for `id_values.mended` to judge."""
    return data.decode("utf-8", "surrogateescape")


class Text:
    """A cursor in text: `block[at:]` is unread whole lines, and `line` counts the lines read."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.name, self._source = source.name, source
        self.size = source.size
        self.encoding = marked_encoding(source.head) or encoding
        self._decoder = None
        if self.encoding and not is_utf8(self.encoding):
            self._decoder = codecs.getincrementaldecoder(self.encoding)()
        self.block, self.at, self.line = b"", 0, 0
        self.foreign_line = 0  # the first that is not UTF-8
        self._rest = b""
        self._old_mac: bool | None = None
        self.refill(FIRST_LINES)

    def error(self, cause: str, line: int | None = None) -> FormatError:
        """An error at `line`, or at the line last read."""
        return FormatError(f"{self.name}, line {line or self.line}: {cause}")

    def warn(self, doubt: str, line: int) -> None:
        warnings.warn(f"{self.name}, line {line}: {doubt}", stacklevel=3)

    def warn_of_empty(self, lines: Sequence[int]) -> None:
        """Polars and psql write the null of a lone column as a line with nothing on it."""
        if lines:
            which = f"an empty line{reading.and_more(lines)}"
            self.warn(f"left out {which}, which may stand for a missing vector", lines[0])

    def _error_after(self, data: bytes, cause: str) -> FormatError:
        return self.error(cause, self.line + data.count(b"\n") + 1)

    def _read(self, before: bytes) -> tuple[bytes, bool]:
        data = self._source.read(reading.BLOCK_BYTES)
        ended = len(data) < reading.BLOCK_BYTES
        if self._decoder is not None:
            try:
                data = self._decoder.decode(data, ended).encode()
            except UnicodeError as error:
                good = data[: getattr(error, "start", 0)].decode(str(self.encoding), "replace")
                before += b"\n" * good.count("\n")
                raise self._error_after(before, f"this is not {self.encoding} text") from None
        if self._old_mac is None and (b"\n" in data or b"\r" in data[:-1] or ended):
            self._old_mac = b"\n" not in data or data.count(b"\r", 0, data.find(b"\n")) > 2
        if self._old_mac:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return data, ended

    def refill(self, lines: int = 1) -> bool:
        """Load the next block if this one is used up, and tell whether any text is left."""
        if self.at < len(self.block):
            return True
        block, ended = self._rest, False
        while not ended and lines > 0 and len(block) <= LINE_LIMIT:
            data, ended = self._read(block)
            block += data
            if b"\0" in data:
                before = block[: block.index(0)]
                raise self._error_after(before, "this is not text: it holds a zero byte")
            lines -= data.count(b"\n") if lines > 1 else b"\n" in data
        if self.line == 0:
            block = block.removeprefix(codecs.BOM_UTF8)
        if ended:
            block = block.removesuffix(b"\x1a")  # the end-of-file mark of DOS
            block += b"\n" if block and not block.endswith(b"\n") else b""
        end = block.rfind(b"\n") + 1
        if len(block) - end > LINE_LIMIT:
            raise self._error_after(block, f"the line is longer than {LINE_LIMIT >> 20} MiB")
        self.block, self._rest, self.at = block[:end], block[end:], 0
        if not self.foreign_line and not self.block.isascii():
            try:
                self.block.decode()
            except UnicodeDecodeError as error:
                self.foreign_line = self.line + self.block.count(b"\n", 0, error.start) + 1
        return end > 0

    def __iter__(self) -> "Text":
        return self

    def __next__(self) -> str:
        if not self.refill():
            raise StopIteration
        start, self.at = self.at, self.block.index(b"\n", self.at) + 1
        self.line += 1
        return _line(self.block[start : self.at])

    def rest_of_block(self) -> list[str]:
        lines = decoded(self.block[self.at :]).split("\n")[:-1]
        self.at, self.line = len(self.block), self.line + len(lines)
        return lines

    def load_all(self) -> None:
        """Make one block of all that is left, so that `peek` reaches the end."""
        blocks, line = [], self.line
        while self.refill():
            blocks.append(self.block[self.at :])
            self.at, self.line = len(self.block), self.line + blocks[-1].count(b"\n")
        self.block, self.at, self.line = b"".join(blocks), 0, line

    def skip_to(self, line: int) -> None:
        """Make `line` the next to be read."""
        while self.line < line - 1:
            next(self)

    def peek(self) -> "Peek":
        return Peek(self)


class Peek:
    """Reads on through a Text's block without moving its cursor."""

    def __init__(self, text: Text) -> None:
        self.line, self._lines = text.line, io.BytesIO(text.block)
        self._lines.seek(text.at)

    def __iter__(self) -> "Peek":
        return self

    def __next__(self) -> str:
        line = next(self._lines)
        self.line += 1
        return _line(line)


def _line(data: bytes) -> str:
    return decoded(data.rstrip(b"\r\n"))
