"""JSON that is not a record a line: an array of any size, or documents that go on over several lines."""

import json
import re
from collections.abc import Iterator

from kreservoir.core.errors import BadSettings
from kreservoir.edges.files.cells import BLANK
from kreservoir.edges.files.csv_table import MAX_VALUE_BYTES

_AT_ONCE_CHARS = 1 << 16
_SPACE = re.compile(f"[{BLANK}]*+")
_STRING_OR_SPACE = re.compile(r'("(?:[^"\\]++|\\.)*+")|\s++', re.DOTALL)
_NUMBER_GOES_ON = re.compile(r"[\d.eE+-]*\Z")
_read_value = json.JSONDecoder(parse_int=str, parse_float=str, strict=False).raw_decode


class JsonValues:
    """Each element of a top-level array is a record, and so is any other top-level value."""

    def __init__(self, name: str, pieces: Iterator[str]) -> None:
        self._name = name
        self._pieces = pieces
        self._text = ""
        self._at = 0
        self._lines_before = 0

    def __iter__(self) -> Iterator[bytes]:
        while first := self._peek():
            if first == "[":
                yield from self._elements()
            else:
                yield self._value()

    def _elements(self) -> Iterator[bytes]:
        self._at += 1
        while self._peek() != "]":
            yield self._value()
            if (mark := self._peek()) == ",":
                self._at += 1
            elif mark != "]":
                raise self._refusal("a comma is missing" if mark else "the array is cut short", self._at)
        self._at += 1

    def _value(self) -> bytes:
        """As it is written, less the white space."""
        while True:
            try:
                end = _read_value(self._text, self._at)[1]
            except json.JSONDecodeError as error:
                if len(self._text) - self._at > MAX_VALUE_BYTES or not self._read_more():
                    raise self._refusal(error.msg.lower().removesuffix(" at"), error.pos) from None
            except RecursionError:
                raise self._refusal("it is nested too deeply", self._at) from None
            else:
                if not (_NUMBER_GOES_ON.match(self._text, end) and self._read_more()):
                    start, self._at = self._at, end
                    return _STRING_OR_SPACE.sub(r"\1", self._text[start:end]).encode()

    def _peek(self) -> str:
        """The next character that is not white space, or nothing at the end."""
        while True:
            self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def _read_more(self) -> bool:
        """At least as much again as is pending, so that a long value is not parsed over and over."""
        more, wanted = [], max(_AT_ONCE_CHARS, len(self._text) - self._at)
        for piece in self._pieces:
            more.append(piece)
            if (wanted := wanted - len(piece)) <= 0:
                break
        if more:
            self._lines_before += self._text.count("\n", 0, self._at)
            self._text, self._at = "".join([self._text[self._at :], *more]), 0
        return bool(more)

    def _refusal(self, problem: str, at: int) -> BadSettings:
        line = 1 + self._lines_before + self._text.count("\n", 0, at)
        return BadSettings(
            f"{self._name}, line {line}, is not JSON: {problem}. "
            "If each line is a record, give --file-format jsonl"
        )
