"""A CSV or JSON Lines file as records. It is read once, so it may be a pipe, and of any size."""

import io
import logging
import os
import re
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import msgspec

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.edges.files.cells import BLANK, Mark
from kreservoir.edges.files.sheet import MAX_VALUE_BYTES, Sheet
from kreservoir.edges.text import textfile

log = logging.getLogger(__name__)

_HEAD_LINES = 1000
_HEAD_CHARS = 1 << 20
_JSON_LINES = (".jsonl", ".ndjson")
_TABLES = (".csv", ".tsv", ".tab", ".psv")
_OBJECT = re.compile(r'\{\s*("|\}|$)')
_PACKED = {
    b"\x1f\x8b": "compressed; unpack it with `zcat FILE | kreservoir demo -`",
    b"\x28\xb5\x2f\xfd": "compressed; unpack it with `zstdcat FILE | kreservoir demo -`",
    b"\xfd7zXZ": "compressed; unpack it with `xzcat FILE | kreservoir demo -`",
    b"BZh91AY&SY": "compressed; unpack it with `bzcat FILE | kreservoir demo -`",
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1\x15": "a Parquet file; export it as CSV or JSON Lines",
    b"Obj\x01": "an Avro file; export it as JSON Lines",
}
_skip_json = msgspec.json.Decoder(msgspec.Raw).decode


class File:
    """`-` is standard input. Raises `BadSettings` for what cannot be read, at once or from `values`."""

    def __init__(self, path: Path, encoding: str | None = None, decimal: Mark | None = None) -> None:
        piped = str(path) == "-"
        self.name = "standard input" if piped else path.name
        self._stream = stream = _standard_input() if piped else textfile.open_binary(path)
        status = os.fstat(stream.fileno())
        self._size = status.st_size if stat.S_ISREG(status.st_mode) else None
        self.timestamp = max(1, int(min(status.st_mtime, time.time()) * 1000))
        """Of every record: when the file was last changed, so that the same file gives the same snapshots."""
        self.columns: list[str] = []
        """Of a CSV file."""

        for magic, problem in _PACKED.items():
            if stream.peek(len(magic)).startswith(magic):
                raise BadSettings(f"{self.name} is {problem}")
        lines = self._lines(encoding)
        head = _head(lines)
        if head and "\0" in head[0]:
            raise BadSettings(f"{self.name} is not text; `demo` reads CSV and JSON Lines")
        if self._is_json_lines(path.suffix.lower(), [line.strip(BLANK) for line in head]):
            self._values = self._json_lines(chain(head, lines))
        else:
            sheet = Sheet(self.name, head, lines, decimal)
            self.columns, self._values = sheet.columns, sheet.objects()

    def values(self) -> Iterator[bytes]:
        for row, value in enumerate(self._values):
            if len(value) > MAX_VALUE_BYTES:
                raise BadSettings(f"{self.name}: row {row} is over 64MiB, which is too much for one record")
            yield value

    def fraction_read(self) -> float | None:
        """None for a pipe. Another thread may be reading."""
        return os.lseek(self._stream.fileno(), 0, os.SEEK_CUR) / self._size if self._size else None

    def _lines(self, encoding: str | None) -> Iterator[str]:
        try:
            yield from textfile.lines(
                self._stream, self.name, encoding, "name its character set with --encoding"
            )
        except OSError as error:
            raise Failure(f"cannot read {self.name}: {error.strerror}") from None

    def _is_json_lines(self, suffix: str, head: list[str]) -> bool:
        lines = list(filter(None, head))
        if not lines:
            return True
        first = lines[0]
        array = first.startswith("[") and suffix not in _TABLES
        if array and (
            first == "[" or (first[1:].lstrip().startswith("{") and not any(map(_is_json, lines[1:2])))
        ):
            raise BadSettings(
                f"{self.name} is one JSON array, not a record a line; "
                "convert it with `jq -c '.[]' FILE | kreservoir demo -`"
            )
        if first == "{" or (_OBJECT.match(first) and first.endswith((",", "[", "{"))):
            raise BadSettings(
                f"{self.name} has JSON that goes on over several lines; "
                "convert it with `jq -c . FILE | kreservoir demo -`"
            )
        if suffix in _JSON_LINES or (array and _is_json(first)):
            return True
        # A log may begin with a banner, or with the end of a line that was cut.
        objects = sum(bool(_OBJECT.match(line)) for line in lines)
        return bool(_OBJECT.match(first)) or (suffix not in _TABLES and objects > len(lines) / 2)

    def _json_lines(self, lines: Iterable[str]) -> Iterator[bytes]:
        """A line that is not JSON is a record all the same, as it would be in a topic."""
        warned = False
        for number, line in enumerate(lines, 1):
            if value := line.strip(BLANK).encode():
                if not (warned or _is_json(value)):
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
