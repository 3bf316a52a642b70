"""A table, JSON or a log as records. It is read once, so it may be a pipe, and of any size."""

import io
import logging
import os
import re
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import msgspec

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.core.fields import payload
from kreservoir.edges.files import compression
from kreservoir.edges.files.cells import BLANK, DecimalMark
from kreservoir.edges.files.csv_table import MAX_VALUE_BYTES, CsvTable
from kreservoir.edges.files.json_array import JsonValues
from kreservoir.edges.files.layout import TableLayout
from kreservoir.edges.text import textfile

log = logging.getLogger(__name__)

_HEAD_LINES = 1000
_HEAD_CHARS = 1 << 20
_JSON_LINES = (".jsonl", ".ndjson")
_TABLES = (".csv", ".tsv", ".tab", ".psv")
_OBJECT = re.compile(r'\{\s*("|\}|$)')
_ARRAY_OF_OBJECTS = re.compile(r'\[\s*(\{\s*["}]|\]\Z)')
_skip_json = msgspec.json.Decoder(msgspec.Raw).decode


class InputFile:
    """`-` is standard input. Raises `BadSettings` for what cannot be read, at once or from `values`."""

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
        self.timestamp = max(1, int(min(status.st_mtime, time.time()) * 1000))
        """Of every record: when the file was last changed, so that the same file gives the same snapshots."""
        self.columns: list[str] = []
        """Of a CSV file."""
        named = path.with_suffix("") if path.suffix.lower() in compression.SUFFIXES else path
        try:
            self._values = self._open(self._pieces(encoding), named.suffix.lower(), format, decimal)
        except BaseException:
            self._stream.close()
            raise

    def values(self) -> Iterator[bytes]:
        """The file is closed when they end."""
        with self._stream:
            for row, value in enumerate(self._values):
                if len(value) > MAX_VALUE_BYTES:
                    raise self._too_long(f"row {row}")
                yield value

    def fraction_read(self) -> float | None:
        """None for a pipe. Another thread may be reading."""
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
        if format == "auto":
            format = self._json_format(suffix, [text for line in head if (text := line.strip(BLANK))])
        if format == "json":
            return iter(JsonValues(self.name, chain(head, pieces)))
        lines = self._whole_lines(chain(head, pieces))
        if format == "jsonl":
            return self._json_lines(lines)
        head = _head(lines)
        if format != "text":
            layout = TableLayout(head)
            if format == "csv" or suffix in _TABLES or self._is_table(layout, suffix):
                sheet = CsvTable(self.name, layout, lines, decimal)
                self.columns = sheet.columns
                return sheet.objects()
        return (line.rstrip("\r\n").encode() for line in chain(head, lines) if line.strip(BLANK))

    def _pieces(self, encoding: str | None) -> Iterator[str]:
        """Lines, of which a long one comes in pieces: one line may be a whole array."""
        remedy = "name its character set with --encoding"
        with self._reading():
            stream = compression.unpacked(self._stream, self.name)
            yield from textfile.lines(stream, self.name, encoding, remedy, _HEAD_CHARS)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (*compression.DAMAGE, OSError) as error:
            if isinstance(error, OSError) and error.errno:
                raise Failure(f"cannot read {self.name}: {error.strerror}") from None
            raise BadSettings(
                f"{self.name} is cut short or damaged, and cannot be unpacked: {error}"
            ) from None

    def _whole_lines(self, pieces: Iterator[str]) -> Iterator[str]:
        for piece in pieces:
            line = piece
            while not line.endswith(("\n", "\r")) and (more := next(pieces, "")):
                if len(line := line + more) > MAX_VALUE_BYTES:
                    raise self._too_long("a line")
            yield line

    def _too_long(self, what: str) -> BadSettings:
        return BadSettings(f"{self.name}: {what} is over 64MiB, which is too much for one record")

    def _json_format(self, suffix: str, lines: list[str]) -> str:
        """`json`, `jsonl`, or `auto` if it is neither."""
        if not lines:
            return "jsonl"
        first = lines[0]
        if first.startswith("[") and suffix not in _TABLES:
            if _is_json(first) and (lines[1:] or suffix in _JSON_LINES):
                return "jsonl"
            if first == "[" or suffix == ".json" or _ARRAY_OF_OBJECTS.match("".join(lines[:3])):
                return "json"
            if _is_json(first):
                return "jsonl"
        if first == "{" or (_OBJECT.match(first) and first.endswith((",", "[", "{"))):
            raise BadSettings(
                f"{self.name} has JSON that goes on over several lines. If each object is a record, give "
                "--file-format json. If the records are inside one, take them out with `jq -c '.NAME[]'`"
            )
        # A log may begin with a banner, or with the end of a line that was cut.
        objects = sum(bool(_OBJECT.match(line)) for line in lines)
        mostly = suffix not in _TABLES and objects > len(lines) / 2
        return "jsonl" if suffix in _JSON_LINES or _OBJECT.match(first) or mostly else "auto"

    def _is_table(self, layout: TableLayout, suffix: str) -> bool:
        if layout.declared or (layout.is_regular and layout.has_header):
            return True
        if layout.is_one_column and suffix != ".log":
            log.warning(
                "%s is read as a table of one column. If it is not, give --file-format text", self.name
            )
            return True
        if layout.has_columns and (layout.is_regular or layout.has_header) and suffix != ".log":
            log.warning("%s is read as lines of text. If it is a table, give --file-format csv", self.name)
        return False

    def _json_lines(self, lines: Iterable[str]) -> Iterator[bytes]:
        """A line that is not JSON is a record all the same, as it would be in a topic."""
        warned = False
        for number, line in enumerate(lines, 1):
            if value := line.strip(BLANK).encode():
                if not (warned or _is_json(value) or payload.document_of(value)):
                    warned = True
                    log.warning(
                        "%s, line %d, is not JSON. Such lines are sampled as text, and have no fields",
                        *(self.name, number),
                    )
                yield value


def _standard_input() -> io.BufferedReader:
    # Not `sys.stdin`, whose lock Python needs as it exits, while the feed may still be waiting inside it.
    if sys.stdin is None:
        raise BadSettings("cannot read standard input, which is closed")
    return open(sys.stdin.fileno(), "rb", closefd=False)


def _head(lines: Iterator[str]) -> list[str]:
    """Enough of the first lines to tell the format by."""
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
