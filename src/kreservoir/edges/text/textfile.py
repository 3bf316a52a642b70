"""Reads text files, in whatever encoding and with whatever line ends an editor or a spreadsheet used."""

import codecs
import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from kreservoir.core.errors import BadSettings

log = logging.getLogger(__name__)

MAX_SMALL_FILE_BYTES = 2**20
"""The size limit of a file of settings or secrets. Anything larger must be the wrong file."""

# UTF-32 goes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_NOT_WESTERN = re.compile(r"(?=[^\0-\x7f]{0,3}[\udc80-\udcff])[^\0-\x7f]{4}|[\udc81\udc8d\udc8f\udc90\udc9d]")
"""Matches bytes that Windows-1252 lacks, and runs of high bytes, as in Cyrillic or Japanese text."""


def open_binary(path: Path) -> io.BufferedReader:
    """Open the file. It may be a pipe, so read it only once."""
    try:
        return path.open("rb")
    except OSError as error:
        raise BadSettings(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path) -> str:
    """Return all of a small file, with its line ends changed to LF."""
    with open_binary(path) as file:
        data = file.read(MAX_SMALL_FILE_BYTES + 1)
    if len(data) > MAX_SMALL_FILE_BYTES:
        raise BadSettings(f"{path} is larger than 1MiB, so it is not a file of settings")
    stream: io.BufferedReader = io.BufferedReader(io.BytesIO(data))
    return re.sub(r"\r\n?", "\n", "".join(lines(stream, str(path))))


def lines(
    stream: io.BufferedReader,
    name: str,
    encoding: str | None = None,
    remedy: str = "save it as UTF-8",
    max_chars: int = -1,
) -> Iterator[str]:
    """Yield a stream's lines with their ends as written (LF, CRLF or CR), which is what `csv` needs.

    Unicode is recognised in all its encodings. Without `encoding`, bytes that are not UTF-8 are read as
    Windows-1252, with one warning. If that cannot be right, `BadSettings` names the line and the `remedy`.
    The stream stays open, and its `tell()` shows progress. A line of over `max_chars` comes in pieces.
    """
    known = _detect_unicode(stream.peek(4)) or encoding
    text = io.TextIOWrapper(stream, known or "utf-8", "surrogateescape", newline="")
    number, warned, first = 1, False, True
    try:
        while line := text.readline(max_chars):
            if not line.isascii() and _UNDECODED.search(line):
                if known or _NOT_WESTERN.search(line):
                    raise BadSettings(f"{name}, line {number}, is not {known or 'UTF-8'} text; {remedy}")
                if not warned:
                    warned = True
                    message = "%s, line %d, is not UTF-8, so it is read as Windows-1252; if it is not, %s"
                    log.warning(message, name, number, remedy)
                line = _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252"), line)
            yield line.lstrip("\ufeff") if first else line
            number, first = number + line.endswith(("\n", "\r")), False
    except UnicodeError:
        raise BadSettings(f"{name} is not {known} text after line {number - 1}; {remedy}") from None
    finally:
        if not stream.closed:
            text.detach()


def _detect_unicode(head: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(marks):
            return encoding
    # UTF-16 without a byte-order mark has a zero byte beside each ASCII character.
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None
