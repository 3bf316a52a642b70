"""Decides which payloads count as JSON documents, and extracts fields from them.

A document is strict RFC 8259 in valid UTF-8, nested at most `MAX_DEPTH` deep. A field stays the JSON text it
was written as, so no number loses a digit. The functions take a batch at a time, because what they cost per
record decides the sampler's speed.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cache, lru_cache
from operator import attrgetter
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec import Raw

MAX_DEPTH = 100
"""Subscribers must parse a snapshot that embeds the document, and common parsers stop at 128 levels."""
MAX_REWRITTEN_BYTES = 1 << 20
"""Larger text is not repaired, read as logfmt or made compact, since each makes an object of every value."""

Path = tuple[str | int, ...]
Field = bytes | Raw
"""The text of one JSON value. A missing field is the object `NULL`, whereas a JSON null only equals it."""

Children = Iterable[tuple[str | int, Field]]

NULL = Raw(b"null")

_T = TypeVar("_T")
_MAX_JOIN_BYTES = 4 << 20
_MAX_STRUCT_ELEMENTS = 1000
_DEPTH_CHUNK_BYTES = 1 << 16
_NOT_BRACKETS_OR_QUOTES = bytes(set(range(256)) - set(b'[]{}"'))
_DEPTH_CHANGES = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)

_decode_any = msgspec.json.Decoder(Raw).decode
members: Callable[[Field], dict[str, Raw]] = msgspec.json.Decoder(dict[str, Raw]).decode
elements: Callable[[Field], list[Raw]] = msgspec.json.Decoder(list[Raw]).decode
_decode_string = msgspec.json.Decoder(str).decode
_decode_keeping_numbers = json.JSONDecoder(parse_int=Raw, parse_float=Raw).decode
_TYPES_BY_FIRST_BYTE = {
    b'"': "string",
    b"t": "boolean",
    b"f": "boolean",
    b"n": "null",
    b"[": "array",
    b"{": "object",
}


def are_json_lines(payloads: Sequence[bytes]) -> list[bool]:
    """Return whether each payload is JSON with no line break in it and no white space around it."""
    # A parsed value is its payload without the white space around it.
    parsed = _decode_each(_decode_any, _blank_invalid(payloads), Raw())
    joined = b"".join(payloads)
    if all(payloads) and sum(map(len, parsed)) == len(joined) and not _has_line_end(joined):
        return [True] * len(payloads)
    return [
        0 < len(value) == len(payload) and not _has_line_end(payload)
        for value, payload in zip(parsed, payloads, strict=True)
    ]


def is_json(payload: bytes) -> bool:
    return _decode_each(_decode_any, _blank_invalid([payload]), None)[0] is not None


def is_text(data: bytes) -> bool:
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            return False
    return True


def extract(
    payloads: Sequence[bytes], paths: Collection[Path], mismatched_rows: set[int] | None = None
) -> dict[Path, list[Field]]:
    """Return a column for each path, with its field in every payload. A payload that is not JSON has none.

    Such a payload's row is added to `mismatched_rows`, as is one whose top level is not the object or array
    that a path expects.
    """
    return _descend(_blank_invalid(payloads), paths, mismatched_rows)


def end_of_container(text: str, start: int) -> int | None:
    """Return where an object or array ends, without parsing it, or None if it is unclosed or too deep."""
    found = _container_pattern().match(text, start)
    return found.end() if found else None


@cache
def _container_pattern() -> re.Pattern[str]:
    """A JSON parser would build every value that it passes, in up to 40 times the memory of the text."""
    pattern = "(?!)"
    for _ in range(MAX_DEPTH):
        pattern = rf'[\[{{](?:[^"\[\]{{}}]++|"[^"\\]*+(?:\\.[^"\\]*+)*+"|{pattern})*+[\]}}]'
    return re.compile(pattern)


def object_members(_: Path, field: bytes) -> Children:
    return members(field).items() if field.startswith(b"{") else ()


def leaves(
    field: bytes, children: Callable[[Path, bytes], Children] = object_members, path: Path = ()
) -> Iterator[tuple[Path, bytes]]:
    """Yield every field below this one that has no `children`. By default, an array is such a leaf."""
    for step, child in children(path, field):
        below, text = (*path, step), bytes(child)
        yield from list(leaves(text, children, below)) or [(below, text)]


def text_of(field: Field) -> bytes | None:
    """Return a field as a key: a string unquoted, null as None, and the rest as compact, sorted JSON."""
    field = bytes(field)
    if field[0] == ord('"'):
        return _decode_string(field).encode() if b"\\" in field else field[1:-1]
    if field[0] in b"{[" and len(field) <= MAX_REWRITTEN_BYTES:
        return msgspec.json.encode(_decode_keeping_numbers(field.decode()), order="sorted")
    return None if field == b"null" else field


def texts_of(fields: Sequence[Field]) -> list[bytes | None]:
    """Apply `text_of` to a whole column, which is faster."""
    lines = b"\n".join(fields)
    if not fields or b"\\" in lines or b"{" in lines or b"[" in lines:
        return list(map(text_of, fields))
    # Only scalars without escapes are left: they hold no line feed, and quotes only at their ends.
    texts: list[Any] = lines.translate(None, b'"').split(b"\n")
    if b"null" in lines:
        quoted = lines.split(b"\n")
        return [None if line == b"null" else text for line, text in zip(quoted, texts, strict=True)]
    return texts


def _has_line_end(data: bytes) -> bool:
    return 10 in data or 13 in data  # These are "\n" and "\r".


def _descend(
    parents: Sequence[Field], paths: Collection[Path], mismatched_rows: set[int] | None = None
) -> dict[Path, list[Field]]:
    """Take the first step of all the paths in one pass, then the rest within the fields it found."""
    found: dict[Path, list[Field]] = {}
    if () in paths:
        found[()] = parents if isinstance(parents, list) else list(parents)
    steps = dict.fromkeys(path[0] for path in paths if path)
    children: dict[str | int, list[Field]] = {}
    if names := tuple(step for step in steps if isinstance(step, str)):
        children.update(zip(names, _member_columns(parents, names, mismatched_rows), strict=True))
    if indexes := [step for step in steps if isinstance(step, int)]:
        children.update(zip(indexes, _element_columns(parents, indexes, mismatched_rows), strict=True))
    for step, fields in children.items():
        below = _descend(fields, [path[1:] for path in paths if path[:1] == (step,)])
        found.update({(step, *path): column for path, column in below.items()})
    return found


def _member_columns(
    parents: Sequence[Field], names: tuple[str, ...], mismatched_rows: set[int] | None
) -> list[list[Field]]:
    decoder = _struct_decoder(names)
    if decoder is None:
        objects: list[dict[str, Raw]] = _decode_each(members, _blank_large(parents), {}, mismatched_rows)
        return [[found.get(name, NULL) for found in objects] for name in names]
    structs = _decode_each(decoder.decode, parents, decoder.decode(b"{}"), mismatched_rows)
    return [list(map(attrgetter(f"f{i}"), structs)) for i in range(len(names))]


def _element_columns(
    parents: Sequence[Field], indexes: Sequence[int], mismatched_rows: set[int] | None
) -> list[list[Field]]:
    if max(indexes) >= _MAX_STRUCT_ELEMENTS:
        arrays: list[list[Raw]] = _decode_each(elements, _blank_large(parents), [], mismatched_rows)
        return [[array[i] if i < len(array) else NULL for array in arrays] for i in indexes]
    decoder = _first_elements_decoder(max(indexes) + 1)
    structs = _decode_each(decoder.decode, parents, decoder.decode(b"[]"), mismatched_rows)
    return [list(map(attrgetter(f"f{i}"), structs)) for i in indexes]


def _blank_large(parents: Sequence[Field]) -> list[Field]:
    """Empty the fields that are too large for a decoder that makes an object of every child."""
    return [parent if len(parent) <= MAX_REWRITTEN_BYTES else b"" for parent in parents]


@lru_cache(maxsize=256)
def _first_elements_decoder(count: int) -> "msgspec.json.Decoder[Any]":
    """Return a decoder that skips the rest of an array."""
    fields = [(f"f{i}", Raw, NULL) for i in range(count)]
    return msgspec.json.Decoder(msgspec.defstruct("Elements", fields, array_like=True, gc=False))


@lru_cache(maxsize=256)
def _struct_decoder(names: tuple[str, ...]) -> "msgspec.json.Decoder[Any] | None":
    """Return a decoder that skips all other members, or None if msgspec does not allow one of the names."""
    if any(re.search(r'["\\\x00-\x1f]', name) for name in names):
        return None
    rename = {f"f{i}": name for i, name in enumerate(names)}
    fields = [(field, Raw, NULL) for field in rename]
    return msgspec.json.Decoder(msgspec.defstruct("Fields", fields, rename=rename, gc=False))


def _decode_each(
    decode: Callable[[Field], _T], fields: Sequence[Field], default: _T, failed_rows: set[int] | None = None
) -> list[_T]:
    decoded: list[_T] = []
    remaining = map(decode, fields)
    while True:
        try:
            # `extend` keeps what it has appended when the iterator raises, and the iterator can go on.
            decoded.extend(remaining)
        except (msgspec.DecodeError, RecursionError):
            if failed_rows is not None:
                failed_rows.add(len(decoded))
            decoded.append(default)
        else:
            return decoded


def _blank_invalid(payloads: Sequence[bytes]) -> Sequence[bytes]:
    """Empty the payloads that are not UTF-8 or are too deep. msgspec checks neither in what it skips."""
    if len(payloads) > 8:  # It is faster to check a whole batch at once.
        sizes = np.fromiter(map(len, payloads), np.int64, len(payloads))
        if sizes.sum() <= _MAX_JOIN_BYTES and is_text(joined := b"\n".join(payloads)):
            if sizes.max() <= 2 * MAX_DEPTH:
                return payloads
            # "[" and "{" differ in one bit. Only a payload with many of them can be too deep.
            openings = np.flatnonzero(np.frombuffer(joined, np.uint8) | 0x20 == ord("{"))
            if np.diff(np.searchsorted(openings, np.cumsum(sizes + 1)), prepend=0).max() <= MAX_DEPTH:
                return payloads
    return [payload if is_text(payload) and not is_too_deep(payload) else b"" for payload in payloads]


def is_too_deep(payload: bytes) -> bool:
    if payload.count(b"{") + payload.count(b"[") <= MAX_DEPTH:
        return False
    if b"\\" in payload:
        payload = payload.replace(b"\\\\", b"").replace(b'\\"', b"")
    # Only brackets and the quotes around strings are left. A bracket after an odd number of quotes is text.
    marks = np.frombuffer(payload.translate(None, _NOT_BRACKETS_OR_QUOTES), np.uint8)
    depth, in_string = 0, False
    for start in range(0, len(marks), _DEPTH_CHUNK_BYTES):
        chunk = marks[start : start + _DEPTH_CHUNK_BYTES]
        quoted = np.logical_xor.accumulate(chunk == ord('"')) ^ in_string
        depths = (_DEPTH_CHANGES.take(chunk) * ~quoted).cumsum(dtype=np.int32)
        if depth + int(depths.max()) > MAX_DEPTH:
            return True
        depth, in_string = depth + int(depths[-1]), quoted[-1]
    return False


def type_of(field: Field) -> str:
    """Return the name of a field's JSON type."""
    return _TYPES_BY_FIRST_BYTE.get(bytes(field)[:1], "number")
