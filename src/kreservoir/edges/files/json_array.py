"""Streams JSON that is not one record a line: an array of any size, or documents that span lines."""

import json
import logging
import re
from collections.abc import Iterator

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import document
from kreservoir.edges.files.cells import BLANK
from kreservoir.edges.files.layout import MAX_VALUE_BYTES

log = logging.getLogger(__name__)

_MIN_READ_CHARS = 1 << 16
_MAX_PARSED_CHARS = 1 << 21
"""A parser takes up to 40 times the memory of its text, so a longer value's end is found by its brackets."""
_SPACE = re.compile(f"[{BLANK}]*+")
_STRING_OR_SPACE = re.compile(r'("(?:[^"\\]++|\\.)*+")|\s++', re.DOTALL)
_SOME_TOKENS = re.compile(r'(?:"(?:[^"\\]++|\\.)*+"|[^"]{1,100}+){1,2000}+', re.DOTALL)
_NUMBER_MAY_CONTINUE = re.compile(r"[\d.eE+-]*\Z")
_read_value = json.JSONDecoder(parse_int=str, parse_float=str, strict=False).raw_decode


class JsonValues:
    """Each element of a top-level array is a record, and so is any other top-level value."""

    def __init__(self, name: str, pieces: Iterator[str], *, is_guess: bool = False) -> None:
        """`is_guess` says that the format was detected, from a first line that may have been cut."""
        self._is_guess = is_guess
        self._name = name
        self._pieces = pieces
        self._text = ""
        self._position = 0
        self._lines_before = 0

    def __iter__(self) -> Iterator[bytes]:
        while first := self._peek():
            if first == "[":
                yield from self._elements()
                if self._is_guess and self._peek():
                    self._is_guess = False
                    log.warning(
                        "%s goes on after its first array, and each element of each array is a record. "
                        "If each line is a record, give --file-format jsonl",
                        self._name,
                    )
            else:
                yield self._value()

    def _elements(self) -> Iterator[bytes]:
        self._position += 1
        while self._peek() != "]":
            yield self._value()
            if (separator := self._peek()) == ",":
                self._position += 1
            elif separator != "]":
                problem = "a comma is missing" if separator else "the array is cut short"
                raise self._syntax_error(problem, self._position)
        self._position += 1

    def _value(self) -> bytes:
        """Return the next value as it is written, without white space between its tokens."""
        while True:
            try:
                end = self._end_of_value()
            except json.JSONDecodeError as error:
                if len(self._text) - self._position > MAX_VALUE_BYTES or not self._read_more():
                    raise self._syntax_error(error.msg.lower().removesuffix(" at"), error.pos) from None
            except RecursionError:
                raise self._syntax_error("it is nested too deeply", self._position) from None
            else:
                if not (_NUMBER_MAY_CONTINUE.match(self._text, end) and self._read_more()):
                    start, self._position = self._position, end
                    if end - start <= _MAX_PARSED_CHARS:
                        return _STRING_OR_SPACE.sub(r"\1", self._text[start:end]).encode()
                    # `sub` holds every token at once, so it gets a long value in parts.
                    parts = _SOME_TOKENS.finditer(self._text, start, end)
                    return b"".join([_STRING_OR_SPACE.sub(r"\1", part[0]).encode() for part in parts])

    def _end_of_value(self) -> int:
        text, start = self._text, self._position
        if len(text) - start <= _MAX_PARSED_CHARS or text[start] not in "{[":
            return _read_value(text, start)[1]
        if (end := document.end_of_container(text, start)) is None:
            raise json.JSONDecodeError("a value is cut short or nested too deeply", text, start)
        return end

    def _peek(self) -> str:
        """Skip white space and return the next character, or "" at the end of the file."""
        while True:
            self._position = _SPACE.match(self._text, self._position).end()  # type: ignore[union-attr]
            if self._position < len(self._text) or not self._read_more():
                return self._text[self._position : self._position + 1]

    def _read_more(self) -> bool:
        """At least double the unparsed text, so that a long value is not parsed over and over."""
        more, wanted_chars = [], max(_MIN_READ_CHARS, len(self._text) - self._position)
        for piece in self._pieces:
            more.append(piece)
            if (wanted_chars := wanted_chars - len(piece)) <= 0:
                break
        if more:
            self._lines_before += self._text.count("\n", 0, self._position)
            self._text, self._position = "".join([self._text[self._position :], *more]), 0
        return bool(more)

    def _syntax_error(self, problem: str, position: int) -> BadSettings:
        line = 1 + self._lines_before + self._text.count("\n", 0, position)
        remedy = "If each line is a record, give --file-format jsonl"
        return BadSettings(f"{self._name}, line {line}, is not JSON: {problem}. {remedy}")
