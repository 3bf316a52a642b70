"""Streams a CSV, JSON or log file as records. The file may be compressed, a pipe, and of any size."""

import bz2
import gzip
import io
import logging
import lzma
import os
import re
import stat
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.core.fields import payload
from kreservoir.edges.files.cells import BLANK, DecimalMark
from kreservoir.edges.files.csv_table import CsvTable
from kreservoir.edges.files.json_array import JsonValues
from kreservoir.edges.files.layout import MAX_VALUE_BYTES, TableLayout
from kreservoir.edges.text import textfile

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

log = logging.getLogger(__name__)

_HEAD_LINES = 1000
_HEAD_CHARS = 1 << 20
_JSON_LINES_SUFFIXES = (".jsonl", ".ndjson")
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".psv")
_OBJECT = re.compile(r'\{\s*("|\}|$)')
_ARRAY = re.compile(r'\[\s*(["{[]|(-?[0-9][0-9.eE+-]*|true|false|null)\s*,)')
_ARRAY_OF_OBJECTS = re.compile(r'\[\s*(\{\s*["}]|\]\Z)')
_skip_json = msgspec.json.Decoder(msgspec.Raw).decode

_COMPRESSED_SUFFIXES = (".gz", ".zst", ".zstd", ".bz2", ".xz")
_DECOMPRESSION_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError, gzip.BadGzipFile)

_OPENERS: dict[bytes, Callable[[io.BufferedReader], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # The frame that `pzstd` begins with.
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1\x15": "a Parquet file; export it as CSV or JSON Lines",
    b"Obj\x01": "an Avro file; export it as JSON Lines",
    b"\x04\x22\x4d\x18": "compressed with LZ4; unpack it with `lz4cat`",
}


class InputFile:
    """The path `-` is standard input. An unreadable file raises `BadSettings`, here or in `values`."""

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        decimal: DecimalMark | None = None,
        format: str = "auto",
    ) -> None:
        piped = str(path) == "-"
        self.name = "standard input" if piped else path.name
        self._stream = _standard_input() if piped else textfile.open_binary(path)
        status = os.fstat(self._stream.fileno())
        self._size = status.st_size if stat.S_ISREG(status.st_mode) else None
        # On Windows, a pipe's modification time is 0.
        modified_at = time.time() if self._size is None else min(status.st_mtime, time.time())
        self.timestamp = max(1, int(modified_at * 1000))
        """Every record gets the file's modification time, so the same file gives the same snapshots."""
        self.columns: list[str] = []
        """The column names, if this is a CSV file."""
        suffix = (path.with_suffix("") if path.suffix.lower() in _COMPRESSED_SUFFIXES else path).suffix
        try:
            self._values = self._open(self._pieces(encoding), suffix.lower(), format, decimal)
        except BaseException:
            self._stream.close()
            raise

    def values(self) -> Iterator[bytes]:
        """Yield each record's value, then close the file."""
        with self._stream:
            for row, value in enumerate(self._values):
                if len(value) > MAX_VALUE_BYTES:
                    raise self._too_long(f"row {row}")
                yield value

    def fraction_read(self) -> float | None:
        """Return None for a pipe. This is safe to call while another thread reads."""
        try:
            return os.lseek(self._stream.fileno(), 0, os.SEEK_CUR) / self._size if self._size else None
        except (ValueError, OSError):
            return 1.0

    def _open(
        self, pieces: Iterator[str], suffix: str, format: str, decimal: DecimalMark | None
    ) -> Iterator[bytes]:
        head = _head(pieces)
        if head and "\0" in head[0] and format != "text" and not _OBJECT.match(head[0]):
            raise BadSettings(f"{self.name} is not text. If it is a log after all, give --file-format text")
        if is_guess := format == "auto":
            format = self._json_format(suffix, [line for line in head if line.strip(BLANK)])
        if format == "json":
            return iter(JsonValues(self.name, chain(head, pieces), is_guess=is_guess))
        lines = self._whole_lines(chain(head, pieces))
        if format == "jsonl":
            return self._json_lines(lines)
        head = _head(lines)
        if format != "text":
            layout = TableLayout(head)
            if format == "csv" or suffix in _TABLE_SUFFIXES or self._is_table(layout, suffix):
                table = CsvTable(self.name, layout, lines, decimal)
                self.columns = table.columns
                return table.objects()
        return (line.rstrip("\r\n").encode() for line in chain(head, lines) if line.strip(BLANK))

    def _pieces(self, encoding: str | None) -> Iterator[str]:
        """Yield the lines. A long line comes in pieces, because it may hold a whole JSON array."""
        remedy = "name its character set with --encoding"
        try:
            stream = _decompressed(self._stream, self.name)
            yield from textfile.lines(stream, self.name, encoding, remedy, _HEAD_CHARS)
        except (*_DECOMPRESSION_ERRORS, OSError) as error:
            if isinstance(error, OSError) and error.errno:
                raise Failure(f"cannot read {self.name}: {error.strerror}") from None
            problem = f"{self.name} is cut short or damaged, and cannot be unpacked: {error}"
            raise BadSettings(problem) from None

    def _whole_lines(self, pieces: Iterator[str]) -> Iterator[str]:
        for piece in pieces:
            line = piece
            while not line.endswith(("\n", "\r")) and (more := next(pieces, "")):
                if len(line := line + more) > MAX_VALUE_BYTES:
                    raise self._too_long("a line")
            yield line

    def _too_long(self, what: str) -> BadSettings:
        return BadSettings(f"{self.name}: {what} is over 64MiB, which is too much for one record")

    def _json_format(self, suffix: str, head: list[str]) -> str:
        """Detect `json` or `jsonl` from the first lines. Return `auto` if the file is neither."""
        if not head:
            return "jsonl"
        lines = [line.strip(BLANK) for line in head]
        first = lines[0]
        # Of a very long line, only the first piece is known, and that may end anywhere.
        is_cut = len(head[0]) >= _HEAD_CHARS - 1  # A byte-order mark may have been removed.
        if first.startswith("[") and suffix not in _TABLE_SUFFIXES:
            is_json = _ARRAY.match(first) if is_cut else _is_json(first)
            if is_json and (lines[1:] or suffix in _JSON_LINES_SUFFIXES):
                return "jsonl"
            if first == "[" or suffix == ".json" or _ARRAY_OF_OBJECTS.match("".join(lines[:3])):
                return "json"
            if is_json:
                return "jsonl"
        if not is_cut and _OBJECT.match(first) and first.endswith((",", "[", "{")):
            raise BadSettings(
                f"{self.name} has JSON that goes on over several lines. If each object is a record, give "
                "--file-format json. If the records are inside one, take them out with `jq -c '.NAME[]'`"
            )
        # A JSON log may begin with a banner, or with the rest of a truncated line.
        objects = sum(bool(_OBJECT.match(line)) for line in lines)
        mostly_objects = suffix not in _TABLE_SUFFIXES and objects > len(lines) / 2
        return "jsonl" if suffix in _JSON_LINES_SUFFIXES or _OBJECT.match(first) or mostly_objects else "auto"

    def _is_table(self, layout: TableLayout, suffix: str) -> bool:
        if layout.declared or (layout.is_regular and layout.has_header):
            return True
        if suffix == ".log":
            return False
        if layout.is_one_column:
            log.warning(
                "%s is read as a table of one column. If it is not, give --file-format text", self.name
            )
            return True
        if layout.has_columns and (layout.is_regular or layout.has_header):
            log.warning("%s is read as lines of text. If it is a table, give --file-format csv", self.name)
        return False

    def _json_lines(self, lines: Iterable[str]) -> Iterator[bytes]:
        """Yield each line as a record, even one that is not JSON, as a topic would hold it."""
        warned = False
        for number, line in enumerate(lines, 1):
            if value := line.strip(BLANK).encode():
                if not (warned or _is_json(value) or payload.document_of(value)):
                    warned = True
                    message = "%s, line %d, is not JSON. Such lines are sampled as text, and have no fields"
                    log.warning(message, self.name, number)
                yield value


def _standard_input() -> io.BufferedReader:
    # Python needs the lock of `sys.stdin` to exit, and a thread that is blocked in a read would hold it.
    if sys.stdin is None:
        raise BadSettings("cannot read standard input, which is closed")
    return open(sys.stdin.fileno(), "rb", closefd=False)


def _decompressed(stream: io.BufferedReader, name: str) -> io.BufferedReader:
    """Return `stream` itself if it is not compressed. Raise `BadSettings` for a known binary format."""
    start = stream.peek(10)
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            stream = io.BufferedReader(opener(stream))
            start = stream.peek(10)
            break
    for magic, problem in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise BadSettings(f"{name} is {problem}")
    if start[257:262] == b"ustar" and b"\0" in start[:100]:
        raise BadSettings(f"{name} is a tar archive; unpack it")
    return stream


def _head(lines: Iterator[str]) -> list[str]:
    """Take enough of the first lines to detect the format."""
    head, chars = [], 0
    for line in lines:
        head.append(line)
        chars += len(line)
        if len(head) >= _HEAD_LINES or chars >= _HEAD_CHARS:
            break
    return head


def _is_json(line: str | bytes) -> bool:
    try:
        _skip_json(line)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True
